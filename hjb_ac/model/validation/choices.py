"""Checks of finite actions, switches, impulses and an opponent, before training."""

import torch
from torch import Tensor

from hjb_ac.common.errors import InputError
from hjb_ac.model.criteria.base import Equation
from hjb_ac.model.terms.interventions import Interventions

FAR = 1e3  # usual actions: an opponent who still gains so far out has no best one
POINTS = 16
CHOICES = "Finite", "opponent", "switching_cost", "impulses"


def require_combinable(equation: Equation) -> None:
    chosen = [name for name in equation.parts if name in CHOICES]
    clashes = ["Constrain"] * (equation.constraints is not None and bool({"Finite", "opponent"} & {*chosen}))
    if equation.interventions:
        chosen = chosen[::-1]
        clashes += ["stopping_cost"] * equation.stops + ["ergodic"] * equation.ergodic + ["opponent"] * equation.game
    if clashes:
        first = next(name for name in chosen if clashes[0] != "Constrain" or name in ("Finite", "opponent"))
        raise InputError(
            f"{type(equation.problem).__name__} has {first} together with {clashes[0]}, which no solver here supports."
        )


def _require_dear_cycles(moves: Interventions, z: Tensor) -> None:
    """By Floyd and Warshall's shortest paths."""
    equation, n = moves.equation, moves.equation.regimes
    owner = f"{type(equation.problem).__name__}.switching_cost"
    try:
        costs = equation.sign * equation.problem.switching_cost(*equation.arguments(z))
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{owner} failed on x of shape {(len(z), equation.columns.states)}: {error}") from error
    if not isinstance(costs, Tensor) or costs.shape != (len(z), n, n) or costs.isnan().any():
        raise InputError(f"{owner} must give numbers of shape (B, {n}, {n}), from row to column.")
    costs = costs.masked_fill(torch.eye(n, dtype=torch.bool), torch.inf)
    for k in range(n):
        costs = costs.minimum(costs[:, :, k, None] + costs[:, None, k])
    if (free := costs.diagonal(0, 1, 2) <= 0).any():
        sense = "Under maximize it is a reward, so a fee is negative. " * (equation.sign < 0)
        raise InputError(
            f"{owner} has a cycle of switches through regime {int(free.nonzero()[0, 1])} that costs nothing or pays, "
            f"and so could be repeated without end. {sense}Make every round trip cost something."
        )


def _require_dear_impulses(moves: Interventions, z: Tensor) -> None:
    """No impulse that stays in place may be free, nor two that undo each other."""
    equation, nodes = moves.equation, moves.candidates[0]
    each = [(*equation.arguments(z), node.expand(len(z), -1)) for node in nodes]
    shifts = torch.stack([equation.problem.impulse(*given) for given in each], 1)
    costs = equation.sign * torch.stack([equation.problem.impulse_cost(*given) for given in each], 1)
    lengths = shifts.norm(dim=2)
    still = lengths <= 1e-6 * lengths.amax(1, keepdim=True)
    headings, rates = shifts / lengths[:, :, None], costs / lengths
    undone = (headings @ headings.mT < -0.999) & (rates[:, :, None] + rates[:, None] <= 0)
    if (still & (costs <= 0)).any() or (undone & ~still[:, None] & ~still[:, :, None]).any():
        sense = "Under maximize it is a reward, so a fee is negative. " * (equation.sign < 0)
        raise InputError(
            f"{type(equation.problem).__name__}.impulse_cost lets an impulse, or two that undo each other, cost "
            f"nothing or pay, and so they could be repeated without end. {sense}Add a fixed fee."
        )


def _require_bounded_opponent(equation: Equation, z: Tensor, a: Tensor) -> None:
    """Far out along each free axis, the cost must fall faster than the drift grows."""
    actions = equation.actions
    for i in range(equation.own_actions, actions.dim):
        for sign, end in ((1, actions.high[i]), (-1, actions.low[i])):
            if end.isfinite():
                continue
            far = [a + sign * reach * (torch.arange(actions.dim) == i) for reach in (FAR, FAR**2)]
            speeds = [(equation.drift(z, w) - equation.drift(z, a)).norm(dim=1) for w in far]
            losses = [equation.cost(z, a) - equation.cost(z, w) for w in far]
            cheap = (speeds[1] > 2 * speeds[0]) & (losses[1] * speeds[0] < 2 * losses[0].abs() * speeds[1] + 1e-30)
            if (cheap | (losses[1] < 2 * losses[0].clamp_max(0))).any():
                raise InputError(no_value(equation, "the opponent gains without limit by ever larger w"))


def no_value(equation: Equation, cause: str) -> str:
    return (
        f"{type(equation.problem).__name__} is a game with no value: {cause}. Bound `opponent`, or make w dearer to "
        "the opponent in running_cost."
    )


@torch.no_grad()
def require_sound_choices(equation: Equation, z: Tensor, a: Tensor) -> None:
    """Judged at the points z (B, D), with the actions a (B, k)."""
    if (moves := equation.interventions) and moves.switches:
        _require_dear_cycles(moves, z)
    if moves and moves.impulses is not None:
        _require_dear_impulses(moves, z[:POINTS])
    if equation.game:
        _require_bounded_opponent(equation, z[:POINTS], a[:POINTS])
