"""Parameters and a regime as further states, with no drift and no noise. Solvers know them as they know any state."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from hjb_ac.calculus.diffusion import Diagonal, as_diffusion
from hjb_ac.common.errors import InputError
from hjb_ac.model.boundaries.base import Space
from hjb_ac.model.sets import Box

Ranges = Mapping[str, tuple[float, float]]


def lists(function: Any, name: str) -> bool:
    """Whether it has an argument of that name."""
    try:
        return callable(function) and name in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def regime_of(x: Any, count: int) -> Tensor:
    """The integers (B,) in the last column of x (B, D)."""
    return x[:, -1].detach().nan_to_num().round().clamp(0, count - 1).long()


@dataclass(frozen=True)
class Columns:
    """A solver's state holds the problem's own `states`, a column for each of the `ranges`, and last any regime.

    Its action ends with the `opponent`'s numbers.
    """

    states: int
    ranges: Ranges = field(default_factory=dict)
    regimes: int = 0
    opponent: int = 0

    @property
    def names(self) -> list[str]:
        """Of the further columns."""
        return [*self.ranges, *["regime"] * bool(self.regimes)]

    def split(self, x: Any, names: list[str] | None = None) -> dict[str, Any]:
        """Those columns (B,) of the states x (B, d + n), or only the ones with these `names`."""
        return {
            name: x[:, i] if name in self.ranges else regime_of(x, self.regimes)
            for i, name in enumerate(self.names, self.states)
            if names is None or name in names
        }

    def apart(self, z: Tensor) -> dict[str, Tensor]:
        """The points z (B, D) as a user gives them: any t, x and the further columns, by name."""
        time, x = z.split([z.shape[1] - self.states - len(self.names), self.states + len(self.names)], 1)
        parts = ({"t": time[:, 0]} if time.shape[1] else {}) | {"x": x[:, : self.states]} | self.split(x)
        return {name: part.clone(memory_format=torch.contiguous_format) for name, part in parts.items()}

    def by_name(self, function: Callable[..., Any], place: int) -> Callable[..., Any]:
        """The function of states (B, d + n), its argument at that `place`. It gets the columns that it lists."""
        if not self.names:
            return function
        listed = [name for name in self.names if lists(function, name)]

        def call(*given: Any) -> Any:
            x = given[place]
            return function(*given[:place], x[:, : self.states], *given[place + 1 :], **self.split(x, listed))

        return call

    def for_both(self, function: Callable[..., Any], place: int, name: str) -> Callable[..., Any]:
        """`by_name`, for a function whose next argument is the action. It gets the opponent's if it lists `w`."""
        if not self.opponent:
            return self.by_name(function, place)
        listed, watches = [name for name in self.names if lists(function, name)], lists(function, "w")

        def call(*given: Any) -> Any:
            (x, both), rest = given[place : place + 2], given[place + 2 :]
            a, w = both[:, : -self.opponent], both[:, -self.opponent :]
            found = function(
                *given[:place], x[:, : self.states], a, *rest, **self.split(x, listed), **({"w": w} if watches else {})
            )
            return torch.cat([found, w], 1) if name == "constrain" else found

        return call

    def padded(self, name: str, function: Callable[..., Any], place: int) -> Callable[..., Any]:
        """The problem's function of that name, with a 0 for each further column where it gives a number a state."""
        n = len(self.names)

        def diffusion(*given: Any) -> Any:
            phi = function(*given)
            if isinstance(phi, Diagonal):
                return Diagonal(pad(cast(Diagonal, as_diffusion(phi, given[place][:, :-n])).scale, (0, n)))
            return pad(phi, (0, n * (phi.shape == 2 * phi.shape[-1:]), 0, n))  # a square matrix may be diagonal

        if not n:
            return function
        if name in ("drift", "jump", "impulse"):
            return lambda *given: pad(function(*given), (0, n))
        return diffusion if name == "diffusion" else function

    def lifted(self, space: Space) -> Space:
        """The parameters stay in their ranges, and no further column ends the process."""
        if any(part is not None and not isinstance(part, Box) for part in (space.region, space.exit)):
            member = "parameter_ranges" if self.ranges else "regimes"
            raise InputError(f"{member} cannot go with a curved domain: use a Box, or Reals(d) with Absorb.")

        def box(own: Any, ranges: Ranges) -> Box:
            free = (-math.inf, math.inf)
            ends = [free] * self.states if own is None else zip(own.low.tolist(), own.high.tolist(), strict=True)
            low, high = zip(*ends, *(ranges.get(name, free) for name in self.names), strict=True)
            return Box(low, high)

        region = box(space.region, self.ranges) if space.region or self.ranges else None
        return Space(
            space.dim + len(self.names), region, space.exit and box(space.exit, {}), space.periods, space.faces
        )


class Lifted(Distribution):
    """The `law` of the states. Beside it each parameter is uniform over its range, and all regimes are as likely."""

    def __init__(self, law: Distribution, columns: Columns):
        super().__init__(event_shape=torch.Size([columns.states + len(columns.names)]), validate_args=False)
        self.law, self.columns = law, columns

    def _parameters(self, shares: Tensor) -> Tensor:
        low, high = shares.new_tensor([*self.columns.ranges.values()]).view(-1, 2).T
        return torch.lerp(low, high, shares)

    @property
    def mean(self) -> Tensor:
        """That of the states and the parameters, in the first regime."""
        x = self.law.mean.reshape(-1)
        x = torch.cat([x, self._parameters(x.new_full((len(self.columns.ranges),), 0.5))])
        return pad(x, (0, int(self.columns.regimes > 0)))

    def sample(self, sample_shape: torch.Size = torch.Size()) -> Tensor:  # type: ignore[override]  # noqa: B008
        parts = [x := self.law.sample(sample_shape).reshape(*sample_shape, -1)]
        if count := len(self.columns.ranges):
            parts.append(self._parameters(torch.rand(*sample_shape, count, dtype=torch.float64, device=x.device)))
        if self.columns.regimes:
            parts.append(torch.randint(self.columns.regimes, (*sample_shape, 1), device=x.device))
        return torch.cat([part.to(x) for part in parts], -1)
