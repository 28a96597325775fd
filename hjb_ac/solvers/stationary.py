"""Draws of the long-run law of a solution's process."""

from functools import partial

import torch
from torch import Tensor

from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import CPU
from hjb_ac.model.equation import Equation
from hjb_ac.networks.pair import Actor, Critic
from hjb_ac.solvers.grid.answer import GridCritic
from hjb_ac.solvers.grid.law import law_on
from hjb_ac.solvers.pair import IteratedActor
from hjb_ac.solvers.parts import packed, unpacked
from hjb_ac.verify.settling import long_run_draws, settled

PLOTTED = 2048
LOST = 1e-4  # with more of the law at its own ends, a grid does not hold the long run, and paths are simulated


def _from_grid(actor: Actor, n: int, seed: int) -> Tensor | None:
    if not isinstance(actor, IteratedActor) or not isinstance(actor.critic.expansion, GridCritic):
        return None
    equation, (critic, policy) = (
        actor.critic.precise.to(CPU),
        unpacked(packed([actor.critic.expansion, actor.greedy]), CPU),
    )
    spline = policy.spline or critic.spline
    law = law_on(
        equation, spline.nodes(equation.regimes), spline.floors, partial(policy.act, equation, None), policy.search
    )
    return equation.wrapped(law.draws(n, equation.rng(seed, "stationary"))) if law.lost < LOST else None


@torch.no_grad()
def stationary(actor: Actor, critic: Critic, n: int, seed: int, equation: Equation | None = None) -> Tensor:
    """(n, D), with all the columns. The `equation` is the critic's, with any parameters fixed."""
    equation, owner = equation or critic.equation, type(critic.equation.problem).__name__
    if not equation.infinite_horizon or equation.ends_early:
        raise InputError(f"{owner} ends, at a horizon, at a boundary or by stopping, so it has no long-run law.")
    if not (equation.columns.ranges or equation.interventions) and (draws := _from_grid(actor, n, seed)) is not None:
        return draws.to(equation.device, equation.dtype)
    if (found := settled(equation, actor, rng := equation.rng(seed, "stationary"))) is None:
        raise InputError(f"{owner} has no long-run law under this policy: its paths drift off, or never settle.")
    return long_run_draws(equation, actor, found, n, rng)


def long_run_points(actor: Actor, critic: Critic) -> Tensor | None:
    """For a plot: where walls, regimes or an average make that law a likely question, and it exists."""
    equation = critic.equation
    if not (equation.walls or equation.regimes or equation.forgetting) or getattr(critic, "expansion", None) is None:
        return None
    try:
        return stationary(actor, critic, PLOTTED, 0)
    except InputError:
        return None
