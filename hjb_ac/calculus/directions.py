"""Families of n directions in the D coordinates, in which the gradients of a traced array are written.

An array's entries pick their directions by an index. Indices stay on the CPU, so comparing them waits for no device.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diffusion

MOST_ROWS = 256  # of directions that differ from point to point and are written out


def _from_the_end(values: Tensor) -> Tensor:
    return values.flip(-1).cumsum(-1).flip(-1)


@dataclass(eq=False)
class Axes:
    """The unit vectors eᵢ."""

    count: int

    def combined(self, weights: Tensor) -> Tensor:
        """Σᵢ weights[…, i]·directionᵢ: (B, K, n) → (B, K, D). Here and below, B may be 1."""
        return weights

    def dot(self, vectors: Tensor) -> Tensor:
        """The products with each direction: (B, K, D) → (B, K, n)."""
        return vectors


@dataclass(eq=False)
class Rows:
    """The `rows`, (B, n, D)."""

    rows: Tensor

    @property
    def count(self) -> int:
        return self.rows.shape[1]

    def combined(self, weights: Tensor) -> Tensor:
        return weights @ (self.rows[0] if len(self.rows) == 1 else self.rows)

    def dot(self, vectors: Tensor) -> Tensor:
        return vectors @ (self.rows[0] if len(self.rows) == 1 else self.rows).mT


@dataclass(eq=False)
class Prefixes:
    """Σⱼ slopes[b, j]·eⱼ over j ≤ i, for `slopes` (B, D): the gradients of a running sum."""

    slopes: Tensor

    @property
    def count(self) -> int:
        return self.slopes.shape[1]

    def combined(self, weights: Tensor) -> Tensor:
        return self.slopes[:, None] * _from_the_end(weights)

    def dot(self, vectors: Tensor) -> Tensor:
        return (self.slopes[:, None] * vectors).cumsum(2)


Directions = Axes | Rows | Prefixes


def covariance(one: Directions, i: Tensor, other: Directions, j: Tensor, diffusion: Diffusion) -> Tensor:
    """vᵀΦΦᵀw for the i-th direction v of `one` and the j-th w of `other`: (B, *shape), for indices (1, *shape)."""
    pairs, place = (i * other.count + j)[0].unique(return_inverse=True)
    device = diffusion.variance.device
    i, j = (part.to(device) for part in (pairs // other.count, pairs % other.count))
    return _paired(one, i, other, j, diffusion)[:, place.to(device)]


def _paired(one: Directions, i: Tensor, other: Directions, j: Tensor, diffusion: Diffusion) -> Tensor:
    """(B, P), for P pairs."""
    if not diffusion.is_diagonal:
        return (one.dot(diffusion.columns)[:, :, i] * other.dot(diffusion.columns)[:, :, j]).sum(1)
    if [Axes, Prefixes, Rows].index(type(one)) < [Axes, Prefixes, Rows].index(type(other)):
        return _paired(other, j, one, i, diffusion)
    variance = diffusion.variance
    if isinstance(one, Axes):
        return variance[:, i] * (i == j)
    if isinstance(one, Prefixes):
        scaled = variance * one.slopes
        if isinstance(other, Prefixes):
            return (scaled * other.slopes).cumsum(1)[:, torch.minimum(i, j)]
        return scaled[:, j] * (j <= i)
    if isinstance(other, Axes):
        return one.rows[:, i, j] * variance[:, j]
    if isinstance(other, Prefixes):
        return other.dot(one.rows * variance[:, None])[:, i, j]
    products = one.rows[:, i] * other.rows[:, j]
    return variance @ products[0].T if len(products) == 1 else (products * variance[:, None]).sum(2)
