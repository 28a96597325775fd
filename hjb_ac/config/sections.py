"""Checks a section's keys and types against the keyword arguments of whatever it configures. It needs no torch."""

import difflib
import inspect
import math
import typing
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Literal

from annotated_types import Ge
from pydantic import PydanticUserError, StringConstraints, TypeAdapter, ValidationError

from hjb_ac.common.errors import InputError
from hjb_ac.common.registry import Count, Natural, Positive

Config = dict[str, Any]
AtLeastTwo = Annotated[int, Ge(2)]
GROUPS = {
    "problem": "problem",
    "market": "market",
    "actor": "network",
    "critic": "network",
    "optimizer": "optimizer",
    "schedule": "schedule",
    "sampler": "sampler",
}
INJECTED = ("dim", "market")  # a problem gets these from the top level
GIVEN = "given"  # the name of a problem or network that was passed as an object


@dataclass(kw_only=True)
class Top:
    recipe: str
    dim: Count | None
    seed: Natural
    device: Annotated[str, StringConstraints(pattern=r"^(auto|cpu|cuda(:\d+)?)$")]
    dtype: Literal["float32", "float64"]
    threads: Count | None
    effort: Positive
    max_steps: Natural | None
    resume: str | None
    continue_existing: bool
    checkpoint_seconds: Positive
    objective: str | None = None
    tolerance: Positive | None = None
    max_seconds: Positive | None = None
    start: str | None = None


@dataclass(kw_only=True)
class Evaluation:
    every: Count | None
    curve_points: Count
    points: Count
    check: bool
    utility_paths: Literal[0] | AtLeastTwo
    monte_carlo: bool
    monte_carlo_points: AtLeastTwo
    monte_carlo_paths: AtLeastTwo
    monte_carlo_dt: Positive
    interval_points: Natural = 0


@dataclass(kw_only=True)
class Wandb:
    mode: Literal["auto", "online", "offline", "disabled"]
    project: str
    entity: str | None
    group: str | None
    tags: list[str]


@cache
def parameters(factory: Callable[..., Any], kind: str = "") -> dict[str, inspect.Parameter]:
    """The settings that `factory` takes: its arguments after those that the solver passes."""
    try:
        signature = inspect.signature(factory, eval_str=True)
    except NameError:
        signature = inspect.signature(factory)
    passed = {"network": 1, "optimizer": 1, "market": 2, "sampler": 3}.get(kind, 0)
    named = [p for p in signature.parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return {p.name: p for p in named[passed:]}


@cache
def _adapter(annotation: Any) -> TypeAdapter[Any]:
    try:
        return TypeAdapter(Any if annotation is inspect.Parameter.empty or isinstance(annotation, str) else annotation)
    except PydanticUserError:  # a type of the user's own, which their code checks
        return TypeAdapter(Any)


def coerce(key: str, value: Any, annotation: Any) -> Any:
    """`value` as the annotated type, so that 1e6 is a count and 2.5 is not."""
    if isinstance(value, int | float) and str in (annotation, *typing.get_args(annotation)[:1]):
        value = str(value)  # a folder or a group may be named 2024
    try:
        result = _adapter(annotation).validate_python(value)
    except ValidationError as error:
        wanted = error.errors()[-1]["msg"].replace("Input should", "it must").replace("String should", "it must")
        raise InputError(f"{key}={value!r} is not valid: {wanted}.") from None
    if (
        isinstance(value, bool)
        and not isinstance(result, bool)
        or isinstance(result, float)
        and not math.isfinite(result)
    ):
        raise InputError(f"{key}={value!r} is not valid: it must be a finite number.")
    return result


def checked(prefix: str, given: Any, known: dict[str, inspect.Parameter], others: tuple[str, ...] = ()) -> Config:
    if not isinstance(given, dict):
        raise InputError(
            f"{prefix[:-1]} is a section, not a value: set its keys, as in {prefix}{next(iter(known), 'name')}=…."
        )
    for key in given.keys() - known.keys() - set(others):
        close = difflib.get_close_matches(str(key), [*known, *others], 1)
        hint = f"Did you mean {prefix}{close[0]}?" if close else f"Known here: {', '.join([*known, *others])}."
        raise InputError(f"Unknown setting {prefix}{key}. {hint}")
    section = {}
    for key, parameter in known.items():
        if key in given:
            section[key] = coerce(prefix + key, given[key], parameter.annotation)
        elif parameter.default is parameter.empty:
            raise InputError(
                f"The setting {prefix}{key} is missing: add it to the config file, or pass +{prefix}{key}=…."
            )
        elif isinstance(parameter.default, str | int | float | None):
            section[key] = parameter.default
    return section


def top_level(raw: Config) -> Config:
    """The checked settings outside any section."""
    return checked("", raw, parameters(Top), (*GROUPS, "method", "iteration", "evaluation", "wandb"))


def require_plausible(raw: Config) -> None:
    """The part of `parse` that can answer before torch has loaded."""
    top_level(raw)
    for name, schema in (("evaluation", Evaluation), ("wandb", Wandb)):
        checked(f"{name}.", raw.get(name, {}), parameters(schema))
