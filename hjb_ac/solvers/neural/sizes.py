"""How the networks, the points and the steps grow with the effort. Nothing but memory limits them."""

from typing import NamedTuple

from hjb_ac.model.equation import Equation
from hjb_ac.solvers.features.work import noise_entries

MANY_STATES = 10  # from here on a problem gets wider networks, and about twice the time
PER_PARAMETER = 0.12  # more points and steps, as users ask for the slope in each


class Sizes(NamedTuple):
    """Each of the `rounds` simulates so many `points`, and takes `steps` of the critic on a `batch` of them.

    So many `spare` rounds may be added while the policy is still being found. A switch or an impulse comes
    after the `delay`, a share of the span: a shorter one errs less, and leaves Q a sharper bend to fit.
    """

    rounds: int
    spare: int
    points: int
    steps: int
    batch: int
    width: int
    actor_steps: int
    actor_width: int
    delay: float


def is_singular(equation: Equation) -> bool:
    """Whether the residual has no bound: on exercise dates, or where a boundary or a kink meets the horizon.

    A kink is rounded by one width, which leaves that much where parameters change the noise.
    """
    varied = equation.kinked and bool(equation.columns.ranges)
    return equation.timed and (equation.dates is not None or equation.exit is not None or varied)


def sizes_of(equation: Equation, effort: float, loud: bool) -> Sizes:
    """The time is about in proportion to `effort`. Most goes to points, as a fit soon learns all that they tell.

    Loud noise is better served by more and smaller rounds. A singular residual is dear, and soon fitted.
    """
    many, singular = equation.state_dim >= MANY_STATES, is_singular(equation)
    many, loud = many and not singular, loud or singular
    width, rounds = (
        (96 if many else 80 if loud else 64) * effort**0.25,
        (15 if singular else 18 if many or loud else 12) * effort**0.25,
    )
    more = 1 + PER_PARAMETER * len(equation.columns.ranges)
    return Sizes(
        rounds=max(3, round(rounds)),
        spare=max(3, round((0.2 if loud else 0.67) * rounds)),
        points=round((10_000 if singular else 13_000 if loud and not many else 20_000) * more * effort**0.8),
        steps=max(20, round((260 if loud else 220) * more * effort**0.5)),
        batch=64 * round(6 * effort**0.2),
        width=8 * round(width / 8),
        actor_steps=max(10, round((120 if loud else 200) * effort**0.4)),
        actor_width=8 * round(0.75 * width / 8),
        delay=0.008 / effort**0.5,
    )


def block_of(equation: Equation) -> int:
    """How many points to give the problem at a time. A full matrix of noise for each must fit the cache."""
    return 4096 if equation.device.type != "cpu" else max(128, min(4096, (1 << 18) // (1 + noise_entries(equation))))
