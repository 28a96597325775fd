"""Textbook families from outside the paper, each with an exact answer that shares no code with the solver."""

from hjb_ac.problems.field import barriers, boundary_layer, hopf_cole, investment, linear, mountain_car, volatility

__all__ = ["barriers", "boundary_layer", "hopf_cole", "investment", "linear", "mountain_car", "volatility"]
