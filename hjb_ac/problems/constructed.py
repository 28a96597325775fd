"""The paper's Problems 1 to 5. docs/problems.md has their equations and the two readings of 3 and 4."""

import math
from typing import Annotated

import torch
from annotated_types import Ge
from torch import Tensor

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, register
from hjb_ac.model.sets import Ball, Box, Reals
from hjb_ac.problems.construction import Constructed


def log_cosh(x: Tensor) -> Tensor:
    return torch.logaddexp(x, -x) - math.log(2)


class _PaperProblem(Constructed):
    discount = 1.0

    def diffusion(self, x: Tensor, a: Tensor) -> Tensor | Diagonal:
        return Diagonal(x.new_ones(x.shape[1]))

    def penalty(self, x: Tensor, a: Tensor) -> Tensor:
        return (a - self.exact_policy(x)).square().sum(1)

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return a * x


@register("problem", "p1")
class Problem1(_PaperProblem):
    boundary_value = math.exp(-1)

    def __init__(self, *, dim: Count = 10):
        self.domain, self.actions = Ball(dim), Reals(dim)

    def exact_value(self, x: Tensor) -> Tensor:
        return (-x.square().sum(1)).exp()

    def exact_policy(self, x: Tensor) -> Tensor:
        return x

    def penalty(self, x: Tensor, a: Tensor) -> Tensor:
        gap = a - x
        return torch.addcmul(gap.abs(), gap, gap).sum(1)


@register("problem", "p2b")
class Problem2B(_PaperProblem):
    """One noise, and a Hamiltonian that is convex in the action."""

    boundary_value = math.sin(1)
    penalty_weight = 1.0

    def __init__(self, *, dim: Count = 10):
        self.domain, self.actions = Ball(dim), Reals(1)

    def exact_value(self, x: Tensor) -> Tensor:
        return x.square().sum(1).sin()

    def exact_policy(self, x: Tensor) -> Tensor:
        return x.exp().sum(1, keepdim=True).log()

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return a * x.sin()

    def diffusion(self, x: Tensor, a: Tensor) -> Tensor:
        return (1 + x * x)[:, :, None]

    def penalty(self, x: Tensor, a: Tensor) -> Tensor:
        return self.penalty_weight * log_cosh(a - self.exact_policy(x))[:, 0]


@register("problem", "p2a")
class Problem2A(Problem2B):
    """The action enters the noise, so the Hamiltonian of an inexact critic is not convex."""

    def diffusion(self, x: Tensor, a: Tensor) -> Tensor:
        return (1 + a * a + x * x)[:, :, None]


@register("problem", "p2a_star")
class Problem2AStar(Problem2A):
    penalty_weight = 100.0


@register("problem", "p3")
class Problem3(_PaperProblem):
    """A drift that is exponential in the action."""

    boundary_value = 1.0

    def __init__(self, *, dim: Annotated[int, Ge(3)] = 10, as_printed: bool):
        self.domain, self.actions, self.as_printed = Ball(dim), Box(-1000, 1000, 3), as_printed

    def exact_value(self, x: Tensor) -> Tensor:
        r2 = x.square().sum(1)
        return r2 * (2 * r2 - 1)

    def exact_policy(self, x: Tensor) -> Tensor:
        return torch.stack([x[:, 0].tanh(), x[:, 1].sinh(), x[:, 2].cosh()], 1)

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return x * a.exp().sum(1, keepdim=True) + (-x).exp()

    def penalty(self, x: Tensor, a: Tensor) -> Tensor:
        gap = a - self.exact_policy(x)
        return gap[:, 0] ** 2 + gap[:, 1] ** 4 + gap[:, 2] ** 6 if self.as_printed else gap.abs().sum(1)


@register("problem", "p4")
class Problem4(_PaperProblem):
    boundary_value = 1.0

    def __init__(self, *, dim: Count = 10, as_printed: bool):
        self.domain, self.actions, self.as_printed = Box(-1, 1, dim), Reals(dim), as_printed

    def exact_value(self, x: Tensor) -> Tensor:
        sine = (math.pi / 2 * x.square()).sin()
        return 1 + (1 - (sine.square() if self.as_printed else sine)).prod(1)

    def exact_policy(self, x: Tensor) -> Tensor:
        return x * (1 + x.prod(1, keepdim=True))

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return a * x + x.square().sum(1, keepdim=True)

    def diffusion(self, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal((1 + a.square().sum(1, keepdim=True) / 10).expand_as(x))


@register("problem", "p5")
class Problem5(_PaperProblem):
    boundary_value = 1.0

    def __init__(self, *, dim: Annotated[int, Ge(3)] = 10):
        self.domain, self.actions = Box(-1, 1, dim), Reals(1)

    def exact_value(self, x: Tensor) -> Tensor:
        return 1 + x.square().sum(1) * (math.pi * x).sin().prod(1)

    def exact_policy(self, x: Tensor) -> Tensor:
        return x[:, :1] * (math.pi * x[:, 2:3]).sin() + x[:, 1:2]
