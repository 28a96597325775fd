"""The typed schema of a whole config."""

from collections.abc import Callable
from typing import Any

from hjb_ac.common.errors import InputError
from hjb_ac.common.registry import load_built_ins, lookup
from hjb_ac.config.sections import (
    GIVEN,
    GROUPS,
    INJECTED,
    AtLeastTwo,
    Config,
    Evaluation,
    Top,
    Wandb,
    checked,
    coerce,
    parameters,
    top_level,
)
from hjb_ac.solvers.descent.objective import Method
from hjb_ac.solvers.features.settings import Iteration

__all__ = ["GIVEN", "GROUPS", "AtLeastTwo", "Config", "Top", "coerce", "parameters", "parse", "training_settings"]

load_built_ins()

FINEST = {"float32": 1e-6, "float64": 1e-12}  # the least tolerance, a little above rounding
SECTIONS: dict[str, Callable[..., Any]] = {
    "method": Method,
    "iteration": Iteration,
    "evaluation": Evaluation,
    "wandb": Wandb,
}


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
    config = top_level(raw)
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
            config[group] = {"name": given["name"]} | checked(f"{group}.", given, known, ("name",))
    for name, schema in SECTIONS.items():
        config[name] = checked(f"{name}.", raw.get(name, {}), parameters(schema))
    _require_compatible(config)
    return config


def training_settings(config: Config) -> Config:
    """The settings that decide the weights."""
    return {key: config[key] for key in ("dim", "seed", "dtype", "effort", "start", "method", "iteration", *GROUPS)}
