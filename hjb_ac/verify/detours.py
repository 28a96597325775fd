"""States that the policy never reaches, and that are cheaper than the critic believes. The signs are those of a cost.

A policy that has not crossed a barrier can agree with its critic everywhere it goes. Louder noise carries paths over.
"""

import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import Equation
from hjb_ac.networks.operator import violations
from hjb_ac.networks.pair import Actor, Critic
from hjb_ac.verify.dynkin import PathBuffer, integrate
from hjb_ac.verify.simulation import quick_simulation, stop_rule, visits

LOUDER = 2.0  # as in the networks' first rounds, so a finished answer has been trained there
POINTS, STEPS = 1024, 50  # of the loud paths, which take twice the usual step
TRACED, PATHS, TRAIL = 64, 4, 8192  # of those points, the paths from each, and the points kept of these
NEIGHBOURS = 64  # visited points at about the same time, whose median value is the usual one
SURE = 2.0  # standard errors that are taken off each gain


def has_detours(actor: Actor, critic: Critic, visited: Tensor) -> bool:
    """Whether training follows noisy paths that a lone player steers, with no moves that would bring them back."""
    equation, z = critic.equation, visited[:TRACED]
    steered = equation.path_sampled and equation.actions.dim and not (equation.game or equation.interventions)
    return bool(steered and critic.own_error is None and equation.diffusion(z, actor(z)).variance.any())


def _usual(equation: Equation, visited: Tensor, values: Tensor, z: Tensor) -> Tensor:
    """The median of the `values` (N,) at the `visited` points (N, D), at the time of each z (B, D): (B,)."""
    if not equation.timed:
        return values.median().expand(len(z))
    near = (z[:, :1] - visited[:, 0]).abs().topk(min(NEIGHBOURS, len(visited)), largest=False).indices
    return values[near].median(1).values


@torch.no_grad()
def overlooked(actor: Actor, critic: Critic, visited: Tensor, dt: float, least: float, rng: Rng) -> float:
    """The root mean square of (min(Q, usual value) − Vᵘ)⁺ along loud paths, where the usual value is that on its own.

    A critic may overrate dear states at no loss, so those do not count. It is 0 if the residual there is too small to
    add up to the `least` gain that matters.
    """
    equation = critic.equation
    z = visits(equation.louder(LOUDER), actor, equation.fewer(POINTS), dt=2 * dt, steps=STEPS, rng=rng, adaptive=True)
    if not len(z) or (-violations(actor, critic, z)).nan_to_num(0, 0, 0).relu().mean() * equation.span < least:
        return 0.0
    z, trail = z[:TRACED], PathBuffer(critic, len(z[:TRACED]) * PATHS, equation.fewer(TRAIL), rng)
    quick_simulation(equation, actor, z, paths=PATHS, dt=2 * dt, rng=rng, stop=stop_rule(critic), trail=trail)
    q, shift = critic(z).double(), integrate(actor, trail, len(z), 2, rng).residual
    cost = q + shift.mean(1) + SURE * shift.std(1) / PATHS**0.5
    gain = q.minimum(_usual(equation, visited, critic(visited).double(), z)) - cost
    return float(gain.nan_to_num(0, 0, 0).relu().square().mean().sqrt())
