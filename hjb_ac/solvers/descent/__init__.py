"""Algorithm 1 and its swappable parts."""

from hjb_ac.solvers.descent import optimizers, samplers, schedules

__all__ = ["optimizers", "samplers", "schedules"]
