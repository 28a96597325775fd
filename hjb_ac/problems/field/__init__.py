"""Textbook families from outside the paper, each with an exact answer that shares no code with the solver."""

from hjb_ac.problems.field import (
    american,
    barriers,
    boundary_layer,
    calls,
    claims,
    forever,
    funding,
    hidden,
    hopf_cole,
    investment,
    jumps,
    linear,
    mountain_car,
    ranges,
    volatility,
)

__all__ = [
    "american",
    "barriers",
    "boundary_layer",
    "calls",
    "claims",
    "forever",
    "funding",
    "hidden",
    "hopf_cole",
    "investment",
    "jumps",
    "linear",
    "mountain_car",
    "ranges",
    "volatility",
]
