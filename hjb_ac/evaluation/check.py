"""A verdict on a solution, from four tests that use no exact answer. docs/checking.md explains them."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from hjb_ac.core.equation import Equation
from hjb_ac.core.tensors import Rng, in_blocks, typical
from hjb_ac.core.trace import as_jet, differentiate
from hjb_ac.evaluation.simulation import Simulation, default_step, simulate
from hjb_ac.networks.operator import block_size, residual
from hjb_ac.networks.pair import Actor, Critic

RESIDUAL_LIMIT, GAIN_LIMIT, SIMULATION_LIMIT, OUTSIDE_LIMIT, CAPPED_LIMIT = 0.1, 0.01, 0.03, 0.05, 0.9
POINTS, SEARCH_POINTS, SEARCH_STEPS, STARTS, PATHS, MAX_STEPS = 2048, 512, 30, 16, 64, 3000
FADED = 4.0  # paths stop at the discount factor exp(−FADED), and are paid the critic


@dataclass
class Finding:
    """One measured figure against its limit. `meaning` says what a failure points to."""

    name: str
    value: float
    limit: float
    ok: bool
    meaning: str


@dataclass
class Verdict:
    """`ok` if every finding is. `simulation` has the critic, the simulated cost and its half-width at each start."""

    findings: list[Finding]
    simulation: dict[str, list[float]]

    @property
    def ok(self) -> bool:
        return all(finding.ok for finding in self.findings)

    @property
    def reasons(self) -> list[str]:
        return [f"{f.name} is {f.value:.2g}, above {f.limit:g}: {f.meaning}" for f in self.findings if not f.ok]

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = ["Check passed." if self.ok else "Check failed: do not trust this solution."]
        for f in self.findings:
            outcome = "ok" if f.ok else f"FAILED: {f.meaning}"
            lines.append(f"  {f.name:<18} {f.value:8.1e}  (limit {f.limit:g})  {outcome}")
        return "\n".join(lines)

    __repr__ = __str__

    def to_dict(self) -> dict[str, Any]:
        return {"ok": self.ok, "reasons": self.reasons} | asdict(self)


def region_of(equation: Equation, z: Tensor) -> Tensor:
    """The ranges of each coordinate and of η over the points z: (2, D + 1)."""
    return torch.stack(torch.cat([z, equation.eta(z)[:, None]], 1).aminmax(dim=0))


def _unit(actor: Actor, z: Tensor) -> float:
    """What there was to learn at z: the residual of Q = ḡ under this actor, or 1% of its terms if that is more."""
    equation, a = actor.equation, actor(z)
    drift, diffusion = equation.dynamics(z, a)
    jet = as_jet(differentiate(equation.terminal, z, diffusion), z, diffusion)
    terms = torch.stack(
        [(drift * jet.grad).sum(1), jet.curvature / 2, equation.cost(z, a), -equation.discount * jet.value]
    )
    return max(typical(terms.sum(0)), 0.01 * typical(terms.abs().sum(0)), 1e-300)


def _relative_residual(actor: Actor, critic: Critic, z: Tensor) -> float:
    return typical(in_blocks(lambda part: residual(critic, part, actor(part))[1], z, block_size(critic))) / _unit(
        actor, z
    )


def _search_gain(actor: Actor, critic: Critic, z: Tensor, rng: Rng) -> Tensor:
    """How far H falls by gradient and random steps near the actor's action, and how far that lies below H at the
    centre of the action set. (B, 2)."""
    equation = actor.equation

    def hamiltonian(proposal: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = proposal.detach().requires_grad_()
            value = residual(critic, z, equation.admissible(z, leaf))[1]
            return value.detach(), torch.autograd.grad(value.sum(), leaf, materialize_grads=True)[0]

    origin, natural = actor.unconstrained(z)
    best = origin
    radius = max(typical((origin - equation.actions.center).norm(dim=1)), natural) / 2
    start, slope = hamiltonian(origin)
    lowest, length = start, torch.full_like(origin[:, :1], radius / 8)
    for step in range(SEARCH_STEPS):
        explore = step % 5 == 4  # a gradient sees nothing beyond a clamp or a ridge
        direction = torch.nn.functional.normalize(rng.normal(*origin.shape) if explore else -slope, eps=1e-30)
        offset = best + (radius * rng.uniform(len(z), 1) if explore else length) * direction - origin
        trial = equation.actions.project(origin + offset.renorm(2, 0, radius))
        value, trial_slope = hamiltonian(trial)
        better = (value < lowest)[:, None]
        best, slope, lowest = trial.where(better, best), trial_slope.where(better, slope), torch.fmin(value, lowest)
        length = length if explore else length * torch.where(better, 2.0, 0.25)
    return torch.stack([start, hamiltonian(equation.actions.center.expand_as(origin))[0]], 1) - lowest[:, None]


def _simulation_findings(
    actor: Actor, critic: Critic, starts: Tensor, region: Tensor, rng: Rng
) -> tuple[list[Finding], dict[str, list[float]]]:
    equation = critic.equation
    dt = default_step(equation, actor, rng)

    def simulated(dt: float) -> Simulation:
        steps = min(MAX_STEPS, math.ceil(FADED / (equation.discount * dt))) if equation.discount else MAX_STEPS
        return simulate(
            equation, actor, starts, paths=PATHS, shift=True, critic=critic, dt=dt, max_steps=steps, rng=rng
        )

    run, coarse = simulated(dt), simulated(4 * dt)
    # Euler's bias is of order dt, so it is near a third of the change; allow half.
    half_width = 3 * run.standard_error + (coarse.mean - run.mean).abs() / 2
    learned = equation.sign * critic(starts).double()
    beyond = ((learned - run.mean).abs() - half_width).clamp_min(0)
    gained = learned - equation.sign * equation.terminal(starts)
    size = max(typical(gained), typical(run.mean - learned + gained), 0.1 * float(learned.std()), 1e-300)
    # A capped path is paid the critic, which hides that share of the critic's error.
    gap = float(beyond.square().mean().sqrt()) / size / (1 - min(run.capped_weight, CAPPED_LIMIT))

    typical_starts = equation.starts(256, rng)
    seen: list[Tensor] = []
    simulate(equation, actor, typical_starts, paths=2, observe=seen.append, dt=dt, max_steps=200, rng=rng)
    visits = torch.cat(seen)
    visits = visits[rng.integers(len(visits), POINTS)]
    marks = torch.cat([visits, equation.eta(visits)[:, None]], 1)
    away = (marks < region[0]) | (marks > region[1])
    outside = (away[:, 1:-1] if equation.timed else away).any(1)
    share = float(outside.double().mean())
    covered = share <= OUTSIDE_LIMIT or _relative_residual(actor, critic, visits[outside]) <= RESIDUAL_LIMIT
    findings = [
        _at_most("simulation_gap", gap, SIMULATION_LIMIT, "the critic is not the cost of following the actor"),
        _at_most(
            "capped_paths", run.capped_weight, CAPPED_LIMIT, "paths do not end, so simulation cannot confirm the critic"
        ),
        Finding(
            "outside_training", share, OUTSIDE_LIMIT, covered, "paths go where training did not; use sampler=mixed"
        ),
    ]
    table = {"critic": learned, "simulated": run.mean, "half_width": half_width}
    return findings, {name: column.tolist() for name, column in table.items()}


def _at_most(name: str, value: float, limit: float, meaning: str) -> Finding:
    return Finding(name, value, limit, math.isfinite(value) and value <= limit, meaning)


@torch.no_grad()
def equation_findings(actor: Actor, critic: Critic, rng: Rng) -> tuple[list[Finding], list[Tensor]]:
    """The findings that need no simulation, and the groups of points that they rest on."""
    equation = critic.equation
    groups = {"residual": equation.sample(POINTS, rng)}
    if (inner := equation.interior(POINTS, rng)) is not None:
        groups["interior_residual"] = inner
    unsolved = "the critic does not solve the equation there; raise effort, or use recipe=fast"
    findings = [_at_most(n, _relative_residual(actor, critic, z), RESIDUAL_LIMIT, unsolved) for n, z in groups.items()]

    z = torch.cat([points[: SEARCH_POINTS // len(groups)] for points in groups.values()])
    gains, stakes = in_blocks(lambda part: _search_gain(actor, critic, part, rng), z, block_size(critic)).unbind(1)
    # Where the action is a small part of the equation, as in high dimension, judge it by what is at stake.
    unit = _unit(actor, z)
    gain = typical(gains) / min(unit, max(10 * typical(stakes), 0.01 * unit))
    findings.append(_at_most("hamiltonian_gain", gain, GAIN_LIMIT, "nearby actions do better than the actor's"))
    return findings, list(groups.values())


@torch.no_grad()
def check(actor: Actor, critic: Critic, region: Tensor, seed: int) -> Verdict:
    """`region` is `region_of` the points that training drew."""
    equation = critic.equation
    rng = equation.rng(seed, "check")
    findings, groups = equation_findings(actor, critic, rng)
    starts = torch.cat([points[: STARTS // len(groups)] for points in groups])
    simulated, table = _simulation_findings(actor, critic, starts, region.to(equation.device), rng)
    return Verdict(findings + simulated, table)
