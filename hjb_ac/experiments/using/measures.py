"""What is measured of a finished run, beside its summary."""

import copy
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hjb_ac.common.errors import InputError
from hjb_ac.experiments.records.timing import medians
from hjb_ac.model.adapt import in_float64
from hjb_ac.model.equation import Equation
from hjb_ac.problems.field.american import AmericanPut
from hjb_ac.problems.field.formulas import american_put
from hjb_ac.runs.api import solve
from hjb_ac.runs.solution import Solution

POINTS, LATEST = 2000, 0.9  # of the start law, at times up to this share of the horizon
BUMP = 0.02  # of a coordinate's spread over those points: the step of the reference's central differences
CLEAR = 5  # bumps: a point that lies within so many of the stopping boundary is near it
CHANGE, BATCH, TIMED_SECONDS = 1.1, 100_000, 2.0
Figures = dict[str, float]


def _relative(found: Tensor, exact: Tensor) -> float:
    return float((found - exact).norm() / exact.norm())


def _points(solution: Solution) -> tuple[Equation, Tensor]:
    equation = in_float64(solution._equation)
    z = equation.sample(POINTS, equation.rng(0, "greeks"))
    z[:, 0] *= LATEST
    return equation, z


def _by_name(function: Callable[..., Tensor], named: dict[str, Tensor], *more: str) -> Tensor:
    rest = dict(named)
    return function(*(rest.pop(key) for key in ("t", "x") if key in rest), *more, **rest)


def _query(function: Callable[..., Tensor], equation: Equation, z: Tensor, *more: str) -> Tensor:
    return _by_name(function, equation.columns.apart(z), *more)


def _bumped(equation: Equation, z: Tensor, column: int, bumps: float = 1.0) -> tuple[list[Tensor], Tensor]:
    """The points behind, at and ahead of z in that column, and the step."""
    step = bumps * BUMP * z[:, column].std()
    return [z + k * step * (torch.arange(z.shape[1]) == column) for k in (-1, 0, 1)], step


def _exact(equation: Equation, z: Tensor) -> Tensor:
    """The American put's own reference is a lattice, which is too rough for a gamma."""
    if isinstance(put := equation.problem, AmericanPut):
        return american_put(put.horizon - z[:, 0], z[:, 1], put.strike, put.sigma, put.discount)
    return equation.problem.exact_value(*equation.arguments(z))


def _exact_derivatives(equation: Equation, z: Tensor, column: int) -> tuple[Tensor, Tensor]:
    points, step = _bumped(equation, z, column)
    behind, here, ahead = _exact(equation, torch.cat(points)).chunk(3)
    return (ahead - behind) / (2 * step), (ahead - 2 * here + behind) / step**2


def greeks(solution: Solution) -> Figures:
    """Relative root mean square errors: at all points, and at those that are `clear` of a stopping boundary."""
    equation, z = _points(solution)
    z[:, 0].clamp_(min=BUMP * equation.span)
    (delta, gamma), theta = _exact_derivatives(equation, z, 1), _exact_derivatives(equation, z, 0)[0]
    pairs = {
        "delta": (_query(solution.gradient, equation, z)[:, 0], delta),
        "gamma": (_query(solution.hessian, equation, z)[:, 0, 0], gamma),
        "theta": (_query(solution.sensitivity, equation, z, "t"), theta),
    }
    first, _, last = (_query(solution.stop, equation, part) for part in _bumped(equation, z, 1, CLEAR)[0])
    clear = first == last
    figures = {name: _relative(*pair) for name, pair in pairs.items()} | {"clear": float(clear.double().mean())}
    return figures | {f"clear_{name}": _relative(found[clear], exact[clear]) for name, (found, exact) in pairs.items()}


def over_ranges(solution: Solution) -> Figures:
    """The published measure, mean |error|/(1 + |V|), at all times; and the errors of the slopes in later columns."""
    equation, z = _points(solution)
    slopes = {name: _query(solution.sensitivity, equation, z, name) for name in equation.columns.ranges}
    slopes = {f"x{i + 1}": slope for i, slope in enumerate(_query(solution.gradient, equation, z).T)} | slopes
    figures = {
        name: _relative(slope, _exact_derivatives(equation, z, column)[0])
        for column, (name, slope) in enumerate(slopes.items(), 1)
    }
    z[:, 0] /= LATEST
    exact = _exact(equation, z)
    return figures | {"mean": float(((_query(solution.value, equation, z) - exact).abs() / (1 + exact.abs())).mean())}


def started(solution: Solution, attribute: str) -> Figures:
    """A solve from this one, after that attribute of the problem has grown by a tenth."""
    problem: Any = copy.copy(solution.problem)
    setattr(problem, attribute, getattr(problem, attribute) * CHANGE)
    again = solve(problem, "evaluation.check=false", start=solution, seed=solution.config["seed"])
    trained, began = again._state["trainer"]["seconds"], time.perf_counter()
    verdict = again.check()
    seconds = trained + time.perf_counter() - began
    return {"seconds": seconds, "train_seconds": trained, "value_error": verdict.value_error, "ok": verdict.ok}


def _decide(solution: Solution, named: dict[str, Tensor]) -> None:
    for query in (solution.policy, solution.stop)[: 1 + solution._equation.stops]:
        _by_name(query, named)


def deployed(solution: Solution) -> Figures:
    """Milliseconds for one state and for a batch, by each way to get the actions; and what ONNX's graph loses."""
    try:
        import onnxruntime
    except ImportError:
        raise InputError("This benchmark needs ONNX Runtime: pip install '.[onnx]' onnxruntime") from None
    equation, options = solution._equation, onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        report = solution.export(graph := Path(folder, "policy.onnx"))
        solution.export(program := Path(folder, "policy.pt2"))
        session, module = onnxruntime.InferenceSession(graph, options), torch.export.load(program).module()
        assert report is not None
        figures = {
            "excess": report.excess,
            "excess_error": report.excess_error,
            "kilobytes": graph.stat().st_size / 1e3,
        }
    for size, count in (("one", 1), ("many", BATCH), ("some", BATCH // 100)):
        named = equation.columns.apart(equation.starts(count, equation.rng(0, "timed")))
        jobs = {"onnx": partial(session.run, None, {name: part.numpy() for name, part in named.items()})}
        if count < BATCH:
            jobs["pt2"] = partial(module, *named.values())
            jobs["policy"] = partial(_decide, solution, named)
        for name, job in jobs.items():  # apart, as a slow job would empty the cache of a quick one
            figures[f"{name}_{size}"] = medians({name: job}, TIMED_SECONDS)[name]
    return figures
