"""The linear-quadratic regulator of Zhou, Han and Lu, with noise that depends on the control."""

import math

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, NonNegative, Positive, register
from hjb_ac.model.problem import Problem
from hjb_ac.model.sets import Ball, Reals


@register("problem", "lqr")
class LQR(Problem):
    """dXᵢ = ξaᵢ dt + √2(1 + εXᵢaᵢ) dWᵢ on a ball, at the cost q‖a‖² + f(x), whose value is V = k‖x‖².

    k = (√(q²γ² + 4pqξ²) − γq)/(2ξ²) and f = γk‖x‖² + Σᵢ k²(ξ + 2ε)²xᵢ²/(q + 2kε²xᵢ²) − 2kd.
    """

    def __init__(
        self,
        *,
        dim: Count = 10,
        p: Positive,
        q: Positive,
        xi: Positive,
        epsilon: float,
        discount: NonNegative,
        radius: Positive,
    ):
        self.domain, self.actions, self.discount = Ball(dim, radius), Reals(dim), discount
        self.q, self.xi, self.epsilon, self.radius = q, xi, epsilon, radius
        self.k = (math.sqrt((q * discount) ** 2 + 4 * p * q * xi**2) - discount * q) / (2 * xi**2)
        self.gain = self.k * (xi + 2 * epsilon)

    def _stiffness(self, squares: Tensor) -> Tensor:
        return torch.add(squares.new_full((), self.q), squares, alpha=2 * self.k * self.epsilon**2)

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return a if self.xi == 1 else self.xi * a

    def diffusion(self, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(torch.addcmul(x.new_full((), math.sqrt(2)), x, a, value=math.sqrt(2) * self.epsilon))

    def running_cost(self, x: Tensor, a: Tensor) -> Tensor:
        squares = x * x
        f = self.discount * self.k * squares.sum(1) + self.gain**2 * (squares / self._stiffness(squares)).sum(1)
        return self.q * (a * a).sum(1) + (f - 2 * self.k * x.shape[1])

    def terminal_cost(self, x: Tensor) -> Tensor:
        return x.new_full((len(x),), self.k * self.radius**2)

    def exact_value(self, x: Tensor) -> Tensor:
        return self.k * x.square().sum(1)

    def exact_policy(self, x: Tensor) -> Tensor:
        return -self.gain * x / self._stiffness(x * x)
