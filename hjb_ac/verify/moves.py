"""What a switch or an impulse adds to Dynkin's formula, and what making it later would have gained.

Paths of the policy never enter the region in which it moves, so their residuals cannot show that it is too large.
"""

import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng, in_blocks
from hjb_ac.model.stepper import Step
from hjb_ac.networks.operator import block_size, residual_in_blocks
from hjb_ac.networks.pair import Actor, Critic

POSTPONED = 12  # steps for which a move is held back: several times the delay that the networks are trained with


def _excess(critic: Critic, z: Tensor) -> Tensor:
    return in_blocks(lambda part: critic.continuation(part) - critic.move(part).value, z, block_size(critic))


def _ahead(critic: Critic, z: Tensor, a: Tensor, h: Tensor, rng: Rng) -> tuple[Tensor, Tensor, Tensor]:
    """After a step of at most h with no move: the points, the time taken, and Q − 𝓜Q, which is −∞ on an ended path."""
    equation, step = critic.equation, Step(critic.equation, z, a)
    h = equation.step_from(z, h)
    step.steady(h, heun=False)
    z = step.unmoved(h, rng)
    excess = _excess(critic, z)
    known = ~equation.ended(z, step.diffusion, 0.0) & critic.covers(z) & excess.isfinite()
    return z, h, excess.double().where(known, -torch.inf)


def at_moves(actor: Actor, critic: Critic, z: Tensor, a: Tensor, h: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
    """For steps of length h (B,) from z (B, D): the change 𝓜Q − Q by a move at their end, and its slack; both (B,).

    The slack is the most of (Q − 𝓜Q)(s) − ∫₀ˢ𝓛Q with hindsight, on a path that goes on unmoved, less that at s = 0.
    A long step ends deep in the region of moves. The residual that it met there unseen is set against the change.
    """
    start, (z, _, first) = z, _ahead(critic, z, a, h, rng)
    first, rows = first.clamp_min(0), (first > 0).nonzero()[:, 0]
    best, change, z, h = first.clone(), -first, z[rows], h[rows]
    if len(rows):
        inside = h * first[rows] / (first[rows] - _excess(critic, start[rows]).clamp_max(0))
        change[rows] = (change[rows] + residual_in_blocks(critic, z, actor(z)).relu() * inside / 2).clamp_max(0)
    waited, discount = torch.zeros_like(first[rows]), torch.ones_like(first[rows])
    for _ in range(POSTPONED):
        if not len(rows):
            break
        a = actor(z)
        error, rate = residual_in_blocks(critic, z, a), critic.equation.rate(z, a)
        z, h, excess = _ahead(critic, z, a, h, rng)
        waited, discount = waited + discount * error * h, discount * (-rate * h).exp()
        best[rows] = best[rows].fmax(discount * excess - waited)
        rows, z, h, waited, discount = (part[excess.isfinite()] for part in (rows, z, h, waited, discount))
    return change, best - first
