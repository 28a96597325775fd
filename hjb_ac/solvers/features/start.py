"""The first critic: ḡ in coordinates measured along its own greedy paths, plus the sweep's quadratic if that helps."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from hjb_ac.common.tensors import typical
from hjb_ac.model.equation import HorizonEquation
from hjb_ac.model.terms.stopping import delay_of
from hjb_ac.solvers.features import discounted, growth, measure, work
from hjb_ac.solvers.features.collocation import CollocationSampler
from hjb_ac.solvers.features.expansion.coordinates import Transform
from hjb_ac.solvers.features.expansion.critic import Expansion
from hjb_ac.solvers.features.newton import Batch, ValidationLoss, errors_of
from hjb_ac.solvers.features.reduction import summaries_of
from hjb_ac.solvers.features.riccati import early_pace, sweep

SETTLED = 8  # times that the dynamics may act within the terminal layer, before it is narrowed to one


def first_critic(explorer: CollocationSampler) -> None:
    equation, settings, rng = explorer.equation, explorer.settings, explorer.rng
    z = equation.sample(equation.fewer(1024, 384), rng)
    chart = measure.first_chart(equation, z, rng, logs=settings.uses("logs"))
    explorer.actor = measure.first_actor(equation, chart, z, rng)
    (discounted.first_guess if equation.infinite_horizon else _from_the_end)(explorer, chart, z)
    explorer.critic = _in_units(explorer)


def _summaries(explorer: CollocationSampler, chart: Transform, z: Tensor) -> Tensor | None:
    equation = explorer.equation
    if not equation.high_dimensional:
        return None
    return summaries_of(equation, chart, z, equation.at_rest(z))


def _from_the_end(explorer: CollocationSampler, chart: Transform, z: Tensor) -> None:
    equation, settings, rng = explorer.equation, explorer.settings, explorer.rng
    wide = equation.confine(torch.cat(equation.segments(512, rng))) if equation.kinked else z
    rounding = measure.rounding_of(equation, wide, explorer.actor.guess(equation, wide), rng)
    explorer.critic = growth.smallest(equation, chart, z, rounding=rounding, summaries=_summaries(explorer, chart, z))
    may_sweep = equation.timed and not (chart.any_logged or equation.stops) and settings.uses("sweep")
    if isinstance(equation, HorizonEquation):
        explorer.pace = _pace(explorer, equation, z, may_sweep)
    explorer.explore(z[:256])

    z = explorer.draw(2048)
    explorer.refit(z[::2])
    a, chart = explorer.policy(z), measure.centered(chart, equation.arguments(z)[-1])
    multiplicative = equation.smooth and (
        settings.ansatz == "multiplicative"
        or (settings.ansatz == "auto" and measure.is_multiplicative(equation, chart, z, a))
    )
    known = {"rounding": measure.rounding_of(equation, z, a, rng), "summaries": _summaries(explorer, chart, z)}
    plain = growth.smallest(equation, chart, z, multiplicative, **known)
    value, error, *_ = errors_of(plain, Batch(equation, z[None], a).frames(plain), equation.discount)
    if not equation.timed:
        edge = equation.boundary(256, rng)
        layer = measure.boundary_layer(equation, z, edge, explorer.policy(edge))
    elif multiplicative:
        layer = measure.terminal_layer(chart.horizon, torch.ones_like(value), error)
    else:
        layer = measure.terminal_layer(chart.horizon, value - value.nanmedian(), error - error.nanmedian())
    layer = layer if layer * explorer.pace <= SETTLED else 1 / explorer.pace
    explorer.critic = growth.smallest(equation, replace(chart, layer=layer), z, multiplicative, **known)
    explorer.explore(z[::2], replay=False)
    if may_sweep and not multiplicative:
        _try_sweep(explorer)


def _pace(explorer: CollocationSampler, equation: HorizonEquation, z: Tensor, sweeps: bool) -> float:
    """The rate of the dynamics under the first policies. It is measured off the budget, being so cheap."""
    pace = equation.pace(lambda z: explorer.actor.act(equation, explorer.critic, z))
    pace += equation.stiff.fastest if equation.stiff else 0.0
    if not sweeps or equation.high_dimensional or not equation.actions.dim:
        return pace
    return max(pace, early_pace(equation, explorer.actor, z[: max(64, 3 * equation.dim), 1:]))


def _try_sweep(explorer: CollocationSampler) -> None:
    """Keep the sweep's quadratic if it halves the residual."""
    equation, plain, actor, z = explorer.equation, explorer.critic, explorer.actor, explorer.draw(2048)
    x = z[
        explorer.rng.integers(
            len(z), equation.fewer(256, 24) if equation.high_dimensional else max(256, 6 * equation.dim)
        ),
        1:,
    ]
    quadratic, calls = sweep(equation, actor, x, 1e-8 / explorer.settings.effort, explorer.pace)
    explorer.work += calls * work.acting(equation, plain, len(x), 1, len(actor.steered))
    if quadratic is None:
        return
    rows = explorer.rows(equation.fewer(1024), 64, explorer.rng)

    def loss() -> float:
        return ValidationLoss(explorer.critic, Batch(equation, rows, explorer.policy(rows.flatten(0, 1)))).loss

    before, known = loss(), {"quadratic": quadratic, "rounding": plain.rounding, "summaries": plain.summaries}
    explorer.critic = growth.smallest(equation, plain.chart, z, False, **known)
    explorer.refit(z[::2])
    if loss() < before / 2:
        explorer.explore(replay=False)
        explorer.critic = growth.smallest(equation, plain.chart, explorer.draw(2048), False, **known)
    else:
        explorer.critic, explorer.actor = plain, actor


def _in_units(explorer: CollocationSampler) -> Expansion:
    """The critic with its `duration`, and with the `scale` of what N has to add."""
    critic, discount = explorer.critic, explorer.equation.discount
    frames = list(explorer.batch(critic, explorer.equation.fewer(1024)).frames(critic))
    value, error, *_ = errors_of(critic, frames, discount)
    rates: Tensor = torch.cat([frame.factor.curvature / 2 - discount * frame.factor.value for frame in frames])
    rate = float(rates.abs().nanmedian())  # infinite if the first policy overflows, which the loss then shows
    duration = critic.chart.horizon or (1 / rate if 0 < rate < math.inf else 1.0)
    soon = critic.chart.layer if critic.timed else duration
    scale = typical(value - value.nanmedian()) + typical(error) * soon
    scale = scale if scale > 0 and not critic.multiplicative else 1.0
    delay = 0.0
    if explorer.equation.stops:
        delay = delay_of(explorer.equation, z := explorer.draw(256), explorer.policy(z), duration)
    return replace(critic, duration=duration, scale=scale, linear=critic.linear * (critic.scale / scale), delay=delay)
