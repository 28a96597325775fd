"""An unstable and stiff Burgers equation, at Chebyshev's points."""

from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor
from torch.distributions import Uniform

from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.sets import Reals
from hjb_ac.problems.field.instance import Draws
from hjb_ac.problems.systems.base import Parts, System


def _collocation(n: int) -> tuple[np.ndarray, ...]:
    """The n inner points, the first and second derivative there with zero ends, and Clenshaw and Curtis's weights."""
    points = np.cos(np.pi * np.arange(n + 2) / (n + 1))
    series = np.linalg.inv(chebyshev.chebvander(points, n + 1))
    first, second = (chebyshev.chebval(points, chebyshev.chebder(series, order)).T for order in (1, 2))
    weights = np.asarray(chebyshev.chebval(1, chebyshev.chebint(series, lbnd=-1)))
    return points[1:-1], first[1:-1, 1:-1], second[1:-1, 1:-1], weights[1:-1]


@register("problem", "burgers")
class Burgers(System):
    """∂X = X∂X + ν∂²X + αX·exp(−X/10) + a on −0.5 < z < −0.2, from noise (Nakamura-Zimmerer, Gong and Kang).

    The cost is ∫X²/2 dz + a²/20, and ∫X²/2 dz at the end.
    """

    horizon, actions = 8.0, Reals(1)

    def __init__(self, *, dim: Count = 10, instance: Natural = 0):
        draws = Draws("burgers", instance)
        self.growth, self.fuel = draws.near(1.5, 1.1), draws.near(0.05, 1.5)
        self.points, self.slope, bend, self.weights = map(torch.from_numpy, _collocation(dim))
        self.heat, self.patch = draws.near(0.2, 1.1) * bend, ((self.points > -0.5) & (self.points < -0.2)).double()
        self.states = Uniform(torch.full((dim,), -2.0), 2.0)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return x * (x @ self.slope.T + self.growth * (-x / 10).exp()) + x @ self.heat.T + a * self.patch

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.terminal_cost(x) + self.fuel * a[:, 0] ** 2

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x * x) @ self.weights / 2

    def velocity(self, x: Parts, a: Parts, maths: Any) -> Parts:
        rows = zip(x, self.slope.tolist(), self.heat.tolist(), self.patch.tolist(), strict=True)
        return [
            y * (_dot(slope, x) + self.growth * maths.exp(-y / 10)) + _dot(heat, x) + patch * a[0]
            for y, slope, heat, patch in rows
        ]

    def cost_rate(self, x: Parts, a: Parts, maths: Any) -> Any:
        return self.final_cost(x, maths) + self.fuel * a[0] * a[0]

    def final_cost(self, x: Parts, maths: Any) -> Any:
        return _dot(self.weights.tolist(), [y * y for y in x]) / 2


def _dot(weights: list[float], parts: Parts) -> Any:
    return sum(weight * part for weight, part in zip(weights, parts, strict=True))
