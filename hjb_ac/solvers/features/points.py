"""Where policy iteration looks: along the policy's paths, or everywhere on a bounded domain."""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.solvers.features import work
from hjb_ac.solvers.features.expansion.coordinates import Transform

STEPS = 48
LIFETIMES = 6.0  # endless paths are followed until the discount is e to the minus this
HOLLOW = 48  # in more states, paths leave the middle of the start law at once, and never come back
LOG_RANGE = 6.0  # how far a logged state may go from its starts: a poor policy can spend a fortune down to nothing


def pool_times(equation: Equation, chart: Transform, rng: Rng) -> list[float]:
    """Even on the clock. With no end, the steps begin short and grow, as those of a clock that runs backwards."""
    s = torch.linspace(1, 0, STEPS + 1, dtype=rng.dtype, device=rng.device)
    if equation.timed:
        return chart.time_at(s).tolist()
    span = LIFETIMES * equation.span
    return (span - replace(chart, horizon=span, layer=span / 2000).time_at(1 - s)).tolist()


def simulate_pool(
    equation: Equation, chart: Transform, policy: Policy, paths: int, spread: float | None, rng: Rng, pace: float = 0.0
) -> Tensor:
    """(STEPS + 1, paths, d) warped states at even times.

    Half the paths are the process itself. Given a `spread`, the others are a margin: their start is widened by up to
    `spread`^1.5, their noise is up to `spread`^3.4 times louder or quieter, and some begin again on the way.
    No step lasts longer than 1/`pace`: in a long horizon the clock skips ahead.
    """

    def starts() -> Tensor:
        w = chart.warp(equation.starts(paths, rng)[:, first:])
        return _confined(
            equation, chart, w.mean(0) + (w - w.mean(0)) * widening ** (4 * rng.uniform(paths, 1) - 2).clamp_max(1)
        )

    def moves(z: Tensor, a: Tensor, shocks: Tensor | None = None) -> tuple[Tensor, ...]:
        """The drift of the warped states, and given the shocks their noise."""
        slope, (drift, diffusion) = chart.warp_slope(z[:, first:]), equation.dynamics(z, a)
        drift = slope * drift[:, first:] - chart.logged * slope * slope * diffusion.variance[:, first:] / 2
        return (drift,) if shocks is None else (drift, slope * diffusion.apply(shocks)[:, first:])

    def dynamics(*columns: Tensor) -> list[Tensor]:
        blocks = [moves(*block) for block in zip(*(column.split(size) for column in columns), strict=True)]
        return [torch.cat(column) for column in zip(*blocks, strict=True)]

    probe = equation.sample(2, equation.rng(0, "block"))
    noises = equation.dynamics(probe, equation.actions.center.expand(2, -1))[1].noise_dim
    entries = work.noise_entries(equation)
    size = max(16, (1 << 18) // entries) if entries else paths  # a matrix for every path would not fit the cache
    times, first = pool_times(equation, chart, rng), equation.first_state
    margin, spread = torch.arange(paths, device=rng.device)[:, None] % 2 * (spread is not None), spread or 1.0
    widening = spread ** (1.5 * margin * rng.uniform(paths, 1))
    loud = spread ** (3.4 * margin * (2 * rng.uniform(paths, 1) - 1))
    restart = torch.where(margin * rng.uniform(paths, 1) > 0.8, rng.integers(STEPS, paths)[:, None], -1)
    states, late, before = [starts()], starts(), None
    lowest, highest = states[0].aminmax(dim=0)
    for step in range(STEPS):
        w, dt = states[-1], min(times[step + 1] - times[step], 1 / (pace + 1e-300))
        a = policy(z := equation.at(times[step], chart.unwarp(w)))
        drift, noise = dynamics(z, a, rng.normal(paths, noises))
        unit = w.std(0).clamp_min(1e-3 * states[0].std(0)) + 1e-12
        probe = equation.at(times[step], chart.unwarp(_confined(equation, chart, w + dt * drift)))
        change = dynamics(probe, a)[0] - drift
        # An explicit step overshoots where the drift is stiff, in itself or through the policy: shorten it there.
        stiffness = (change / unit).norm(dim=1) / (drift / unit).norm(dim=1)
        if before is not None:
            secant = dt * ((drift - before[1]) / unit).norm(dim=1) / ((w - before[0]) / unit).norm(dim=1)
            stiffness = torch.fmax(stiffness, secant.nan_to_num(1, 1))
        share = 1 / stiffness.nan_to_num(1).clamp_min(1)[:, None]
        move = dt * share * (drift + share * change.nan_to_num() / 2) + loud * (dt * share).sqrt() * noise
        after = (
            chart.warp(equation.confine(equation.jumped(z, a, dt * loud[:, 0], rng))[:, first:])
            if equation.jumps
            else w
        )
        ahead = _confined(equation, chart, after + move.where(~chart.logged, move.clamp(-1, 1)))
        ahead = ahead.where(~chart.logged, ahead.clamp(lowest - LOG_RANGE, highest + LOG_RANGE))
        before = w, drift
        states.append(late.where(restart == step, ahead.where(ahead.abs().amax(1, keepdim=True) < 1e100, w)))
    return torch.stack(states)


def _confined(equation: Equation, chart: Transform, w: Tensor) -> Tensor:
    if equation.region is None:
        return w
    return chart.warp(equation.arguments(equation.confine(equation.at(0.0, chart.unwarp(w))))[-1])


def along_paths(equation: Equation, chart: Transform, pool: Tensor, times: int, each: int, rng: Rng) -> Tensor:
    """(times, each, D) points that share their time by row.

    The times crowd to both ends of the clock, as the roots of its polynomials do. The states are those of the pool
    at that time, jittered so that paths with no noise do not collapse to a line. A few come from the start or from
    any other time, as users ask for the value there too.
    """
    strata = (torch.arange(times, device=rng.device) + rng.uniform(times)) / times
    t = chart.time_at(torch.lerp(strata, (1 - (math.pi * strata).cos()) / 2, 0.7))
    place = 1 - chart.clock(t)[:, None] + 0.1 * rng.normal(times, each) * rng.uniform(times, each)
    stray = rng.uniform(times, each)
    early = equation.dimension.early
    place = place.where(stray > early + 0.035, rng.uniform(times, each) * (stray > early))
    if equation.state_dim > HOLLOW:  # or the critic would extrapolate to the centre at the first times
        stray = stray * (0.07 + 4 * t[:, None] / chart.horizon).clamp_max(1)
    z = _in_pool(equation, chart, pool, (1 - (1 - place.abs()).abs()).clamp(0, 1), stray, rng)
    z[:, :, 0] = t[:, None]
    return z


def along_endless_paths(equation: Equation, chart: Transform, pool: Tensor, n: int, rng: Rng) -> Tensor:
    """(1, n, d) states of the pool, most of them from its early times, which the discount spares."""
    return _in_pool(equation, chart, pool, rng.uniform(1, n) ** 2, rng.uniform(1, n), rng)


def _in_pool(equation: Equation, chart: Transform, pool: Tensor, place: Tensor, stray: Tensor, rng: Rng) -> Tensor:
    """(J, M, D) points, with no time yet, from the shares `place` (J, M) of the pool's steps.

    Those with the least `stray` are central.
    """
    shape, n, place = place.shape, place.numel(), place.flatten() * STEPS
    slices, paths, sizes = place.floor().clamp_max(STEPS - 1).long(), rng.integers(pool.shape[1], n), rng.uniform(n, 1)
    few = pool[:, : equation.fewer(128, 12)]
    spreads = (few - few.median(1, keepdim=True).values).abs().median(1).values * 1.5
    spreads, middle = 0.2 * (spreads + 0.2 * spreads.mean(0)), _middle(equation, chart, pool[0].to(place))
    z = place.new_empty(n, equation.dim)
    columns = z[:, equation.first_state :], slices, paths, place - slices, stray.flatten(), sizes
    blocks = (column.split(equation.dimension.block(n)) for column in columns)
    for x, step, path, beyond, far, size in zip(*blocks, strict=True):
        w = torch.lerp(pool[step, path].to(place), pool[step + 1, path].to(place), beyond[:, None])
        # In high dimension no start lies near the middle of its law, which is where users look first.
        reach, size = equation.dimension.tapered((far / 0.025).clamp_max(1)[:, None], size)
        w = torch.lerp(middle, w, reach)
        x.copy_(chart.unwarp(_confined(equation, chart, w + spreads[step] * size * rng.normal(*w.shape))))
    return z.view(*shape, -1)


def _middle(equation: Equation, chart: Transform, starts: Tensor) -> Tensor:
    """(d,) the warped mean of the start law. A wide problem's few `starts` (paths, d) would miss it by far."""
    if equation.high_dimensional:
        with suppress(NotImplementedError):
            return chart.warp(equation.problem.states.mean.reshape(1, -1).to(starts))[0]
    return starts.mean(0)


def across_domain(equation: Equation, n: int, rng: Rng) -> Tensor:
    """(1, n, D) points: uniform, interior, and at depths below the boundary that span three decades."""
    domain, third = equation.domain, n // 3
    inner = domain.interior(third, rng)
    near = torch.lerp(domain.boundary(third, rng), inner, 1000 ** -rng.uniform(third, 1))
    parts = [
        domain.sample(n - 2 * third, rng),
        domain.interior(third, rng),
        near.where(domain.contains(near)[:, None], inner),
    ]
    return torch.cat(parts)[rng.uniform(n).argsort()][None]
