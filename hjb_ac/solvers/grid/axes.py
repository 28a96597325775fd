"""Where the nodes of one axis lie, however many there are."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from hjb_ac.solvers.parts import stored

Array = np.ndarray
LEVELS = np.linspace(0, 1, 2049)
GROWTH = 20.0  # over the number of cells: by what share one may exceed the next
BLUR = 0.015  # of an axis: its cells change smoothly over this, or the error would not be a power of their size
WIDENING = 1.25  # of each cell that is added beyond an end
BRIEFEST = 0.25  # of the cells in time: the least that a period gets, so that each grid has more than the last
LOGS = 25.0  # a log-transformed state comes no nearer to its floor than e⁻²⁵ of its usual distance, nor further


def _shares(y: Array, density: Array) -> Array:
    total = cumulative_trapezoid(density, y, initial=0)
    return total / total[-1]


def normalised(y: Array, density: Array) -> Array:
    return density / (np.trapezoid(density, y) + 1e-300)


def graded(y: Array, density: Array) -> Tensor:
    """The places at the LEVELS, for about this `density` of nodes at the rising places y."""
    sizes = 1 / normalised(y, density)
    sizes = np.minimum.accumulate(sizes - GROWTH * y) + GROWTH * y
    sizes = np.minimum.accumulate((sizes + GROWTH * y)[::-1])[::-1] - GROWTH * y
    places = np.interp(LEVELS, _shares(y, 1 / sizes), y)
    smooth = np.exp(-gaussian_filter1d(np.interp(places, y, np.log(sizes)), BLUR * len(LEVELS), mode="nearest"))
    return torch.from_numpy(PchipInterpolator(_shares(places, smooth), places)(LEVELS))


@stored
@dataclass(frozen=True)
class Axis:
    """`places` are those of the nodes at the LEVELS, in y = log(x − floor), or in x if the `floor` is None.

    No node lies beyond the `limits` of y. Time has that grading in each period between its `dates`, which stand twice.
    """

    places: Tensor
    floor: float | None
    limits: list[float]
    dates: list[float] | None = None

    def y(self, x: Array) -> Array:
        return x if self.floor is None else np.log(np.maximum(x - self.floor, 1e-300)).clip(*self.limits)

    def x(self, y: Array) -> Array:
        return y if self.floor is None else self.floor + np.exp(y)

    @property
    def ends(self) -> Array:
        return self.places[[0, -1]].numpy()

    def nodes(self, cells: int) -> Array:
        if not self.dates:
            return self._graded(cells)
        periods, span = [], self.limits[1]
        for start, end in pairwise([0.0, *self.dates, span]):
            own = max(3, round(cells * max(BRIEFEST, math.sqrt((end - start) / span))))
            periods.append(np.append(start + (end - start) / span * self._graded(own)[:-1], end))
        return np.concatenate(periods)

    def _graded(self, cells: int) -> Array:
        nodes = PchipInterpolator(LEVELS, self.places.numpy())(np.linspace(0, 1, cells + 1))
        nodes[[0, -1]] = self.ends
        return self.x(nodes)

    def wider(self, cells: int, reaches: Array) -> tuple[Array, slice]:
        """The nodes with more at each end, out to the `reaches` (2,) times the length; and where the old ones are."""
        y, added = self.y(nodes := self.nodes(cells)), []
        for end, cell, limit, reach in zip(y[[0, -1]], y[[0, -1]] - y[[1, -2]], self.limits, reaches, strict=True):
            room = min(reach * (y[-1] - y[0]), abs(limit - end))
            steps = np.cumsum(abs(cell) * (WIDENING if self.floor is None else 1) ** np.arange(1, cells))
            steps = steps[: np.searchsorted(steps, room) + 1]
            added.append(self.x(end + np.sign(cell) * steps * room / steps[-1]) if room > abs(cell) / 10 else y[:0])
        return np.concatenate([added[0][::-1], nodes, added[1]]), slice(len(added[0]), len(added[0]) + cells + 1)

    def spanning(
        self, ends: Array, middle: float, width: float, wanted: tuple[Array, Array] | None, share: float
    ) -> "Axis":
        """From one of the `ends` to the other, in y. Beyond the `width` around the `middle`, cells grow in proportion.

        That `share` of the nodes follows the density that is `wanted` at some places instead.
        """
        low, high = ends.clip(self.limits[0], self.limits[1])
        first, last = np.arcsinh((np.array([low, high]) - middle) / width)
        y = middle + width * np.sinh(np.linspace(first, last, len(LEVELS)))
        y[[0, -1]] = low, high
        if wanted is not None:
            y = np.unique(np.concatenate([y, self.places.numpy().clip(low, high)]))
        density = normalised(y, 1 / np.hypot(width, y - middle))
        if wanted is not None:
            density = (1 - share) * density + share * normalised(y, np.interp(y, *wanted, left=0, right=0))
        return replace(self, places=graded(y, density))


@stored
@dataclass(frozen=True)
class Regimes(Axis):
    """A node for each, however fine the grid is."""

    @classmethod
    def of(cls, count: int) -> "Regimes":
        return cls(torch.from_numpy(LEVELS * (count - 1)), None, [0.0, count - 1.0])

    def nodes(self, cells: int) -> Array:
        return np.arange(round(self.limits[1]) + 1)

    def wider(self, cells: int, reaches: Array) -> tuple[Array, slice]:
        return self.nodes(cells), slice(None)

    def spanning(
        self, ends: Array, middle: float, width: float, wanted: tuple[Array, Array] | None, share: float
    ) -> "Axis":
        return self
