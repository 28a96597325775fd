"""The first policy, the winner of a race, and the time grid that suits it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import Function, value_and_gradient
from hjb_ac.common.tensors import Rng, robust_spread
from hjb_ac.model.controls.newton import hamiltonian_of
from hjb_ac.model.criteria.along_paths import PathSampledEquation
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.model.sets import Searched
from hjb_ac.model.terms.interventions import Rule
from hjb_ac.solvers.features.expansion.actor import Greedy
from hjb_ac.solvers.features.work import noise_entries
from hjb_ac.solvers.neural.course import Course, lead
from hjb_ac.solvers.neural.critic import SHARP
from hjb_ac.solvers.neural.dates import edges_of
from hjb_ac.solvers.neural.frame import smoothed, splines
from hjb_ac.solvers.neural.guide import Guide
from hjb_ac.solvers.neural.layers import layers_of
from hjb_ac.solvers.neural.myopic import myopic, rule_of
from hjb_ac.solvers.neural.paths import walk
from hjb_ac.solvers.neural.residuals import Generator
from hjb_ac.solvers.neural.shooting import Routes, Shooting, mollified
from hjb_ac.solvers.neural.stepping import BUSY, Grid, jacobians_at, mean_jacobians
from hjb_ac.verify.simulation import visits

HALVINGS = 5  # at most, of the time in which the routes of a process that can stop must end
GUESSES = 4  # for each start of the first search
ROUTES = 128  # at most, at a time. They are fewer in many dimensions, as each costs the square of those
TRAVEL, SPREAD = 0.04, 0.25  # the tube is the larger of these shares of the paths' range and of the starts'
QUIET = 0.3  # noise that moves the states by less than this share of their range leaves the routes' values useful
STILL_QUIET = 0.6  # the same for the range of the first policy's noisy paths, which is measured more roughly
EXCESS = 0.1  # of the cost: what exploring may add to it
DENSITIES = (32, 40, 160)  # of the time grid: in the search, and afterwards at least and at most
QUIET_DENSITY, NOISY_DENSITY = 20, 10  # at least, in training: more paths tell more than more points of each
ENDING_DENSITY = 24  # where a path may end between two steps, or a date may part them
CYCLES = 4  # with no horizon, paths last for so many switches or impulses
STEPS_A_CYCLE = 10  # from one of those to the next
NEARER = 8.0  # the last steps are graded so much finer than the critic, as their errors of quadrature reach all times
PATHS = 256
UNSHAKEN = 1e-6  # the tube of a regime, which only its own rates may change
CROSSINGS, DOMAIN_DENSITY = 5.0, 48  # in a bounded domain, paths have the time for so many, in about so many steps


class Teacher(NamedTuple):
    """A policy, and its value and costate if those are known. It is good from the `starts` (B, d).

    It may know where the process has `stopped`, or is `moving` by a switch or an impulse.
    """

    policy: Policy
    value_and_costate: Callable[[Tensor], tuple[Tensor, Tensor]] | None
    starts: Tensor
    stopped: Function | None = None
    moving: Rule | None = None

    def judging(self, equation: Equation, worth: Function, rule: Rule | None) -> "Teacher":
        """A `rule` for moves lives in a value, so the first critic must be that `worth`."""

        def value_and_costate(z: Tensor) -> tuple[Tensor, Tensor]:
            value, slope = value_and_gradient(worth, z)
            return value, equation.states(slope)

        return self._replace(value_and_costate=value_and_costate, moving=rule)


def _first_grid(equation: Equation, z: Tensor) -> tuple[Grid, Tensor]:
    """That of the search, and the Jacobian (1, d, d) of the drift at the starts z."""
    jacobian = mean_jacobians(equation, equation.at_rest, z[None, :32])
    spectrum = torch.linalg.eigvals(jacobian)
    span = equation.span
    if not equation.timed:  # the paths end once the discount, or the slower of the dynamics, have had their time
        span = min((2 if equation.forgetting else 4) * span, 6 / (float(spectrum.abs().median()) + 1e-300))
    first = 1 / (float(spectrum.abs().max()) + 1 / span)
    return Grid(span, first, span / 30 if equation.timed else 1e3 * span, DENSITIES[0]), jacobian


def _shooting(equation: Equation, grid: Grid, jacobian: Tensor) -> Shooting:
    times = grid.even(jacobian)
    return Shooting(equation, times, jacobian.expand(len(times) - 1, -1, -1))


def _affordable(equation: Equation, routes: int) -> int:
    size = (equation.state_dim + equation.actions.dim) ** 2 * (1 + noise_entries(equation) / 16)
    return max(2 * GUESSES, min(routes, round(routes * 400 / size)))


def _search(shooting: Shooting, x: Tensor, rivals: list[Policy], rng: Rng) -> Routes:
    """From the starts x, with the routes of the `rivals` among the guesses."""
    x = x[: _affordable(shooting.equation, ROUTES) // GUESSES].repeat_interleave(GUESSES, 0)
    routes, place = shooting.guessed(x, GUESSES, rng), torch.arange(len(x), device=x.device) % GUESSES
    for i, policy in enumerate(rivals):
        given = shooting.under(policy, x)
        routes = given.where((place == GUESSES - 1 - i) & (given.cost < routes.cost), routes)
    return shooting.refined(routes, GUESSES, 30, rng)


def _best_span(
    equation: Equation, grid: Grid, jacobian: Tensor, x: Tensor, rivals: list[Policy], rng: Rng
) -> tuple[Shooting, Routes]:
    """The search over the whole span. If the process can stop, that span is halved for as long as that pays."""
    routes = _search(shooting := _shooting(equation, grid, jacobian), x, rivals, rng)
    for _ in range(HALVINGS * equation.stops):
        grid = grid.until(grid.span / 2)
        sooner = _search(other := _shooting(equation, grid, jacobian), x, rivals, rng)
        if not len(sooner.cost) or len(routes.cost) and sooner.cost.median() > routes.cost.median():
            break
        shooting, routes = other, sooner
    return shooting, routes


def _terminal_layer(equation: Equation, greedy: Greedy, z: Tensor, tube: Tensor) -> float:
    """The time in which the gradient of Q = ḡ changes by its own size, at the points z of the horizon."""
    hamiltonian = hamiltonian_of(equation, lambda t, x: equation.payoff(x), z, greedy.steered)
    a = greedy.search.descend(hamiltonian, equation.at_rest(z), 10)
    found = Generator(equation, lambda points: a[: len(points)], tube, equation.rng(0, ""))(equation.terminal, z)
    layer = float(((found.costate * tube).norm(dim=1) / (found.slope * tube).norm(dim=1)).nanmedian())
    return min(equation.span / 4, max(layer, equation.span / 1e4)) if layer > 0 else equation.span / 8


def _suited(grid: Grid, guide: Guide, tube: Tensor, narrow: bool) -> Grid:
    """With steps where the cost is paid, and in a narrow tube enough of them for splines to follow its middle."""
    times, middle = guide.times, guide.routes.x.mean(1)
    basis = splines(times / grid.span, 12)
    errors = (basis @ smoothed(basis, middle, torch.ones_like(times)) - middle) / tube
    misfit = float(errors.square().mean(0).sqrt().max()) * narrow * guide.equation.timed
    left = (guide.values - guide.values[-1]).square().mean(1)
    half = float(times[(left < left[0] / 4).double().argmax()])
    density = max(QUIET_DENSITY, min(DENSITIES[2], DENSITIES[0] * (misfit / 0.02) ** (1 / 3)))
    return replace(grid, density=density, busy=half if 0 < half < grid.span / BUSY else math.inf)


def _noise(equation: Equation, z: Tensor, span: float) -> Tensor:
    """How far it alone would move each state, (d,)."""
    return (equation.diffusion(z, equation.at_rest(z)).variance.median(0).values * span).sqrt()


def _quiet(noise: Tensor, states: Tensor, share: float) -> bool:
    """Whether the `noise` (d,) is within that share of the range of the `states` (N, B, d)."""
    return bool((noise <= share * robust_spread(states.flatten(0, 1))).all())


def _winner(equation: Equation, teachers: list[Teacher], course: Course, tame: Function) -> Teacher:
    """The first of the `teachers`, unless a later one clearly costs less."""
    best, starts = teachers[0], teachers[0].starts[: PATHS // 2]
    costs = course.costs(equation, best.policy, tame, starts)
    for teacher in teachers[1:]:
        if (gain := lead(other := course.costs(equation, teacher.policy, tame, starts), costs))[0] > gain[1]:
            best, costs = teacher, other
    return best


def _within(equation: Equation, teachers: list[Teacher], rng: Rng) -> tuple[Teacher, Course, Function]:
    """In a bounded domain paths start everywhere, so they need no tube, and no routes."""
    x, policies = teachers[0].starts, [teacher.policy for teacher in teachers]
    span = CROSSINGS * min(200 * equation.usual_step(policy, rng) for policy in policies)
    rate = torch.linalg.eigvals(jacobians_at(equation, equation.at_rest, x[:64])).abs().amax(1).quantile(0.8)
    span = min(span, DOMAIN_DENSITY / 2 / float(rate + 1e-300))
    grid = Grid(span, span, 1e3 * span, DOMAIN_DENSITY)
    steps, d = len(grid.even(x)) - 1, equation.state_dim
    course = Course(grid, x.new_zeros(d), x.new_zeros(steps, d), x.new_zeros(steps, d, d), loud=True)
    course = replace(course, layers=layers_of(equation, policies, rng))
    return _winner(equation, teachers, course, equation.running), course, equation.running


def first_teacher(
    equation: Equation, greedy: Greedy, rivals: list[Teacher], shoots: bool, rng: Rng
) -> tuple[Teacher, Course, Function]:
    """The best of the `rivals` and of the routes without noise, its course, and a test of whether a point is tame."""
    z = equation.starts(PATHS, rng)
    if not equation.path_sampled:
        return _within(equation, [*rivals, Teacher(equation.at_rest, None, z)], rng)
    equation = mollified(equation, z[:, -equation.state_dim :])
    d, routes = equation.state_dim, None
    x, (grid, jacobian) = z[:, -d:], _first_grid(equation, z)
    # Routes know of none of these.
    blind = bool(equation.exit or equation.dates or equation.walls or equation.interventions)
    blind = blind or isinstance(equation.actions, Searched)
    if shoots and equation.actions.dim and not blind:
        shooting, routes = _best_span(equation, grid, jacobian, x, [rival.policy for rival in rivals][:2], rng)
    found = routes is not None and len(routes.cost) > 0
    states = routes.x if routes is not None and found else x[None]
    lasting = float(shooting.times[-1]) if found else grid.span
    layers, noise = None, _noise(equation, z, lasting)
    worth, cycle = myopic(equation, z, grid.span) if equation.interventions else (None, math.inf)
    if not equation.timed and CYCLES * cycle < grid.span:
        grid, lasting = grid.until(CYCLES * cycle), CYCLES * cycle
        noise = _noise(equation, z, lasting)
    if equation.parts and not found:  # no other method has shown where paths go
        ruled = equation if worth is None else equation.deciding(rule_of(equation, worth))
        seen = visits(ruled, equation.at_rest, 8 * PATHS, dt=grid.span / 100, steps=100, rng=rng, adaptive=True)
        seen = seen if len(seen) > PATHS else z
        states = seen[None, :, -d:]
        if equation.exit is not None:
            layers = layers_of(equation, [*(rival.policy for rival in rivals), equation.at_rest], rng, seen)
            noise = noise.minimum(2 * equation.exit.half_width)
    quiet = _quiet(noise, states, QUIET) and not (blind or equation.regimes or equation.forgetting)
    spread, travel = robust_spread(x) + 1e-9 * x.abs().mean(0), robust_spread(states.flatten(0, 1))
    tube = torch.maximum(TRAVEL * travel, SPREAD * torch.hypot(spread, noise / 2))
    tube[equation.continuous_dim :] = UNSHAKEN
    middle, reach = states.mean((0, 1)), 20 * (travel + spread + noise)

    def tame(z: Tensor) -> Tensor:
        return ((z[:, -d:] - middle).abs() < reach)[:, : equation.continuous_dim].all(1)

    if equation.timed:
        ends = states[-1, rng.integers(states.shape[1], 32)] + tube * rng.normal(32, d)
        grid = replace(
            grid, last=_terminal_layer(equation, greedy, equation.confine(equation.at(grid.span, ends)), tube)
        )
    if equation.kinked or equation.timed and equation.exit is not None:
        grid = replace(grid, last=min(grid.last, grid.span * SHARP))
    grid = replace(grid, edges=edges_of(equation))
    teachers, grid = [*rivals, Teacher(equation.at_rest, None, x)], replace(grid, density=DENSITIES[1])
    if routes is not None and found:
        # If all routes run side by side, one serves every start, and has no seams where the nearest changes.
        across = robust_spread(states.transpose(0, 1)).mean(0)
        narrow = bool((spread / travel).median() < 0.2 and (across / travel).median() < 0.25)
        central = ((states - states.mean(1, keepdim=True)) / tube).square().sum((0, 2)).argmin()
        narrow = narrow and not shooting.early
        guide = Guide(shooting, routes[central[None]], tube)
        if narrow and quiet:
            least, most = routes.cost.aminmax()
            dearest = shooting.under(guide.policy, x).cost.clamp_max(1e300).quantile(0.99)
            narrow = bool(dearest < 2 * most - least + EXCESS * most.abs())
        guide = guide if narrow else Guide(shooting, routes, tube)
        if equation.infinite_horizon and equation.stops:
            grid = grid.until(min(grid.span, 2 * lasting))
        grid = _suited(grid, guide, tube, narrow)
        shooting = _shooting(equation, replace(grid, density=max(DENSITIES[1], grid.density)).until(lasting), jacobian)
        grid = replace(grid, density=min(DENSITIES[2], grid.density * grid.span / lasting))
        more = guide.routes.x[0] if narrow or not quiet else x[: _affordable(equation, ROUTES)]
        routes = shooting.under(guide.policy, more)
        routes = routes.where(routes.cost < 30 * routes.cost.abs().median(), shooting.guessed(more, 1, rng))
        if quiet and len((routes := shooting.refined(routes, 1, 18, rng)).cost):
            guide = Guide(shooting, routes, tube)
        firsts = guide.routes.x[0]
        own = x if narrow else firsts[torch.arange(PATHS, device=x.device) % len(firsts)]
        teachers.insert(0, Teacher(guide.policy, guide.value_and_costate, own, guide.stopped if guide.early else None))
    density, grid = grid.density, replace(grid, density=max(DENSITIES[1], grid.density), last=grid.last / NEARER)
    steps = len(grid.even(x)) - 1
    course = Course(grid, tube, torch.ones_like(tube).expand(steps, -1), jacobian.expand(steps, -1, -1), layers=layers)
    best, starts = _winner(equation, teachers, course, tame), teachers[0].starts[: PATHS // 2]
    if quiet and noise.any():  # without the noise, routes may go much further than the process does
        paths = walk(equation, best.policy, course.plain(starts), tame, equation.rng(0, "quiet"), stopped=best.stopped)
        travel = robust_spread(paths.z[:, :, -d:].flatten(0, 1))
        quiet = _quiet(noise, paths.z[:, :, -d:], STILL_QUIET)
    if quiet:
        return best, course.on(replace(grid, density=density)), tame
    calm = (1 - noise / (QUIET * travel)).nan_to_num(1).clamp(0, 1).expand(steps, -1)
    course = _coarse(equation, best, replace(course, calm=calm, loud=True, cycle=cycle), tame)
    best = best._replace(value_and_costate=None, moving=worth and rule_of(equation, worth))
    # The value of never switching is a sound start, but that of no impulses says nothing of where they land.
    if worth is not None and equation.interventions and equation.interventions.impulses:
        best = best.judging(equation, worth, best.moving)
    return best, course, tame


def _coarse(equation: Equation, teacher: Teacher, course: Course, tame: Function) -> Course:
    """With as few steps as the dynamics allow. Under noise, more paths tell more than more points of each."""
    assert isinstance(equation, PathSampledEquation)
    paths = walk(equation, teacher.policy, course.plain(teacher.starts[:16]), tame, rng := equation.rng(0, "pace"))
    z = paths.z[:-1].flatten(0, 1)[rng.integers(16 * len(course.calm), 64)]
    steered, free = (
        course.grid.span * float(equation.steered_rate(policy, z, rng)) for policy in (teacher.policy, equation.at_rest)
    )
    density = min(course.grid.density, max(NOISY_DENSITY, 2 * steered, 2 * free))
    if free > course.grid.density:  # louder noise takes paths to where such a drift is stiffer still, and they blow up
        density = 2 * course.grid.density
    if (equation.ends_early or equation.walls or equation.interventions) and equation.parts:
        density = max(density, ENDING_DENSITY, min(DENSITIES[2], STEPS_A_CYCLE * course.grid.span / course.cycle))
    return course.on(replace(course.grid, density=density))
