"""Members of a problem that the solver would not read: those of the other class, misspelt ones, and idle ones."""

import difflib
import dis
import inspect
import re
import warnings
from collections.abc import Iterator
from numbers import Real
from typing import Any

from torch.distributions import Distribution

from hjb_ac.common.errors import InputError
from hjb_ac.model.optional import (
    boundaries_of,
    exercise_times_of,
    has_exit_cost,
    horizon_domain,
    impulses_of,
    is_ergodic,
    opponent_of,
    ranges_of,
    reads_regime,
    reads_switching,
)
from hjb_ac.model.problem import AnyProblem, HorizonProblem, Problem, defines
from hjb_ac.model.sets import Domain
from hjb_ac.model.validation.declared import declared_space, is_enclosed

SIMILAR = 0.8  # difflib's ratio, from which a name counts as a near miss


def _ignored(problem: AnyProblem) -> str | None:
    """Why the problem would be solved as another one, if so."""
    domain, space = getattr(problem, "domain", None), getattr(problem, "state_space", None)
    if isinstance(problem, HorizonProblem):
        if isinstance(domain, Domain) and not domain.free and domain is not space and horizon_domain(problem) is None:
            return "domain is ignored, as it was when this run was stored. Solve again for the process to end there"
    elif isinstance(getattr(problem, "horizon", None), Real) and problem.horizon < float("inf"):  # type: ignore[attr-defined]
        return "horizon would be ignored: a Problem runs until it leaves its domain. Derive from HorizonProblem"
    elif isinstance(space, Domain) and not space.free and space is not domain:
        return "state_space would be ignored: a Problem has a domain instead. Leave it out, or make it the domain"
    return None


def _unread(problem: AnyProblem) -> Iterator[str]:
    """The optional members whose names are used for something else, or that lack what they go with."""
    own, given = "If it is yours alone, rename it.", problem.boundaries
    if not boundaries_of(problem) and not (given is None or isinstance(given, list | tuple) and not given):
        yield f"boundaries is ignored: it is read as a list of Absorb, Reflect, Constrain or Periodic objects. {own}"
    if getattr(problem, "exercise_times", None) is not None and exercise_times_of(problem) is None:
        yield f"exercise_times is ignored: it is read as a list of times, beside a stopping_cost. {own}"
    for name in ("regimes", "regime_rates"):
        if getattr(problem, name) is not None and not reads_regime(problem):
            yield f"{name} is ignored: regimes need their number, their rates and a method that lists `regime`. {own}"
    if problem.parameter_ranges is not None and not ranges_of(problem):
        yield f"parameter_ranges is ignored: it is read as a dict of names that the methods list as arguments. {own}"
    if problem.switching_cost is not None and not reads_switching(problem):
        yield f"switching_cost is ignored: it needs `regimes`, and a method that lists `regime`. {own}"
    for name in ("impulses", "impulse", "impulse_cost"):
        found = getattr(problem, name)
        if (
            found is not None
            and (not callable(found) or name == "impulses" or defines(problem, name))
            and not impulses_of(problem)
        ):
            yield f"{name} is ignored: impulses need their set, and the methods impulse and impulse_cost. {own}"
            break
    if problem.opponent is not None and not opponent_of(problem):
        yield f"opponent is ignored: it is read as a set of actions, beside a method that lists `w`. {own}"
    if getattr(problem, "ergodic", False) is not False and not is_ergodic(problem):
        yield f"ergodic is ignored: it is read as True on a Problem with no discount that never ends. {own}"
    paid = has_exit_cost(problem) and declared_space(problem).exit is not None
    if not paid and (not callable(problem.exit_cost) or defines(problem, "exit_cost")):
        yield f"exit_cost is ignored: it is a method, paid at an Absorb or on leaving a HorizonProblem's domain. {own}"


def _idle(problem: AnyProblem) -> Iterator[str]:
    if isinstance(problem, Problem):
        if is_enclosed(problem) and isinstance(getattr(problem, "states", None), Distribution):
            yield "states is not used: on a bounded domain the value is found everywhere."
        if declared_space(problem).exit is None and defines(problem, "terminal_cost"):
            yield "terminal_cost is never paid: an unbounded domain is never left."
        elif has_exit_cost(problem) and defines(problem, "terminal_cost"):
            yield "terminal_cost is never paid: exit_cost takes its place."
    yield from _unread(problem)
    for name in ("jump", "jump_rate"):
        if problem.jumps is None and callable(getattr(problem, name)) and defines(problem, name):
            yield f"{name} is not used, as there is no law of marks: set `jumps`."


def _names_read(scopes: list[dict[str, Any]]) -> set[str]:
    """The attributes that the problem's own methods look up."""
    functions = [getattr(value, "fget", value) for scope in scopes for value in scope.values()]
    codes = [function.__code__ for function in functions if inspect.isfunction(function)]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
    steps = (step for code in codes for step in dis.get_instructions(code))
    return {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}


def _misnamed(problem: AnyProblem) -> Iterator[str]:
    base = HorizonProblem if isinstance(problem, HorizonProblem) else Problem
    members = {name for name in (*vars(base), *base.__annotations__) if not name.startswith("_")}
    classes = [cls for cls in type(problem).__mro__ if cls not in (base, object)]
    scopes = [dict(vars(problem)), *(dict(vars(cls)) for cls in classes)]
    depth = {name: i for i, scope in reversed([*enumerate(scopes)]) for name in scope if not name.startswith("_")}
    read = _names_read(scopes)
    for name in sorted(depth.keys() - members - {"ergodic", "exercise_times", "horizon", "state_space"}):
        plain = re.sub(r"_(reward|payoff)s?$", "_cost", name.lower()).replace("discount_rate", "discount")
        plain = "boundaries" if plain == "boundary" else plain
        for member in difflib.get_close_matches(plain, members, 1, SIMILAR):
            alike = callable(scopes[depth[name]][name]) == callable(getattr(base, member, None))
            # A name that the problem reads is its own, unless the member is missing.
            if alike and (member not in depth or depth[member] > depth[name] and name not in read):
                yield f"{name} is not read by the solver. Did you mean {member}? If not, rename it."


def review_members(problem: AnyProblem, *, strict: bool) -> None:
    """Warn of each member that is not read. If `strict`, refuse one without which the problem is another."""
    owner, ignored = type(problem).__name__, _ignored(problem)
    if ignored and strict:
        raise InputError(f"{owner}.{ignored}.")
    for message in [*[f"{ignored}."] * bool(ignored), *_idle(problem), *_misnamed(problem)]:
        warnings.warn(f"{owner}.{message}", stacklevel=4)
