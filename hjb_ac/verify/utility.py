"""Finite-horizon controls compared on common paths."""

import math
from typing import Any

import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import HorizonEquation, Policy
from hjb_ac.model.stepper import Step

BLOCK, FIRST_STEPS, MOST_STEPS = 4096, 16, 512
LONGEST = 4096  # steps: a horizon that needs more to be crossed stably is not simulated


def _outcomes(
    equation: HorizonEquation, controls: list[tuple[Policy, int]], paths: int, steps: int, rng: Rng
) -> Tensor:
    """(controls, paths) float64 totals in the user's sign, all on the same starts and Brownian paths.

    Each control is a policy and a stride: the number of the `steps` increments that it takes at once.
    """
    dt, blocks = equation.horizon / steps, []
    for first in range(0, paths, BLOCK):
        start = equation.starts(min(BLOCK, paths - first), rng)
        noise_dim = equation.dynamics(start[:2], controls[0][0](start[:2]))[1].noise_dim
        states, totals = [start] * len(controls), start.new_zeros(len(controls), len(start), dtype=torch.float64)
        increments: list[Tensor] = []
        kept = torch.ones_like(totals)  # the discount factors
        seed = int(rng.integers(1 << 30, 1)) if equation.jumps else 0
        for step in range(1, steps + 1):
            increments = [*increments[-1:], math.sqrt(dt) * rng.normal(len(start), noise_dim)]
            for i, (policy, stride) in enumerate(controls):
                if step % stride:
                    continue
                z, a = states[i], policy(states[i])
                totals[i] += equation.cost(z, a) * (stride * dt) * kept[i]
                kept[i] *= (-equation.rates(z, a).to(kept) * stride * dt).exp()
                move = Step(equation, z, a)
                noise = move.diffusion.apply(increments[-1] if stride == 1 else increments[0] + increments[1])
                for part in range(step - stride, step) if equation.jumps else ():  # every control meets the same marks
                    move.jump(dt, equation.rng(seed, f"jumps {part}"))
                states[i] = move.end(stride * dt, noise)
        terminal = torch.stack([equation.terminal(z) for z in states]) * kept
        blocks.append(totals + terminal)
    return equation.sign * torch.cat(blocks, 1)


def _mean_and_error(values: Tensor) -> tuple[float, float]:
    return float(values.mean()), float(values.std()) / math.sqrt(len(values))


def heavy_tailed(values: Tensor) -> bool:
    """Whether ten paths (or one in 200, if fewer) carry most of the variance, so that no standard error holds."""
    squares = (values - values.mean()).square()
    return not bool(squares.topk(max(1, min(10, len(values) // 200))).values.sum() <= squares.sum() / 2)


@torch.no_grad()
def stable_steps(equation: HorizonEquation, policy: Policy) -> int:
    """The fewest steps, a power of two, that are each shorter than the time in which the dynamics act."""
    pace = equation.pace(policy) + (equation.stiff.fastest if equation.stiff else 0.0)
    return max(FIRST_STEPS, 1 << math.ceil(math.log2(1 + min(1e18, equation.horizon * pace))))


def _steps_by_halving(equation: HorizonEquation, policy: Policy, paths: int, seed: int) -> dict[str, Any]:
    """Halve the step until that moves the mean, on a fifth of the paths, by under half its standard error."""
    steps = stable_steps(equation, policy)
    while True:
        rng = equation.rng(seed, "halving")
        coarse, fine = _outcomes(equation, [(policy, 2), (policy, 1)], max(2, paths // 5), 2 * steps, rng)
        change, error = _mean_and_error(fine - coarse)
        spread = float(fine.std())
        stable = float((fine - coarse).std()) <= spread / 2  # else an unstable scheme hides in its own noise
        settled = stable and abs(change) <= max(spread / math.sqrt(paths) / 2, 2 * error)
        if settled or steps >= MOST_STEPS:
            return {"steps": steps, "halving_change": change, "halving_change_se": error, "step_settled": settled}
        steps *= 2


@torch.no_grad()
def compare_controls(equation: HorizonEquation, learned: Policy, *, paths: int, seed: int) -> dict[str, Any]:
    """The mean outcome from `states` at t = 0 under `learned`, the exact control and the problem's references.

    A control's `difference` is its outcome minus the learned one's, path by path.
    """
    references = equation.problem.reference_policies()
    if equation.exact("policy", equation.starts(2, equation.rng(seed, "probe"))) is not None:
        references = {"optimal": equation.problem.exact_policy} | references
    policies = {"learned": learned} | {n: lambda z, f=f: f(*equation.arguments(z)) for n, f in references.items()}
    result = _steps_by_halving(equation, learned, paths, seed)
    controls = [(policy, 1) for policy in policies.values()]
    outcomes = _outcomes(equation, controls, paths, result["steps"], equation.rng(seed, "utility"))
    result |= {"paths": paths, "optimum": equation.problem.optimum(), "controls": {}}
    for name, values in zip(policies, outcomes, strict=True):
        figures = (*_mean_and_error(values), *_mean_and_error(values - outcomes[0]), heavy_tailed(values))
        keys = ("mean", "se", "difference", "difference_se", "heavy_tail")
        result["controls"][name] = dict(zip(keys, figures, strict=True))
        if "optimal" in policies:
            gap, error = _mean_and_error(values - outcomes[1])
            result["controls"][name] |= {"difference_from_optimal": gap, "difference_from_optimal_se": error}
    return result
