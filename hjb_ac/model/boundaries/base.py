"""What every kind of boundary has in common."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from numbers import Integral
from typing import NamedTuple

from hjb_ac.common.errors import InputError
from hjb_ac.model.sets import Box, Domain, Reals


class Face(NamedTuple):
    """One end of a `wall`. The `side` is 1 if the process lives above that `place`, and −1 if below."""

    wall: "Boundary"
    side: float
    place: float


@dataclass
class Space:
    """Where `dim` states may go. They never leave the `region`, and the process ends on leaving `exit`.

    `periods` has the low end and the length of each state that comes round again. `faces` are those of the walls.
    """

    dim: int
    region: Domain | None = None
    exit: Domain | None = None
    periods: dict[int, tuple[float, float]] = field(default_factory=dict)
    faces: list[Face] = field(default_factory=list)

    def ends(self, box: Domain | None, state: int) -> tuple[float, float]:
        return (-math.inf, math.inf) if box is None else (float(box.low[state]), float(box.high[state]))

    def with_ends(self, box: Domain | None, state: int, low: float, high: float) -> Box | None:
        """The box with other ends in one state. None stands for all of ℝᵈ."""
        old = box or Reals(self.dim)
        lows, highs = old.low.clone(), old.high.clone()
        lows[state], highs[state] = low, high
        return None if (moved := Box(lows, highs)).free else moved


class Boundary(ABC):
    """Of the state with the index `state`, at its `low` end, its `high` end or both."""

    state: int
    low: float
    high: float

    def __init__(self, state: int, low: float | None = None, high: float | None = None):
        name = type(self).__name__
        if isinstance(state, bool) or not isinstance(state, Integral) or int(state) < 0:
            raise InputError(f"{name} takes the index of a state first, counted from 0, not {state!r}.")
        try:
            self.low, self.high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{name}'s low and high must be single numbers, not {low!r} and {high!r}.") from None
        if not self.low < self.high or math.isinf(self.low) and math.isinf(self.high):
            raise InputError(f"{name} needs a finite low or high, and low below high, not {low!r} and {high!r}.")
        self.state = int(state)

    def __repr__(self) -> str:
        ends = (f", {name}={end:.7g}" for name, end in (("low", self.low), ("high", self.high)) if math.isfinite(end))
        return f"{type(self).__name__}({self.state}{''.join(ends)})"

    @property
    def sides(self) -> set[tuple[int, bool]]:
        """The ends that it takes: its state, and whether the end is the high one."""
        return {(self.state, end == self.high) for end in (self.low, self.high) if math.isfinite(end)}

    @abstractmethod
    def shape(self, space: Space) -> None:
        """Give the space this boundary, or raise InputError if the two do not agree."""
