"""The experiments by subject, their records, and the tables and figures made of them."""
