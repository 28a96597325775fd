"""Regimes as a last state with no drift and no noise. Solvers then know them as they know any state."""

import inspect
import math
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from hjb_ac.calculus.diffusion import Diagonal, as_diffusion
from hjb_ac.common.errors import InputError
from hjb_ac.model.boundaries.base import Space
from hjb_ac.model.sets import Box


def lists_regime(function: Any) -> bool:
    try:
        return callable(function) and "regime" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def regime_of(x: Any, count: int) -> Tensor:
    """The integers (B,) in the last column of x (B, D)."""
    return x[:, -1].detach().nan_to_num().round().clamp(0, count - 1).long()


def given_regime(function: Callable[..., Any], place: int, count: int) -> Callable[..., Any]:
    """The function of states (B, d + 1), its argument at that `place`. It gets the regime by name, if it lists that."""
    listed = lists_regime(function)

    def call(*given: Any) -> Any:
        named = {"regime": regime_of(given[place], count)} if listed else {}
        return function(*given[:place], given[place][:, :-1], *given[place + 1 :], **named)

    return call


def padded(name: str, function: Callable[..., Any], place: int) -> Callable[..., Any]:
    """The problem's function of that name, with a 0 for the regime wherever it gives a number for each state."""

    def diffusion(*given: Any) -> Any:
        phi = function(*given)
        if isinstance(phi, Diagonal):
            return Diagonal(pad(cast(Diagonal, as_diffusion(phi, given[place][:, :-1])).scale, (0, 1)))
        return pad(phi, (0, int(phi.shape == 2 * phi.shape[-1:]), 0, 1))  # a square matrix may be diagonal

    if name in ("drift", "jump"):
        return lambda *given: pad(function(*given), (0, 1))
    return diffusion if name == "diffusion" else function


def lifted(space: Space) -> Space:
    if any(part is not None and not isinstance(part, Box) for part in (space.region, space.exit)):
        raise InputError("regimes cannot go with a curved domain: use a Box, or Reals(d) with Absorb.")
    region, exit_ = (
        part and Box(pad(part.low, (0, 1), value=-math.inf), pad(part.high, (0, 1), value=math.inf))
        for part in (space.region, space.exit)
    )
    return Space(space.dim + 1, region, exit_, space.periods, space.faces)


class InAnyRegime(Distribution):
    """The `law` of the states, and beside it each regime with the same chance."""

    def __init__(self, law: Distribution, count: int):
        size = (law.batch_shape + law.event_shape).numel()
        super().__init__(event_shape=torch.Size([size + 1]), validate_args=False)
        self.law, self.count = law, count

    @property
    def mean(self) -> Tensor:
        """That of the states, in the first regime."""
        return pad(self.law.mean.reshape(-1), (0, 1))

    def sample(self, sample_shape: torch.Size = torch.Size()) -> Tensor:  # type: ignore[override]  # noqa: B008
        x = self.law.sample(sample_shape).reshape(*sample_shape, -1)
        return torch.cat([x, torch.randint(self.count, (*sample_shape, 1), device=x.device).to(x)], -1)
