"""Discounted problems with no horizon."""

import math

import numpy as np
import torch
from scipy.linalg import solve_continuous_are
from torch import Tensor
from torch.distributions import LogNormal, Normal

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.problem import Problem
from hjb_ac.model.sets import Box, Orthant, Reals
from hjb_ac.problems.field.instance import Draws, array
from hjb_ac.problems.field.investment import utility


@register("problem", "regulator")
class Regulator(Problem):
    """dX = (AX + Ba) dt + C dW at the cost XᵀQX + aᵀRa, with dense matrices and half as many actions as states.

    Left alone, it is unstable. V = xᵀPx + tr(CCᵀP)/γ, for the positive root of AᵀP + PA + Q − PBR⁻¹BᵀP = γP.
    """

    def __init__(self, *, dim: Count = 10, instance: Natural = 0):
        draws, k = Draws("regulator", instance), (dim + 1) // 2
        self.discount, units = draws.near(0.1, 2), draws.units(dim, 10)
        self.domain, self.actions = Reals(dim), Reals(k)
        a = draws.normal(dim, dim) / dim**0.5
        a = a + (0.5 - torch.linalg.eigvals(a).real.max()) * torch.eye(dim)  # its fastest mode grows at this rate
        self.a, self.b = units[:, None] * a / units, units[:, None] * draws.normal(dim, k) / k**0.5
        self.c = units[:, None] * draws.near(0.3, 2) * draws.normal(dim, dim) / dim**0.5
        self.q, self.r = draws.positive_matrix(dim) / units / units[:, None], draws.positive_matrix(k)
        self.states = Normal(torch.zeros(dim), units.float())
        shifted = array(self.a) - self.discount / 2 * np.eye(dim)
        self._root = torch.from_numpy(solve_continuous_are(shifted, *map(array, (self.b, self.q, self.r))))
        self._gain = -self._root @ self.b @ self.r.inverse()

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return x @ self.a.T + a @ self.b.T

    def diffusion(self, x: Tensor, a: Tensor) -> Tensor:
        return self.c

    def running_cost(self, x: Tensor, a: Tensor) -> Tensor:
        return ((x @ self.q) * x).sum(1) + ((a @ self.r) * a).sum(1)

    def exact_value(self, x: Tensor) -> Tensor:
        return ((x @ self._root) * x).sum(1) + (self.c @ self.c.T * self._root).sum() / self.discount

    def exact_policy(self, x: Tensor) -> Tensor:
        return x @ self._gain


@register("problem", "perpetual_consumption")
class PerpetualConsumption(Problem):
    """Merton: dX = ((r + πm)X − c) dt + πσX dW, maximising the discounted utility of consumption for ever.

    The action is (c, π). V = U(x)/νᵞ, c = νx and π = m/(γσ²), where γν = discount − (1 − γ)(r + m²/(2γσ²)).
    """

    maximize, domain, actions = True, Orthant(1), Box([0.0, -math.inf], math.inf)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("perpetual_consumption", instance)
        self.aversion, self.rate, self.discount = draws.between(3, 2, 5), draws.near(0.02, 2), draws.near(0.03, 2)
        self.premium, self.sigma = draws.near(0.05, 1.4), draws.near(0.2, 1.3)
        self.states = LogNormal(torch.tensor([math.log(draws.near(1e5, 3))]), 0.3)

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return (self.rate + self.premium * a[:, 1:]) * x - a[:, :1]

    def diffusion(self, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(self.sigma * a[:, 1:] * x)

    def running_cost(self, x: Tensor, a: Tensor) -> Tensor:
        return utility(a[:, 0], self.aversion)

    def _spent_share(self) -> float:
        growth = self.rate + (self.premium / self.sigma) ** 2 / (2 * self.aversion)
        return (self.discount - (1 - self.aversion) * growth) / self.aversion

    def exact_value(self, x: Tensor) -> Tensor:
        return utility(x[:, 0], self.aversion) / self._spent_share() ** self.aversion

    def exact_policy(self, x: Tensor) -> Tensor:
        return torch.cat([self._spent_share() * x, torch.full_like(x, self.premium / self.aversion / self.sigma**2)], 1)
