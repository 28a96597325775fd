"""The dearest price of a call spread when the volatility is only known to lie in a band."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.distributions import LogNormal, Uniform
from torch.nn.functional import softplus

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Natural, register
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Box, Orthant
from hjb_ac.problems.field.instance import Draws
from hjb_ac.problems.grid import interpolate, march

REACH = 1.5  # the grid covers log(S/spot) up to this size


@register("problem", "uncertain_volatility")
class UncertainVolatility(HorizonProblem):
    """dS = aS dW with a in a band, maximising a call spread whose two kinks are smoothed over `width`.

    The best a is bang-bang: the top of the band where V is convex, and the bottom elsewhere.
    """

    maximize, state_space = True, Orthant(1)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("uncertain_volatility", instance)
        self.horizon, self.spot = draws.near(1, 2), draws.near(100, 30)
        self.low, self.high = draws.near(0.1, 1.3), draws.near(0.2, 1.3)
        self.gap, self.width = self.spot * draws.near(0.1, 1.4), self.spot * draws.near(0.02, 1.5)
        self.states, self.actions = LogNormal(torch.tensor([math.log(self.spot)]), 0.1), Box([self.low], [self.high])
        self._grid = cache(self._solve_grid)  # shared with the solver's copies of this problem

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(a * x)

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def terminal_cost(self, x: Tensor) -> Tensor:
        moneyness = x[:, 0] - self.spot
        return softplus(moneyness + self.gap, 1 / self.width) - softplus(moneyness - self.gap, 1 / self.width)

    def _solve_grid(self) -> tuple[np.ndarray, np.ndarray]:
        """V and S²V″ over (time left, log S), by central differences."""
        y, dy = np.linspace(-REACH, REACH, 1201, retstep=True)

        def gamma(w: np.ndarray) -> np.ndarray:
            inner = np.diff(w, 2) / dy**2 - (w[..., 2:] - w[..., :-2]) / (2 * dy)
            return np.concatenate([0 * w[..., :1], inner, 0 * w[..., :1]], -1)

        def rate(w: np.ndarray, left: float) -> np.ndarray:
            bend = gamma(w)
            return np.where(bend > 0, self.high, self.low) ** 2 * bend / 2

        payoff = self.terminal_cost(torch.from_numpy(self.spot * np.exp(y))[:, None]).numpy()
        values = march(rate, payoff, self.horizon, 1000, 0.9 * (dy / self.high) ** 2)
        return values, gamma(values)

    def _look_up(self, which: int, t: Tensor, x: Tensor) -> Tensor:
        place = (1 + ((x[:, 0] / self.spot).log() / REACH).clamp(-1, 1)) / 2
        return interpolate(self._grid()[which], 1 - t / self.horizon, place)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self._look_up(0, t, x)

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        return (self.low + (self.high - self.low) * (self._look_up(1, t, x) > 0).to(x))[:, None]


@register("problem", "call_spread")
class CallSpread(UncertainVolatility):
    """The same, with its kinks left sharp."""

    def __init__(self, *, instance: Natural = 0):
        super().__init__(instance=instance)
        self.states = Uniform(torch.tensor([0.9 * self.spot]), torch.tensor([1.1 * self.spot]))

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x[:, 0] - self.spot + self.gap).clamp(0, 2 * self.gap)
