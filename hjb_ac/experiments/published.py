"""The published values, and which of them a run can be set beside."""

from functools import cache
from pathlib import Path
from typing import Any

import yaml

from hjb_ac.config.compose import CONF
from hjb_ac.config.schema import Config

ERRORS = ("critic_mse", "critic_re", "actor_mse", "actor_re")


@cache
def published() -> dict[str, Any]:
    return yaml.safe_load(Path(__file__).with_name("published.yaml").read_text(encoding="utf-8"))


def errors_of(case: str) -> dict[str, float]:
    values = published()["errors"].get(case, [])
    return {name: value for name, value in zip(ERRORS, values, strict=False) if value is not None}


def _shipped(group: str, name: str) -> Config:
    path = CONF / group / f"{name}.yaml"
    content: Any = yaml.safe_load(path.read_text(encoding="utf-8")) if path.is_file() else {}
    return content.get(group, content)


def published_errors(config: Config, dim: int) -> dict[str, float]:
    """The paper's errors for this very problem; none if its parameters or market were changed."""
    problem, market, name = dict(config["problem"]), config["market"], config["problem"]["name"]
    gamma1 = name == "merton_log" and problem["wealth_shape"] == 1
    problem |= {"wealth_shape": 2.0} if gamma1 else {}
    if problem != _shipped("problem", name) or (market and market != _shipped("market", market["name"])):
        return {}
    if market and market["name"] != "synthetic":
        return errors_of(f"{name}_{market['name']}") if dim == 100 else {}
    if name == "merton_log":
        return errors_of(name + "_gamma1" * gamma1) if dim == 50 else {}
    if name == "p3" and config["recipe"] == "paper" and config["method"]["floor"] is None:
        name = (
            "p3_reduced"
            if config["schedule"].get("actor_lr") == _shipped("schedule", "reduced")["actor_lr"]
            else "p3_standard"
        )
    return errors_of(f"{name}_d{dim}") or (errors_of(name) if dim == 10 else {})
