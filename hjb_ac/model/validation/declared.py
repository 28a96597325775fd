"""What a problem must declare before any of its functions is called."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, Uniform

from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import Rng
from hjb_ac.model.boundaries.base import Space
from hjb_ac.model.columns import Columns
from hjb_ac.model.optional import (
    Everywhere,
    boundaries_of,
    exercise_times_of,
    further_arguments,
    horizon_domain,
    is_ergodic,
    opponent_of,
    ranges_of,
    reads_regime,
    reads_switching,
    space_of,
    takes,
)
from hjb_ac.model.problem import AnyProblem, HorizonProblem, Problem, defines
from hjb_ac.model.sets import Box, Domain

RESERVED = (
    "t x w regime paths dt max_steps seed policy problem n action stop opponent switch act impulse".split()
)  # by queries and exports
POINT_SPREAD = 0.005  # of each coordinate of a fixed start; for a zero, of the least other one, or of 1


def _is_number(value: Any, least: float = 0.0) -> bool:
    scalar = isinstance(value, Real) or isinstance(value, Tensor | np.ndarray) and value.ndim == 0
    return scalar and math.isfinite(value) and float(value) >= least


def _size(law: Distribution) -> int:
    return (law.batch_shape + law.event_shape).numel()


def start_law(states: Any) -> Any:
    """`states`, or for one point a narrow law around it, as a feedback policy needs some states to vary over."""
    if not isinstance(states, list | tuple | Tensor | np.ndarray):
        return states
    try:
        x = torch.as_tensor(states, dtype=torch.float64, device="cpu").detach().clone()
    except (TypeError, ValueError, RuntimeError):
        return states
    if x.ndim != 1 or not len(x) or not x.isfinite().all():
        return states
    return Normal(x, POINT_SPREAD * x.abs().where(x != 0, x.abs().where(x != 0, 1).min().clamp_max(1)))


def _further_states(problem: AnyProblem) -> str:
    """The member that adds states with no ends, if there is one."""
    return "regimes" if reads_regime(problem) else "parameter_ranges" * bool(ranges_of(problem))


def _between_ends(problem: Problem) -> Distribution | None:
    """Uniform, if each state has two ends. The long run forgets its start, so there a unit stands in for one."""
    space = space_of(problem, problem.domain.dim)
    if not (space.faces or space.periods or is_ergodic(problem) or _further_states(problem)):
        return None
    low, high = problem.domain.low.clone(), problem.domain.high.clone()
    for boundary in boundaries_of(problem):
        low[boundary.state].clamp_(min=boundary.low)
        high[boundary.state].clamp_(max=boundary.high)
    if not is_ergodic(problem) and not (high - low).isfinite().all():
        return None
    low = low.where(low.isfinite(), (high - 1).where(high.isfinite(), -1))
    return Uniform(low, high.where(high.isfinite(), low + 1 + (low == -1)))


def law_of(problem: AnyProblem) -> Any:
    """That of the start. With a horizon and a bounded domain, it is uniform unless `states` says otherwise."""
    states, domain = getattr(problem, "states", None), horizon_domain(problem)
    if states is None and isinstance(problem, Problem):
        return _between_ends(problem)
    return Everywhere(domain) if states is None and domain is not None and domain.bounded else start_law(states)


def declared_space(problem: AnyProblem) -> Space:
    return space_of(problem, problem.domain.dim if isinstance(problem, Problem) else _size(law_of(problem)))


def columns_of(problem: AnyProblem) -> Columns:
    ranges = {name: (float(low), float(high)) for name, (low, high) in ranges_of(problem).items()}
    regimes, opponent = int(problem.regimes) if reads_regime(problem) else 0, opponent_of(problem)
    return Columns(declared_space(problem).dim, ranges, regimes, opponent.dim if opponent else 0)


def is_enclosed(problem: AnyProblem) -> bool:
    """Whether the process runs until it leaves a bounded set."""
    domain = declared_space(problem).exit if isinstance(problem, Problem) else None
    return domain is not None and domain.bounded and not _further_states(problem)


def _require_ranges(problem: AnyProblem) -> None:
    owner = f"{type(problem).__name__}.parameter_ranges"
    for name, ends in ranges_of(problem).items():
        if name in RESERVED:
            raise InputError(f"{owner} has {name!r}, which a solution's queries use for something else: rename it.")
        if name not in further_arguments(problem):
            raise InputError(f"{owner} has {name!r}, which no method lists as an argument: list it, or leave it out.")
        pair = isinstance(ends, list | tuple | Tensor | np.ndarray) and np.shape(ends)[:1] == (2,)
        if not (pair and all(_is_number(end, -math.inf) for end in ends) and ends[0] < ends[1]):
            raise InputError(f"{owner} needs two finite numbers for {name!r}, the lower first, not {ends!r}.")
        if is_ergodic(problem):
            raise InputError(f"{owner} cannot go with ergodic, which has one average: use a discount.")


def _is_table(given: Any, count: int, arguments: int, names: list[str]) -> bool:
    try:
        table = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        return callable(given) and takes(given, arguments, names)
    return table.shape == (count, count)


def require_declared(problem: AnyProblem) -> None:
    if not isinstance(problem, Problem | HorizonProblem):
        hint = f"{problem.__name__}(), not the class" if isinstance(problem, type) else f"one, not {problem!r}"
        raise InputError(f"Expected an instance of hjb_ac.Problem or hjb_ac.HorizonProblem: pass {hint}.")

    def require(name: str, valid: Callable[[Any], bool], wanted: str) -> None:
        value = getattr(problem, name, None)
        if not valid(law_of(problem) if name == "states" else value):
            raise InputError(f"{type(problem).__name__}.{name} must be {wanted}, not {value!r}.")

    if getattr(problem, "actions", None) is not None:
        require(
            "actions",
            lambda v: isinstance(v, Domain),
            "Reals(k), Orthant(k), Box(low, high), Ball(k, radius) or Finite(rows)",
        )
    if problem.jumps is not None or defines(problem, "jump") and defines(problem, "jump_rate"):
        require("jumps", lambda v: isinstance(v, Distribution), "the law of the marks, a torch.distributions object")
    arguments = ["t"] * isinstance(problem, HorizonProblem) + ["x", "a"]
    method, names = f"or a method of ({', '.join(arguments)})", [*ranges_of(problem), "regime", "w"]
    _require_ranges(problem)
    if varies := callable(problem.discount):
        require("discount", lambda v: takes(v, len(arguments), names), f"a number, {method}")
    elif isinstance(problem, Problem):
        require("discount", _is_number, f"a number of at least 0 where there is no horizon, {method}")
    else:
        require("discount", lambda v: _is_number(v, -math.inf), f"a number, {method}")
    if reads_regime(problem):
        require("regimes", lambda v: isinstance(v, Integral) and int(v) > 1, "a whole number of at least 2")
        n, table = int(problem.regimes), "table of the rates from row to column"
        if problem.regime_rates is not None or not reads_switching(problem):
            require("regime_rates", lambda v: _is_table(v, n, len(arguments), names), f"a {n} by {n} {table}, {method}")
        if reads_switching(problem):
            wanted = f"a {n} by {n} table of the costs from row to column, or a method of ({', '.join(arguments[:-1])})"
            require("switching_cost", lambda v: _is_table(v, n, len(arguments) - 1, names), wanted)
    law = "a torch.distributions object, or a list of numbers for a fixed start"
    if isinstance(problem, Problem):
        sets = "a Ball, a Box, Reals(d), Orthant(d) or a bounded Domain of your own"
        require("domain", lambda v: isinstance(v, Box) or isinstance(v, Domain) and v.bounded and not v.discrete, sets)
        require("exercise_times", lambda _: exercise_times_of(problem) is None, "left out where there is no horizon")
        if not is_enclosed(problem):
            never, d = "on an unbounded domain, which is never left", problem.domain.dim
            never = never if declared_space(problem).exit is None else "where a path may never be absorbed"
            if is_ergodic(problem):
                require("discount", lambda v: not v, "left out where ergodic is True")
                ends = declared_space(problem).exit is not None or defines(problem, "stopping_cost")
                require("ergodic", lambda _: not ends, "False where the process can end, at a boundary or by stopping")
            else:
                never = f"with {member} and no horizon" if (member := _further_states(problem)) else never
                require("discount", lambda v: varies or v > 0, f"positive {never}")
            require("states", lambda v: isinstance(v, Distribution), f"the law of the start {never}: {law}")
            require("states", lambda v: _size(v) == d, f"a law of {d} numbers, like the domain")
        return
    require("horizon", lambda v: _is_number(v) and v > 0, "a positive number")
    require("states", lambda v: isinstance(v, Distribution), law)
    d, times, last = _size(law_of(problem)), exercise_times_of(problem) or [], float(problem.horizon) * (1 + 1e-6)
    require("exercise_times", lambda _: all(0 <= t <= last for t in times), "a list of times from 0 to the horizon")
    require("domain", lambda v: horizon_domain(problem) is None or v.dim == d, f"a set of dimension {d}, like states")
    require("domain", lambda v: horizon_domain(problem) is None or v.bounded or isinstance(v, Box), "bounded, or a Box")
    require("state_space", lambda v: v is None or getattr(v, "dim", None) == d, f"None or a Box of dimension {d}")
    declared_space(problem)


def require_drawable(problem: AnyProblem, rng: Rng, name: str = "states") -> None:
    try:
        rng.draw(getattr(problem, name), 2)
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"{type(problem).__name__}.{name} cannot be sampled ({error}). Give it floats, as in torch.tensor([15.0])."
        ) from None
