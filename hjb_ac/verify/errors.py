"""Errors against the exact answer.

The paper's RE is Σ‖error‖²/Σ‖exact‖² over the reference measure, with no root. The keys that end in `rms_visited`
are the root of that ratio, over the points that the controlled process visits.
"""

from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng
from hjb_ac.model.adapt import in_float64
from hjb_ac.model.equation import Equation
from hjb_ac.networks.pair import Actor, Critic
from hjb_ac.verify.interval import interval
from hjb_ac.verify.simulation import quick_simulation, rough_step, stop_rule, visits
from hjb_ac.verify.verdict import Verdict

VISITED_POINTS = 16384
SIMULATED_STARTS = 256  # of two paths each: few, as the critic takes out most of their noise
MOST_CAPPED = 0.05  # beyond that weight of unfinished paths, a simulation mostly repeats the critic


def _measure(actor: Actor, critic: Critic, draw: Callable[[int, Rng], Tensor], n: int, rng: Rng) -> dict[str, float]:
    """MSE, RE and mean absolute error of the critic, the untrained baseline Q = ḡ and the actor; V's range."""
    equation = critic.equation
    sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros(3, dtype=torch.float64, device=equation.device))
    extremes: list[Tensor] = []
    size = max(64, min(4096, (1 << 20) // equation.dim))
    for start in range(0, n, size):
        z, pairs = draw(min(size, n - start), rng), {}
        if (value := equation.exact("value", z)) is not None:
            pairs = {
                "critic": (equation.reported(critic(z)), value),
                "baseline": (equation.sign * equation.terminal(z), value),
            }
            extremes += value.aminmax()
        if (policy := equation.exact("policy", z)) is not None:
            pairs["actor"] = (actor(z)[:, : equation.own_actions], policy)
        if not pairs:
            break
        for name, (learned, exact) in pairs.items():
            squares = (learned - exact).double().square().view(len(z), -1).sum(1)
            sums[name] += torch.stack([squares.sum(), exact.double().square().sum(), squares.sqrt().sum()])
    errors = {f"{name}_mse": float(total[0] / n) for name, total in sums.items()}
    errors |= {f"{name}_re": float(total[0] / total[1]) for name, total in sums.items()}
    errors |= {f"mae_{name}": float(total[2] / n) for name, total in sums.items() if name != "baseline"}
    return errors | ({"range": float(max(extremes) - min(extremes))} if extremes else {})


@torch.no_grad()
def visited_points(equation: Equation, n: int, seed: int, actor: Actor | None = None) -> Tensor | None:
    """About n points (n, D) of paths under the exact policy, or under `actor` if only the value is known."""
    rng, n = equation.rng(seed, "visited"), equation.fewer(n, 64)
    probe = equation.sample(2, rng)

    def optimal(z: Tensor) -> Tensor:
        return equation.problem.exact_policy(*equation.arguments(z))

    policy = (
        optimal
        if equation.exact("policy", probe) is not None and not (equation.game or equation.interventions)
        else actor
    )
    if policy is None or (policy is actor and equation.exact("value", probe) is None):
        return None
    steps = min(400, max(4, n // 8))
    return visits(equation, policy, n, dt=rough_step(equation, policy, rng, 200 / steps), steps=steps, rng=rng)


def _visited_errors(actor: Actor, critic: Critic, z: Tensor | None) -> dict[str, float]:
    if z is None or not len(z):
        return {}
    taken = 0

    def draw(n: int, rng: Rng) -> Tensor:
        nonlocal taken
        taken += n
        return z[taken - n : taken]

    errors = _measure(actor, critic, draw, len(z), critic.equation.rng(0, "unused"))
    return {
        f"{role}_rms_visited": errors[f"{role}_re"] ** 0.5 for role in ("critic", "actor") if f"{role}_re" in errors
    }


@torch.no_grad()
def curve_errors(actor: Actor, critic: Critic, n: int, seed: int, visited: Tensor | None = None) -> dict[str, float]:
    """The paper's four errors on the same n points at every call, and the two on the `visited` points."""
    n = critic.equation.fewer(n, 64)
    errors = _measure(actor, critic, critic.equation.sample, n, critic.equation.rng(seed, "curves"))
    errors |= _visited_errors(actor, critic, visited)
    return {name: value for name, value in errors.items() if name.startswith(("critic", "actor"))}


def _mean_start(equation: Equation) -> Tensor | None:
    """(1, D), if the start law knows its mean."""
    try:
        return equation.at(0.0, equation.problem.states.mean.reshape(1, -1).to(equation.device, equation.dtype))
    except NotImplementedError:
        return None


def _start_figures(critic: Critic) -> dict[str, float]:
    equation = critic.equation
    if (start := _mean_start(equation)) is None:
        return {}
    value, exact = equation.reported(critic(start)), equation.exact("value", start)
    errors = {} if exact is None else {"start_exact": float(exact), "start_error": float((value / exact - 1).abs())}
    errors = {} if equation.ergodic else errors  # a relative value may be 0 there
    return {"start_value": float(value)} | errors


@torch.no_grad()
def final_errors(actor: Actor, critic: Critic, n: int, seed: int) -> dict[str, float]:
    """Errors on n points of μ, and on visited points.

    On a domain, also on n/10 interior points, and at the centre relative to V's range. Otherwise also at
    t = 0 and the mean start, relative to V there.
    """
    equation = critic.equation
    rng = equation.rng(seed, "evaluation")
    errors = _measure(actor, critic, equation.sample, equation.fewer(n), rng)
    span = errors.pop("range", 0.0)
    errors |= _visited_errors(actor, critic, visited_points(equation, min(n, VISITED_POINTS), seed, actor))
    if not equation.path_sampled:
        domain = equation.domain
        inner = _measure(actor, critic, domain.interior, equation.fewer(max(1, n // 10)), rng)
        errors |= {f"{name}_interior": value for name, value in inner.items() if name.endswith("_re")}
        center, span = domain.center[None], max(span, inner.get("range", 0.0))
        if domain.contains(center).all():
            value = equation.reported(critic(center))
            if span and (exact := equation.exact("value", center)) is not None:
                errors["center_error"] = float((value - exact).abs()) / span
            errors["start_value"] = float(value)
    else:
        errors |= _start_figures(critic)
    return errors


@torch.no_grad()
def interval_figures(actor: Actor, critic: Critic, verdict: Verdict, n: int, seed: int) -> dict[str, float]:
    """At n visited points: the share of intervals that hold V, and their half-width over the critic's error (rms)."""
    equation = critic.equation
    z = visited_points(equation, 1024, seed, actor) if n else None
    if z is None or (exact := in_float64(equation).exact("value", (z := z[:n]).double())) is None:
        return {}
    low, high = interval(actor, critic, z, verdict, equation.rng(seed, "interval")).unbind(1)
    exact = equation.sign * exact
    return {
        "interval_coverage": float(((low <= exact) & (exact <= high)).double().mean()),
        "interval_ratio": float((high - low).norm() / 2 / (critic(z) + equation.level - exact).norm()),
    }


@torch.no_grad()
def simulated_cost(actor: Actor, critic: Critic, seed: int) -> tuple[float, float] | None:
    """The policy's cost from the start law, in the user's sign, and its standard error: E[Q] + E[cost − Q]."""
    equation, rng = critic.equation, critic.equation.rng(seed, "cost")
    starts, dt = equation.starts(equation.fewer(VISITED_POINTS), rng), rough_step(equation, actor, rng, 1)
    values, few = equation.sign * critic(starts).double(), starts[:SIMULATED_STARTS]
    run = quick_simulation(equation, actor, few, paths=2, dt=dt, rng=rng, critic=critic, stop=stop_rule(critic))
    parts = values, run.mean - values[: len(few)]
    mean, variance = sum(part.mean() for part in parts), sum(part.var() / len(part) for part in parts)
    return (float(mean), float(variance) ** 0.5) if run.capped_weight < MOST_CAPPED else None


@torch.no_grad()
def start_interval(actor: Actor, critic: Critic, verdict: Verdict, seed: int) -> dict[str, list[float]]:
    """The interval at the mean start, in the user's sign."""
    equation = critic.equation
    if not equation.path_sampled or (start := _mean_start(equation)) is None:
        return {}
    ends = equation.sign * interval(actor, critic, start, verdict, equation.rng(seed, "interval"))
    return {"start_interval": sorted(ends[0].tolist())}
