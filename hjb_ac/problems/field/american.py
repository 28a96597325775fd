"""American options in Black and Scholes's market. There is nothing to steer: the holder only chooses when to stop."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

from hjb_ac.calculus.diffusion import Diagonal, Diffusion
from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.problem import HorizonProblem, Problem
from hjb_ac.model.sets import Orthant
from hjb_ac.problems.field.instance import Draws, array, like
from hjb_ac.problems.lattice import american


def around(spot: float, dim: int) -> Uniform:
    return Uniform(torch.full((dim,), 0.9 * spot), torch.full((dim,), 1.1 * spot))


class American(HorizonProblem):
    """dSᵢ = (r − q)Sᵢ dt + σSᵢ dWᵢ, where the discount r and the dividend q are rates."""

    maximize = True

    def __init__(self, draws: Draws, dim: int, *, spot: float, strike: float, sigma: float, horizon: float):
        self.strike, self.sigma, self.horizon = draws.near(strike, 30), draws.near(sigma, 1.4), draws.near(horizon, 1.5)
        self.states, self.state_space = around(self.strike * draws.near(spot / strike, 1.05), dim), Orthant(dim)
        self.dividend = 0.0

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (self.discount - self.dividend) * x

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor | Diffusion:
        return Diagonal(self.sigma * x)

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def _lattice(self, payoff: Callable[..., np.ndarray], assets: int, sigma: float, dividend: float) -> None:
        """The cache is shared with the solver's copies of this problem."""
        self._prices = cache(partial(american, payoff, assets, sigma, self.discount, dividend, self.horizon))

    def _price(self, t: Tensor, x: Tensor) -> Tensor:
        return self.strike * like(self._prices()(array(t), array(x) / self.strike), x)


@register("problem", "american_put")
class AmericanPut(American):
    def __init__(self, *, instance: Natural = 0):
        super().__init__(draws := Draws("american_put", instance), 1, spot=36, strike=40, sigma=0.2, horizon=1)
        self.discount = draws.near(0.06, 1.5)
        self._lattice(lambda s: (1 - s).clip(0), 1, self.sigma, 0.0)

    def stopping_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return (self.strike - x[:, 0]).relu()

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self._price(t, x)


@register("problem", "geometric_call")
class GeometricCall(American):
    """A call on the geometric mean of `dim` assets with one correlation ρ.

    That mean is an asset of the variance v = σ²(1 + (d − 1)ρ)/d and the dividend q + (σ² − v)/2.
    """

    def __init__(self, *, dim: Count = 3, instance: Natural = 0):
        super().__init__(draws := Draws("geometric_call", instance), dim, spot=100, strike=100, sigma=0.25, horizon=2)
        self.dividend, rho = draws.near(0.02, 1.5), draws.between(0.75, 0.4, 0.9)
        self.loadings = self.sigma * torch.linalg.cholesky(rho + (1 - rho) * torch.eye(dim, dtype=torch.float64))
        variance = self.sigma**2 * (1 + (dim - 1) * rho) / dim
        self._lattice(lambda s: (s - 1).clip(0), 1, math.sqrt(variance), self.dividend + (self.sigma**2 - variance) / 2)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return x[:, :, None] * self.loadings

    def stopping_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return (x.log().mean(1).exp() - self.strike).relu()

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self._price(t, x.log().mean(1, keepdim=True).exp())


@register("problem", "max_call")
class MaxCall(American):
    """A call on the largest of `dim` independent assets. Its price is known for up to three."""

    def __init__(self, *, dim: Count = 2, instance: Natural = 0):
        super().__init__(draws := Draws("max_call", instance), dim, spot=100, strike=100, sigma=0.2, horizon=3)
        self.discount, self.dividend = draws.near(0.05, 1.4), draws.near(0.1, 1.4)
        self._lattice(lambda *s: (np.max(s, 0) - 1).clip(0), dim, self.sigma, self.dividend)

    def stopping_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return (x.amax(1) - self.strike).relu()

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        if x.shape[1] > 3:
            raise NotImplementedError
        return self._price(t, x)


@register("problem", "perpetual_put")
class PerpetualPut(Problem):
    """It never expires. With p = 2r/σ², it is exercised below b = Kp/(1 + p), and is worth (K − b)(S/b)^(−p) above."""

    maximize, domain = True, Orthant(1)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("perpetual_put", instance)
        self.strike, self.sigma, self.discount = draws.near(40, 30), draws.near(0.2, 1.4), draws.near(0.06, 1.5)
        self.states = around(self.strike * draws.near(0.9, 1.1), 1)

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return self.discount * x

    def diffusion(self, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(self.sigma * x)

    def running_cost(self, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(x[:, 0])

    def stopping_cost(self, x: Tensor) -> Tensor:
        return (self.strike - x[:, 0]).relu()

    def exact_value(self, x: Tensor) -> Tensor:
        power = 2 * self.discount / self.sigma**2
        boundary, s = self.strike * power / (1 + power), x[:, 0]
        return torch.where(s > boundary, (self.strike - boundary) * (s / boundary) ** -power, self.strike - s)
