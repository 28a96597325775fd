"""The one plotting style, and the figure of a single run."""
