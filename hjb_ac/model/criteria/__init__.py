"""What differs between the kinds of problem: where paths start, how they step, and how they end."""
