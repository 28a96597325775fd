"""What happens at the ends of a state, one kind in each file."""
