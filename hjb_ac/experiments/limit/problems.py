"""One-dimensional problems for the limit, with V = size·sin(x²) on (−1, 1)."""

import math

from torch import Tensor

from hjb_ac.model.sets import Ball, Reals
from hjb_ac.problems.constructed import log_cosh
from hjb_ac.problems.construction import Constructed


class Convex(Constructed):
    """Problem 2B in one dimension, with u* = shift + x/2. `size` scales V, and with it the first residual."""

    domain, actions, discount = Ball(1), Reals(1), 1.0

    def __init__(self, size: float = 1.0, shift: float = 0.0):
        self.size, self.shift, self.boundary_value = size, shift, size * math.sin(1)

    def exact_value(self, x: Tensor) -> Tensor:
        return self.size * x.square().sum(1).sin()

    def exact_policy(self, x: Tensor) -> Tensor:
        return self.shift + x / 2

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return a * x.sin()

    def diffusion(self, x: Tensor, a: Tensor) -> Tensor:
        return (1 + x * x)[:, :, None]

    def penalty(self, x: Tensor, a: Tensor) -> Tensor:
        return log_cosh(a - self.exact_policy(x))[:, 0]


class NonConvex(Convex):
    """Problem 2A in one dimension: the action enters the noise."""

    def diffusion(self, x: Tensor, a: Tensor) -> Tensor:
        return (1 + a * a + x * x)[:, :, None]
