"""The discrete solution on one grid: step by step from the horizon, or by ever longer steps until nothing changes."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from hjb_ac.solvers.grid.payoff import exercised
from hjb_ac.solvers.grid.powers import Power, has_wealth, is_flat, spread_spending
from hjb_ac.solvers.grid.scheme import Scheme
from hjb_ac.solvers.grid.spline import Floors, stretches, transformed

Array = np.ndarray
Slice = tuple[Array, Array, Array]  # the values, the actions and the margins at one time
SURPRISE = 0.2  # of a step's change: if the guess was further off, the actions are improved again
STARTLING = 0.03  # and likewise if any value was off by this share of its distance from the usual ones
MOST_ITERATIONS, MOST_TRIES, MOST_REPEATS = 60, 15, 5  # of the policy: if monotone, if not, and for accuracy alone
HOLD = 2  # iterations in a step after which the filter and the actions at the ends stand, as they might never settle
SEARCHES = 1, 2, 4  # Newton steps for an action: from the last time's, if that was poor, and from afar
PATIENT = 30.0  # steps for which a first policy makes wealth last: one that is too quick has an infinite cost
TRAPEZOID = 2 / 3  # its share in a step: with none a moving front disperses, and with all nothing is damped
DAMPED = 3  # first steps without it, in which a kink of the payoff is smoothed
MOST_NUMBERS, FEWEST_SLICES = 6 << 20, 24  # of a table: beyond the first, not every time is kept
FEWEST_IN_A_PERIOD = 6
MOST_KEPT = 4000  # nodes of a lone state in a table: more would crowd out the times, and the spline would get worse
STEADY = (1e-9, 1e-7, 1e-6)  # by the number of states: the change that ends an iteration with no horizon
LONGEST = 1e8, 1e4  # its longest step over its first; and with relative values, whose constant would drown the rest
PATIENCE = 8  # iterations in which the change must halve
MOST_ALLOWED = 0.3  # of a slope, for third order there: with more, a ridge of the value draws paths into circles
NEAR = 1e-4  # from this change on, the filter stands still, or the iteration might cycle
EVENED = 3.0  # cells over which the margin of stopping is averaged, if there are actions


class Table(NamedTuple):
    """Over the `nodes` of z: the values, the actions (…, k), and by how much going on costs more than stopping.

    The nodes are `factor` times as dense as the coarsest. `unsettled` is the relative error that iterating left.
    With a `power`, the values are its logarithms U. The share `monotone` of the steps fell back to first order.
    """

    nodes: list[Array]
    values: Array
    actions: Array
    margins: Array
    floors: Floors
    power: Power | None
    factor: float = 1.0
    unsettled: float = 0.0
    monotone: float = 0.0
    average: float = 0.0  # the cost that the values are relative to


def _tune(scheme: Scheme, values: Array) -> None:
    if scheme.equation.actions.dim:
        changes = scheme.stencil.changes(values)
        scheme.tune(scheme.hamiltonian(values, changes, scheme.slopes(values, changes)))


def _iterate(scheme: Scheme, values: Array, steps: int, inertia: float, refilter: bool = True) -> Array:
    """Improve the actions against the values. Returns the changes of those."""
    slopes = scheme.slopes(values, changes := scheme.stencil.changes(values), refilter)
    if scheme.equation.actions.dim:
        scheme.improve(scheme.hamiltonian(values, changes, slopes), steps, inertia)
    return changes


def _singular_time(scheme: Scheme) -> float | None:
    """The horizon, if the steps and the splines are in the logarithm of the time left."""
    return scheme.equation.span if scheme.power and scheme.power.singular else None


def _kept_nodes(scheme: Scheme) -> Array | slice:
    """Those that a table has at each time."""
    size = len(scheme.z)
    if not scheme.equation.timed or len(scheme.stencil.shape) > 1 or size <= MOST_KEPT:
        return slice(None)
    return np.linspace(0, size - 1, MOST_KEPT).round().astype(int)


def _table(scheme: Scheme, times: list[Array], slices: list[Slice]) -> Table:
    stencil, nodes = scheme.stencil, [*times, *(own[_kept_nodes(scheme)] for own in scheme.stencil.nodes)]
    shape = tuple(map(len, nodes))
    values, actions, margins = (np.stack(column[::-1]) for column in zip(*slices, strict=True))
    actions = actions.reshape(*shape, scheme.a.shape[1])
    floors = [*[_singular_time(scheme)] * len(times), *stencil.floors]
    return Table(nodes, values.reshape(shape), actions, margins.reshape(shape), floors, scheme.power)


def _beyond(scheme: Scheme, own: Slice, t: float) -> Slice:
    """With the nodes outside the domain filled in."""
    stencil, equation, (values, actions, margins) = scheme.stencil, scheme.equation, own
    if stencil.rim.any():
        values = values.copy()
        values[stencil.rim] = equation.exit_cost(equation.at(float(t), stencil.x[stencil.rim])).numpy()
    values = stencil.continued(values, 2, stencil.inside | stencil.rim)[:, 0]
    if margins.any():
        clear = stencil.inside & (stencil.linked == stencil.exists).all(0)  # beside the boundary, a margin holds ḡ − ψ
        margins = stencil.continued(margins * clear, 0, clear)[:, 0] * (scheme.stopped | ~stencil.inside)
    return values, stencil.continued(actions, 0) if actions.size else actions, margins


def _slice(scheme: Scheme, values: Array, t: float = 0.0) -> Slice:
    stopped, margin = scheme.stopped, scheme.margin
    if scheme.equation.actions.dim and stopped.any():  # it jumps with the action, and a spline would dip below ψ
        known = stopped & (margin > 0)
        parts = np.log(np.where(known, margin, 1)), known * 1.0
        shape, axes = scheme.stencil.shape, tuple(range(scheme.stencil.continuous))
        logs, shares = (gaussian_filter(part.reshape(shape), EVENED, axes=axes).ravel() for part in parts)
        margin = np.exp(logs / (shares + 1e-300)) * (shares > 0)
    kept, own = _kept_nodes(scheme), (values, scheme.a.numpy(), np.where(stopped, margin, 0))
    values, actions, margin = own if scheme.stencil.inside.all() else _beyond(scheme, own, t)
    return values[kept], actions[kept].astype(np.float32), margin[kept].astype(np.float32)


def _step(scheme: Scheme, values: Array, guess: Array, anchor: Array, inertia: float, rough: bool) -> Array | None:
    """The values one step before; None if they do not settle. From a `rough` guess, they must do so fully.

    Nodes far from the paths count too: an improvement spreads by about a cell each time, and might not arrive.
    """
    unsettled = 1.0
    for iteration in range(MOST_TRIES if scheme.allowed else MOST_ITERATIONS):
        actions, steps = scheme.a, SEARCHES[2 if rough or scheme.power else bool(iteration)]
        changes = _iterate(scheme, guess, steps, inertia, iteration < HOLD)
        if iteration >= HOLD and not rough or iteration >= PATIENCE and unsettled < STARTLING:
            scheme.a = scheme.a.where(~scheme.outward.any(1, keepdim=True), actions)
        found = scheme.evaluate(guess, changes, anchor, inertia, True)
        if not scheme.equation.actions.dim:
            return found
        if scheme.allowed and scheme.undershoots(found, values, inertia / 2):
            return None
        if scheme.equation.game and iteration >= (PATIENCE if rough else HOLD):  # at a ridge, two players may cycle
            return found
        surprise, change, guess = np.abs(found - guess), np.abs(found - values) + STEADY[0] * np.abs(found), found
        if rough:
            again = (unsettled := np.mean(surprise / (change + surprise + 1e-300))) > NEAR
        else:
            again = iteration < MOST_REPEATS and scheme.usual(surprise) > SURPRISE * scheme.usual(change)
        relief = scheme.relief(found)
        if not (again or (surprise > STARTLING * (relief + scheme.usual(relief) + scheme.usual(change))).any()):
            return found
    return None if scheme.allowed else guess


def _monotone_step(scheme: Scheme, values: Array, step: float, rough: bool) -> Array:
    """Implicit Euler with plain upwinding. Policy iteration on that converges from afar."""
    allowed, scheme.allowed, guess = scheme.allowed, 0.0, values
    if rough and scheme.touchy and is_flat(equation := scheme.equation, scheme.z):
        floors = scheme.stencil.floors
        scheme.a = spread_spending(equation, scheme.search, scheme.steered, scheme.z, floors, PATIENT * step)
        guess = scheme.evaluate(values, scheme.stencil.changes(values), values, 1 / step, True)
    found, scheme.allowed = _step(scheme, values, guess, values, 1 / step, rough), allowed
    assert found is not None
    return found


def _back(scheme: Scheme, times: Array, values: Array, count: int, tune: bool) -> tuple[Array, list[Slice], Array]:
    """From the values at the last of the rising `times`: about `count` times, their slices, and the first's values.

    The steps blend the backward formula BDF2 and the trapezoid rule. Both are of second order on uneven steps. BDF2
    serves alone where a ripple would mislead actions or stopping.
    """
    equation, end, before = scheme.equation, _singular_time(scheme), values
    steps, rate, slices = np.diff(transformed(times, end))[::-1], 0 * values, [_slice(scheme, values, times[-1])]
    gentle = not (
        scheme.steered
        or has_wealth(equation, scheme.stencil.floors)
        or equation.stops_anytime
        or equation.interventions
    )
    kept = set(np.linspace(0, len(steps), min(count, len(times))).round().astype(int))
    for j, (t, step) in enumerate(zip(times[-2::-1], steps, strict=True)):
        scheme.move_to(float(t))
        ratio, step = step / steps[j - 1] if j else 0.0, step * (1 if end is None else end - t)
        inertia, trend = (1 + 2 * ratio) / (1 + ratio) / step, scheme.trend(values, before)
        guess, anchor = values + ratio * trend, values + ratio**2 / (1 + 2 * ratio) * trend
        if j >= DAMPED and gentle:
            backward, trapezoid = (1 - TRAPEZOID) * inertia, TRAPEZOID * 2 / step
            inertia = backward + trapezoid
            anchor = (backward * anchor + trapezoid * (values + step / 2 * rate)) / inertia
        if not j and equation.actions.dim:
            guess = _monotone_step(scheme, values, step, True)
        elif scheme.steered and equation.exit is not None:
            # An extrapolation bends beside the boundary, and the action would turn off the noise that reaches it.
            guess = scheme.evaluate(guess, scheme.stencil.changes(guess), anchor, inertia, True)
        if tune and j in (0, 2, len(steps) // 2):
            _tune(scheme, guess)
        actions = scheme.a
        if (found := _step(scheme, values, guess, anchor, inertia, False)) is None:
            scheme.a, scheme.fallbacks = actions, scheme.fallbacks + 1
            found = _monotone_step(scheme, values, step, False) if j else guess
            anchor, inertia = values, 1 / step
        before, values, rate = values, found, inertia * (found - anchor)
        if j + 1 in kept:
            slices.append(_slice(scheme, values, t))
    if end is None:  # no action is taken at the horizon
        slices[0] = (slices[0][0], *slices[1][1:])
    return times[::-1][sorted(kept)], slices, values


def march(scheme: Scheme, times: Array) -> Table:
    """Back from the last of the rising `times`. One that stands twice is an exercise date, and begins a new march."""
    equation, (times, values) = scheme.equation, scheme.opening(times)
    periods, size = stretches(times), values[_kept_nodes(scheme)].size * (1 + equation.actions.dim)
    count = max(FEWEST_IN_A_PERIOD, max(FEWEST_SLICES, MOST_NUMBERS // size) // len(periods))
    kept, slices = list[Array](), list[Slice]()
    for period in reversed(periods):
        if slices:
            values = exercised(values, equation.stopping_cost(scheme.z).numpy(), scheme.stencil)
        own, more, values = _back(scheme, times[period], values, count, not slices)
        kept, slices = [*kept, own], slices + more
    return _table(scheme, [np.concatenate(kept)[::-1]], slices)._replace(monotone=scheme.fallbacks / len(times))


def _relax(scheme: Scheme, values: Array, first: float, inertia: float, steady: float) -> tuple[Array, float]:
    """Ever longer steps, from one over the `inertia`, until the relative change is `steady` or stalls; and that change.

    It is infinite if the values run away, as third order may make them.
    """
    history, growth, start, equation = [math.inf], 4 if inertia > first / 1e4 else 100, values, scheme.equation
    floor = start.min() - abs(start.min()) - scheme.usual(scheme.relief(start))
    for iteration in range(MOST_ITERATIONS):
        if iteration in (1, 6):
            _tune(scheme, values)
        actions, changes = scheme.a, _iterate(scheme, values, SEARCHES[2], first, history[-1] > NEAR)
        if len(history) > PATIENCE and history[-1] < STARTLING:  # the toll at the ends might never settle
            scheme.a = scheme.a.where(~scheme.outward.any(1, keepdim=True), actions)
        found = scheme.evaluate(values, changes, values, inertia, False)
        if scheme.allowed and not found.min() >= floor and scheme.undershoots(found, values, inertia):
            return start, math.inf
        if equation.forgetting:  # the common rise of the values tells the error of the average
            rise = float((found - values)[scheme.watched].mean())
            found, scheme.average = found - rise, scheme.average + rise * (inertia + equation.discount)
        change, values = scheme.usual(found - values) / (scheme.usual(found) + 1e-300), found
        if inertia <= first / 1e4:
            history.append(change)
            wait = 2 if change < 100 * steady else PATIENCE if scheme.allowed else MOST_ITERATIONS
            if not change > steady or len(history) > wait and min(history[-wait:]) > min(history[:-wait]) / 2:
                break
        inertia = max(first / LONGEST[equation.forgetting > 0], inertia / growth)
    return values, change


def settle(scheme: Scheme, duration: float, guess: Table | None) -> Table:
    """With no horizon. The steps are at first a share of the `duration` of a path, or long if there is a `guess`.

    No time step steadies third order here. If it does not settle, it starts again slowly, and then with less of it.
    """
    equation, first, steady = scheme.equation, 30 / duration, STEADY[scheme.stencil.continuous - 1]
    allowed = min(scheme.allowed, MOST_ALLOWED)
    scheme.move_to(0.0)
    if guess is None:  # from afar, only the monotone scheme converges
        scheme.allowed, ending = 0.0, scheme.opening(np.array([duration]))[1]
        start = _relax(scheme, ending, first, first, NEAR)[0]
    else:
        start, scheme.average = guess.values.ravel(), guess.average
        scheme.a = equation.admissible(scheme.z, torch.from_numpy(guess.actions.reshape(len(start), -1)).double())
    actions, average = scheme.a, scheme.average
    for share, inertia in ((1, first / 1e4), (1, first), (1 / 3, first), (0, first / 1e4)):
        scheme.a, scheme.average, scheme.allowed = actions, average, share * allowed
        values, change = _relax(scheme, start, first, inertia, steady)
        if change < NEAR:
            break
    return _table(scheme, [], [_slice(scheme, values)])._replace(unsettled=change, average=scheme.average)
