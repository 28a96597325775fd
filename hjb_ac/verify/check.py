"""A verdict on a solution, and an estimate of its error, from no exact answer. docs/checking.md explains them."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from hjb_ac.calculus.trace import as_jet, differentiate
from hjb_ac.common.tensors import Rng, in_blocks, typical
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.model.problem import defines
from hjb_ac.networks.operator import block_size, violation
from hjb_ac.networks.pair import Actor, Critic
from hjb_ac.verify import walls
from hjb_ac.verify.dynkin import Integrals, PathBuffer, integrate
from hjb_ac.verify.gains import action_gains, all_gains
from hjb_ac.verify.routes import Race, race
from hjb_ac.verify.simulation import Simulation, rough_step, sample_paths, simulate, stop_rule, visits

RESIDUAL_LIMIT, GAIN_LIMIT, SIMULATION_LIMIT, OUTSIDE_LIMIT, CAPPED_LIMIT = 0.1, 0.01, 0.03, 0.05, 0.9
ERROR_LIMIT, GROWTH_LIMIT, LEAK_LIMIT, PRESSING_LIMIT, SLOPE_LIMIT = 0.02, 1.5, 0.005, 0.02, 0.1
POINTS, SEARCH_POINTS, SEARCH_STEPS, MAX_STEPS = 2048, 512, 16, 1500
# Every start has PATHS paths. Those for the error, the regret and the comparison number so many, the last in COPIES.
PATHS, VISITED, BEGINNINGS, STARTS, COPIES = 8, 64, 16, 16, 3
TRAIL_POINTS, TRAIL_SEARCHED = 12_000, 768
LEFTOVER, ORDER_LIMIT = 0.02, 0.02
ORDER = (
    "The order of the players matters. This is the value if the opponent sees our action, and we would do better if "
    "we saw the opponent's."
)
BOTTOMLESS = "the value looks infinite, as ever larger actions do ever better"
SHOWN = 8  # numbers of an action that a message has room for
BETWEEN_NODES = 5  # times the usual limit: there a grid's residual swings about 0, and cancels along a path


@dataclass
class Finding:
    """One measured figure against its limit. `meaning` says what a failure points to."""

    name: str
    value: float
    limit: float
    ok: bool
    meaning: str

    @property
    def reason(self) -> str:
        size = f"is {self.value:.2g}, above {self.limit:g}" if math.isfinite(self.value) else "is not finite"
        return f"{self.name} {size}: {self.meaning}"


@dataclass
class Verdict:
    """`ok` if every finding is. `simulation` has the critic, the simulated cost and its half-width at each start.

    Three figures are estimates. `value_error` is ‖Q − V‖/‖V‖ over the states that the policy visits, and
    `slope_error` roughly that of ∇Q. `regret` is the mean over the start law of what the policy loses.
    If Q is relative to a long-run average cost, `average_error` is the absolute error of that. In a game, `regret`
    is the most that either player could gain alone, and `order_gap` the share of H that moving first costs us.
    """

    findings: list[Finding]
    simulation: dict[str, list[float]]
    value_error: float = math.nan
    regret: float = math.nan
    slope_error: float = math.nan
    average_error: float | None = None
    order_gap: float | None = None

    @property
    def ok(self) -> bool:
        return all(finding.ok for finding in self.findings)

    @property
    def reasons(self) -> list[str]:
        return [finding.reason for finding in self.findings if not finding.ok]

    @property
    def order_matters(self) -> bool:
        return self.order_gap is not None and self.order_gap > ORDER_LIMIT

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = ["Check passed." if self.ok else "Check failed: do not trust this solution."]
        for f in self.findings:
            outcome = "ok" if f.ok else f"FAILED: {f.meaning}"
            lines.append(f"  {f.name:<18} {f.value:8.1e}  (limit {f.limit:g})  {outcome}")
        lines.append(f"  {'regret':<18} {self.regret:8.1e}  in the problem's units")
        return "\n".join([*lines, *[ORDER] * self.order_matters])

    __repr__ = __str__

    def to_dict(self) -> dict[str, Any]:
        return {"ok": self.ok, "reasons": self.reasons} | {k: v for k, v in asdict(self).items() if v is not None}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Verdict":
        rest = {key: value for key, value in stored.items() if key not in ("ok", "reasons", "findings")}
        return cls([Finding(**finding) for finding in stored["findings"]], **rest)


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


def _violations(actor: Actor, critic: Critic, z: Tensor) -> Tensor:
    return in_blocks(lambda part: violation(critic, part, actor(part)), z, block_size(critic))


def _relative_residual(actor: Actor, critic: Critic, z: Tensor) -> float:
    return typical(_violations(actor, critic, z)) / _unit(actor, critic, z)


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
    errors = _violations(actor, critic, z).double()
    shares = (part.square().nan_to_num(0, 0) for part in (values, errors))
    chance = sum(((share / share.mean()).nan_to_num(0) for share in shares), 2 * torch.ones_like(values))
    levels = (torch.arange(VISITED, device=z.device) + rng.uniform(1)).double() / VISITED
    chosen = torch.bucketize(levels, chance.cumsum(0)[:-1] / chance.sum())
    return chosen, chance[chosen].reciprocal() / chance[chosen].reciprocal().sum()


def quick_simulation(equation: Equation, policy: Policy, starts: Tensor, **settings: Any) -> Simulation:
    """`simulate` with adaptive steps, and without waiting for the last paths."""
    return simulate(equation, policy, starts, max_steps=MAX_STEPS, adaptive=True, leftover=LEFTOVER, **settings)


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
        miss = typical(_violations(actor, critic, on).abs() + gains) / _unit(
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


def _average_error(critic: Critic, along: Integrals, weights: Tensor, slope_error: float) -> float:
    """The integrals have that error for their mean, times the span. On a grid they are noisy, as for the value."""
    mean, noise = (part / critic.equation.span for part in along.mean_error(weights, slope_error))
    return max(critic.long_run.error, math.hypot(mean, noise) if critic.own_error is None else mean - 3 * noise)


def _start_error(critic: Critic, z: Tensor, integrals: Integrals, size: float) -> float:
    """The error that is proven at the starts z (P, D), over the values there or their `size` along the paths."""
    values = critic(z).double().square().mean().sqrt().clamp_min(size).expand(len(z))
    return integrals.proven_error(values, torch.full_like(values, 1 / len(z)))


def _beaten(rivals: Race) -> str:
    if not (rivals.mean and 0 < len(rivals.action) <= SHOWN):
        return "a route that the policy never takes does better than the critic"
    return f"a route that holds the action [{', '.join(f'{a:.3g}' for a in rivals.action)}] beats the critic"


def _order_gap(actor: Actor, critic: Critic, z: Tensor, rng: Rng) -> float | None:
    if not critic.equation.coupled:
        return 0.0 if critic.equation.game else None
    gaps = all_gains(actor, critic, z := z[:SEARCH_POINTS], SEARCH_STEPS, 0.5, rng)[:, 4]
    return float(gaps.nanmean()) / _unit(actor, critic, z)


def _at_most(name: str, value: float, limit: float, meaning: str) -> Finding:
    return Finding(name, value, limit, math.isfinite(value) and value <= limit, meaning)


@torch.no_grad()
def equation_findings(actor: Actor, critic: Critic, rng: Rng) -> tuple[list[Finding], list[Tensor]]:
    """The findings that need no simulation, and the groups of points that they rest on."""
    equation = critic.equation
    groups = {"residual": equation.sample(equation.fewer(POINTS), rng)}
    if not (covered := critic.covers(groups["residual"])).all():  # the start law at later times may lie far off
        along = visits(
            equation, actor, len(covered), dt=rough_step(equation, actor, rng, 2), steps=100, rng=rng, adaptive=True
        )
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
    findings, groups = equation_findings(actor, critic, rng)
    dt = rough_step(equation, actor, rng, 2)
    visited = visits(
        equation, actor, _scaled(POINTS, equation), dt=dt, steps=100, rng=rng, adaptive=equation.oscillates
    )
    values = critic(visited).double()
    chosen, weights = _telling(actor, critic, visited, values, rng)
    traced = torch.cat([visited[chosen], equation.starts(BEGINNINGS, rng)])
    groups = [visited, traced[VISITED:]] if equation.path_sampled else groups
    starts = torch.cat([points[: STARTS // len(groups)] for points in groups])
    integrals, table, trail = _follow(actor, critic, traced, starts, dt, rng, sample)

    along, values = integrals[:VISITED], values[chosen]
    slope_error = along.slope_error(values, weights)
    error = along.value_error(values, weights, slope_error)
    if critic.own_error is not None:  # the residual between a grid's nodes is rough, and so its integrals are noisy
        error = max(along.proven_error(values, weights), critic.own_error)
    average_error = _average_error(critic, along, weights, slope_error) if critic.long_run else None
    if average_error is not None and equation.discount:
        errors = error * float(weights @ values.square()) ** 0.5, average_error / equation.discount
        error = math.hypot(*errors) / float(weights @ (values + equation.level).square() + 1e-300) ** 0.5
    elif average_error is not None:
        error = math.hypot(error, critic.long_run.level_error / float(weights @ values.square() + 1e-300) ** 0.5)
    size, beginnings = float(weights @ values.square()) ** 0.5, integrals[-BEGINNINGS:]
    if average_error is None:
        error = max(error, _start_error(critic, traced[VISITED:], beginnings, size))
    if rivals := race(actor, critic, size, equation.rng(seed, "routes")):
        findings.append(_at_most("other_routes", rivals.share, ERROR_LIMIT, _beaten(rivals)))
        error = max(error, rivals.share)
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
    findings += _wall_findings(actor, critic, trail, dt)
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
    columns = {name: column.tolist() for name, column in table.items()}
    return Verdict(
        findings, columns, error, regret, slope_error, average_error, _order_gap(actor, critic, visited, rng)
    )
