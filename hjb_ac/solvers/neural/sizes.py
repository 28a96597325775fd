"""How the networks, the points and the steps grow with the effort. Nothing but memory limits them."""

from typing import NamedTuple

from hjb_ac.core.equation import Equation

MANY_STATES = 10  # from here on a problem gets wider networks, and about twice the time


class Sizes(NamedTuple):
    """Each of the `rounds` simulates so many `points`, and takes `steps` of the critic on a `batch` of them."""

    rounds: int
    points: int
    steps: int
    batch: int
    width: int
    actor_steps: int
    actor_width: int


def sizes_of(equation: Equation, effort: float) -> Sizes:
    """The arithmetic is about in proportion to `effort`."""
    many = equation.state_dim >= MANY_STATES
    width = (96 if many else 64) * effort**0.12
    return Sizes(
        rounds=max(3, round((18 if many else 12) * effort**0.45)),
        points=round(20_000 * effort**0.35),
        steps=max(20, round(220 * effort**0.2)),
        batch=64 * round(6 * effort**0.15),
        width=8 * round(width / 8),
        actor_steps=max(10, round(60 * effort**0.3)),
        actor_width=8 * round(0.75 * width / 8),
    )
