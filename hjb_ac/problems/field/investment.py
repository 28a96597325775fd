"""Lifetime investment under constant relative risk aversion γ, with the utility U(x) = x^(1−γ)/(1 − γ)."""

import math
from functools import cache
from typing import Literal

import numpy as np
import torch
from scipy.integrate import OdeSolution, solve_ivp
from torch import Tensor
from torch.distributions import LogNormal, Uniform

from hjb_ac.core.diffusion import Diagonal
from hjb_ac.core.problem import HorizonProblem
from hjb_ac.core.registry import Natural, register
from hjb_ac.core.sets import Box, Orthant, Reals
from hjb_ac.problems.field.instance import Draws, array, like


def utility(x: Tensor, aversion: float) -> Tensor:
    return x ** (1 - aversion) / (1 - aversion)


@register("problem", "consumption")
class Consumption(HorizonProblem):
    """Merton: dX = ((r + πm)X − c) dt + πσX dW, maximising the discounted utility of consumption and of X_T.

    The action is (c, π), or (c/X, π) if `spending` is "share". V = fᵞU(x), c = x/f and π = m/(γσ²), where
    f = 1/ν + (1 − 1/ν)e^(−ν(T−t)) and γν = discount − (1 − γ)(r + m²/(2γσ²)).
    """

    maximize, state_space = True, Orthant(1)
    actions = Box([0.0, -math.inf], math.inf)

    def __init__(self, *, spending: Literal["rate", "share"] = "rate", instance: Natural = 0):
        draws, self.as_share = Draws("consumption", instance), spending == "share"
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
        return utility(x[:, 0], self.aversion)

    def _years_of_spending(self, t: Tensor) -> Tensor:
        growth = self.rate + (self.premium / self.sigma) ** 2 / (2 * self.aversion)
        nu = (self.discount - (1 - self.aversion) * growth) / self.aversion
        return 1 / nu + (1 - 1 / nu) * (-nu * (self.horizon - t)).exp()

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self._years_of_spending(t) ** self.aversion * self.terminal_cost(x)

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        spent = (1 if self.as_share else x[:, 0]) / self._years_of_spending(t)
        return torch.stack([spent, torch.full_like(t, self.premium / (self.aversion * self.sigma**2))], 1)


@register("problem", "predictable_returns")
class PredictableReturns(HorizonProblem):
    """Kim and Omberg: dX = X((r + πσθ) dt + πσ dW), and the Sharpe ratio dθ = κ(θ̄ − θ) dt + ξ dB, with dB dW = ρ dt.

    V = U(x)·exp(A + Bθ + Cθ²/2), with Riccati equations for A, B and C, and π = (θ + ρξ(B + Cθ))/(γσ).
    """

    maximize, actions = True, Reals(1)
    state_space = Box([0.0, -math.inf], math.inf)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("predictable_returns", instance)
        self.horizon, self.aversion = draws.near(10, 2), draws.between(4, 2, 5)
        self.rate, self.sigma, self.mean = draws.near(0.02, 2), draws.near(0.2, 1.3), draws.near(0.3, 1.3)
        self.speed, self.xi, self.rho = draws.near(0.3, 1.5), draws.near(0.15, 1.4), draws.between(-0.7, -0.9, 0)
        wealth = draws.near(1, 1000)
        self.states = Uniform(torch.tensor([wealth / 2, self.mean - 0.3]), torch.tensor([2 * wealth, self.mean + 0.3]))
        self._riccati = cache(self._solve_riccati)  # shared with the solver's copies of this problem

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        wealth, sharpe = x.unbind(1)
        return torch.stack([wealth * (self.rate + a[:, 0] * self.sigma * sharpe), self.speed * (self.mean - sharpe)], 1)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        one = torch.ones_like(t)
        wealth = torch.stack([self.sigma * a[:, 0] * x[:, 0], 0 * one], 1)
        sharpe = self.xi * torch.stack([self.rho * one, math.sqrt(1 - self.rho**2) * one], 1)
        return torch.stack([wealth, sharpe], 1)

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return utility(x[:, 0], self.aversion)

    def _solve_riccati(self) -> OdeSolution:
        share, hedge, pull, xi = 1 / self.aversion - 1, self.rho * self.xi, self.speed * self.mean, self.xi

        def rate(_: float, w: np.ndarray) -> list[float]:
            _, b, c = w
            return [
                (1 - self.aversion) * self.rate + pull * b + xi**2 * (b * b + c) / 2 + share * (hedge * b) ** 2 / 2,
                pull * c - self.speed * b + xi**2 * b * c + share * hedge * b * (1 + hedge * c),
                -2 * self.speed * c + (xi * c) ** 2 + share * (1 + hedge * c) ** 2,
            ]

        return solve_ivp(rate, (0, self.horizon), np.zeros(3), "DOP853", dense_output=True, rtol=1e-11, atol=1e-12).sol

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        a, b, c = like(self._riccati()(self.horizon - array(t)), x)
        return self.terminal_cost(x) * (a + b * x[:, 1] + c * x[:, 1] ** 2 / 2).exp()

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        _, b, c = like(self._riccati()(self.horizon - array(t)), x)
        return ((x[:, 1] + self.rho * self.xi * (b + c * x[:, 1])) / (self.aversion * self.sigma))[:, None]
