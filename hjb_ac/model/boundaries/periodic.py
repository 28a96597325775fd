"""States that come round again, such as angles."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjb_ac.common.errors import InputError
from hjb_ac.model.boundaries.base import Boundary, Space
from hjb_ac.model.sets import Box


class Periodic(Boundary):
    """The state is the same at `low` and at `high`. The problem's functions are called with it between the two."""

    def __init__(self, state: int, low: float | None = None, high: float | None = None):
        super().__init__(state, low, high)
        if math.isinf(self.high - self.low):
            raise InputError(f"{self} needs both low and high, as in Periodic({state}, low=-math.pi, high=math.pi).")

    def shape(self, space: Space) -> None:
        ends, slack = space.ends(space.region, self.state), 1e-6 * (self.high - self.low)
        walled = ends[0] > self.low + slack or ends[1] < self.high - slack
        curved = space.region is not None and not isinstance(space.region, Box)
        if walled or curved or any(map(math.isfinite, space.ends(space.exit, self.state))):
            raise InputError(
                f"{self} meets an end of the domain or the state space in that state. Leave it unbounded there, as in "
                "Reals(d), and end the process in other states with Absorb."
            )
        space.region = space.with_ends(space.region, self.state, -math.inf, math.inf)
        space.periods[self.state] = self.low, self.high - self.low


class Circles:
    """The `periods` of a space, as `low` and `length`, both (d,). The length is 0 for the other states."""

    def __init__(self, space: Space, dtype: torch.dtype, device: torch.device):
        ends = [space.periods.get(state, (0.0, 0.0)) for state in range(space.dim)]
        self.states, (self.low, self.length) = sorted(space.periods), torch.tensor(ends, dtype=dtype, device=device).T
        self._divisor = self.length.where(self.length > 0, torch.inf)

    def wrapped(self, x: Any) -> Any:
        """The states x (B, d) between their ends. The derivative is 1."""
        return x - self.length * ((x.detach() - self.low) / self._divisor).floor()

    def shortest(self, move: Tensor) -> Tensor:
        """The same moves (B, d), by at most half a turn."""
        return move - self.length * (move.detach() / self._divisor).round()

    def wrapping(self, function: Callable[..., Any], place: int) -> Callable[..., Any]:
        """The function of wrapped states, which are its argument at that `place`."""
        return lambda *given: function(*given[:place], self.wrapped(given[place]), *given[place + 1 :])
