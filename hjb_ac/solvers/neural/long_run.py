"""The average cost and the constant of a relative critic, from a last simulation of the long run.

The average is the long-run mean of 𝓛Q + c whatever Q is, and with a good Q that has little noise.
Q's own drift has the mean 0 and follows Q closely, so it is a control variate for Q's mean.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import Function
from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.solvers.long_run import LongRun, forgetting_of, unstable
from hjb_ac.solvers.neural.critic import NeuralCritic
from hjb_ac.solvers.neural.residuals import PROBE, Generator
from hjb_ac.solvers.neural.sizes import MANY_STATES
from hjb_ac.solvers.neural.state import State
from hjb_ac.verify.settling import APART, after, followed, settled

PATHS, LOOKS = 2048, 12  # each is looked at so many times, a relaxation time apart
NARROW = 0.1  # of the usual probes, whose bias would be the average's
FINER = 2  # times the steps of paths that only find the right places
SHORTER, SHORT_STEPS = (4, 16, 64), 10  # before a look beside walls, as Q errs in layers thinner than a usual step


def _at_walls(
    equation: Equation, policy: Policy, value: Function, z: Tensor, h: float, rng: Rng
) -> tuple[Tensor, Tensor, Tensor]:
    """z (B, d) after ever shorter steps. Over the shortest, the rates (B,) of pushes times misses and times costs."""
    missed = charged = torch.zeros_like(z[:, 0])
    if (walls := equation.reflection) is None:
        return z, missed, charged
    for factor in SHORTER[:-1]:
        *_, last = followed(equation, policy, z, h / factor, SHORT_STEPS, rng)
        z = last.ahead
    for step in followed(equation, policy, z, short := h / SHORTER[-1], SHORT_STEPS, rng):
        assert step.pushes is not None
        z, rates = step.ahead, step.pushes / (SHORT_STEPS * short)
        rows, faces = rates.nonzero().T
        missed = missed.index_add(0, rows, rates[rows, faces] * walls.misses(value, z[rows], faces).detach())
        charged = charged + rates @ walls.costs
    return z, missed, charged


def centred(equation: Equation, state: State, rng: Rng) -> NeuralCritic:
    """The critic with the long-run mean 0, and the average cost of its policy."""
    critic, actor = state.critic, state.actor(equation)
    value = partial(replace(critic, network=critic.network.to(torch.float64)).at, equation)
    assert critic.long_run is not None
    if (found := settled(equation, actor, rng, 1 / (equation.discount + 1e-300))) is None:
        if equation.ergodic:
            raise unstable(equation)
        return replace(critic, level=critic.level + critic.long_run.average / equation.discount, long_run=None)
    steps = math.ceil(FINER * found.relaxation / found.step)
    paths = PATHS // 2 if equation.state_dim >= MANY_STATES else PATHS  # there the fit's error is far the larger
    h, z, looks = found.relaxation / steps, found.z[rng.integers(len(found.z), paths)], []
    z = after(equation, actor, z, APART * found.relaxation, h, rng)
    for _ in range(LOOKS):
        *_, last = followed(equation, actor, z, h, steps, rng)
        z, missed, charged = _at_walls(equation, actor, value, last.ahead, h, rng)
        a = state.policy.act(equation, critic, z)
        seen = Generator(equation, actor, critic.frame.unit, rng, step=PROBE * NARROW)(value, z, a)
        rate, paid = seen.error + missed, equation.cost(z, a) + charged
        looks.append(torch.stack([rate, seen.value, rate + equation.discount * seen.value - paid]))
    rates, values, drifts = torch.stack(looks).mean(0)
    slope = (torch.stack([values, drifts]).cov()[0, 1] / drifts.var()).nan_to_num(0, 0, 0)
    each = torch.stack([rates, values - slope * drifts])
    (average, level), (error, level_error) = each.mean(1).tolist(), (each.std(1) / paths**0.5).tolist()
    long_run = LongRun(average + equation.discount * level, forgetting_of(found), error, level_error)
    return replace(critic, level=critic.level - level, long_run=long_run)
