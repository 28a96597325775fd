"""The smallest student that loses little against a solution's policy, and how much it loses."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng, in_blocks, robust_spread, typical
from hjb_ac.model.decisions import moves
from hjb_ac.runs.build import Model
from hjb_ac.solvers.student import Student
from hjb_ac.verify.simulation import quick_simulation, rough_step, stop_rule

MOST_EXCESS = 1e-3
LADDER = ((0, 0), (32, 1500), (64, 4000), (128, 10_000))  # widths and steps. The first student has no layers
POINTS, TAUGHT_PATHS, JUDGED_PATHS = 40_000, 1024, 2048
JITTER = 0.15  # of the states' spread: half of the points move so far, as the student's paths will stray
NEARLY_LINEAR = 0.03  # an action's error, over its spread, up to which the gains alone are worth a simulation


@dataclass(frozen=True)
class Exported:
    """What an exported policy loses against the solution's, as a share of the value, and that figure's standard error.

    Both are 0 unless it is `distilled`.
    """

    distilled: bool
    excess: float = 0.0
    excess_error: float = 0.0

    @property
    def ok(self) -> bool:
        return self.excess + self.excess_error < MOST_EXCESS


def _lessons(model: Model, dt: float, rng: Rng) -> Tensor:
    """Points (B, D) on and near the policy's paths. Those go on where it would stop, and so show both sides."""
    equation, seen = model.equation, list[Tensor]()
    starts = equation.starts(TAUGHT_PATHS, rng)

    def keep(z: Tensor) -> None:
        seen.append(z[rng.uniform(len(z)) < 0.25])

    stretch = 0.5 + rng.uniform(len(starts))  # or every path would be seen at the same few times
    quick_simulation(equation, model.actor, starts, paths=1, dt=dt, rng=rng, observe=keep, stretch=stretch)
    z = torch.cat(seen)
    z = torch.cat([z[rng.integers(len(z), POINTS - POINTS // 8)], equation.starts(POINTS // 8, rng)])
    states = slice(equation.first_state, equation.first_state + equation.continuous_dim)
    moved, x = z.clone(), z[:, states]
    moved[:, states] += JITTER * robust_spread(x) * rng.normal(*x.shape) * (rng.uniform(len(z), 1) < 0.5)
    if (own := equation.interventions) and own.switches:  # paths soon leave the regimes that they switch from
        moved[::4, -1] = rng.integers(equation.regimes, len(moved[::4]))
    moved = equation.wrapped(equation.confine(moved))
    z = moved.where((model.critic.covers(moved) & ~equation.has_left(moved))[:, None], z)
    if (dates := equation.dates) is not None:
        dated = rng.uniform(len(z)) < (0.5 if equation.actions.dim else 1.0)
        z[:, 0] = dates.starts[dates.period(z[:, 0])].where(dated, z[:, 0])
    return z[z.isfinite().all(1)]


def _costs(model: Model, student: Student | None, starts: Tensor, dt: float) -> Tensor:
    """Of one path from each start, (B,), always on the same noise. A student meets the solution's own opponent."""
    equation, each = model.equation, starts.new_empty(len(starts), dtype=torch.float64)
    rng, stop, ours = equation.rng(model.config["seed"], "judged"), stop_rule(model.critic), equation.own_actions

    def policy(z: Tensor) -> Tensor:
        a = model.actor(z) if student is None else student.decide(z)[0]
        return torch.cat([a[:, :ours], model.actor(z)[:, ours:]], 1) if student and model.equation.game else a

    if student is not None and stop is not None:
        stop = lambda z, _: student.decide(z)[1]["stop"]  # noqa: E731
    if student is not None and (own := equation.interventions) is not None:
        equation = equation.deciding(lambda z: own.taking(z, student.decide(z)[1]))
    settings: dict[str, Any] = {"critic": model.critic, "stop": stop, "common": True, "each": each}
    quick_simulation(equation, policy, starts, paths=1, dt=dt, rng=rng, **settings)
    return each


@torch.no_grad()
def distilled(model: Model) -> tuple[Student, Exported]:
    equation, actor, stop = model.equation, model.actor, stop_rule(model.critic)
    rng = equation.rng(model.config["seed"], "distil")
    z = _lessons(model, dt := rough_step(equation, actor, rng, 1), rng)
    a = in_blocks(actor, z)
    z, a = z[known := a.isfinite().all(1)], a[known]
    wanted = moves(equation, z, equation.decide)
    if stop is not None:
        wanted["stop"] = in_blocks(lambda rows: stop(z[rows], a[rows]), torch.arange(len(z), device=z.device))
    starts = equation.starts(JUDGED_PATHS, rng)
    own = _costs(model, None, starts, dt)
    size = (abs(equation.average) * equation.span if model.critic.long_run else typical(own)) + 1e-300
    tried, linear = list[tuple[Student, Exported]](), Student(equation, z, a)
    for width, steps in LADDER:
        student = copy.deepcopy(linear, {id(equation): equation})
        if width:
            student.fit(z, a, wanted, width, steps, rng)
        elif wanted or a.numel() and typical((student.decide(z)[0] - a) / student.unit) > NEARLY_LINEAR:
            continue
        excess = (_costs(model, student, starts, dt) - own) / size
        figures = (float(figure.nan_to_num(math.inf)) for figure in (excess.mean(), excess.std() / len(excess) ** 0.5))
        tried.append((student, Exported(True, *figures)))
        if tried[-1][1].ok:
            break
    return min(tried, key=lambda pair: pair[1].excess + pair[1].excess_error)
