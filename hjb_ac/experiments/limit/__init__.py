"""The wide-network limit of the paper's theorem, on an interval."""
