"""The check itself, measured on problems that are drawn at random."""
