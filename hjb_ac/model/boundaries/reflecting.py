"""A boundary that pushes the process back: dX = b dt + Φ dW + Σ direction·dL, at the cost Σ cost·dL.

Each L grows only on its face, where the value obeys direction·∇V + cost = 0.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import derivative
from hjb_ac.common.errors import InputError
from hjb_ac.model.boundaries.base import Face, Space
from hjb_ac.model.boundaries.walls import Wall, Walls

SWEEPS = 12  # over faces whose pushes press on one another


class Reflect(Wall):
    """The state is pushed back at `low` or at `high`, along the normal or the `direction` (d,), at a `cost` a unit.

    With both ends, the `direction` is that at `low`, and its opposite holds at `high`.
    """

    def __init__(
        self,
        state: int,
        low: float | None = None,
        high: float | None = None,
        direction: Any = None,
        cost: float = 0.0,
    ):
        super().__init__(state, low, high)
        try:
            given = None if direction is None else torch.as_tensor(direction, dtype=torch.float64, device="cpu")
            self.cost, sound = float(cost), given is None or given.ndim == 1 and bool(given.isfinite().all())
        except (TypeError, ValueError, RuntimeError):
            sound = False
        if not sound or not math.isfinite(self.cost):
            raise InputError(
                f"Reflect takes a list of d numbers as its direction and one number as its cost, not {direction!r} "
                f"and {cost!r}."
            )
        self.direction: list[float] | None = None if given is None else given.tolist()

    def __repr__(self) -> str:
        more = f", direction=[{', '.join(f'{v:.7g}' for v in self.direction)}]" if self.direction else ""
        return f"{super().__repr__()[:-1]}{more}{f', cost={self.cost:.7g}' * bool(self.cost)})"

    def push(self, side: float, dim: int) -> list[float]:
        """The direction (dim,) at the end on whose `side` the process lives."""
        if self.direction is None:
            return [side * (i == self.state) for i in range(dim)]
        sign = side if math.isfinite(self.high - self.low) else 1.0
        return [sign * v for v in self.direction] + [0.0] * (dim - len(self.direction))

    def shape(self, space: Space) -> None:
        if self.direction is not None and len(self.direction) != space.dim:
            raise InputError(f"{self} needs a direction of {space.dim} numbers, one for each state.")
        side = 1.0 if math.isfinite(self.low) else -1.0
        if not side * self.push(side, space.dim)[self.state] > 0:
            raise InputError(
                f"{self} pushes outwards or along the wall: entry {self.state} of its direction must be "
                f"{'positive' if side > 0 else 'negative'}."
            )
        super().shape(space)


class Reflection(Walls):
    """The `directions` (F, d) and the `costs` (F,) are those of a unit of push along the normal, to be minimised."""

    def __init__(self, faces: Sequence[Face], dim: int, sign: float, dtype: torch.dtype, device: torch.device):
        super().__init__(faces, dim, dtype, device)
        walls = [face.wall for face in faces if isinstance(face.wall, Reflect)]
        rows = [[*wall.push(face.side, dim), sign * wall.cost] for wall, face in zip(walls, faces, strict=True)]
        table, states = torch.tensor(rows, dtype=torch.float64, device="cpu"), [wall.state for wall in walls]
        table = table / table[:, states].diagonal().abs()[:, None]
        across = table[:, states] * table.new_tensor([face.side for face in faces])
        across *= table.new_tensor([[i != j for j in states] for i in states])
        if torch.linalg.eigvals((-across).relu()).abs().max() > 1 - 1e-9:
            raise InputError(
                f"The pushes of {' and '.join(map(repr, dict.fromkeys(walls)))} together point out of their corner, "
                "so nothing keeps the process inside. Turn the directions towards the normals."
            )
        self.directions, self.costs = table[:, :-1].to(device, dtype), table[:, -1].to(device, dtype)
        self.plain = bool(table.count_nonzero() == len(faces))  # along the normals, and free
        self._across = across.to(device, dtype) if across.any() else None

    def pushes(self, x: Tensor, ahead: Tensor, bridge: Tensor | float = 0.0) -> Tensor:
        """L (B, F) for free moves from x to `ahead` (B, d): how far beyond each face they have been.

        With `bridge` (B, F), −2·log(uniform) times the move's variance, that is the extreme of a Brownian bridge, which
        has no bias of the order √Δt (Lépingle).
        """
        here, there = self.depths(x), self.depths(ahead)
        beyond = (((there - here).square() + bridge + 1e-30).sqrt() - here - there) / 2
        pushes = beyond.relu()
        if self._across is None:
            return pushes
        for _ in range(SWEEPS):
            pushes = (beyond - pushes @ self._across).relu()
        return pushes

    def bridge(self, variance: Tensor, uniform: Tensor) -> Tensor:
        """For `pushes`, from the `variance` (B, d) of the move and `uniform` draws (B, F)."""
        return -2 * variance[:, self.states] * (-uniform).log1p()

    def pushed(self, ahead: Tensor, pushes: Tensor) -> Tensor:
        return self.clamped(ahead + pushes @ self.directions)

    def misses(self, function: Callable[[Tensor], Tensor], z: Tensor, face: Tensor) -> Tensor:
        """direction·∇f + cost at the points z (B, D), each moved onto its `face` (B,).

        It can be differentiated in z, if that asks for a gradient.
        """
        graph = z.requires_grad
        with torch.enable_grad():
            on = self.onto(z, face) if graph else self.onto(z, face).requires_grad_()
            grad = derivative(function(on), on, graph=graph)[:, -len(self.low) :]
            return (self.directions[face] * grad).sum(1) + self.costs[face]
