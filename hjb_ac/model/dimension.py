"""How work is sized and laid out: one way in moderate dimension, and another where nothing may cost its square."""

from collections.abc import Callable

import torch
from torch import Tensor

from hjb_ac.common.tensors import in_blocks

WIDE = 256  # the most states of a moderate dimension


class Moderate:
    """`dense` says that matrices over all states can be afforded.

    The share `early` of the collocation points lies at the start, and `witnesses` points tell if a problem has changed.
    """

    dense, early, witnesses = True, 0.035, 32

    def __init__(self, states: int, columns: int, device: torch.device):
        self.states, self.columns = states, columns
        self.cached_points = max(8, (1 << (17 if device.type == "cpu" else 23)) // columns)

    def fewer(self, points: int, least: int = 256) -> int:
        """That many points, or in high dimension as many as hold the same amount of numbers."""
        return points

    def block(self, usual: int) -> int:
        """The points to work on at once."""
        return usual

    def in_blocks(self, function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
        return function(z)

    def checked(self, count: int, fewest: int) -> int:
        """For the check: more in few dimensions, where points are cheap and a rare state may decide the error."""
        return count * 4 if self.columns <= 8 else count if self.columns <= 25 else count // 2

    def compared(self, paths: int) -> int:
        """Of the paths on which controls are compared."""
        return paths

    def stored(self, states: Tensor) -> Tensor:
        """Those of paths, for a checkpoint."""
        return states

    def tapered(self, reach: Tensor, jitter: Tensor) -> tuple[Tensor, Tensor]:
        """How far (B, 1) points lie from the middle of the start law, and how much (B, 1) they are jittered."""
        return reach, jitter


class High(Moderate):
    dense, early, witnesses = False, 0.12, 2  # its batches are small, and soon leave the start

    def fewer(self, points: int, least: int = 256) -> int:
        return min(points, max(least, points * WIDE // self.states))

    def block(self, usual: int) -> int:
        return self.cached_points

    def in_blocks(self, function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
        return function(z) if torch.compiler.is_exporting() else in_blocks(function, z, self.cached_points)

    def checked(self, count: int, fewest: int) -> int:
        return self.fewer(count // 2, fewest)

    def compared(self, paths: int) -> int:
        return min(paths, max(64, self.fewer(paths, 0) // 16))

    def stored(self, states: Tensor) -> Tensor:
        return states.float().clamp(-1e30, 1e30)

    def tapered(self, reach: Tensor, jitter: Tensor) -> tuple[Tensor, Tensor]:
        """Distances add up over the states, and so would the jitter."""
        return reach.square(), jitter * reach.square()


def dimension_of(states: int, columns: int, device: torch.device) -> Moderate:
    return (High if states > WIDE else Moderate)(states, columns, device)
