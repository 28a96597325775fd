"""What the config decides about policy iteration."""

from dataclasses import dataclass
from typing import Any, Literal

from hjb_ac.model.equation import Equation

Ingredient = Literal[
    "sweep",
    "logs",
    "margin",
    "replay",
    "time",
    "derived",
    "bumps",
    "products",
    "hidden",
    "inertia",
    "memory",
    "drifts",
    "level",
    "networks",
    "shooting",
]
GONE = "drifts", "memory"  # released settings that are still accepted
OWN_PARTS = {"actor": "polynomial", "critic": "auto", "optimizer": "soap", "schedule": "warm_decay", "sampler": "mixed"}
USUAL_ROUNDS = 2000


@dataclass(kw_only=True)
class Iteration:
    """The `iteration` section of the config. Stored configs without it mean descent alone."""

    enabled: bool = False
    without: Ingredient | None = None


@dataclass(frozen=True)
class Settings:
    """`width` is that of the hidden layers, and `spread` how far the margin around the paths reaches."""

    effort: float = 1.0
    width: int = 32
    spread: float = 1.5
    ansatz: str = "auto"
    without: str | None = None

    def uses(self, ingredient: str) -> bool:
        return ingredient != self.without

    @property
    def most_weights(self) -> int:
        """Of the linear part. A step costs their cube."""
        return round(2800 * min(4.0, self.effort) ** (1 / 3))


def applies(config: dict[str, Any], equation: Equation) -> bool:
    """Whoever chooses other parts than the fast recipe's, or freezes a network, means descent to use them."""
    method, schedule = config["method"], config["schedule"]
    return bool(
        config["iteration"]["enabled"]
        and all(config[group]["name"] == name for group, name in OWN_PARTS.items())
        and (method["gradient"], method["boundary"]) == ("residual", "hard")
        and schedule["critic_lr"] * schedule["actor_lr"]
        and not (equation.high_dimensional and (equation.infinite_horizon or equation.jumps))
    )


def suits_networks(equation: Equation, settings: Settings) -> bool:
    """Whether the neural actor-critic can take over from the features."""
    return equation.actions.dim > 0 and not equation.high_dimensional and settings.uses("networks")


def settings_of(config: dict[str, Any]) -> Settings:
    effort = config["effort"] * config["schedule"]["rounds"] / USUAL_ROUNDS
    width, spread = config["critic"]["width"], config["sampler"]["spread"]
    return Settings(effort, width, spread, config["method"]["ansatz"], config["iteration"]["without"])
