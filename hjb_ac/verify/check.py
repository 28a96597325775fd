"""A verdict on a solution, and an estimate of its error, from no exact answer. docs/checking.md explains them."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hjb_ac.calculus.trace import as_jet, differentiate
from hjb_ac.common.tensors import Rng, typical
from hjb_ac.model.equation import Equation
from hjb_ac.model.problem import defines
from hjb_ac.networks.operator import violations
from hjb_ac.networks.pair import Actor, Critic
from hjb_ac.verify import walls
from hjb_ac.verify.detours import has_detours, overlooked
from hjb_ac.verify.dynkin import Integrals, PathBuffer, integrate
from hjb_ac.verify.estimates import errors_along, offset_error, start_error
from hjb_ac.verify.gains import action_gains, all_gains
from hjb_ac.verify.routes import Race, race
from hjb_ac.verify.simulation import quick_simulation, rough_step, sample_paths, stop_rule, visits
from hjb_ac.verify.verdict import Finding, Verdict

RESIDUAL_LIMIT, GAIN_LIMIT, SIMULATION_LIMIT, OUTSIDE_LIMIT, CAPPED_LIMIT = 0.1, 0.01, 0.03, 0.05, 0.9
GROWTH_LIMIT, LEAK_LIMIT, PRESSING_LIMIT, SLOPE_LIMIT = 1.5, 0.005, 0.02, 0.1
ERROR_LIMIT = 0.015  # no answer that is 2% off should pass, and the estimate may be a quarter too small
LOCAL = ("residual", "interior_residual", "hamiltonian_gain", "wall_slope", "wall_residual")
LENIENCY, HARMLESS = 3.0, 0.01  # a local finding may be so many times its limit, if it adds up to at most this error
EXACT = 1e-5  # a smaller error is that of a formula, which holds far from the paths too
DETOUR_LIMIT = 0.03  # more than for the error, as the policy might not take a detour that it knew of
POINTS, SEARCH_POINTS, SEARCH_STEPS = 2048, 512, 16
PATHS, VISITED, BEGINNINGS, STARTS, COPIES = 8, 64, 16, 16, 3
TRAIL_POINTS, TRAIL_SEARCHED = 12_000, 768
BOTTOMLESS = "the value looks infinite, as ever larger actions do ever better"
UNEXPLORED = "louder noise takes paths to states that are cheaper than the critic believes"
SHOWN = 8  # numbers of an action that a message has room for
BETWEEN_NODES = 5  # times the usual limit: there a grid's residual swings about 0, and cancels along a path


def region_of(equation: Equation, z: Tensor) -> Tensor:
    """The ranges of each coordinate and of η over the points z: (2, D + 1)."""
    return torch.stack(torch.cat([equation.wrapped(z), equation.eta(z)[:, None]], 1).aminmax(dim=0))


def _unit(actor: Actor, critic: Critic, z: Tensor) -> float:
    """What there was to learn at z: the residual of Q = ḡ under this actor, or 1% of its terms if that is more."""
    equation, a = actor.equation, actor(z)
    drift, diffusion = equation.dynamics(z, a)
    jet = as_jet(differentiate(equation.terminal, z, diffusion), z, diffusion)
    terms = torch.stack(
        [(drift * jet.grad).sum(1), jet.curvature / 2, equation.cost(z, a), -equation.rate(z, a) * jet.value]
    )
    if equation.jumps:
        terms = torch.cat([terms, equation.jumps.term(equation.terminal, z, a)[None]])
    unit = max(typical(terms.sum(0)), 0.01 * typical(terms.abs().sum(0)), 1e-300)
    if (
        not equation.smooth or equation.walls or equation.interventions
    ):  # no point falls on a kink or a wall: they show only in Q − ḡ
        moved = typical(critic(z) - jet.value)
        unit = max(unit, moved / equation.lifetime(actor))
    return unit


def _relative_residual(actor: Actor, critic: Critic, z: Tensor) -> float:
    return typical(violations(actor, critic, z)) / _unit(actor, critic, z)


def _scaled(count: int, equation: Equation) -> int:
    return equation.dimension.checked(count, count // 8 if count > PATHS else 3)


def _coverage(actor: Actor, critic: Critic, visited: Tensor, region: Tensor) -> Finding:
    equation = critic.equation
    marks = torch.cat([visited, equation.eta(visited)[:, None]], 1)
    away = (marks < region[0]) | (marks > region[1])
    outside = away[:, equation.telling_columns].any(1)
    share = float(outside.double().mean())
    covered = share <= OUTSIDE_LIMIT or _relative_residual(actor, critic, visited[outside]) <= RESIDUAL_LIMIT
    return Finding("outside_training", share, OUTSIDE_LIMIT, covered, "paths go where training did not")


def _telling(actor: Actor, critic: Critic, z: Tensor, values: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
    """VISITED indices into z, and their weights in a mean over z. A few large values or residuals may decide that."""
    errors = violations(actor, critic, z).double()
    shares = (part.square().nan_to_num(0, 0) for part in (values, errors))
    chance = sum(((share / share.mean()).nan_to_num(0) for share in shares), 2 * torch.ones_like(values))
    levels = (torch.arange(VISITED, device=z.device) + rng.uniform(1)).double() / VISITED
    chosen = torch.bucketize(levels, chance.cumsum(0)[:-1] / chance.sum())
    return chosen, chance[chosen].reciprocal() / chance[chosen].reciprocal().sum()


def _follow(
    actor: Actor, critic: Critic, traced: Tensor, starts: Tensor, dt: float, rng: Rng, sample: int
) -> tuple[Integrals, dict[str, Tensor], PathBuffer]:
    """The integrals from the points `traced`, the simulated cost from `starts` with its half-width, and the trail.

    All paths share one simulation, as a step of the actor costs much the same for few points as for many.
    """
    equation = critic.equation
    paths, searched = (sample * min(count, _scaled(count, equation)) for count in (PATHS, TRAIL_SEARCHED))
    trail = PathBuffer(critic, len(traced) * paths, sample * _scaled(TRAIL_POINTS, equation), rng)
    z = torch.cat([traced, starts.repeat(2 * COPIES, 1)])
    stretch = torch.ones_like(z[:, 0])
    stretch[-COPIES * len(starts) :] = 2
    settings: dict[str, Any] = {"paths": paths, "dt": dt, "rng": rng, "stop": stop_rule(critic)}
    run = quick_simulation(equation, actor, z, critic=critic, stretch=stretch, trail=trail, **settings)
    fine, coarse = run.mean[len(traced) :].view(2, COPIES, -1).mean(1)
    noise = run.standard_error[len(traced) :].view(2, COPIES, -1)[0].norm(dim=0) / COPIES
    # Euler's bias is of order dt, so it is near the change.
    bias = (coarse - fine).abs()
    if critic.long_run:  # most of it is then the average's, which all starts share and together show better
        bias = bias.clamp_min((coarse - fine).mean().abs())
    table = {"simulated": fine, "half_width": 3 * noise + bias}
    table = {"critic": equation.sign * critic(starts).double()} | table
    return integrate(actor, trail, len(traced), searched, rng), table, trail


def _gap(equation: Equation, starts: Tensor, table: dict[str, Tensor]) -> float:
    """How far the critic lies beyond the simulation's interval, relative to Q − ḡ. It rests on no residual."""
    learned, simulated = table["critic"], table["simulated"]
    beyond = ((learned - simulated).abs() - table["half_width"]).clamp_min(0)
    gained = learned - equation.sign * equation.terminal(starts)
    size = max(typical(gained), typical(simulated - learned + gained), 0.1 * float(learned.std()), 1e-300)
    return float(beyond.square().mean().sqrt()) / size


def _growth(actor: Actor, critic: Critic, dt: float, rng: Rng) -> float:
    """The discounted mean of |Q| at the end of long paths, over its greatest in their first half.

    With no horizon, the equation has other solutions than the value. They hold a part that this never loses.
    """
    equation = critic.equation
    paths = sample_paths(equation, actor, equation.starts(256, rng), dt=4 * dt, max_steps=200, rng=rng)
    steps = paths.times.diff(dim=0, append=paths.times[-1:]).double()
    spent = torch.stack([h * equation.rate(z, a) for h, z, a in zip(steps, paths.states, paths.actions, strict=True)])
    spent = spent + steps * equation.forgetting
    kept = (spent - spent.cumsum(0)).exp()[::10]
    sizes = torch.stack(
        [
            (critic(z).abs() * own * ~equation.has_left(z)).mean()
            for z, own in zip(paths.states[::10], kept, strict=True)
        ]
    )
    if len(paths.times) <= 200:  # all have been absorbed, or else have blown up
        return 0.0 if equation.exit is not None and paths.states.isfinite().all() else math.inf
    if not (equation.ends_early or equation.interventions or equation.reflection or critic.long_run):
        # Rare paths may carry the growth. But costs of one sign cannot add up to a value of the other.
        signs = equation.cost(paths.states.flatten(0, 1), paths.actions.flatten(0, 1)).sign()
        if (signs == signs[0]).all() and (signs[0] * critic(paths.states[0]) < 0).all():
            return math.inf
    return float(sizes[-1] / (sizes[: len(sizes) // 2 + 1].max() + 1e-300))


def _wall_findings(actor: Actor, critic: Critic, trail: PathBuffer, dt: float) -> list[Finding]:
    equation, findings = actor.equation, []
    _, _, z, a, time, _ = trail.columns()
    time = time * trail.stride / trail.paths * trail.going
    if trail.pushes:
        meaning = "the critic's slope along a reflecting wall's push is not the cost of that push"
        findings.append(
            _at_most("wall_slope", walls.slope_miss(critic, trail, z[:: 1 + len(z) // POINTS]), SLOPE_LIMIT, meaning)
        )
    if equation.constraints is not None and len(on := walls.met(equation, z, equation.rng(0, "walls"))):
        meaning = "on a constraining wall, the critic does not solve the equation with the best action that is allowed"
        gains = action_gains(actor, critic, on, SEARCH_STEPS, 0.5, equation.rng(0, "walls"))[:, 0]
        miss = typical(violations(actor, critic, on).abs() + gains) / _unit(
            actor, critic, torch.cat([on, z[: len(on)]])
        )
        findings.append(_at_most("wall_residual", miss, RESIDUAL_LIMIT, meaning))
    if space := equation.region_name:
        meaning = (
            f"paths leave the {space}, which they never may. If the process ends there, declare an Absorb and its "
            "exit_cost. If not, declare a Reflect or a Constrain, or let drift and noise vanish at the edge"
        )
        findings.append(_at_most("paths_leave", walls.leak(equation, actor, z, a, time, dt), LEAK_LIMIT, meaning))
    if defines(equation.problem, "constrain") and equation.actions.dim:
        meaning = (
            "paths press on a wall that `constrain` sets, where the value is too steep to be trusted. `constrain` is "
            "for bounds that move gently with the state: declare a limit on the state with Constrain"
        )
        share = walls.pressing(equation, z, a, time, equation.rng(0, "walls"))
        findings.append(_at_most("paths_press", share, PRESSING_LIMIT, meaning))
    return findings


def _beaten(rivals: Race) -> str:
    if not (rivals.mean and 0 < len(rivals.action) <= SHOWN):
        return "a route that the policy never takes does better than the critic"
    return f"a route that holds the action [{', '.join(f'{a:.3g}' for a in rivals.action)}] beats the critic"


def _order_gap(actor: Actor, critic: Critic, z: Tensor, rng: Rng) -> float | None:
    if not critic.equation.coupled:
        return 0.0 if critic.equation.game else None
    gaps = all_gains(actor, critic, z := z[:SEARCH_POINTS], SEARCH_STEPS, 0.5, rng)[:, 4]
    return float(gaps.nanmean()) / _unit(actor, critic, z)


def _excused(finding: Finding, error: float) -> Finding:
    """A residual may swing about 0 and cancel along a path. `error` is what it adds up to, as a share of Q."""
    harmless = finding.name in LOCAL and finding.value <= LENIENCY * finding.limit and error <= HARMLESS
    return replace(finding, ok=finding.ok or harmless)


def _doubted(actor: Actor, critic: Critic, findings: list[Finding], z: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
    """Some of the points z that the findings rest on, with their weights. None of them if no finding may be excused."""
    if all(_excused(finding, 0.0).ok == finding.ok for finding in findings):
        return z[:0], z[:0, 0].double()
    chosen, weights = _telling(actor, critic, z, critic(z).double(), rng)
    return z[chosen], weights


def _at_most(name: str, value: float, limit: float, meaning: str) -> Finding:
    return Finding(name, value, limit, math.isfinite(value) and value <= limit, meaning)


@torch.no_grad()
def equation_findings(
    actor: Actor, critic: Critic, rng: Rng, visited: Tensor | None = None
) -> tuple[list[Finding], list[Tensor]]:
    """The findings that need no simulation, and the groups of points that they rest on. `visited` spares a walk."""
    equation = critic.equation
    groups = {"residual": equation.sample(equation.fewer(POINTS), rng)}
    if not (covered := critic.covers(groups["residual"])).all():  # the start law at later times may lie far off
        if visited is None:
            dt = rough_step(equation, actor, rng, 2)
            visited = visits(equation, actor, len(covered), dt=dt, steps=100, rng=rng, adaptive=True)
        along = visited[: len(covered)]
        groups["residual"] = torch.cat([along, groups["residual"][covered][: len(along) // 8 * (not equation.stiff)]])
    if (inner := equation.interior(equation.fewer(POINTS), rng)) is not None:
        groups["interior_residual"] = inner
    unsolved = "the critic does not solve the equation there"
    limit = RESIDUAL_LIMIT * (1 if critic.own_error is None else BETWEEN_NODES)
    findings = [_at_most(n, _relative_residual(actor, critic, z), limit, unsolved) for n, z in groups.items()]

    z = torch.cat([points[: equation.fewer(SEARCH_POINTS, 128) // len(groups)] for points in groups.values()])
    gains, stakes, _ = action_gains(actor, critic, z, SEARCH_STEPS, 0.5, rng).unbind(1)
    # Where the action is a small part of the equation, as in high dimension, judge it by what is at stake.
    unit = _unit(actor, critic, z)
    gain = typical(gains) / min(unit, max(10 * typical(stakes), 0.01 * unit))
    findings.append(_at_most("hamiltonian_gain", gain, GAIN_LIMIT, "other actions do better than the actor's"))
    return findings, list(groups.values())


@torch.no_grad()
def check(actor: Actor, critic: Critic, region: Tensor, seed: int, sample: int = 1) -> Verdict:
    """`region` is `region_of` the points that training drew. `sample` multiplies the number of paths."""
    equation = critic.equation
    rng = equation.rng(seed, "check")
    dt = rough_step(equation, actor, rng, 2)
    visited = visits(
        equation, actor, _scaled(POINTS, equation), dt=dt, steps=100, rng=rng, adaptive=equation.oscillates
    )
    findings, groups = equation_findings(actor, critic, rng, visited)
    values = critic(visited).double()
    chosen, weights = _telling(actor, critic, visited, values, rng)
    doubted, shares = _doubted(actor, critic, findings, torch.cat(groups), rng)
    traced = torch.cat([visited[chosen], doubted, first := equation.starts(BEGINNINGS, rng)])
    groups = [visited, first] if equation.path_sampled else groups
    starts = torch.cat([points[: STARTS // len(groups)] for points in groups])
    integrals, table, trail = _follow(actor, critic, traced, starts, dt, rng, sample)

    def again(shorter: int) -> Integrals:
        return _follow(actor, critic, visited[chosen], starts, dt / shorter, equation.rng(seed, "again"), sample)[0]

    along, values = integrals[:VISITED], values[chosen]
    error, slope_error, average_error = errors_along(critic, along, values, weights, again)
    size, beginnings = float(weights @ values.square()) ** 0.5, integrals[-BEGINNINGS:]
    if average_error is None:
        error = max(error, start_error(critic, first, beginnings, size))
    if rivals := race(actor, critic, size, equation.rng(seed, "routes")):
        findings.append(_at_most("other_routes", rivals.share, ERROR_LIMIT, _beaten(rivals)))
        error = max(error, rivals.share)
    if error > EXACT and has_detours(actor, critic, visited):
        share = overlooked(actor, critic, visited, dt, DETOUR_LIMIT * size, equation.rng(seed, "detours"))
        findings.append(_at_most("detours", share := share / (size + 1e-300), DETOUR_LIMIT, UNEXPLORED))
        error = error if findings[-1].ok else max(error, share)
    error = math.hypot(error, torch.finfo(equation.dtype).eps / 2)
    # A capped path is paid the critic, which hides that share of the critic's error.
    gap, capped = _gap(equation, starts, table) * integrals.whole, float(integrals.capped.mean())
    far = "the critic is far from the value"
    if not along.residual.isfinite().all():
        far = "from some states that it visits, the policy lets the process blow up"
    findings += [
        _at_most("simulation_gap", gap, SIMULATION_LIMIT, "the critic is not the cost of following the actor"),
        _at_most("capped_paths", capped, CAPPED_LIMIT, "paths do not end, so simulation cannot confirm the critic"),
        _coverage(actor, critic, visited, region.to(equation.device)),
        _at_most("value_error", error, ERROR_LIMIT, far),
    ]
    elsewhere = error
    if len(doubted):
        sizes = critic(doubted).double().abs().clamp_min(size)
        elsewhere = max(error, integrals[VISITED:-BEGINNINGS].value_error(sizes, shares, slope_error))
    findings = [_excused(finding, elsewhere) for finding in findings + _wall_findings(actor, critic, trail, dt)]
    if equation.infinite_horizon:
        spurious = "the critic outgrows the discount, so the value looks infinite, or else the critic is not the value"
        findings.append(_at_most("growth", _growth(actor, critic, dt, rng), GROWTH_LIMIT, spurious))
    if rivals and rivals.bottomless and not all(finding.ok for finding in findings):  # it explains, and proves nothing
        findings.insert(0, Finding("least_cost", math.inf, 0.0, False, BOTTOMLESS))
    regret = float(beginnings.regret(slope_error).mean())
    if rivals and rivals.mean:  # the policy's own cost is Q and its integral
        regret = max(regret, rivals.mean + float(beginnings.residual.mean()))
    if critic.long_run:  # what is lost in each unit of time, or under a discount in all
        regret /= equation.span * (equation.discount or 1)
    error = math.hypot(error, offset_error(critic, slope_error))  # no verdict rests on it, as it changes no decision
    columns = {name: column.tolist() for name, column in table.items()}
    return Verdict(
        findings, columns, error, regret, slope_error, average_error, _order_gap(actor, critic, visited, rng)
    )
