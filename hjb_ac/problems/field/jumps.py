"""Control of processes with jumps."""

from functools import cache

import numpy as np
import torch
from scipy.integrate import OdeSolution, solve_ivp
from torch import Tensor
from torch.distributions import Categorical, LogNormal, Normal, Uniform

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, Natural, NonNegative, register
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Orthant, Reals
from hjb_ac.problems.field.instance import Draws, array, like
from hjb_ac.problems.field.investment import utility


@register("problem", "jump_lqr")
class JumpLQR(HorizonProblem):
    """Cheridito, Dupret and Hainaut: dX = a dt + dW + Z dN, with Z ~ N(0, I) at the rate Λ₁ + Λ₂‖a‖².

    The cost is ∫‖a‖² + ‖X_T‖²/4. V = h‖x‖²/2 + g and a = −hx/(2 + Λ₂dh), where h′ = h²/(2 + Λ₂dh) and
    g′ = −hd(1 + Λ₁)/2. Λ₁ is `base_rate`, and Λ₂ is `action_rate`.
    """

    horizon = 1.0

    def __init__(self, *, dim: Count = 10, base_rate: NonNegative = 0.0, action_rate: NonNegative = 2.0):
        self.base_rate, self.action_rate, self.actions = base_rate, action_rate, Reals(dim)
        self.states, self.jumps = Uniform(torch.full((dim,), -2.5), 2.5), Normal(torch.zeros(dim), 1.0)
        self._weights = cache(self._solve)  # shared with the solver's copies of this problem

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return a

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(1.0)

    def jump_rate(self, t: Tensor, x: Tensor, a: Tensor, z: Tensor) -> Tensor:
        return self.base_rate + self.action_rate * a.square().sum(1)

    def jump(self, t: Tensor, x: Tensor, a: Tensor, z: Tensor) -> Tensor:
        return z

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return a.square().sum(1)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return x.square().sum(1) / 4

    def _solve(self) -> OdeSolution:
        d = self.actions.dim

        def rate(_: float, w: np.ndarray) -> list[float]:
            return [w[0] ** 2 / (2 + self.action_rate * d * w[0]), -w[0] * d * (1 + self.base_rate) / 2]

        return solve_ivp(rate, (self.horizon, 0), [0.5, 0], "DOP853", dense_output=True, rtol=1e-12, atol=1e-13).sol

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        h, g = like(self._weights()(array(t)), x)
        return h * x.square().sum(1) / 2 + g

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        h = like(self._weights()(array(t)), x)[0, :, None]
        return -h * x / (2 + self.action_rate * x.shape[1] * h)


@register("problem", "jump_portfolio")
class JumpPortfolio(HorizonProblem):
    """dX = X((r + π·m) dt + πᵀL dW + π·J dN), maximising the power utility U of X_T over the weights π.

    A jump is a fall of one stock, or a crash of all. V = U(x)·exp((1 − γ)κ(T − t)), where κ is the greatest
    r + π·m − γ‖Lᵀπ‖²/2 + λ·E[(1 + π·J)^(1−γ) − 1]/(1 − γ).
    """

    maximize, state_space = True, Orthant(1)

    def __init__(self, *, dim: Count = 10, instance: Natural = 0):
        draws, self.actions = Draws("jump_portfolio", instance), Reals(dim)
        self.horizon, self.aversion, self.rate = draws.near(5, 2), draws.between(3, 2, 5), draws.near(0.02, 2)
        self.states = LogNormal(torch.zeros(1), 0.3)
        sizes = 0.2 * (0.2 * draws.normal(4, dim)).exp()
        self.loadings = torch.cat([0.6 * sizes[0, :, None], sizes[0].diag()], 1)
        self.falls = -torch.cat([sizes[1].diag(), sizes[2:3]])
        rates = torch.cat([sizes[3], sizes.new_tensor([draws.near(0.2, 2)])])
        self.intensity, self.jumps = float(rates.sum()), Categorical(rates)
        self.premium = draws.near(0.05, 1.3) * (1 + 0.2 * draws.normal(dim)) - rates @ self.falls
        self._best = self._solve(rates)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return x * (self.rate + a @ self.premium)[:, None]

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (x * (a @ self.loadings))[:, None]

    def jump_rate(self, t: Tensor, x: Tensor, a: Tensor, z: Tensor) -> Tensor:
        return torch.full_like(t, self.intensity)

    def jump(self, t: Tensor, x: Tensor, a: Tensor, z: Tensor) -> Tensor:
        return x * (a * self.falls[z[:, 0].long()]).sum(1, keepdim=True)

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return utility(x[:, 0], self.aversion)

    def _solve(self, rates: Tensor) -> tuple[Tensor, float]:
        """π and κ, by Newton's method with half steps."""
        gamma, covariance, weights = self.aversion, self.loadings @ self.loadings.T, torch.zeros_like(self.premium)
        for _ in range(60):
            left = 1 + self.falls @ weights
            slope = self.premium - gamma * covariance @ weights + (rates * left**-gamma) @ self.falls
            bend = covariance + self.falls.T @ ((rates * left ** (-gamma - 1))[:, None] * self.falls)
            weights = weights + torch.linalg.solve(gamma * bend, slope) / 2
        jumps = rates @ (utility(1 + self.falls @ weights, gamma) - 1 / (1 - gamma))
        return weights, float(self.rate + weights @ self.premium - gamma * weights @ covariance @ weights / 2 + jumps)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.terminal_cost(x) * ((1 - self.aversion) * self._best[1] * (self.horizon - t)).exp()

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        return self._best[0].expand(len(x), -1)
