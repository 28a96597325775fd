"""The default recipe against Deep BSDE: how soon each has V at the start to 1% and to 0.2%."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from hjb_ac.common.tensors import CPU
from hjb_ac.config.compose import compose
from hjb_ac.config.schema import Config, parse
from hjb_ac.experiments.speed.deep_bsde import Choice, estimates
from hjb_ac.model.equation import Equation, equation_of
from hjb_ac.runs.build import build_learner, build_model, build_problem
from hjb_ac.runs.resources import environment

PROBLEMS = {
    "log_cost1": ("Log cost, d = 100, λ = 1", "problem=log_cost"),
    "log_cost50": ("Log cost, d = 100, λ = 50", "problem=log_cost problem.strength=50"),
    "barriers": ("Barriers, d = 10", "problem=barriers"),
    "dense_lqg": ("Dense LQG, d = 30", "problem=dense_lqg dim=30"),
}
LEVELS = (1e-2, 2e-3)
SEARCH_SEED = 99
# Searched in this order, each from the best so far
OPTIONS: dict[str, tuple[Any, ...]] = {
    "steered": (False, True),
    "rate": (0.01, 0.003, 0.03),
    "steps": (50, 20, 200),
    "paths": (64, 256),
    "width": (64, 128),
}
Curve = list[tuple[float, float]]  # seconds, and the relative error then


@dataclass(frozen=True)
class Race:
    problems: tuple[str, ...] = tuple(PROBLEMS)
    seeds: tuple[int, ...] = (11, 12, 13)
    seconds: float = 40.0
    trial_seconds: float = 8.0  # 0 skips the search


def mean_start(equation: Equation) -> Tensor:
    return equation.at(0.0, equation.problem.states.mean[None].to(equation.dtype))


def our_estimates(config: Config, seed: int) -> Iterator[float]:
    model = build_model(config | {"seed": seed}, CPU)
    learner = build_learner(model)
    while True:
        with torch.no_grad():
            value = model.equation.sign * float(model.critic(mean_start(model.equation)))
        yield value
        if learner.step >= learner.total_steps:
            return
        learner.update()


def timed(method: Callable[[], Iterator[float]], exact: float, seconds: float) -> Curve:
    """The estimates that come within the time, and at least one."""
    curve: Curve = []
    started = time.perf_counter()
    for value in method():
        now = time.perf_counter() - started
        if now <= seconds or not curve:
            curve.append((now, abs(value / exact - 1) if math.isfinite(value) else math.inf))
        if now > seconds or not math.isfinite(value):
            break
    return curve


def reached(curve: Curve, level: float) -> float | None:
    """The time from which the error stays within the level."""
    misses = [i for i, (_, error) in enumerate(curve) if error > level]
    first = misses[-1] + 1 if misses else 0
    return curve[first][0] if first < len(curve) else None


def _search(run: Callable[[Choice], Curve]) -> Choice:
    """A trial scores the mean logarithm of its error over its second half."""

    @cache
    def score(choice: Choice) -> float:
        curve = run(choice)
        return statistics.fmean(math.log(max(error, 1e-4)) for _, error in curve[len(curve) // 2 :])

    best = Choice()
    for name, values in OPTIONS.items():
        best = min((replace(best, **{name: value}) for value in values), key=score)
    return best


def _contest(overrides: str, race: Race) -> dict[str, Any]:
    config = parse(compose([*overrides.split(), "recipe=fast"]))
    equation = equation_of(build_problem(config)[0], torch.float32)
    start = mean_start(equation)
    exact = float(equation.problem.exact_value(*equation.arguments(start)))

    def theirs(choice: Choice, seed: int = SEARCH_SEED, seconds: float = race.trial_seconds) -> Curve:
        return timed(partial(estimates, equation, start, choice, seed), exact, seconds)

    best = _search(theirs) if race.trial_seconds else Choice()
    curves = {
        "default": [timed(partial(our_estimates, config, seed), exact, race.seconds) for seed in race.seeds],
        "deep_bsde": [theirs(best, seed, race.seconds) for seed in race.seeds],
    }
    return {"choice": asdict(best)} | {
        method: [{"seconds": [reached(curve, level) for level in LEVELS], "error": curve[-1][1]} for curve in runs]
        for method, runs in curves.items()
    }


def run(race: Race) -> dict[str, Any]:
    return {"problems": {name: _contest(PROBLEMS[name][1], race) for name in race.problems}} | environment(CPU)
