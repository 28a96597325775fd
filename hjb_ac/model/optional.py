"""The optional members that a problem really has. A user's own attribute may bear one of their names."""

import copy
import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import Rng
from hjb_ac.model.boundaries.absorbing import open_region
from hjb_ac.model.boundaries.base import Boundary, Space
from hjb_ac.model.columns import lists
from hjb_ac.model.problem import OF_STATES, AnyProblem, HorizonProblem, Problem, defines
from hjb_ac.model.sets import Domain

Kind = TypeVar("Kind", bound=AnyProblem)
IGNORING = "_hjb_ac_ignores_parts"


def ignoring_parts(problem: Kind) -> Kind:
    """A copy that is read as release 811b02a read it, for the runs that were stored then."""
    vars(clone := copy.copy(problem))[IGNORING] = True
    return clone


def ignores_parts(problem: AnyProblem) -> bool:
    return IGNORING in vars(problem)


def boundaries_of(problem: AnyProblem) -> list[Boundary]:
    given = () if ignores_parts(problem) else problem.boundaries
    items: list[Any] = [*given] if isinstance(given, list | tuple) else [given]
    return items if any(isinstance(item, Boundary) for item in items) else []


def horizon_domain(problem: AnyProblem) -> Domain | None:
    """The set that a `HorizonProblem` ends on leaving."""
    if not isinstance(problem, HorizonProblem) or ignores_parts(problem):
        return None
    domain = problem.domain
    return domain if isinstance(domain, Domain) and not domain.free and domain is not problem.state_space else None


def exercise_times_of(problem: AnyProblem) -> list[float] | None:
    given = getattr(problem, "exercise_times", None)
    if given is None or ignores_parts(problem) or not defines(problem, "stopping_cost"):
        return None
    try:
        times = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        return None
    return times.tolist() if times.ndim == 1 else None


def reads_regime(problem: AnyProblem) -> bool:
    """Without a method that lists `regime`, members of those names are the user's own."""
    listed = any(lists(getattr(problem, name), "regime") for name in OF_STATES)
    return listed and problem.regimes is not None and not ignores_parts(problem)


def further_arguments(problem: AnyProblem) -> set[str]:
    """The names that its methods list after the arguments that every problem gets."""
    found, base = set[str](), HorizonProblem if isinstance(problem, HorizonProblem) else Problem
    for name in OF_STATES:
        count = len(inspect.signature(usual if callable(usual := getattr(base, name)) else base.drift).parameters) - 1
        count -= name == "switching_cost"
        with suppress(TypeError, ValueError):
            each = enumerate(inspect.signature(getattr(problem, name)).parameters.values())
            found.update(own.name for i, own in each if i >= count or own.kind is own.KEYWORD_ONLY)
    return found


def ranges_of(problem: AnyProblem) -> Mapping[str, Any]:
    """Its `parameter_ranges`. Unless a method lists one of them, that member is the user's own."""
    given = problem.parameter_ranges
    ours = isinstance(given, Mapping) and not ignores_parts(problem) and further_arguments(problem) & given.keys()
    return given if ours else {}


def reads_switching(problem: AnyProblem) -> bool:
    return problem.switching_cost is not None and reads_regime(problem)


def impulses_of(problem: AnyProblem) -> Domain | None:
    whole = all(callable(getattr(problem, name)) and defines(problem, name) for name in ("impulse", "impulse_cost"))
    return problem.impulses if whole and isinstance(problem.impulses, Domain) and not ignores_parts(problem) else None


def opponent_of(problem: AnyProblem) -> Domain | None:
    """Unless a method lists `w`, that member is the user's own."""
    ours = isinstance(problem.opponent, Domain) and not ignores_parts(problem) and "w" in further_arguments(problem)
    return problem.opponent if ours else None


def is_ergodic(problem: AnyProblem) -> bool:
    """Beside a discount or an exit, an `ergodic` is the user's own, as such a problem could always be solved."""
    if not isinstance(problem, Problem) or problem.ergodic is not True or ignores_parts(problem):
        return False
    return bool(boundaries_of(problem)) or reads_regime(problem) or not (problem.domain.bounded or problem.discount)


def takes(function: Callable[..., Tensor], count: int, names: list[str]) -> bool:
    """Whether it can be called with so many arguments, and with those of the `names` that it lists."""
    try:
        inspect.signature(function).bind(*range(count), **{name: 0 for name in names if lists(function, name)})
    except (TypeError, ValueError):
        return False
    return True


def has_exit_cost(problem: AnyProblem) -> bool:
    """A `Problem` with no `boundaries` that has a `terminal_cost` pays that, as it always has."""
    if ignores_parts(problem) or not callable(problem.exit_cost) or not defines(problem, "exit_cost"):
        return False
    if boundaries_of(problem) or horizon_domain(problem):
        return True
    return isinstance(problem, Problem) and not (defines(problem, "terminal_cost") or defines(problem, "stopping_cost"))


def space_of(problem: AnyProblem, dim: int) -> Space:
    """The problem's sets, as its `boundaries` shape them."""
    if isinstance(problem, HorizonProblem):
        space = Space(dim, problem.state_space, horizon_domain(problem))
    elif problem.domain.bounded:
        space = Space(dim, exit=problem.domain)
    else:
        space = Space(dim, None if problem.domain.free else problem.domain)
    owner, seen = f"{type(problem).__name__}.boundaries", set[tuple[int, bool]]()
    for boundary in boundaries_of(problem):
        if not isinstance(boundary, Boundary):
            raise InputError(f"{owner} must hold Absorb, Reflect, Constrain or Periodic objects, not {boundary!r}.")
        if boundary.state >= dim:
            raise InputError(f"{owner} has {boundary}, but the states are numbered from 0 to {dim - 1}.")
        if boundary.sides & seen:
            raise InputError(f"{owner} has two objects for state {boundary.state} at the same end: give one.")
        seen |= boundary.sides
        boundary.shape(space)
    open_region(space)
    for wall, side, place in space.faces:
        if any(f.wall.state == wall.state and f.side != side and side * (f.place - place) <= 0 for f in space.faces):
            raise InputError(f"{owner} leaves no room between the walls of state {wall.state}: put low below high.")
    return space


class Everywhere(Distribution):
    """The uniform law on a bounded domain."""

    def __init__(self, domain: Domain):
        super().__init__(event_shape=torch.Size([domain.dim]), validate_args=False)
        self.domain = domain

    def sample(self, sample_shape: torch.Size = torch.Size()) -> Tensor:  # type: ignore[override]  # noqa: B008
        rng = Rng(int(torch.randint(1 << 30, ())), "everywhere", torch.float64)
        return self.domain.sample(sample_shape.numel(), rng).view(*sample_shape, -1)
