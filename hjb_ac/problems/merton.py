"""Merton's portfolio problems. The state is wealth, (B, 1); the action is the money in each asset, (B, n)."""

import math
from typing import Any

import numpy as np
import torch
from scipy.optimize import nnls
from scipy.special import digamma
from torch import Tensor
from torch.distributions import Gamma

from hjb_ac.common.registry import Positive, register
from hjb_ac.common.tensors import matmul
from hjb_ac.market import Market
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Orthant, Reals


class Portfolio(HorizonProblem):
    """dX = (rX + π·(μ − r)) dt + πᵀσ dW, with σσᵀ = Σ, and the utility of X_T to maximise."""

    maximize = True

    def __init__(self, market: Market, rate: float, horizon: float, wealth_shape: float = 1.0):
        self.rate, self.horizon, self.actions = rate, horizon, Reals(len(market.mu))
        self.states = Gamma(torch.tensor([wealth_shape], dtype=torch.float32), 1.0)
        self.excess = torch.from_numpy(market.mu - rate)
        self.sigma = torch.from_numpy(np.linalg.cholesky(market.covariance))
        self.kelly = torch.from_numpy(np.linalg.solve(market.covariance, market.mu - rate))  # Σ⁻¹(μ − r)
        self.theta2 = float(self.excess @ self.kelly)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.rate * x + (a @ self.excess)[:, None]

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return matmul(a, self.sigma)[:, None]

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def _passive_policies(self) -> dict[str, Any]:
        n = self.actions.dim
        return {"zero": lambda t, x: x.new_zeros(len(x), n), "uniform": lambda t, x: (x / n).expand(-1, n)}


@register("problem", "merton")
class Merton(Portfolio):
    """Utility −exp(−px). V = −exp(−pe^(r(T−t))x − θ²(T−t)/2) and π* = e^(−r(T−t))Σ⁻¹(μ − r)/p."""

    def __init__(self, *, market: Market, rate: float, horizon: Positive, risk_aversion: Positive):
        super().__init__(market, rate, horizon)
        self.risk_aversion, self.best = risk_aversion, self.kelly

    def terminal_cost(self, x: Tensor) -> Tensor:
        return -(-self.risk_aversion * x[:, 0]).exp()

    def _aversion(self, t: Tensor) -> Tensor:
        return self.risk_aversion * (self.rate * (self.horizon - t)).exp()

    def classical_policy(self, t: Tensor, x: Tensor) -> Tensor:
        return self.kelly / self._aversion(t)[:, None]

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return -(-self._aversion(t) * x[:, 0] - self.theta2 / 2 * (self.horizon - t)).exp()

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        return self.best / self._aversion(t)[:, None]

    def optimum(self) -> float:
        return -math.exp(-self.theta2 * self.horizon / 2) / (
            1 + self.risk_aversion * math.exp(self.rate * self.horizon)
        )


@register("problem", "merton_no_short")
class NoShorting(Merton):
    """π ≥ 0. Merton's answer holds with z = argmax over z ≥ 0 of z·(μ − r) − ½zᵀΣz in place of Σ⁻¹(μ − r)."""

    def __init__(self, *, market: Market, rate: float, horizon: Positive, risk_aversion: Positive):
        super().__init__(market=market, rate=rate, horizon=horizon, risk_aversion=risk_aversion)
        self.actions = Orthant(self.actions.dim)
        self.best = torch.from_numpy(nnls(self.sigma.T.numpy(), (self.sigma.T @ self.kelly).numpy())[0])
        self.theta2 = float(self.excess @ self.best)

    def reference_policies(self) -> dict[str, Any]:
        def constant(weight: float) -> Any:  # the maximiser of π·(μ − r) − λπᵀΣπ over π ≥ 0
            return lambda t, x: (self.best / (2 * weight)).expand(len(x), -1)

        clipped = {"clipped": lambda t, x: self.classical_policy(t, x).relu()}
        return clipped | self._passive_policies() | {f"lambda_{w:g}": constant(w) for w in (0.25, 0.5, 1.0)}


@register("problem", "merton_log")
class LogUtility(Portfolio):
    """Utility log x, from wealth Gamma(wealth_shape, 1). V = log x + (r + θ²/2)(T − t) and π* = Σ⁻¹(μ − r)x."""

    state_space = Orthant(1)
    default_assets = 50

    def __init__(self, *, market: Market, rate: float, horizon: Positive, wealth_shape: Positive):
        super().__init__(market, rate, horizon, wealth_shape)
        self.wealth_shape, self.growth = wealth_shape, rate + self.theta2 / 2

    def terminal_cost(self, x: Tensor) -> Tensor:
        return x[:, 0].log()

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return x[:, 0].log() + self.growth * (self.horizon - t)

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        return self.kelly * x

    def optimum(self) -> float:
        return float(digamma(self.wealth_shape)) + self.growth * self.horizon
