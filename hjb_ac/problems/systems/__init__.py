"""Nonlinear systems, whose values are neither quadratic, nor radial, nor sums over the coordinates."""

from hjb_ac.problems.systems import burgers, disguise, machines, populations

__all__ = ["burgers", "disguise", "machines", "populations"]
