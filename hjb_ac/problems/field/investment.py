"""Lifetime investment under constant relative risk aversion γ, with the utility U(x) = x^(1−γ)/(1 − γ)."""

import math
from functools import cache
from typing import Literal

import numpy as np
import torch
from scipy.integrate import OdeSolution, solve_ivp
from torch import Tensor
from torch.distributions import LogNormal, Uniform

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Box, Orthant, Reals
from hjb_ac.problems.field.instance import Draws, array, like


def utility(x: Tensor, aversion: float) -> Tensor:
    return x ** (1 - aversion) / (1 - aversion)


@register("problem", "consumption")
class Consumption(HorizonProblem):
    """Merton: dX = ((r + πm)X − c) dt + πσX dW, maximising the discounted utility of consumption and of X_T.

    The action is (c, π), or (c/X, π) if `spending` is "share". V = fᵞU(x), c = x/f and π = m/(γσ²), where
    f = 1/ν + (b − 1/ν)e^(−ν(T−t)) and γν = discount − (1 − γ)(r + m²/(2γσ²)). With no `bequest`, b is 0 and not 1.
    """

    maximize, state_space = True, Orthant(1)
    actions = Box([0.0, -math.inf], math.inf)

    def __init__(self, *, spending: Literal["rate", "share"] = "rate", bequest: bool = True, instance: Natural = 0):
        draws, self.as_share, self.bequest = Draws("consumption", instance), spending == "share", bequest
        self.horizon, self.aversion = draws.near(30, 1.3), draws.between(3, 2, 5)
        self.rate, self.discount = draws.near(0.02, 2), draws.near(0.03, 2)
        self.premium, self.sigma = draws.near(0.05, 1.4), draws.near(0.2, 1.3)
        self.states = LogNormal(torch.tensor([math.log(draws.near(1e5, 3))]), 0.3)

    def _consumed(self, x: Tensor, a: Tensor) -> Tensor:
        return a[:, :1] * x if self.as_share else a[:, :1]

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (self.rate + self.premium * a[:, 1:]) * x - self._consumed(x, a)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(self.sigma * a[:, 1:] * x)

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return utility(self._consumed(x, a)[:, 0], self.aversion)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return utility(x[:, 0], self.aversion) if self.bequest else torch.zeros_like(x[:, 0])

    def _years_of_spending(self, t: Tensor) -> Tensor:
        growth = self.rate + (self.premium / self.sigma) ** 2 / (2 * self.aversion)
        nu = (self.discount - (1 - self.aversion) * growth) / self.aversion
        return 1 / nu + (self.bequest - 1 / nu) * (-nu * (self.horizon - t)).exp()

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self._years_of_spending(t) ** self.aversion * utility(x[:, 0], self.aversion)

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        spent = (1 if self.as_share else x[:, 0]) / self._years_of_spending(t)
        return torch.stack([spent, torch.full_like(t, self.premium / (self.aversion * self.sigma**2))], 1)


@register("problem", "predictable_returns")
class PredictableReturns(HorizonProblem):
    """Kim and Omberg, for `dim` stocks: dX = X((r + σπ·θ) dt + σπ·dW), with the Sharpe ratios
    dθ = K(θ̄ − θ) dt + ξ dB and dBᵢ dWᵢ = ρ dt.

    V = U(x)·exp(A + B·θ + θᵀCθ/2), with Riccati equations for A, B and C, and π = (θ + ρξ(B + Cθ))/(γσ).
    """

    maximize = True

    def __init__(self, *, dim: Count = 1, instance: Natural = 0):
        draws, eye = Draws("predictable_returns", instance), torch.eye(dim, dtype=torch.float64)
        self.horizon, self.aversion = draws.near(10, 2), draws.between(4, 2, 5)
        self.rate, self.sigma, self.mean = draws.near(0.02, 2), draws.near(0.2, 1.3), draws.near(0.3, 1.3)
        speed, self.xi, self.rho = draws.near(0.3, 1.5), draws.near(0.15, 1.4), draws.between(-0.7, -0.9, 0)
        wealth = draws.near(1, 1000)
        self.reversion = speed * (eye + (1 - eye) * draws.normal(dim, dim) / (2 * dim**0.5))
        self.sharpe_noise = self.xi * torch.cat([self.rho * eye, math.sqrt(1 - self.rho**2) * eye], 1)
        low, high = [wealth / 2] + [self.mean - 0.3] * dim, [2 * wealth] + [self.mean + 0.3] * dim
        self.states, self.actions = Uniform(torch.tensor(low), torch.tensor(high)), Reals(dim)
        self.state_space = Box([0.0] + [-math.inf] * dim, math.inf)
        self._riccati = cache(self._solve_riccati)  # shared with the solver's copies of this problem

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        wealth, sharpe = x[:, :1], x[:, 1:]
        growth = self.rate + self.sigma * (a * sharpe).sum(1, keepdim=True)
        return torch.cat([wealth * growth, (self.mean - sharpe) @ self.reversion.T], 1)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        wealth = torch.cat([self.sigma * a * x[:, :1], torch.zeros_like(a)], 1)
        return torch.cat([wealth[:, None], self.sharpe_noise.expand(len(x), -1, -1)], 1)

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return utility(x[:, 0], self.aversion)

    def _solve_riccati(self) -> OdeSolution:
        k, n, share, hedge = array(self.reversion), self.actions.dim, 1 / self.aversion - 1, self.rho * self.xi
        pull, variance = self.mean * k.sum(1), self.xi**2

        def rate(_: float, w: np.ndarray) -> np.ndarray:
            b, c = w[1 : n + 1], w[n + 1 :].reshape(n, n)
            lever = np.eye(n) + hedge * c
            da = (
                (1 - self.aversion) * self.rate
                + pull @ b
                + (variance * c.trace() + (variance + share * hedge**2) * b @ b) / 2
            )
            db = c @ pull - k.T @ b + variance * c @ b + share * hedge * lever @ b
            dc = variance * c @ c - k.T @ c - c @ k + share * lever @ lever
            return np.concatenate([[da], db, dc.ravel()])

        start = np.zeros(1 + n + n * n)
        return solve_ivp(rate, (0, self.horizon), start, "DOP853", dense_output=True, rtol=1e-11, atol=1e-12).sol

    def _terms(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A (B,), and B and Cθ, both (B, dim)."""
        w, n = like(self._riccati()(self.horizon - array(t)).T, x), self.actions.dim
        return w[:, 0], w[:, 1 : n + 1], (w[:, n + 1 :].view(-1, n, n) @ x[:, 1:, None])[:, :, 0]

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        a, b, bent = self._terms(t, x)
        return self.terminal_cost(x) * (a + ((b + bent / 2) * x[:, 1:]).sum(1)).exp()

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        _, b, bent = self._terms(t, x)
        return (x[:, 1:] + self.rho * self.xi * (b + bent)) / (self.aversion * self.sigma)
