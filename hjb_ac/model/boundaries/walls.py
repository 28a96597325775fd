"""Ends of states that the process touches and does not cross: what `Reflect` and `Constrain` share."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hjb_ac.common.errors import InputError
from hjb_ac.model.boundaries.base import Boundary, Face, Space
from hjb_ac.model.sets import Box


class Wall(Boundary):
    """It takes the place of an end of the domain or of the state space that lies on it or beyond it."""

    def shape(self, space: Space) -> None:
        if any(part is not None and not isinstance(part, Box) for part in (space.region, space.exit)):
            raise InputError(f"{self} cannot stand in a curved domain: use a Box, or Reals(d).")
        for name in ("region", "exit"):
            low, high = space.ends(box := getattr(space, name), self.state)
            if not max(low, self.low) < min(high, self.high):
                raise InputError(f"{self} leaves nothing of the domain, which has [{low:g}, {high:g}] there: move it.")
            if -math.inf < self.low < low or high < self.high < math.inf:
                raise InputError(f"{self} lies beyond the domain, which has [{low:g}, {high:g}] there: move it.")
            low, high = -math.inf if self.low > -math.inf else low, math.inf if self.high < math.inf else high
            setattr(space, name, space.with_ends(box, self.state, low, high))
        space.faces += [
            Face(self, side, end) for side, end in ((1.0, self.low), (-1.0, self.high)) if math.isfinite(end)
        ]


class Walls:
    """F faces, each with a state, a place, and the side (±1) of the process. `low` and `high` are (d,)."""

    def __init__(self, faces: Sequence[Face], dim: int, dtype: torch.dtype, device: torch.device):
        self.faces, self.states = faces, torch.tensor([face.wall.state for face in faces], device=device)
        self.sides, self.places = torch.tensor([face[1:] for face in faces], dtype=dtype, device=device).T
        ends = [[-math.inf] * dim, [math.inf] * dim]
        for face in faces:
            ends[face.side < 0][face.wall.state] = face.place
        self.low, self.high = torch.tensor(ends, dtype=dtype, device=device)

    def depths(self, x: Tensor) -> Tensor:
        """How far inside each face the states x (B, d) lie: (B, F)."""
        return (x[:, self.states] - self.places) * self.sides

    def clamped(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)

    def onto(self, z: Tensor, face: Tensor) -> Tensor:
        """The points z (B, D), each moved along its normal to its own `face` (B,)."""
        column = self.states[face] + (z.shape[1] - len(self.low))
        return z.scatter(1, column[:, None], self.places[face, None].to(z))
