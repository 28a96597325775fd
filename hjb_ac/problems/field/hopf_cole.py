"""Families whose equation the Hopf-Cole transform turns into the heat equation."""

import math

import torch
from torch import Tensor
from torch.distributions import Normal

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, Natural, Positive, register
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Reals
from hjb_ac.problems.field.instance import Draws


@register("problem", "wells")
class Wells(HorizonProblem):
    """dX = a dt + dW at the cost ‖a‖²/2, with ḡ = −log of a Gaussian mixture; X is measured in units of `length`.

    V is −log of the same mixture with T − t added to each variance, and a* = −∇V.
    """

    def __init__(self, *, dim: Count = 5, instance: Natural = 0):
        draws = Draws("wells", instance)
        count = round(draws.between(4, 2.5, 5.5))
        self.horizon, self.length, self.price = draws.near(1, 1.5), draws.near(1, 30), draws.near(1, 30)
        self.centers = (5 / dim) ** 0.25 * draws.normal(count, dim)
        self.variances = draws.near(0.5, 1.4) * (0.3 / dim**0.5 * draws.normal(count)).exp()
        self.log_weights = (0.3 * draws.normal(count)).log_softmax(0)
        self.states, self.actions = Normal(torch.zeros(dim), self.length * draws.near(0.7, 1.4)), Reals(dim)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.length * a

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(x.new_full(x.shape[1:], self.length))

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.price * a.square().sum(1) / 2

    def _log_densities(self, x: Tensor, variances: Tensor) -> Tensor:
        distances = (x[:, None] / self.length - self.centers).square().sum(2)
        return self.log_weights - distances / (2 * variances) - x.shape[1] / 2 * (2 * math.pi * variances).log()

    def terminal_cost(self, x: Tensor) -> Tensor:
        return -self.price * self._log_densities(x, self.variances).logsumexp(1)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return -self.price * self._log_densities(x, self.variances + (self.horizon - t)[:, None]).logsumexp(1)

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        variances = self.variances + (self.horizon - t)[:, None]
        pull = self._log_densities(x, variances).softmax(1) / variances
        return pull @ self.centers - pull.sum(1, keepdim=True) * x / self.length


@register("problem", "log_cost")
class LogCost(HorizonProblem):
    """Han, Jentzen and E: dX = 2√λ a dt + √2 dW at the cost ‖a‖², with ḡ = log((1 + ‖x‖²)/2) and λ = `strength`.

    V = −log E[exp(−λḡ(x + √(2τ)Z))]/λ with τ = T − t. As y^−λ = ∫s^(λ−1)e^(−sy) ds/Γ(λ), the mean over Z is a
    Gaussian integral, which leaves one quadrature over s. X is measured in units of `length`.
    """

    def __init__(self, *, dim: Count = 100, strength: Positive = 1.0, instance: Natural = 0):
        draws = Draws("log_cost", instance)
        self.strength, self.horizon = strength, draws.near(1, 1.5)
        self.length, self.price = draws.near(1, 30), draws.near(1, 30)
        self.states, self.actions = Normal(torch.zeros(dim), self.length * draws.near(0.1, 2)), Reals(dim)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return 2 * math.sqrt(self.strength) * self.length * a

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(x.new_full(x.shape[1:], math.sqrt(2) * self.length))

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.price * a.square().sum(1)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return self.price * ((1 + (x / self.length).square().sum(1)) / 2).log()

    def _integrand(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log of each term of the trapezoid rule in log s, and its derivative in −‖x‖²/2: both (B, nodes)."""
        power, step = self.strength, min(0.4, 0.7 / math.sqrt(self.strength))
        log_s = torch.arange(-9 - 16 / power, math.log(4 * power + 60), step, dtype=torch.float64, device=x.device)
        s, squares = log_s.exp(), (x.double() / self.length).square().sum(1, keepdim=True)
        widening = 1 + 2 * (self.horizon - t.double())[:, None].clamp_min(0) * s
        terms = power * log_s - s / 2 - x.shape[1] / 2 * widening.log() - s * squares / (2 * widening)
        return terms + math.log(step) - math.lgamma(power), s / widening

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return (-self.price / self.strength * self._integrand(t, x)[0].logsumexp(1)).to(x)

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        terms, slopes = self._integrand(t, x)
        return -(terms.softmax(1) * slopes).sum(1, keepdim=True).to(x) * x / (self.length * math.sqrt(self.strength))
