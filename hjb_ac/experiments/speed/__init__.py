"""The benchmark, the cost as the dimension grows, and the race against Deep BSDE."""
