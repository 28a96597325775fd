"""Nüsken and Richter's double wells, in which the control must push each coordinate over a barrier."""

from functools import cache

import numpy as np
import torch
from scipy.interpolate import RectBivariateSpline
from scipy.linalg import solve_banded
from torch import Tensor
from torch.distributions import Normal

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Reals
from hjb_ac.problems.field.instance import Draws, array, like


@cache
def _one_coordinate(height: float, pull: float, horizon: float) -> RectBivariateSpline:
    """V(time left, x) = −log ψ, where ψ′ = bψₓ + ψₓₓ/2 from exp(−ḡ): Crank-Nicolson on a birth-death chain."""
    x, dx = np.linspace(-2.5, 2.5, 2501, retstep=True)
    rise = np.diff(height * (x * x - 1) ** 2)
    up, down = np.append(np.exp(-rise), 0) / (2 * dx**2), np.append(0, np.exp(rise)) / (2 * dx**2)
    left, psi = horizon * np.linspace(0, 1, 1201) ** 2, [np.exp(-pull * (x - 1) ** 2)]
    for step in np.diff(left) / 2:
        bands = np.stack([-step * np.roll(up, 1), 1 + step * (up + down), -step * np.roll(down, -1)])
        psi.append(2 * solve_banded((1, 1), bands, psi[-1]) - psi[-1])
    return RectBivariateSpline(left[::6], x[::5], -np.log(np.maximum(psi[::6], 1e-300))[:, ::5])


@register("problem", "barriers")
class Barriers(HorizonProblem):
    """dXᵢ = (aᵢ − 4κᵢXᵢ(Xᵢ² − 1)) dt + dWᵢ from near −1, at the cost ‖a‖²/2, with ḡ = Σνᵢ(xᵢ − 1)².

    (κ, ν) is (5, 3) in three coordinates and (1, 1) in the rest. V is a sum of one-dimensional values.
    X is measured in units of `length`.
    """

    def __init__(self, *, dim: Count = 10, instance: Natural = 0):
        draws = Draws("barriers", instance)
        hard, easy = ((draws.near(height, 1.2), draws.near(pull, 1.2)) for height, pull in ((5, 3), (1, 1)))
        self.kinds = [hard if i < 3 else easy for i in range(dim)]
        self.height, self.pull = torch.tensor(self.kinds, dtype=torch.float64).T
        self.horizon, self.length, self.price = draws.near(1, 1.3), draws.near(1, 30), draws.near(1, 30)
        self.states, self.actions = Normal(torch.full((dim,), -self.length), 0.1 * self.length), Reals(dim)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        x = x / self.length
        return self.length * (a - 4 * self.height * x * (x * x - 1))

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(x.new_full(x.shape[1:], self.length))

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.price * a.square().sum(1) / 2

    def terminal_cost(self, x: Tensor) -> Tensor:
        return self.price * (self.pull * (x / self.length - 1).square()).sum(1)

    def _parts(self, t: Tensor, x: Tensor, order: int) -> Tensor:
        """Each coordinate's value, or its derivative of that order: (B, d)."""
        left, columns = self.horizon - array(t), array(x).T / self.length
        splines = (_one_coordinate(*kind, self.horizon) for kind in self.kinds)
        return like(np.stack([s.ev(left, c, dy=order) for s, c in zip(splines, columns, strict=True)], 1), x)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.price * self._parts(t, x, 0).sum(1)

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        return -self._parts(t, x, 1)
