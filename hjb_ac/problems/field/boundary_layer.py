"""An exit problem whose value climbs to its boundary value within a hundredth of the domain."""

from functools import cache

import numpy as np
import torch
from scipy.integrate import solve_bvp
from scipy.interpolate import PPoly
from torch import Tensor

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.problem import Problem
from hjb_ac.model.sets import Ball
from hjb_ac.problems.field.instance import Draws, array, like


@cache
def _profile(dim: int, noise: float, pull: float, fine: float, discount: float) -> PPoly:
    """(V, V′) along the radius, by collocation."""

    def rate(r: np.ndarray, w: np.ndarray) -> np.ndarray:
        a = np.clip(-w[1], -1, 1)
        return np.stack([w[1], (discount * w[0] - (a - pull * r) * w[1] - r * r - a * a / 2) * 2 / noise**2])

    r, thickness = 1 - np.linspace(1, 0, 2001) ** 2, noise**2 / (2 + 2 * pull)
    layer = fine * np.exp((r - 1) / thickness)
    guess, pole = np.stack([r * r / 4 + layer, r / 2 + layer / thickness]), np.diag([0.0, 1 - dim])
    solved = solve_bvp(rate, lambda a, b: [a[1], b[0] - fine], r, guess, S=pole, tol=1e-6, max_nodes=10**5)
    assert solved.success, solved.message
    return solved.sol


@register("problem", "boundary_layer")
class BoundaryLayer(Problem):
    """dX = (a − κX) dt + σ dW in a ball, with ‖a‖ ≤ 1 and little noise, at the cost ‖x‖² + ‖a‖²/2 and a fine on exit.

    V depends on ‖x‖ alone, and rises to the fine within σ²/(2 + 2κ) of the boundary. X is measured in radii.
    """

    def __init__(self, *, dim: Count = 2, instance: Natural = 0):
        draws = Draws("boundary_layer", instance)
        self.noise, self.pull, self.fine = draws.near(0.2, 1.3), draws.near(1, 1.5), draws.near(2, 2)
        self.discount, self.radius, self.price = draws.near(1, 2), draws.near(1, 30), draws.near(1, 30)
        self.domain, self.actions = Ball(dim, self.radius), Ball(dim)

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return self.radius * a - self.pull * x

    def diffusion(self, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(x.new_full(x.shape[1:], self.radius * self.noise))

    def running_cost(self, x: Tensor, a: Tensor) -> Tensor:
        return self.price * ((x / self.radius).square().sum(1) + a.square().sum(1) / 2)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return x.new_full((len(x),), self.price * self.fine)

    def _along_radius(self, x: Tensor) -> Tensor:
        profile = _profile(x.shape[1], self.noise, self.pull, self.fine, self.discount)
        return like(profile(array(x.norm(dim=1)) / self.radius), x)

    def exact_value(self, x: Tensor) -> Tensor:
        return self.price * self._along_radius(x)[0]

    def exact_policy(self, x: Tensor) -> Tensor:
        return -self._along_radius(x)[1].clamp(-1, 1)[:, None] * torch.nn.functional.normalize(x, eps=1e-30)
