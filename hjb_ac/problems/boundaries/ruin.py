"""Steering away from a boundary that ends the process."""

import math

import torch
from torch import Tensor
from torch.distributions import Uniform
from torch.special import ndtr

from hjb_ac.calculus.autodiff import value_and_gradient
from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.boundaries.absorbing import Absorb
from hjb_ac.model.problem import HorizonProblem, Problem
from hjb_ac.model.sets import Box, Orthant, Reals
from hjb_ac.problems.field.instance import Draws

IMAGES = 2  # on each side: further ones add less than rounding


@register("problem", "dividends")
class Dividends(Problem):
    """Reserves dX = (μ − a) dt + σ dW pay dividends at a bounded rate a until ruin (Jeanblanc and Shiryaev).

    Nothing is paid below a threshold, and the most above it. On each side the value is a sum of exponentials.
    """

    maximize, domain, boundaries = True, Orthant(1), (Absorb(0, low=0.0),)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("dividends", instance)
        self.mu, self.sigma, self.discount = draws.near(1, 1.3), draws.near(1.5, 1.3), draws.near(0.1, 1.5)
        self.most = self.mu * draws.near(1.5, 1.3)
        self.actions, self.states = Box([0.0], [self.most]), Uniform(torch.tensor([0.5]), torch.tensor([4.0]))

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return self.mu - a

    def diffusion(self, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(self.sigma)

    def running_cost(self, x: Tensor, a: Tensor) -> Tensor:
        return a[:, 0]

    def exit_cost(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x[:, 0])

    def exact_value(self, x: Tensor) -> Tensor:
        def root(drift: float, sign: float) -> float:
            return (sign * math.sqrt(drift**2 + 2 * self.discount * self.sigma**2) - drift) / self.sigma**2

        up, down, far = root(self.mu, 1), root(self.mu, -1), root(self.mu - self.most, -1)
        there = self.most / self.discount + 1 / far  # the value at the threshold, where its slope is 1
        threshold, y = math.log((1 - there * down) / (1 - there * up)) / (up - down), x[:, 0].clamp_min(0)
        below = ((up * y).exp() - (down * y).exp()) * there / (math.exp(up * threshold) - math.exp(down * threshold))
        return below.where(y < threshold, self.most / self.discount + (far * (y - threshold)).exp() / far)


@register("problem", "stay_inside")
class StayInside(HorizonProblem):
    """Keep dX = a dt + σ dW in a box until the horizon, at the cost ‖a/σ‖²/2, or else pay a `fine`.

    By the transform of Hopf and Cole, V = −log(e^(−fine) + (1 − e^(−fine))·P), where P is the chance that the
    process stays inside with no control. The cost jumps at the corner between the boundary and the horizon.
    """

    def __init__(self, *, dim: Count = 5, instance: Natural = 0):
        draws = Draws("stay_inside", instance)
        self.horizon, self.fine, self.half_width = draws.near(1, 1.5), draws.near(1.5, 1.3), draws.units(dim, 2)
        self.sigma = 0.5 / self.horizon**0.5 * self.half_width * draws.units(dim, 1.15)
        self.domain, self.actions = Box(-self.half_width, self.half_width), Reals(dim)
        self.states = Uniform(-self.half_width / 2, self.half_width / 2)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return a

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(self.sigma)

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (a / self.sigma).square().sum(1) / 2

    def terminal_cost(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x[:, 0])

    def exit_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.full_like(t, self.fine)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        half, spread = self.half_width.to(x), self.sigma.to(x) * (self.horizon - t[:, None]).clamp_min(1e-12).sqrt()
        stays = torch.zeros_like(x)
        for k in range(-2 * IMAGES, 2 * IMAGES + 1):
            stays = stays + (-1) ** k * (
                ndtr(((2 * k + 1) * half - x) / spread) - ndtr(((2 * k - 1) * half - x) / spread)
            )
        return -(math.exp(-self.fine) - math.expm1(-self.fine) * stays.clamp_min(0).prod(1)).log()

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        return -(self.sigma.to(x) ** 2) * value_and_gradient(lambda x: self.exact_value(t, x), x)[1]
