"""A last correction of the critic by a function of time alone.

By Dynkin's formula, the mean error of Q at the start is the time integral of the mean residual along the policy's
paths. Least squares on a wider set of points does not make that mean vanish, so it is made to here.
"""

from dataclasses import replace

import torch

from hjb_ac.solvers.features import measure, points, work
from hjb_ac.solvers.features.collocation import CollocationSampler
from hjb_ac.solvers.features.expansion.coordinates import chebyshev
from hjb_ac.solvers.features.expansion.critic import Expansion
from hjb_ac.solvers.features.newton import Batch

PATHS, TERMS = 1536, 8


def levelled(explorer: CollocationSampler) -> Expansion:
    """For an additive critic with a horizon."""
    equation, critic, rng = explorer.equation, explorer.critic, explorer.rng
    pool = points.simulate_pool(
        equation, critic.chart, explorer.policy, paths := equation.fewer(PATHS, 48), None, rng, explorer.pace
    )
    times, means = points.pool_times(equation, critic.chart, rng)[:-1], []
    for t, states in zip(times, pool, strict=False):
        z = equation.at(t, critic.chart.unwarp(states))
        frames = Batch(equation, z[None], explorer.policy(z)).frames(critic)
        means.append(torch.cat([critic.residual(frame, equation.discount).error for frame in frames]).nanmean())
        explorer.work += work.framing(equation, critic, paths) / 2
    s, rate = (function(pool.new_tensor(times))[:, None] for function in (critic.chart.clock, critic.chart.clock_rate))
    terms, slopes = chebyshev(s[:, 0], TERMS)
    changes = critic.scale * ((terms + s * slopes) * rate - equation.discount * s * terms)
    linear = critic.linear.clone()
    linear[:TERMS, :1] -= measure.ridge(changes / rate, torch.stack(means)[:, None] / rate)
    return replace(critic, linear=linear)
