"""Names for the swappable parts, and the types of their settings."""

from collections.abc import Callable
from importlib import import_module
from typing import Annotated, Any, TypeVar

from annotated_types import Ge, Gt, Interval

from hjb_ac.common.errors import InputError

Count = Annotated[int, Gt(0)]
Natural = Annotated[int, Ge(0)]
Positive = Annotated[float, Gt(0)]
NonNegative = Annotated[float, Ge(0)]
Share = Annotated[float, Interval(ge=0, le=1)]

Factory = TypeVar("Factory", bound=Callable[..., Any])

REGISTRY: dict[str, dict[str, Callable[..., Any]]] = {
    kind: {} for kind in ("problem", "market", "network", "optimizer", "schedule", "sampler")
}


def load_built_ins() -> None:
    """The built-in parts load on demand, so that `--help` does not wait for torch."""
    for package in ("market", "networks", "problems", "solvers.descent"):
        import_module(f"hjb_ac.{package}")


def register(kind: str, name: str) -> Callable[[Factory], Factory]:
    """Decorate a class or function so that a config section can choose it with `name: <name>`.

    Its keyword arguments become the section's settings and are checked against their annotations.
    """
    if kind not in REGISTRY:
        raise InputError(f"There is no registry {kind!r}. Choose from: {', '.join(REGISTRY)}.")

    def add(factory: Factory) -> Factory:
        if not getattr(factory, "__module__", "").startswith("hjb_ac."):
            load_built_ins()  # first, as a user's part replaces a built-in one of its name
        REGISTRY[kind][name] = factory
        return factory

    return add


def lookup(kind: str, name: str) -> Callable[..., Any]:
    load_built_ins()
    if name not in REGISTRY[kind]:
        raise InputError(
            f"No {kind} is registered as {name!r}. Choose from {', '.join(sorted(REGISTRY[kind]))}, "
            "or make your own known first, with hjb_ac.register or with `_target_` in its config file."
        )
    return REGISTRY[kind][name]
