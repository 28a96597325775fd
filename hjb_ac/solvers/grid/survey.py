"""Coarse solutions that decide a grid's extent, its grading, and its cells along each axis."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng
from hjb_ac.model.criteria import seasons
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.solvers.features import measure
from hjb_ac.solvers.grid.axes import LEVELS, LOGS, Axis, Regimes, graded, normalised
from hjb_ac.solvers.grid.errors import wanted_densities
from hjb_ac.solvers.grid.interventions import worth_on
from hjb_ac.solvers.grid.layout import (
    CELLS,
    STEPS,
    Layout,
    Solved,
    policy_of,
    relative,
    solve,
    spline_of,
    values_at,
)
from hjb_ac.solvers.grid.march import Table
from hjb_ac.solvers.grid.powers import has_wealth, incomes, power_of
from hjb_ac.solvers.grid.stencil import shares_noise
from hjb_ac.solvers.long_run import forgetting_of, patience, unstable
from hjb_ac.verify.settling import settled
from hjb_ac.verify.simulation import sample_paths, visits

Array = np.ndarray
POINTS, SPARSER = 4096, 6  # of paths, where errors are measured; drawn from so many times more, to take in rare paths
LATE = 256  # paths that begin at any time and go on to the horizon, for which the ends must leave room too
HURRIED = 2  # times as many steps in a game, whose actions are held after a few iterations of each
FIRST_REACH = (8.0, 3.0, 1.0)  # of the first grid, beyond the range of paths under random actions, in that range
MARGIN, LOG_MARGIN = 0.4, 1.0  # of later ones, beyond the range of the policy's paths: a share of it, and more in a log
TAIL = 2.5  # and at least so many times the width of the last hundredth, which a normal law's margin is anyway
ROOMIER = (2.0, 2.0, 1.0)  # times those with no horizon, by the number of states: a long run has exponential tails
FURTHER = 0.5  # times its length: how far each end is moved to see whether it matters
FOLLOWING = 0.75, 0.2  # the share of the nodes that go where the error is made; a power of a state errs alike all over
RUNAWAY = 100.0  # times as far as three in four go: such a path under a random action is left out
GRACE = 0.002  # of all that a state earns at its floor: nearer than this, its value is no power
LINE = 256  # cells along which a value is tested for being a power
OUTGROWN = 10.0  # times its length: a grid follows paths no further in one move
ABSURD = 30.0  # times the value that one point in twenty exceeds
MOST_MOVES, MOST_WIDENINGS = 4, 6
UNSTABLE = 2  # grids in a row, each wider, whose policy may fail to settle
CHEAP = 2.0  # times the nodes in one state, where a step's time is mostly Python's own
UNRESOLVED = 0.05  # with such an error from the time steps, a moving ridge hides that from the states' cells
FEWEST = 13, (104, 10, 10)  # cells of the coarsest grid: in time, and along a state by the number of states
COARSER = 1.5  # an axis is coarsened by this to see its error
MOST_SKEW = 2.5, 3.5, 2.5  # by the number of states: the factor by which its cells may then change


def _deciding(equation: Equation, table: Table) -> Equation:
    """With paths that switch and take impulses as the table says."""
    if equation.interventions is None:
        return equation
    critic = partial(worth_on, spline_of(table), table.nodes)
    return equation.deciding(equation.interventions.rule(critic, lambda z: z[:, 0].isfinite()))


def is_fixed(equation: Equation, state: int) -> bool:
    """Whether the grid covers all of that state, wherever paths go."""
    periodic = equation.circles is not None and state in equation.circles.states
    return not equation.path_sampled or periodic or state >= equation.columns.states


def _limits(equation: Equation, state: int) -> list[float]:
    if (circles := equation.circles) is not None and state in circles.states:
        return [float(circles.low[state]), float(circles.low[state] + circles.length[state])]
    sets = [part for part in (equation.region, equation.exit, equation.walls) if part is not None]
    return [
        max((float(part.low[state]) for part in sets), default=-math.inf),
        min((float(part.high[state]) for part in sets), default=math.inf),
    ]


def _points(equation: Equation, table: Table, policy: Policy, rng: Rng) -> Tensor:
    """Along paths, and an eighth from the start law at any time, as users ask there too.

    A coarse policy drives a few paths to absurd values, which would outweigh the rest.
    """
    dt = equation.rough_step(policy, rng, 2)
    z = visits(equation, policy, SPARSER * POINTS, dt=dt, steps=100, rng=rng, adaptive=True)
    z = z[rng.uniform(len(z)).argsort()[:POINTS]]
    z = equation.wrapped(torch.cat([z, equation.sample(max(64, len(z) // 8), rng), equation.starts(64, rng)]))
    sizes = values_at(equation, table, z := z[z.isfinite().all(1)]).abs()
    z = z[~(sizes > ABSURD * sizes.quantile(0.95))] if equation.actions.dim else z
    return z[rng.uniform(len(z)).argsort()]


def _dependence(equation: Equation, policy: Policy, rng: Rng) -> Tensor:
    """Points (B, D) that the values of the start law at later times depend on."""
    if not equation.timed or equation.stiff:
        return torch.zeros(0, equation.dim, dtype=equation.dtype, device=equation.device)
    z = equation.sample(LATE, rng)
    dt = max(equation.rough_step(policy, rng, 4), equation.span / 200)
    paths = sample_paths(equation, policy, z, dt=dt, max_steps=201, rng=rng)
    z = torch.cat([paths.times[:, :, None], paths.states], 2)
    z = z[1:][paths.times.diff(dim=0) > 0]
    z = z[rng.integers(len(z), POINTS // 4)]
    return z[z.isfinite().all(1)]


def _time_axis(equation: Equation, wanted: tuple[Array, Array] | None) -> Axis:
    """Short steps near the horizon, and wherever a coefficient bends in time."""
    span, even = equation.span, np.linspace(0, 1, len(paces := seasons.paces(equation)))
    shares = np.unique(np.concatenate([even, 1 - LEVELS[:32] ** 2]))
    t = span * shares
    density = normalised(t, 1 + 0.5 / np.sqrt(1 - shares + 1e-6))
    if equation.dates is not None and equation.dates.inner:
        return Axis(graded(t, density), None, [0.0, span], equation.dates.inner)
    density = density + 0.3 * np.interp(shares, even, paces)
    if wanted is not None:
        density = density + normalised(t, np.interp(t, *wanted))
    return Axis(graded(t, density), None, [0.0, span])


def _around(
    axis: Axis,
    x: Array,
    reach: float,
    ends: Array | None,
    wanted: tuple[Array, Array] | None,
    share: float = 0.0,
    room: float = 1.0,
) -> Axis:
    """For the states x (B,), and `reach` times their range beyond; or out to the `ends` in y, if those are further."""
    y = axis.y(x)
    low, lower, middle, upper, high = np.quantile(y, [0.0005, 0.01, 0.5, 0.99, 0.9995])
    length = high - low + LOG_MARGIN / MARGIN * (axis.floor is not None)
    length = length if length > 1e-6 * abs(middle) else abs(middle) / 10 or 1.0
    tails = TAIL * np.array([lower - low, high - upper]) * (axis.floor is None)
    own = np.array([low, high]) + room * np.maximum(reach * length, tails) * [-1, 1]
    ends = own if ends is None else np.array([min(own[0], ends[0]), max(own[1], ends[1])])
    return axis.spanning(ends, middle, length / 4 if axis.floor is None else LOGS, wanted, share)


def _walled(axis: Axis, x: Array, shift: float) -> Axis:
    """With even cells within the `shift` of the floor, where the grid now ends. It lies around the states x (B,)."""
    assert axis.floor is not None
    limits = [math.log(shift) + 1e-4, max(axis.limits[1], math.log(shift) + 1)]  # a cost may be singular on the floor
    return _around(Axis(axis.places, axis.floor - shift, limits), x, 1.0, None, None)


def survey_cells(equation: Equation) -> list[float]:
    d = equation.continuous_dim
    steps = STEPS[d - 1] * (HURRIED if equation.game else 1)
    return [float(steps)] * equation.first_state + [float(CELLS[d - 1])] * equation.state_dim


def first_layout(equation: Equation, rng: Rng) -> Layout:
    """From paths under actions that are drawn once for each, over a time in which they cannot run away."""
    z, d, actions = equation.starts(256, rng), equation.state_dim, equation.actions
    chart = measure.first_chart(equation, z, rng, logs=True)
    first, raw = measure.first_actor(equation, chart, z, rng), rng.normal(len(z), actions.dim)
    raw = first.search.shifted(equation, actions.center, actions.half_width.clamp_max(1) * raw)
    duration = 200 * equation.usual_step(lambda z: first.guess(equation, z), rng)
    paths = sample_paths(equation, lambda z: equation.admissible(z, raw), z, dt=duration / 32, max_steps=32, rng=rng)
    reach = (paths.states - paths.states[0]).abs().nan_to_num(math.inf).amax(0)
    tame = (reach <= RUNAWAY * (reach.quantile(0.25, 0, interpolation="lower") + paths.states[0].std(0))).all(1)
    states, a = torch.cat([z[:, -d:], paths.states[:, tame].flatten(0, 1)]), paths.actions[0]
    states, axes = states.clamp(*states.quantile(states.new_tensor([0.02, 0.98]), 0)), []
    for i, x in enumerate(states.T.numpy()[: equation.continuous_dim]):
        axis = Axis(torch.zeros(0), None, limits := _limits(equation, i))
        if is_fixed(equation, i):
            axes.append(axis.spanning(np.array(limits), float(np.mean(limits)), 1e3 * np.ptp(limits), None, 0))
            continue
        floor, absorbs = float(chart.floor[i]), equation.exit is not None and math.isfinite(equation.exit.low[i])
        logged = chart.logged[i] or equation.off_bounds and math.isfinite(limits[0]) and not absorbs
        logged = logged and not (equation.walls and equation.walls.low[i].isfinite())
        if logged and not (absorbs and limits[0] == floor):  # a logarithm would never reach that boundary
            usual = math.log(max(float(z[:, i - d].median()) - floor, np.ptp(x) / 100))
            nearest = max(usual - LOGS, math.log(1e-9 * abs(floor) + 1e-300))
            nearest = math.log(limits[0] - floor) if absorbs and limits[0] > floor else nearest
            axis = Axis(axis.places, floor, [nearest, min(usual + LOGS, math.log(limits[1] - floor))])
        axes.append(
            _around(axis, x, FIRST_REACH[equation.continuous_dim - 1] if axis.floor is None else 1.0, None, None)
        )
    axes += [Regimes.of(equation.regimes)] if equation.regimes else []
    axes, cells = [_time_axis(equation, None), *axes] if equation.timed else axes, survey_cells(equation)
    late = equation.sample(len(z), rng)
    late[:, -d:] = states[rng.integers(len(states), len(z))]
    correlated = shares_noise(equation, late, a)
    steered, lines = bool(len(first.steered)), z[:, -d:].median(0).values.repeat(d, LINE + 1, 1)
    for i, axis in enumerate(axes[-d:][: equation.continuous_dim]):
        lines[i, :, i] = torch.from_numpy(axis.nodes(LINE))
    floors = [axis.floor for axis in axes[-d:]]
    power = (
        None
        if equation.forgetting or equation.interventions or equation.game
        else power_of(equation, first.search, steered, lines, floors)
    )
    for i in np.flatnonzero((earned := incomes(equation, z, floors)) > 0).tolist():
        axes[i - d] = _walled(axes[i - d], states[:, i].numpy(), GRACE * equation.span * earned[i])
        if power is not None:
            power.ends[i, 1] = 0
    points = equation.wrapped(equation.sample(1024, rng))
    return Layout(axes, cells, points, duration, first.search, steered, correlated, power, 0.0, equation.forgetting)


def _regraded(equation: Equation, layout: Layout, solved: Solved, ends: list[Array | None], rng: Rng) -> Layout:
    """Around the paths of the solution's policy, and at least as far as the `ends`."""
    (table, scheme), axes, equation = solved, [], _deciding(equation, solved.table)
    policy = partial(policy_of(equation, table, layout.search).act, equation, None)
    z = torch.cat([points := _points(equation, table, policy, rng), _dependence(equation, policy, rng)])
    if (
        equation.problem.jumps is not None and equation.path_sampled
    ):  # a rare path may jump again, and must not land beyond the ends
        landed = equation.confine(equation.jumped(points, policy(points), equation.span, rng))
        z = torch.cat([z, equation.wrapped(landed[landed.isfinite().all(1)])])
    densities = wanted_densities(
        equation, table, z[~equation.nearly_over(z)], scheme.latest.drift, scheme.latest.variance, layout.duration
    )
    for i, (axis, nodes, density) in enumerate(zip(layout.axes, table.nodes, densities, strict=True)):
        wanted = axis.y(nodes), density / np.gradient(axis.y(nodes))
        if equation.timed and not i:
            axes.append(_time_axis(equation, wanted))
        elif not is_fixed(equation, i - equation.first_state):
            far = axis.x(axis.ends + np.ptp(axis.ends) * np.array([-OUTGROWN, OUTGROWN]))
            share = FOLLOWING[has_wealth(equation, [axis.floor])]
            room = 1.0 if equation.timed or axis.floor is not None else ROOMIER[equation.continuous_dim - 1]
            axes.append(_around(axis, z[:, i].numpy().clip(*far), MARGIN, ends[i], wanted, share, room))
        else:
            axes.append(axis.spanning(axis.ends, axis.ends.mean(), 1e3 * np.ptp(axis.ends), wanted, FOLLOWING[0]))
    return replace(layout, axes=axes, points=points, search=scheme.search)


def _uncapped(equation: Equation, axis: Axis, i: int) -> Axis:
    """With room beyond the grid's own cap on a logarithm. A value that has been chased there may be infinite."""
    capped = not equation.timed and axis.floor is not None and axis.ends[1] >= axis.limits[1]
    if capped and math.isinf(_limits(equation, i)[1]):
        return replace(axis, limits=[axis.limits[0], axis.limits[1] + LOGS])
    return axis


def truncation(equation: Equation, layout: Layout, table: Table, moving: Array | None = None) -> float:
    """The relative change of the values when the ends, or those that are `moving` (D, 2), lie further out."""
    reaches = FURTHER * (np.ones((equation.dim, 2)) if moving is None else moving)
    axes = [_uncapped(equation, axis, i) for i, axis in enumerate(layout.axes)]
    parts = [axis.wider(len(old) - 1, own) for axis, old, own in zip(axes, table.nodes, reaches, strict=True)]
    if equation.timed:  # a table need not keep every time
        parts[0] = layout.nodes(table.factor)[0], slice(None)
    nodes, inner = zip(*parts, strict=True)
    if all(len(new) == len(old) for new, old in zip(nodes, layout.nodes(table.factor), strict=True)):
        return 0.0
    wide = solve(equation, layout, [*nodes], table, table.factor).table
    times, kept = wide.nodes[: equation.first_state], table.nodes[equation.first_state :]
    wide = wide._replace(nodes=[*times, *kept], values=wide.values[inner], margins=wide.margins[inner])
    before, after = (values_at(equation, each, layout.points) for each in (table, wide))
    return relative(after - before, after)


def _culprits(equation: Equation, layout: Layout, table: Table) -> Array:
    """The ends (D, 2) that make a fair part of the change by all."""
    each = np.eye(2 * equation.dim).reshape(-1, equation.dim, 2)
    return each[[not truncation(equation, layout, table, one) < layout.truncation / len(each) for one in each]].sum(0)


def _wider_ends(layout: Layout, moving: Array) -> list[Array | None]:
    return [
        axis.y(axis.wider(round(n), FURTHER * own)[0][[0, -1]])
        for axis, n, own in zip(layout.axes, layout.cells, moving, strict=True)
    ]


def _balanced(equation: Equation, layout: Layout, table: Table) -> Layout:
    """With as many nodes, shared out so that each axis makes the same error."""
    values, errors = values_at(equation, table, layout.points), []
    d, count = equation.continuous_dim, equation.first_state + equation.continuous_dim
    for i, (axis, cells) in enumerate(zip(layout.axes[:count], layout.cells, strict=False)):
        nodes = [*table.nodes[:i], axis.nodes(round(cells / COARSER)), *table.nodes[i + 1 :]]
        errors.append(
            relative(values_at(equation, solve(equation, layout, nodes, table).table, layout.points) - values, values)
        )
    logs = np.log(np.nan_to_num(errors) + 1e-12) / 2
    logs[-1] += math.log(CHEAP) * (d == 1)
    if equation.timed and equation.actions.dim and errors[0] > UNRESOLVED:
        logs[1:] = -np.inf
    if equation.timed and equation.game:  # no step may cross more cells than in the survey
        logs[0] = logs.max()
    logs = logs.clip(logs.max() - 2 * math.log(MOST_SKEW[d - 1]))
    fewest = [FEWEST[0]] * equation.first_state + [FEWEST[1][d - 1]] * d
    balanced = (layout.cells[:count] * np.exp(logs - logs.mean())).clip(fewest).tolist()
    return replace(layout, cells=balanced + layout.cells[count:])


def _settled(before: Layout, after: Layout) -> bool:
    """Whether the nodes have moved by little."""
    moves = (
        np.interp(new.places, old.places, LEVELS) - LEVELS for old, new in zip(before.axes, after.axes, strict=True)
    )
    return all(np.abs(move).max() < 0.15 for move in moves)


def located(equation: Equation, rng: Rng) -> tuple[Layout, Solved]:
    """A layout around the paths of a coarse policy, first found on a wide grid; and the solution on it."""
    layout = first_layout(equation, rng)
    solved = solve(equation, layout, layout.nodes())
    failures = 0
    for _ in range(MOST_MOVES):
        if layout.forgetting:
            policy = partial(policy_of(equation, solved.table, layout.search).act, equation, None)
            if (found := settled(equation, policy, rng, patience(equation))) is None and not equation.ergodic:
                return located(equation.about(0.0, 0.0), rng)
            if (failures := failures + 1 if found is None else 0) > UNSTABLE:
                raise unstable(equation)
            equation = equation.about(0.0, equation.forgetting / 4 if found is None else forgetting_of(found))
            layout = replace(layout, forgetting=equation.forgetting, duration=equation.span)
        before, layout = layout, _regraded(equation, layout, solved, [None] * equation.dim, rng)
        solved = solve(equation, layout, layout.nodes(), solved.table)
        if _settled(before, layout) and not failures:
            break
    return layout, solved


def completed(
    equation: Equation, layout: Layout, solved: Solved, allowed: tuple[float, float], rng: Rng
) -> tuple[Layout, Table]:
    """With the cells that each axis needs, and ends whose effect is `allowed`: at once, or after they were moved."""
    tried: list[tuple[Layout, Solved]] = []
    for left in reversed(range(MOST_WIDENINGS * equation.path_sampled)):
        found = truncation(equation, layout, solved.table)
        hidden = not tried and found < allowed[0] < layout.truncation  # only a finer grid has shown it
        layout = layout if hidden else replace(layout, truncation=found)
        tried.append((layout, solved))
        stuck = len(tried) > 2 and not layout.truncation < tried[-3][0].truncation / 2
        if layout.truncation < max(allowed[: len(tried)]) or not left or stuck:
            layout, solved = min(tried, key=lambda each: np.nan_to_num(each[0].truncation, nan=np.inf))
            break
        # To tell the ends apart is dear. Moving all costs few cells, but for the even ones of a logarithm.
        dear = equation.actions.dim and equation.continuous_dim > 1 and len(tried) == 1
        blindly = hidden or dear and all(axis.floor is None for axis in layout.axes)
        moving = np.ones((equation.dim, 2)) if blindly else _culprits(equation, layout, solved.table)
        layout = _regraded(equation, layout, solved, _wider_ends(layout, moving), rng)
        solved = solve(equation, layout, layout.nodes(), solved.table)
    return _balanced(
        equation, layout, solved.table
    ) if equation.first_state + equation.continuous_dim > 1 else layout, solved.table
