"""What a round fits the critic to: values and costates along fresh paths, and under loud noise the equation itself."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import Function
from hjb_ac.common.tensors import Rng, in_blocks
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.solvers.features.points import across_domain
from hjb_ac.solvers.long_run import LongRun
from hjb_ac.solvers.neural.conditions import on_walls
from hjb_ac.solvers.neural.course import GROUPS
from hjb_ac.solvers.neural.evaluation import MODEST, corrections, quadrature
from hjb_ac.solvers.neural.improvement import UNSURE, corrected, hamiltonians
from hjb_ac.solvers.neural.interventions import with_moves
from hjb_ac.solvers.neural.paths import Plan, Walk, walk
from hjb_ac.solvers.neural.regression import Balance, Samples
from hjb_ac.solvers.neural.residuals import PROBE, Generator, Residuals, Stencil, stencil_at
from hjb_ac.solvers.neural.sizes import block_of, is_singular
from hjb_ac.solvers.neural.state import State
from hjb_ac.solvers.neural.stepping import BUSY, jacobians_at, mean_jacobians, point
from hjb_ac.solvers.neural.stopping import penalised
from hjb_ac.solvers.neural.walls import wall_terms

OUTLIER = 8.0  # a correction so many times the usual large one of its time is of a path that has gone wrong
# Times the 99th percentile: a larger residual is cut, as only long steps reach it. A singular one has the second.
STRAY = 5.0, 30.0
FEW_STATES = 4  # beyond, the balance counts for less: it is one noisy number a point, beside d of the costate
RIDGES = 7.0, 16.0  # over the span: the rates at which paths part where there is no ridge, and at a sharp one
FORGETTING = 10.0  # over the span: the rate at which adjoints then forget, as a ridge magnifies their noise
RIDGE_BALANCE = 0.4  # the least weight of the balance there, as it must stand in for the costates
SINGULAR_BALANCE = 3.0  # its weight where the residual is singular: integrals along paths are then mostly noise
NARROWEST = 0.1  # of the usual probes, where the residual is singular: they must fit into the kinks and the layers
CENTRAL = 2.5  # one start in so many is drawn towards their mean
LAG = 0.5  # of the residual: if the actor loses more, its costates are too far from those of the best actions
NEGLIGIBLE = 1e-3  # of a weight


class Targets(NamedTuple):
    """`losses` are the means of (𝓛Q)² and of H. The last two are the usual sizes of a costate and of its correction."""

    samples: Samples
    losses: Tensor
    costate: float
    correction: float


def credible(sizes: Tensor, modest: Tensor | float = 0.0) -> Tensor:
    """Weights (N, B) that shut out the outliers among the `sizes` of each time, unless they are `modest` (N, B)."""
    return 1 / (1 + (sizes / (OUTLIER * sizes.nanquantile(0.8, 1, keepdim=True) + modest + 1e-300)) ** 4)


def explore(
    equation: Equation, state: State, points: int, rng: Rng, plain: bool = False, stopped: Function | None = None
) -> tuple[Plan, Walk]:
    """Paths under the present policy, with about so many points. `plain` ones are the process itself.

    They end soon after the critic has `stopped` them, or this rule in its place.
    """
    course, actor = state.course, state.actor(equation)
    n = max(2, points // len(course.calm) // GROUPS) * GROUPS
    starts = equation.starts(8 * n, rng) if equation.path_sampled or plain else across_domain(equation, 8 * n, rng)[0]
    starts = starts[:, -equation.state_dim :]
    if (
        equation.parts and equation.path_sampled
    ):  # in many states no draw lies near the mean start, where users ask first
        inner = torch.lerp(starts.mean(0), starts, (CENTRAL * rng.uniform(len(starts), 1)).clamp_max(1))
        inner[:, equation.columns.states :] = starts[:, equation.columns.states :]
        starts = starts.where(equation.has_left(inner)[:, None], inner)
    times = course.grid.even(starts)[1:]
    near = state.critic.frame.sizes(point(equation, times, starts.mean(0).expand(len(times), -1))) < 2
    plan = course.exploring(equation, starts, n, rng, near)
    if plain:
        plan = replace(course.plain(starts[:n]), times=plan.times)
    better = partial(corrected, equation, state) if state.greedy else None
    moving = state.deciding(equation).decide if state.size else None
    return plan, walk(equation, actor, plan, state.tame, rng, better, stopped or state.stopped(equation), moving)


def _evaluated(equation: Equation, state: State, points: int, rng: Rng, **how: Any) -> tuple[Plan, Walk, Residuals]:
    plan, paths = explore(equation, state, points, rng, **how)
    paths, found = _residuals(equation, state, paths, rng)
    if paths.weights is not None:  # what follows a date does not count before it, if the process stops there
        paths.weights[2] = (found.value < equation.stopping(paths.z.flatten(0, 1))).view(len(paths.z), -1)[1:]
    return plan, paths, found


def unbiased_targets(equation: Equation, state: State, points: int, rng: Rng) -> Samples:
    """The values alone, along the process itself. No outlier is cut, as a singular residual has its mean there."""
    _, paths, found = _evaluated(equation, state, points, rng, plain=True)
    error, killing = (part.nan_to_num(0, 0, 0).view(len(paths.z), -1) for part in (found.error, found.killing))
    value = found.value + quadrature(equation, paths, killing).to_come(error).flatten()
    samples = Samples(paths.z.flatten(0, 1), value, found.costate, found.costate, torch.ones_like(value))
    return samples.at(pad(paths.whole | (paths.stays == 0), (0, 0, 0, 1)).flatten() & value.isfinite())


def _savings(equation: Equation, state: State, z: Tensor, seen: Tensor) -> Tensor:
    """The rate (B,) at which the critic's best actions save on the actor's, or 0 if they do not on average.

    The costates `seen` judge that, as the critic would take its own errors for savings.
    """
    improve, limit = state.policy.search.improve, state.size / state.course.grid.span
    rates = torch.cat([true(a) - true(improve(own, a, 2)) for a, own, true in hamiltonians(equation, state, z, seen)])
    rates = rates.nan_to_num(0, 0, 0).clamp(-limit, limit)
    return rates if equation.game else rates * (rates.mean() > 0)


def _residuals(equation: Equation, state: State, paths: Walk, rng: Rng) -> tuple[Walk, Residuals]:
    z, critic = paths.z.flatten(0, 1), partial(state.critic.at, equation)
    generator = Generator(equation, state.actor(equation), state.critic.frame.unit, rng)
    if is_singular(equation):
        generator = replace(generator, step=PROBE * NARROWEST)
    elif (layers := state.course.layers) is not None:
        generator = replace(generator, step=PROBE * min(1.0, 5 * float((layers.widths / layers.middle).min())))
    a = paths.a.flatten(0, 1) if state.greedy else None
    found = (frugal := generator.frugal(critic, z[rng.integers(len(z), 128)]))(critic, z, a)
    if equation.interventions and state.size:  # before its first fit, the critic is ḡ
        deciding = replace(frugal, equation=state.deciding(equation))
        paths, found, level = with_moves(deciding, paths, found, state.critic.delays(equation, z), a)
        state.critic = replace(state.critic, level=state.critic.level + level)
    if not equation.stops_anytime:
        return paths, found
    return penalised(paths, found, generator(equation.stopping, z, a), state.critic.delays(equation, z))


def ridges(equation: Equation, policy: Policy, z: Tensor, span: float, rng: Rng) -> float:
    """From 0 to 1, by how fast paths part at the most unstable twentieth of the points z (B, D)."""
    z = z[rng.integers(len(z), max(64, 2048 // equation.state_dim))]
    rates = torch.linalg.eigvals(jacobians_at(equation, policy, z)).real.amax(1)
    rate = float(rates.quantile(0.95)) * span
    return min(1.0, max(0.0, (rate - RIDGES[0]) / (RIDGES[1] - RIDGES[0])))


def _settled(equation: Equation, plan: Plan, paths: Walk, weight: Tensor | float) -> Tensor:
    """Weights (N + 1, B) that favour the points at which paths have settled."""
    times = pad(paths.steps.cumsum(0), (0, 0, 1, 0))
    ages = times - (times * pad(~paths.whole, (0, 0, 1, 0))).cummax(0).values
    shortened = pad(paths.steps / plan.each_time.diff(dim=0), (0, 0, 0, 1), value=1.0)
    return (weight * shortened * ages.square() * (-equation.discount * ages).exp()).nan_to_num(0)


def _less_average(
    equation: Equation, state: State, plan: Plan, paths: Walk, found: Residuals, pushed: Tensor | float
) -> Residuals:
    """The residuals of a relative critic, which is given their mean where paths settle as its average cost."""
    settled, rates = _settled(equation, plan, paths, 1.0), found.error.view(len(paths.z), -1) + pushed
    middle = rates.nanmedian()
    most = STRAY[0] * (rates - middle).abs().nanquantile(0.99)
    average = float(middle + (settled * (rates - middle).clamp(-most, most)).nansum() / settled.sum())
    state.critic = replace(state.critic, long_run=LongRun(average, equation.forgetting))
    return found._replace(error=found.error - average)


def _level(equation: Equation, plan: Plan, paths: Walk, rates: Tensor, weight: Tensor) -> Tensor:
    """With no horizon, the error of Q's constant: the mean of the residual `rates` where paths settle, over γ.

    The rate at which they leave a domain adds to γ.
    """
    settled = _settled(equation, plan, paths, weight)
    ending = torch.cat([paths.rates + (1 - paths.stays) / paths.steps, paths.rates[-1:]])
    return ((settled * rates).nansum() / (settled * ending).sum()).nan_to_num(0, 0, 0)


def _balance(equation: Equation, state: State, paths: Walk, found: Residuals, rng: Rng) -> Balance:
    """Each point stands for the whole span, less where the steps are short and so the points are many."""
    steps, z = torch.cat([paths.steps, paths.steps[-1:]]).flatten(), paths.z.flatten(0, 1)
    blocks = zip(*(column.split(block_of(equation)) for column in (z, paths.a.flatten(0, 1), steps)), strict=True)
    parts = [stencil_at(equation, points, a, h, state.critic.frame.unit, rng) for points, a, h in blocks]
    stencil = Stencil(*(torch.cat(column) for column in zip(*parts, strict=True)))
    stencil = stencil._replace(kept=stencil.kept + stencil.h * found.killing)
    rate = stencil.rate(in_blocks(partial(state.critic.at, equation), stencil.end), found.value, found.costate)
    moving = equation.state_dim - len(equation.columns.ranges)
    weight = max(min(1.0, FEW_STATES / moving) ** 2, RIDGE_BALANCE * state.course.ridged)
    weight = SINGULAR_BALANCE if is_singular(equation) else weight
    time = weight * state.course.grid.span / (1 + found.killing * state.course.grid.span).sqrt()
    return Balance(stencil, rate - found.error, time * (steps / steps.max()).sqrt())


def targets_of(equation: Equation, state: State, points: int, rng: Rng, share: float = 1.0, **how: Any) -> Targets:
    """The critic, moved by this share towards the policy's value and costate. `how` is for `explore`."""
    (plan, paths, found), unit = _evaluated(equation, state, points, rng, **how), state.critic.frame.unit
    z, loud, span = paths.z.flatten(0, 1), state.course.loud, state.course.grid.span
    walls = wall_terms(equation, partial(state.critic.at, equation), paths)
    pushed = 0.0 if walls is None else (walls.total / paths.steps)[[*range(len(paths.steps)), -1]]  # as a rate
    found = _less_average(equation, state, plan, paths, found, pushed) if equation.forgetting else found
    most = STRAY[is_singular(equation)] * found.error.abs().nanquantile(0.99) if loud else None
    cut = found if most is None else found._replace(error=found.error.clamp(-most, most))
    if loud:
        lasting = span if equation.timed else min(span, BUSY * state.course.grid.busy)  # only then does parting matter
        state.course = replace(state.course, ridged=ridges(equation, state.actor(equation), z, lasting, rng))
    value, costate = corrections(equation, plan, paths, cut, unit, loud, FORGETTING * state.course.ridged / span, walls)
    seen, rates = found.costate + costate.flatten(0, 1), cut.error.view_as(value)
    rule = quadrature(equation, paths, found.killing.view_as(value))
    if (
        state.round and equation.actions.dim and not state.greedy
    ):  # the answer follows the critic, so it saves what the actor cannot express
        savings = _savings(equation, state, z, seen)
        state.lagging |= loud and state.round >= UNSURE and bool(savings.abs().mean() > LAG * rates.abs().nanmean())
        value, rates = value - rule.to_come(savings.view_as(value)), rates - savings.view_as(value)
        found = found._replace(error=found.error - loud * savings)
    if state.round % 8 == 0 and equation.path_sampled:
        jacobians = mean_jacobians(equation, state.actor(equation), paths.z[:-1, :4])
        state.course = replace(state.course, jacobians=jacobians)
    moves, own = (costate * unit).norm(dim=2), (found.costate * unit).norm(dim=1).view_as(value)
    weight, value = credible(torch.hypot(value - value.median(1, True).values, moves), MODEST * own), share * value
    if equation.interventions:  # where a path moves at once, nothing can have gone wrong with it yet
        weight = weight.where(found.killing.view_as(weight) == 0, 1)
    if not (
        equation.timed or equation.stops or equation.forgetting or equation.interventions
    ):  # an error of Q's level returns where the paths are cut short
        left = rule.summed(rule.cut, torch.ones_like(value[0]))
        value = value + _level(equation, plan, paths, rates + pushed, weight) * (
            share * left + (1 - share) * equation.infinite_horizon
        )
    value, costate, weight = (
        found.value + value.flatten(),
        found.costate + share * costate.flatten(0, 1),
        weight.flatten(),
    )
    balance = _balance(equation, state, paths, found, rng) if loud else None
    samples = Samples(z, value, costate, seen, weight, balance)
    # A path counts up to the step in which it strays. At the horizon there is nothing to fit.
    usual = paths.whole | (paths.stays == 0)
    sound = pad(usual | paths.fresh, (0, 0, 1, 0), value=True).cumprod(0).bool() & pad(usual, (0, 0, 0, 1))
    kept = sound.flatten() & (weight > NEGLIGIBLE) & (value + costate.sum(1) + found.error).isfinite()
    hamiltonian = found.error + equation.rate(z, paths.a.flatten(0, 1)) * found.value
    losses = torch.stack([found.error.square(), hamiltonian])[:, kept].mean(1)
    whole, samples = samples, samples.at(kept)
    if walls is not None and paths.pushes is not None and loud:
        pushes = pad(paths.pushes.where(walls.misses != 0, 0), (0, 0, 0, 0, 0, 1)).flatten(0, 1).where(kept[:, None], 0)
        total = span * float(pushes.sum() / paths.steps.sum()) * min(1.0, FEW_STATES / equation.state_dim)
        critic, each = partial(state.critic.at, equation), total / pushes.shape[1] ** 0.5
        samples = samples.then(on_walls(equation, critic, whole, found, pushes, each, rng)) if total else samples
    return Targets(samples, losses, float(own.nanquantile(0.8)), float(moves.nanquantile(0.8)))
