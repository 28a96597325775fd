"""The methods that the paper reviews."""
