"""A market maker who quotes around a mid-price, and whose orders are filled at rates that fall with their depth."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Reals
from hjb_ac.problems.field.instance import Draws, array, like

# mypy: disable-error-code="override"


@register("problem", "market_making")
class MarketMaking(HorizonProblem):
    """The depths δ of the bid and the ask are filled at the rates λe^(−κδ), and earn δ. An inventory q costs φq², and
    αq² at the end (Cartea, Jaimungal and Penalva). The regime is q + `limit`, and no order may take |q| beyond that.

    V = log(ω)/κ, where ∂ω/∂τ = −κφq²ω + λ(ω(q + 1) + ω(q − 1))/e. It does not depend on the state, the mid-price.
    """

    maximize, horizon, actions = True, 1.0, Reals(2)

    def __init__(self, *, limit: Count = 5, instance: Natural = 0):
        draws = Draws("market making", instance)
        self.arrivals, self.decay = draws.near(140, 1.3), draws.near(1.5, 1.3)
        self.holding, self.closing = draws.near(0.01, 2), draws.near(0.001, 2)
        self.limit, self.regimes, self.states = limit, 2 * limit + 1, Normal(torch.tensor([100.0]), 1.0)
        self.up = torch.ones(2 * limit).diag(1)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(x.new_full((1,), 2.0))

    def _fills(self, a: Tensor) -> Tensor:
        return self.arrivals * (-self.decay * a).exp()

    def regime_rates(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (self._fills(a) @ torch.stack([self.up, self.up.T]).flatten(1)).view(-1, self.regimes, self.regimes)

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor, regime: Tensor) -> Tensor:
        quoted = torch.stack([regime < 2 * self.limit, regime > 0], 1)
        return (quoted * a * self._fills(a)).sum(1) - self.holding * (regime - self.limit).to(x) ** 2

    def terminal_cost(self, x: Tensor, regime: Tensor) -> Tensor:
        return -self.closing * (regime - self.limit).to(x) ** 2

    def exact_value(self, t: Tensor, x: Tensor, regime: Tensor) -> Tensor:
        squares, up = np.arange(-self.limit, self.limit + 1) ** 2, array(self.up)
        rates, modes = np.linalg.eigh(
            self.arrivals / math.e * (up + up.T) - np.diag(self.decay * self.holding * squares)
        )
        left, shares = (self.horizon - array(t)).clip(0), np.exp(-self.decay * self.closing * squares) @ modes
        each = modes[regime.cpu().numpy()] * shares * np.exp(np.outer(left, rates - rates[-1]))
        return like((np.log(each.sum(1)) + left * rates[-1]) / self.decay, x)
