"""What a run leaves on disk, and how it is known to belong to a problem."""
