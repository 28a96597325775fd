"""An American put whose volatility and interest rate switch between two regimes."""

from functools import cache

import numpy as np
import torch
from scipy.interpolate import RectBivariateSpline
from scipy.linalg import solve_banded
from torch import Tensor
from torch.distributions import Uniform

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Natural, register
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Orthant
from hjb_ac.problems.field.instance import Draws, array, like

Pair = tuple[float, float]
CELLS, STEPS, REACH = 3000, 600, 6.0  # of the reference: the last is in the logarithm of the price over the strike


@cache
def _prices(horizon: float, sigma: Pair, interest: Pair, leaving: Pair) -> list[RectBivariateSpline]:
    """For a strike of 1, in the root of the time left and the log price: by central differences and BDF2."""
    y, h = np.linspace(-REACH, REACH, CELLS + 1, retstep=True)
    half, r, rate = (np.tile(part, CELLS + 1) for part in (np.square(sigma) / 2, interest, leaving))
    payoff, roots = np.repeat(1 - np.exp(y), 2).clip(0), np.sqrt(horizon) * np.linspace(0, 1, STEPS + 1)
    first = np.arange(len(payoff)) % 2 == 0
    up, down = half / h**2 + (r - half) / (2 * h), half / h**2 - (r - half) / (2 * h)
    rows = np.stack([up, rate * first, -up - down - rate - r, rate * ~first, down])
    tables, steps, held = [payoff, payoff], np.diff(roots**2), payoff > 0
    for step, last in zip(steps, [np.inf, *steps], strict=False):
        w = step / last
        inertia, right = (1 + 2 * w) / (1 + w) / step, ((1 + w) * tables[-1] - w * w / (1 + w) * tables[-2]) / step
        for _ in range(50):
            held[:2] = held[-2:] = True
            own = np.where(held, 0, -rows) + np.eye(5)[2, :, None] * np.where(held, 1, inertia)
            bands = np.stack([np.roll(row, shift) for row, shift in zip(own, (2, 1, 0, -1, -2), strict=True)])
            v = solve_banded((2, 2), bands, np.where(held, payoff, right))
            going = sum(row * np.roll(v, -shift) for row, shift in zip(rows, (2, 1, 0, -1, -2), strict=True))
            before, held = held, inertia * v - going - right > v - payoff + 1e-13
            if (before == held)[2:-2].all():
                break
        tables.append(v)
    return [RectBivariateSpline(roots, y, np.stack(tables[1:])[:, i::2]) for i in range(2)]


@register("problem", "regime_put")
class RegimePut(HorizonProblem):
    """dS = r S dt + σ S dW, discounted at r, with r and σ those of the regime."""

    maximize, regimes, state_space = True, 2, Orthant(1)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("regime put", instance)
        self.strike, self.horizon = draws.near(9, 3), draws.near(1, 1.5)
        self.sigma, self.interest = (
            torch.tensor(usual).double() * draws.units(2, 1.3) for usual in ([0.8, 0.3], [0.1, 0.05])
        )
        self.regime_rates = [[0.0, draws.near(6, 2)], [draws.near(9, 2), 0.0]]
        self.states = Uniform(torch.tensor([0.7 * self.strike]), torch.tensor([1.3 * self.strike]))
        self.given = (
            *(tuple(part.tolist()) for part in (self.sigma, self.interest)),
            tuple(map(sum, self.regime_rates)),
        )

    def drift(self, t: Tensor, x: Tensor, a: Tensor, regime: Tensor) -> Tensor:  # type: ignore[override]
        return self.interest[regime, None] * x

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor, regime: Tensor) -> Diagonal:  # type: ignore[override]
        return Diagonal(self.sigma[regime, None] * x)

    def discount(self, t: Tensor, x: Tensor, a: Tensor, regime: Tensor) -> Tensor:
        return self.interest[regime]

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def stopping_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return (self.strike - x[:, 0]).relu()

    def exact_value(self, t: Tensor, x: Tensor, regime: Tensor) -> Tensor:  # type: ignore[override]
        root, y = np.sqrt((self.horizon - array(t)).clip(0)), np.log(array(x[:, 0]).clip(1e-9) / self.strike)
        first, second = (self.strike * like(table.ev(root, y), x) for table in _prices(self.horizon, *self.given))
        return first.where(regime == 0, second).maximum(self.stopping_cost(t, x))
