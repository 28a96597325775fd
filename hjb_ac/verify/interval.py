"""An interval for V at chosen points: the critic, corrected by its Dynkin integrals from there."""

from typing import Any

import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng, in_blocks, typical
from hjb_ac.networks.pair import Actor, Critic
from hjb_ac.verify.dynkin import Integrals, PathBuffer, integrate
from hjb_ac.verify.estimates import offset_error
from hjb_ac.verify.simulation import COARSE, rough_step, simulate
from hjb_ac.verify.verdict import Verdict

PATHS, BLOCK = 256, 4096  # paths from each point, and in all at a time
POINTS_A_PATH = 32
UNSEEN = 0.25  # of the usual error, the least half-width: so much may be made on rare paths, or between time steps
# The most steps of a path. The start of a long horizon stands for the rest, and a lost policy, which needs tiny steps,
# tells no more with more of them.
STEPS, STEPS_OF_A_START, STEPS_IF_LOST = 20_000, 2000, 500
QUANTILE = 2.2  # a little above the normal one, as the integrals have heavier tails


def _half_width(integral: Tensor) -> Tensor:
    return QUANTILE * integral.std(1) / integral.shape[1] ** 0.5


@torch.no_grad()
def interval(actor: Actor, critic: Critic, z: Tensor, verdict: Verdict, rng: Rng, paths: int = PATHS) -> Tensor:
    """The ends of a 95% interval for V at z (B, D), as costs: (B, 2)."""
    equation = critic.equation
    settings: dict[str, Any] = {"dt": rough_step(equation, actor, rng, 1), "leftover": 0.002}
    steps = STEPS if verdict.value_error < 1 else STEPS_IF_LOST
    settings["max_steps"] = STEPS_OF_A_START if equation.to_cross else steps
    missed = min(1.0, verdict.value_error) * (UNSEEN if critic.own_error is None else 1)  # no path sees a grid's ends
    beaten = max([0.0, *(f.value for f in verdict.findings if f.name in ("other_routes", "detours") and not f.ok)])
    if offset := offset_error(critic, verdict.slope_error):
        offset *= typical(critic(equation.sample(PATHS, equation.rng(0, "offset"))))

    def integrals(z: Tensor, stretch: int, searched: int) -> Integrals:
        trail = PathBuffer(critic, len(z) * paths, POINTS_A_PATH * len(z) * paths * (4 if equation.stops else 1), rng)
        simulate(equation, actor, z, paths=paths, adaptive=True, stretch=stretch, trail=trail, rng=rng, **settings)
        return integrate(actor, trail, len(z), searched, rng)

    def block(z: Tensor) -> Tensor:
        fine, coarse = integrals(z, 1, len(z) * paths), integrals(z, COARSE, 2)
        value, shift, gain = critic(z).double(), fine.residual.mean(1), fine.gain.mean(1).clamp_min(0)
        rounding = 16 * torch.finfo(z.dtype).eps * value.abs().maximum(equation.terminal(z).abs())
        unfinished = 2 * verdict.value_error * value.square().mean().sqrt() * fine.capped.mean(1)
        bias = torch.maximum((coarse.residual.mean(1) - shift).abs() / 2, shift.abs() / 16)
        half = (_half_width(fine.residual) + bias).maximum(missed * value.abs()) + rounding + unfinished
        if verdict.average_error is not None:  # the paths end early, and do not tell Q's constant
            lasting = 1 / equation.discount if equation.discount else equation.span
            half = half + shift.abs() / 2 + 2 * (verdict.average_error * lasting + critic.long_run.level_error + offset)
            value, half = value + equation.level, half + torch.finfo(z.dtype).eps * abs(equation.level)
        # The actor's distance from the greedy action, and that action's from the best one, add like vectors.
        # The gain is met along the actor's paths, not the optimal ones, so it is trusted only from 0.7 to 2 times.
        blind, doubt = 1.5 * verdict.slope_error * fine.stake.mean(1).sqrt(), _half_width(fine.gain)
        most = ((2 * gain + doubt).sqrt() + blind).square()
        least = ((0.7 * gain - doubt).clamp_min(0).sqrt() - blind).clamp_min(0).square()
        most = most + fine.slack.mean(1) + _half_width(fine.slack) + beaten * value.abs()
        return torch.stack([value + shift - half - most, value + shift + half - least], 1)

    return in_blocks(block, z, max(1, BLOCK // paths))
