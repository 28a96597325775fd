"""How long a controlled process takes to forget its start, and its long-run law, by simulation."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng
from hjb_ac.model.criteria.discounted import InfiniteHorizonEquation
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.model.stepper import Step

PATHS = 512
ROUGH = 0.25  # over the pace: a step that only has to find the right places
FORGOTTEN = 0.35  # the slope of later states on earlier ones at which a stage was long enough
STAGES, LONGER, FEWEST, MOST_STEPS = 48, 1.5, 8, 4000  # each stage is so much longer; its steps, and those of all
BURN_IN, APART = 7.0, 3.0  # relaxation times before a first draw, and between those of one path
FINER = 4  # times the steps for draws that a user sees
BLOCK = 4096


class Settled(NamedTuple):
    """The time in which the start's effect falls by e, a stable `step`, and points z (B, d) of the long run."""

    relaxation: float
    step: float
    z: Tensor


def followed(equation: Equation, policy: Policy, z: Tensor, h: float, steps: int, rng: Rng) -> Iterator[Step]:
    """The steps of length h from z (B, d), each once it has been taken."""
    for _ in range(steps):
        step = Step(equation, z, policy(z))
        step.steady(torch.full_like(z[:, 0], h), heun=True)
        z = step.ahead = step.taken(h, rng)
        yield step


def after(equation: Equation, policy: Policy, z: Tensor, time: float, h: float, rng: Rng) -> Tensor:
    steps = math.ceil(time / h)
    for step in followed(equation, policy, z, time / steps, steps, rng):
        z = step.ahead
    return z


def _memory(before: Tensor, later: Tensor) -> float:
    """The longest row of the regression of the states `later` on those `before` (B, d), less its noise.

    Or the move of their mean, if that is more. Both are in spreads. A state that never moves has no say.
    """
    moving, spread = (later != before).any(0), before.std(0) + 1e-9 * before.abs().mean(0) + 1e-150
    x, y = (((part - part.mean(0)) / spread)[:, moving].double() for part in (before, later))
    if not x.shape[1]:
        return 0.0
    inverse = torch.linalg.inv(x.T @ x + 1e-3 * len(x) * torch.ones_like(x[0]).diag())
    slopes = inverse @ x.T @ y
    squares = slopes.square().sum(0) - (y - x @ slopes).var(0) * inverse.trace()
    shift = (later - before).mean(0).abs() / (spread + later.std(0) + later.abs().mean(0) / 10)
    return float(torch.maximum(squares.max().clamp_min(0).sqrt(), shift.max()).nan_to_num(1))


@torch.no_grad()
def settled(equation: Equation, policy: Policy, rng: Rng, longest: float = math.inf) -> Settled | None:
    """None if the process runs away, or does not forget its start within the `longest` time."""
    assert isinstance(equation, InfiniteHorizonEquation)
    z, time, left = equation.starts(max(PATHS, 24 * equation.dim), rng), 0.0, float(MOST_STEPS)
    size = z.abs().mean(0) / 20 + z.std(0) / 4
    for _ in range(STAGES):
        pace = max(equation.pace(z, policy(z), z.std(0) + size), 2 * float(equation.steered_rate(policy, z[:64], rng)))
        h = ROUGH / pace if 0 < pace < math.inf else equation.span / 100
        time = max(LONGER * time, FEWEST * h)
        if (left := left - time / h) < 0 or time > longest:
            break
        before, z = z, after(equation, policy, z, time, h, rng)
        if not z.isfinite().all():
            break
        if (memory := _memory(before, z)) < FORGOTTEN:
            return Settled(time / -math.log(max(memory, FORGOTTEN**2)), h, z)
    return None


@torch.no_grad()
def long_run_draws(equation: Equation, policy: Policy, found: Settled, n: int, rng: Rng) -> Tensor:
    """(n, d)."""
    z, draws = found.z[rng.integers(len(found.z), min(n, BLOCK))], []
    for i in range(math.ceil(n / len(z))):
        draws.append(
            z := after(equation, policy, z, (APART if i else BURN_IN) * found.relaxation, found.step / FINER, rng)
        )
    return torch.cat(draws)[:n]
