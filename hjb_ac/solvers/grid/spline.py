"""Tensor-product splines on uneven nodes, fitted by SciPy and evaluated by torch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.interpolate import BSpline, make_interp_spline
from torch import Tensor

from hjb_ac.expansion.storage import stored

Array = np.ndarray
Floors = Sequence[float | None]  # for each axis: the spline is one in log(x − floor), or with None in x
LARGEST = 300.0  # of an exponent: its square stays finite


def _transformed(nodes: list[Array], floors: Floors) -> list[Array]:
    return [x if floor is None else np.log(x - floor) for x, floor in zip(nodes, floors, strict=True)]


def resampled(
    table: Array, nodes: list[Array], others: list[Array], floors: Floors, degree: int = 3, scale: float = 0.0
) -> Array:
    """The table over the `nodes` of its first axes, at `others`. It is constant beyond its ends."""
    if scale:
        return scale * np.sinh(resampled(np.arcsinh(table / scale), nodes, others, floors, degree))
    for axis, (old, new) in enumerate(zip(_transformed(nodes, floors), _transformed(others, floors), strict=True)):
        table = make_interp_spline(old, table, degree, axis=axis, check_finite=False)(new.clip(old[0], old[-1]))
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

    Beyond its ends a cubic goes on along its tangent, and a linear one is constant. With a `scale`, the sum is
    asinh(f/scale): a spline through values that span many decades would ring.
    """

    breaks: list[Tensor]
    pieces: list[Tensor]
    coefficients: Tensor
    floors: list[float | None]
    scale: float = 0.0

    @classmethod
    def through(cls, nodes: list[Array], table: Array, floors: Floors, degree: int, scale: float = 0.0) -> "Spline":
        """That takes the values `table` (…, n) at the `nodes` of each axis."""
        parts, dtype, table = [], table.dtype, np.arcsinh(table / scale) if scale else table
        for axis, own in enumerate(_transformed(nodes, floors)):
            fitted = make_interp_spline(own, table, degree, axis=axis, check_finite=False)
            table = np.moveaxis(fitted.c, 0, axis)
            parts.append([torch.from_numpy(part.copy()) for part in _pieces(fitted.t, degree)])
        breaks, pieces = zip(*parts, strict=True)
        return cls([*breaks], [*pieces], torch.from_numpy(np.ascontiguousarray(table, dtype)), [*floors], scale)

    def _basis(self, axis: int, x: Tensor, order: int) -> tuple[Tensor, Tensor]:
        """The cell (B,), and its B-splines with their derivatives to the `order` 0 or 2: (B, order + 1, degree + 1)."""
        breaks, floor = self.breaks[axis], self.floors[axis]
        if floor is not None:
            distance = (x - floor).clamp(breaks[0].exp(), breaks[-1].exp())
            x = distance.log() + (x - floor - distance) / distance
        cell = torch.bucketize(x.detach().contiguous(), breaks[1:-1])
        width = breaks[cell + 1] - (left := breaks[cell])
        u = (inside := (x - left) / width).clamp(0, 1)
        one, beyond = torch.ones_like(u), inside - u
        if self.pieces[axis].shape[1] == 2:
            return cell, torch.stack([1 - u, u], 1)[:, None]
        rows = [one, inside, u * (u + 2 * beyond), u * u * (u + 3 * beyond)]
        if order:
            slope, bend = 1 / width, (beyond == 0) * 2 / width**2
            rows += [0 * one, slope, 2 * u * slope, 3 * u * u * slope, 0 * one, 0 * one, bend, 3 * u * bend]
        powers = torch.stack(rows, 1).unflatten(1, (-1, 4))
        if order and floor is not None:
            value, first, second = powers.unbind(1)
            second = (second - first) * (beyond == 0)[:, None]
            powers = torch.stack([value, first / distance[:, None], second / distance[:, None] ** 2], 1)
        return cell, powers @ self.pieces[axis][cell]

    def derivatives(self, z: Tensor, order: int) -> Tensor:
        """At z (B, D): (B, n, order + 1, …, order + 1), with the order of the derivative along each axis."""
        *sizes, outputs = self.coefficients.shape
        alive = torch.arange(self.pieces[0].shape[1], device=z.device)
        first, offsets, bases = torch.zeros_like(z[:, 0], dtype=torch.long), alive[:1], []
        for axis, size in enumerate(sizes):
            cell, basis = self._basis(axis, z[:, axis], order)
            first, offsets = first * size + cell, (offsets[:, None] * size + alive).flatten()
            bases.append(basis)
        found = self.coefficients.flatten(0, -2)[first[:, None] + offsets].to(z.dtype)
        for basis in bases:
            found = found.flatten(1).unflatten(1, (len(alive), -1)).mT @ basis.mT
        return found.flatten(1).unflatten(1, (outputs, *[order + 1] * len(sizes)))

    def __call__(self, z: Tensor) -> Tensor:
        """(B, n)."""
        found = self.derivatives(z, 0).flatten(1)
        return self.scale * found.clamp(-LARGEST, LARGEST).sinh() if self.scale else found

    def with_hessian(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first output of a cubic (B,), its gradient (B, D) and its Hessian (B, D, D)."""
        found = self.derivatives(z, 2)[:, 0].flatten(1)
        strides = 3 ** torch.arange(z.shape[1] - 1, -1, -1, device=z.device)
        value, grad, hessian = found[:, 0], found[:, strides], found[:, strides[:, None] + strides]
        if not self.scale:
            return value, grad, hessian
        value, slope = (self.scale * f(value.clamp(-LARGEST, LARGEST))[:, None] for f in (torch.sinh, torch.cosh))
        return value[:, 0], slope * grad, slope[:, None] * hessian + (value * grad)[:, None] * grad[:, :, None]
