"""Tensor-product splines on uneven nodes, fitted by SciPy and evaluated by torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from scipy.interpolate import BSpline, make_interp_spline
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.solvers.parts import stored

Array = np.ndarray
Floors = Sequence[float | None]  # for each axis: the spline is one in ±log|x − floor|, or with None in x
TINY = 1e-18  # a distance from a floor that stands for none: float32 holds its square


def transformed(x: Array, floor: float | None) -> Array:
    """Rising, also if the `floor` lies above."""
    return x if floor is None else np.sign(x - floor) * np.log(np.abs(x - floor))


def is_discrete(nodes: Array) -> bool:
    """Whether they are regimes, between which nothing lies."""
    return nodes.dtype.kind == "i"


def stretches(nodes: Array) -> list[slice]:
    """Between the nodes that stand twice, at which a spline may jump."""
    cuts = [0, *np.flatnonzero(np.diff(nodes) == 0) + 1, len(nodes)]
    return [slice(*pair) for pair in pairwise(cuts)]


def _fitted(x: Array, table: Array, degree: int, axis: int) -> BSpline:
    parts = [
        make_interp_spline(x[own], table[(slice(None),) * axis + (own,)], degree, axis=axis, check_finite=False)
        for own in stretches(x)
    ]
    if len(parts) == 1:
        return parts[0]
    knots = np.concatenate([parts[0].t, *(part.t[degree + 1 :] for part in parts[1:])])
    return BSpline.construct_fast(knots, np.concatenate([part.c for part in parts]), degree, axis=axis)


def resampled(table: Array, nodes: list[Array], others: list[Array], floors: Floors, degree: int = 3) -> Array:
    """The table over the `nodes` of its first axes, at `others`. It is constant beyond its ends, but for a
    floor that lies above them, which finer grids come nearer to.
    """
    for axis, (old, new, floor) in enumerate(zip(nodes, others, floors, strict=True)):
        if is_discrete(old):
            continue
        new = new if floor is not None and floor > old[-1] else new.clip(old[0], old[-1])
        if len(stretches(old)) > 1:
            new = np.where(np.diff(new, append=np.inf) == 0, np.nextafter(new, -np.inf), new)
        table = _fitted(transformed(old, floor), table, degree, axis)(transformed(new, floor))
    return table


def _pieces(knots: Array, degree: int) -> tuple[Array, Array]:
    """The C + 1 breaks, and (C, power, spline): the B-splines that are alive in each cell, as polynomials on [0, 1]."""
    breaks, u = knots[degree:-degree], (np.arange(degree + 1) + 0.5) / (degree + 1)
    alive = BSpline.design_matrix((breaks[:-1, None] + np.diff(breaks)[:, None] * u).ravel(), knots, degree).data
    return breaks, np.linalg.solve(np.vander(u, increasing=True), alive.reshape(-1, degree + 1, degree + 1))


@stored
@dataclass(frozen=True)
class Spline:
    """f(z) = Σ coefficients[i, j, …]·Bᵢ(z₀)·Bⱼ(z₁)…, with a last axis for the n outputs.

    Beyond its ends a cubic goes on along its tangent, and a linear one is constant. If it is `straight`, both go on
    along their tangents in the logarithm. The `sides` are 1 for a floor below the nodes, and −1 for one above.
    """

    breaks: list[Tensor]
    pieces: list[Tensor]
    coefficients: Tensor
    floors: list[float | None]
    sides: list[float]
    straight: bool

    @classmethod
    def through(cls, nodes: list[Array], table: Array, floors: Floors, degree: int, straight: bool = False) -> "Spline":
        """That takes the values `table` (…, n) at the `nodes` of each axis."""
        parts, sides, dtype = [], [], table.dtype
        for axis, (own, floor) in enumerate(zip(nodes, floors, strict=True)):
            sides.append(-1.0 if floor is not None and floor > own[-1] else 1.0)
            fitted = _fitted(transformed(own, floor), table, 1 if is_discrete(own) else degree, axis)
            table = np.moveaxis(fitted.c, 0, axis)
            parts.append([torch.from_numpy(part.copy()) for part in _pieces(fitted.t, fitted.k)])
        breaks, pieces = zip(*parts, strict=True)
        return cls(
            [*breaks], [*pieces], torch.from_numpy(np.ascontiguousarray(table, dtype)), [*floors], sides, straight
        )

    def nodes(self, regimes: int) -> list[Array]:
        """The breaks of each axis, in x. The last has the `regimes`, if there are any."""
        each = zip(self.breaks, self.floors, strict=True)
        found = [(own if floor is None else floor + own.exp()).cpu().numpy() for own, floor in each]
        return [*found[:-1], np.arange(regimes)] if regimes else found

    def _basis(self, axis: int, x: Tensor, order: int) -> tuple[Tensor, Tensor]:
        """The cell (B,), and its B-splines with their derivatives to the `order` 0 or 2: (B, order + 1, degree + 1)."""
        breaks, floor, side = self.breaks[axis], self.floors[axis], self.sides[axis]
        if straight := self.straight and floor is not None:
            x = side * (distance := (side * (x - floor)).clamp_min(TINY)).log()
        elif floor is not None:
            distance = (x - floor).clamp(breaks[0].exp(), breaks[-1].exp())
            x = distance.log() + (x - floor - distance) / distance
        cell = torch.bucketize(x.detach().contiguous(), breaks[1:-1])
        width = breaks[cell + 1] - (left := breaks[cell])
        u = (inside := (x - left) / width).clamp(0, 1)
        one, beyond = torch.ones_like(u), inside - u
        if self.pieces[axis].shape[1] == 2:
            linear = torch.stack([1 - inside, inside] if straight else [1 - u, u], 1)[:, None]
            return cell, pad(linear, (0, 0, 0, order)) if order else linear  # beside cubics, it is of the regimes
        rows = [one, inside, u * (u + 2 * beyond), u * u * (u + 3 * beyond)]
        if order:
            slope, bend = 1 / width, (beyond == 0) * 2 / width**2
            rows += [0 * one, slope, 2 * u * slope, 3 * u * u * slope, 0 * one, 0 * one, bend, 3 * u * bend]
        powers = torch.stack(rows, 1).unflatten(1, (-1, 4))
        if order and floor is not None:
            value, first, second = powers.unbind(1)
            second = second - side * first if straight else (second - first) * (beyond == 0)[:, None]
            powers = torch.stack([value, first / distance[:, None], second / distance[:, None] ** 2], 1)
        return cell, powers @ self.pieces[axis][cell]

    def derivatives(self, z: Tensor, order: int, nearest: bool = False) -> Tensor:
        """At z (B, D): (B, n, order + 1, …, order + 1), with the order of the derivative along each axis.

        A linear spline can give the values at the `nearest` node instead.
        """
        *sizes, outputs = self.coefficients.shape
        first, bases = torch.zeros_like(z[:, 0], dtype=torch.long), []
        offsets = first.new_zeros(1)
        for axis, size in enumerate(sizes):
            cell, basis = self._basis(axis, z[:, axis], order)
            alive = torch.arange(basis.shape[2], device=z.device)
            basis = (basis.argmax(2, keepdim=True) == alive).to(z.dtype) if nearest else basis
            first, offsets = first * size + cell, (offsets[:, None] * size + alive).flatten()
            bases.append(basis)
        found = self.coefficients.flatten(0, -2)[first[:, None] + offsets].to(z.dtype)
        for basis in bases:
            found = found.flatten(1).unflatten(1, (basis.shape[2], -1)).mT @ basis.mT
        return found.flatten(1).unflatten(1, (outputs, *[order + 1] * len(sizes)))

    def __call__(self, z: Tensor) -> Tensor:
        """(B, n)."""
        return self.derivatives(z, 0).flatten(1)

    def with_hessian(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first output of a cubic (B,), its gradient (B, D) and its Hessian (B, D, D)."""
        found = self.derivatives(z, 2)[:, 0].flatten(1)
        strides = 3 ** torch.arange(z.shape[1] - 1, -1, -1, device=z.device)
        return found[:, 0], found[:, strides], found[:, strides[:, None] + strides]
