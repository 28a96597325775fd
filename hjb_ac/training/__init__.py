"""Algorithm 1 and its swappable parts."""

from hjb_ac.training import optimizers, samplers, schedules

__all__ = ["optimizers", "samplers", "schedules"]
