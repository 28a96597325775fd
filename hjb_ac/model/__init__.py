"""A problem as the user states it, and the equation that solvers see."""
