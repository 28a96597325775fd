"""Problems that are solved for whole ranges of their parameters at once, each with a closed form."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Natural, register
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Box, Orthant, Reals
from hjb_ac.problems.field.formulas import black_scholes_call, heston_call
from hjb_ac.problems.field.instance import Draws

# mypy: disable-error-code="override"


@register("problem", "ranged_put")
class RangedPut(HorizonProblem):
    """E(K − X_T)⁺ for dX = σX dW. Instance 0 has the ranges of Berner, Dablander and Grohs."""

    maximize, state_space = True, Orthant(1)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("ranged put", instance)
        unit, noise, self.horizon = draws.near(1, 10), draws.near(1, 1.2), draws.near(1, 1.3)
        self.parameter_ranges = {"sigma": (0.1 * noise, 0.6 * noise), "strike": (10 * unit, 12 * unit)}
        self.states = Uniform(torch.tensor([9 * unit]), torch.tensor([10 * unit]))

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor, sigma: Tensor) -> Diagonal:
        return Diagonal(sigma[:, None] * x)

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def terminal_cost(self, x: Tensor, strike: Tensor) -> Tensor:
        return (strike - x[:, 0]).relu()

    def exact_value(self, t: Tensor, x: Tensor, sigma: Tensor, strike: Tensor) -> Tensor:
        return black_scholes_call(strike, x[:, 0], sigma * (self.horizon - t).clamp_min(0).sqrt())


@register("problem", "ranged_heston")
class RangedHeston(HorizonProblem):
    """A call, with dS = rS dt + √v·S dW, dv = κ(θ − v) dt + ξ√v dB and dW dB = ρ dt, for ranges of all five."""

    maximize, state_space = True, Box([0.0, 0.0], math.inf)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("ranged heston", instance)
        self.strike, self.horizon, level = draws.near(100, 10), draws.near(1, 1.3), draws.near(1, 1.2)
        self.parameter_ranges = {"kappa": (1.0, 3.0), "theta": (0.04 * level, 0.1 * level), "xi": (0.1, 0.4)}
        self.parameter_ranges |= {"rho": (-0.8, draws.between(0.0, -0.2, 0.2)), "r": (0.0, draws.near(0.05, 1.5))}
        low, high = [0.8 * self.strike, 0.03 * level], [1.2 * self.strike, 0.12 * level]
        self.states = Uniform(torch.tensor(low), torch.tensor(high))

    def drift(self, t: Tensor, x: Tensor, a: Tensor, kappa: Tensor, theta: Tensor, r: Tensor) -> Tensor:
        return torch.stack([r * x[:, 0], kappa * (theta - x[:, 1])], 1)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor, xi: Tensor, rho: Tensor) -> Tensor:
        rows = torch.stack([x[:, 0], 0 * xi, xi * rho, xi * (1 - rho**2).sqrt()], 1)
        return (x[:, 1:].clamp_min(1e-12).sqrt() * rows).view(-1, 2, 2)

    def discount(self, t: Tensor, x: Tensor, a: Tensor, r: Tensor) -> Tensor:
        return r

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x[:, 0] - self.strike).relu()

    def exact_value(
        self, t: Tensor, x: Tensor, kappa: Tensor, theta: Tensor, xi: Tensor, rho: Tensor, r: Tensor
    ) -> Tensor:
        strike = self.strike * (-r * (self.horizon - t)).exp()
        return heston_call(self.horizon - t, x, strike, kappa, theta, xi, rho)


@register("problem", "ranged_tracking")
class RangedTracking(HorizonProblem):
    """dX = a dt + σ dW in two states, at the cost c‖a‖²/2, and in the end w·(1 − cos X₁·cos X₂).

    With λ = cσ², V = −λ log E exp(−g(x + σW_τ)/λ) (Hopf and Cole), which Gauss and Hermite's rule gives.
    """

    actions = Reals(2)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("ranged tracking", instance)
        noise, price, self.horizon = draws.near(1, 1.2), draws.near(1, 1.3), draws.near(1, 1.3)
        self.parameter_ranges = {"sigma": (0.5 * noise, noise), "price": (price, 3 * price), "weight": (0.5, 1.5)}
        self.states = Uniform(torch.full((2,), -1.5), torch.full((2,), 1.5))
        self.nodes, self.weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(40))

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return a

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor, sigma: Tensor) -> Diagonal:
        return Diagonal(sigma[:, None].expand_as(x))

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor, price: Tensor) -> Tensor:
        return price * a.square().sum(1) / 2

    def terminal_cost(self, x: Tensor, weight: Tensor) -> Tensor:
        return weight * (1 - x[:, 0].cos() * x[:, 1].cos())

    def exact_value(self, t: Tensor, x: Tensor, sigma: Tensor, price: Tensor, weight: Tensor) -> Tensor:
        spread, heat = sigma * (self.horizon - t).clamp_min(0).sqrt(), price * sigma**2
        first, second = (x[:, :, None] + spread[:, None, None] * self.nodes.to(x)).cos().unbind(1)
        logs = (self.weights / self.weights.sum()).log().to(x)
        exponents = (weight / heat)[:, None, None] * first[:, :, None] * second[:, None] + logs[:, None] + logs
        return weight - heat * exponents.flatten(1).logsumexp(1)
