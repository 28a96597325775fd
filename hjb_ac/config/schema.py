"""The typed schema. A section's keys and types are the keyword arguments of whatever it configures."""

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

from hjb_ac import market, networks, problems, training  # noqa: F401  (fills the registries)
from hjb_ac.core.errors import InputError
from hjb_ac.core.registry import Count, Natural, Positive, lookup
from hjb_ac.iteration.settings import Iteration
from hjb_ac.training.objective import Method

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
FINEST = {"float32": 1e-6, "float64": 1e-12}  # the least tolerance, a little above rounding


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


SECTIONS: dict[str, Callable[..., Any]] = {
    "method": Method,
    "iteration": Iteration,
    "evaluation": Evaluation,
    "wandb": Wandb,
}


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


def _section(prefix: str, given: Any, known: dict[str, inspect.Parameter], others: tuple[str, ...] = ()) -> Config:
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


def _require_compatible(config: Config) -> None:
    method, finest = config["method"], FINEST[config["dtype"]]
    if config["tolerance"] is not None and config["tolerance"] < finest:
        wider = ", or use dtype=float64" * (config["dtype"] == "float32")
        raise InputError(
            f"tolerance={config['tolerance']:g} is finer than {config['dtype']} can confirm: "
            f"ask for {finest:g} or more{wider}."
        )
    if method["boundary"] == "penalty" and method["ansatz"] == "multiplicative":
        raise InputError("method.ansatz=multiplicative builds on the hard constraint: use method.boundary=hard.")
    if method["truncation"] and not all({"width", "beta"} <= config[n].keys() for n in ("actor", "critic")):
        raise InputError("method.truncation=true takes its level from N and β: use actor=mlp and critic=mlp.")
    if config["schedule"].get("feedback", "none") != "none" and not config["schedule"]["critic_steps"]:
        raise InputError("schedule.feedback needs the critic's residual: raise schedule.critic_steps above 0.")


def parse(raw: Config, *, skip: tuple[str, ...] = ()) -> Config:
    """A checked copy of a composed or stored config. Settings newer than a stored one take their defaults.

    The groups in `skip` are copied as they are, for callers that will not build them.
    """
    config = _section("", raw, parameters(Top), (*GROUPS, *SECTIONS))
    for group, kind in GROUPS.items():
        given = raw.get(group)
        if given is None and group == "market":
            config[group] = None
        elif not isinstance(given, dict) or "name" not in given:
            raise InputError(f"The {group} section needs `name` or `_target_`: choose an option with {group}=<option>.")
        elif group in skip or given["name"] == GIVEN:
            config[group] = dict(given)
        else:
            known = dict(parameters(lookup(kind, given["name"]), kind))
            if group == "problem":
                if "dim" in known and config["dim"] is not None:
                    coerce(f"For {given['name']}, dim", config["dim"], known["dim"].annotation)
                known = {key: parameter for key, parameter in known.items() if key not in INJECTED}
            config[group] = {"name": given["name"]} | _section(f"{group}.", given, known, ("name",))
    for name, schema in SECTIONS.items():
        config[name] = _section(f"{name}.", raw.get(name, {}), parameters(schema))
    _require_compatible(config)
    return config


def training_settings(config: Config) -> Config:
    """The settings that decide the weights."""
    return {key: config[key] for key in ("dim", "seed", "dtype", "effort", "method", "iteration", *GROUPS)}
