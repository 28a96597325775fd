"""A bond under stochastic interest rates."""

import torch
from torch import Tensor
from torch.distributions import Uniform

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Orthant
from hjb_ac.problems.field.instance import Draws


@register("problem", "bond")
class Bond(HorizonProblem):
    """It pays 1 at the horizon. The short rate is the sum of `dim` factors of Cox, Ingersoll and Ross.

    Each has dX = κ(θ − X) dt + σ√X dW, and the price is a product of their closed forms.
    """

    maximize = True

    def __init__(self, *, dim: Count = 1, instance: Natural = 0):
        draws = Draws("bond", instance)
        self.horizon, self.pull = draws.near(10, 1.5), 0.3 * draws.units(dim, 1.5)
        self.level, self.sigma = 0.05 / dim * draws.units(dim, 1.4), 0.1 / dim**0.5 * draws.units(dim, 1.2)
        self.states, self.state_space = Uniform(0.4 * self.level, 1.6 * self.level), Orthant(dim)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.pull * (self.level - x)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(self.sigma * x.clamp_min(0).sqrt())

    def discount(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return x.sum(1)

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return torch.ones_like(x[:, 0])

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        pull, level, sigma = (part.to(x) for part in (self.pull, self.level, self.sigma))
        left, root = self.horizon - t[:, None], (pull**2 + 2 * sigma**2).sqrt()
        below = 2 * root + (pull + root) * (grown := (root * left).expm1())
        constant = 2 * pull * level / sigma**2 * ((2 * root / below).log() + (pull + root) * left / 2)
        return (constant - 2 * grown / below * x).sum(1).exp()
