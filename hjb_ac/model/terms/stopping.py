"""Stopping as a term of the operator. docs/fast-recipe.md derives it.

The critic solves 𝓛Q − (Q − ψ + δμ/2)⁺/δ = 0, where μ = (𝓛ψ)⁺ is what waiting costs in a unit of time, and δ a short
`delay`. Then Q is smooth and crosses ψ where stopping begins, and min(Q, ψ) is the value up to order δ^(3/2), or
δμ/20 right at that boundary.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.kinks import Rounder
from hjb_ac.calculus.trace import as_jet, differentiate, traced_jet
from hjb_ac.common.tensors import robust_spread
from hjb_ac.model.equation import Equation

DELAY = 0.01  # of the time that a path lasts: a shorter one leaves Q a sharper bend to fit
LOSS = 0.047  # (1 − log 2)²/2: times δμ, what stopping where Q = ψ loses against stopping at the true boundary


class Obstacle(NamedTuple):
    """ψ and μ, both (B,)."""

    cost: Tensor
    waiting: Tensor

    def push(self, q: Tensor, delay: Tensor) -> Tensor:
        """(ψ − Q)/δ − μ/2. Where it is negative, the operator adds it to 𝓛Q."""
        return (self.cost - q) / delay - self.waiting / 2


@torch.no_grad()
def obstacle(
    equation: Equation, z: Tensor, drift: Tensor, diffusion: Diffusion, cost: Tensor, rate: Tensor | float | None = None
) -> Obstacle:
    """At z (B, D), under the actions that gave the coefficients. The discount `rate` is by default the usual one."""
    rate = equation.discount if rate is None else rate
    traced = traced_jet(lambda z: Rounder()(equation.stopping, z), z, diffusion)
    jet = as_jet(differentiate(equation.stopping, z, diffusion) if traced is None else traced, z, diffusion)
    terms = torch.stack([(drift * jet.grad).sum(1), jet.curvature / 2, cost, -rate * jet.value])
    # Where the terms cancel, as for a call with no dividend and no interest, what is left is rounding.
    waiting = terms.sum(0) - 100 * torch.finfo(z.dtype).eps * terms.abs().sum(0)
    return Obstacle(jet.value, waiting.nan_to_num(0).clamp_min(0))


def delay_of(equation: Equation, z: Tensor, a: Tensor, duration: float) -> float:
    """δ: a share of the time that a path lasts, or in which waiting costs as much as ψ varies, if that is shorter."""
    cost, waiting = obstacle(equation, z, *equation.dynamics(z, a), equation.cost(z, a))
    time = float(robust_spread(cost) / waiting.where(waiting > 0, torch.nan).nanmedian())
    return DELAY * (min(duration, max(time, duration / 30)) if time > 0 else duration)
