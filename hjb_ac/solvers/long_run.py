"""With no discount, or a tiny one, solvers find the average cost ρ and a value Q relative to it.

They obey min[𝓛Q + c] − γQ = ρ, and Q has the long-run mean 0. With a discount the value is Q + ρ/γ.
"""

import math
from dataclasses import dataclass

from hjb_ac.common.errors import InputError
from hjb_ac.model.criteria.discounted import InfiniteHorizonEquation
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.parts import stored
from hjb_ac.verify.settling import Settled

TINY = 0.05  # a discount times the time to forget the start: below, the value is nearly all its constant
SPANS = 2.0  # relaxation times after which a path is ended and paid Q, on average


@stored
@dataclass(frozen=True)
class LongRun:
    """ρ and the `Equation`'s forgetting. The method's own estimates are of the errors of ρ and of Q's constant."""

    average: float
    forgetting: float
    error: float = 0.0
    level_error: float = 0.0


def relative(equation: Equation, tiny: float = TINY) -> Equation:
    """A copy that is relative if the equation is ergodic, or if its discount looks so `tiny` at the start."""
    if not isinstance(equation, InfiniteHorizonEquation) or equation.ends_early or equation.discount_varies:
        return equation
    if equation.columns.ranges or equation.interventions:  # the first has many averages, the second no law on a grid
        return equation
    rate = equation.first_forgetting()
    return equation.about(0.0, rate * (equation.discount < tiny * rate))


def patience(equation: Equation) -> float:
    """The longest time to wait for paths to settle. If they take longer, the discount serves as it is."""
    return SPANS * TINY / equation.discount if equation.discount else math.inf


def forgetting_of(found: Settled) -> float:
    return 1 / (SPANS * found.relaxation)


def unstable(equation: Equation) -> InputError:
    return InputError(
        f"{type(equation.problem).__name__} has no stable policy that the solver could find: its paths drift off or "
        "never forget their start, so there is no long-run average. Widen `actions`, add a wall or a cost that holds "
        "the state, or use a discount."
    )
