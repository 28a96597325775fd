"""What a problem must satisfy before it is solved, and the messages if it does not."""
