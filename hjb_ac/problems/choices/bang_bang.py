"""Problems whose best action is always at a bound, so that a finite set does as well as a box."""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.distributions import Uniform

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.controls.finite import Finite
from hjb_ac.model.problem import Problem
from hjb_ac.model.sets import Box, Reals
from hjb_ac.problems.field.instance import Draws


@register("problem", "bang_bang")
class BangBang(Problem):
    """dXᵢ = aᵢ dt + σ dWᵢ with aᵢ = ±u, at the discounted cost ‖X‖², for ever (Beneš, Shepp and Witsenhausen).

    Each state adds y²/γ − 2uy/γ² + c − 2u·e^(−ky)/(kγ²) for y = |x|, with σ²k²/2 + uk = γ and c = (2u²/γ + σ²)/γ².
    """

    def __init__(self, *, dim: Count = 1, actions: Literal["finite", "box"] = "finite", instance: Natural = 0):
        draws = Draws("bang bang", instance)
        self.speed, self.sigma, self.discount = draws.near(1, 1.5), draws.near(0.8, 1.3), draws.near(1, 1.5)
        corners = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0]).double()] * dim).view(-1, dim)
        self.actions = Finite(self.speed * corners) if actions == "finite" else Box(-self.speed, self.speed, dim)
        self.domain, self.states = Reals(dim), Uniform(-2 * torch.ones(dim), 2 * torch.ones(dim))

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return a

    def diffusion(self, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(x.new_full(x.shape[1:], self.sigma))

    def running_cost(self, x: Tensor, a: Tensor) -> Tensor:
        return x.square().sum(1)

    def exact_value(self, x: Tensor) -> Tensor:
        u, rate, variance, y = self.speed, self.discount, self.sigma**2, x.abs()
        k = (math.sqrt(u * u + 2 * rate * variance) - u) / variance
        rest = 2 * u * u / rate + variance - 2 * u * y - 2 * u * (-k * y).exp() / k
        return (y * y / rate + rest / rate**2).sum(1)

    def exact_policy(self, x: Tensor) -> Tensor:
        return -self.speed * x.sign()
