"""Closed-form jets of ordinary torch functions, by running them on stand-in arguments.

Elementwise maps, slices, fixed linear maps, sums and products each have a rule that costs O(d) a
point beyond the function itself. A function that mixes coordinates is run on the slower `Array`, and one that uses
anything else goes to autodiff.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.array import Array
from hjb_ac.calculus.autodiff import autodiff_jet
from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.jet import Jet, Traced, product_jet
from hjb_ac.calculus.probes import USUAL, Probes

LONG = 64


def _times(a: Any, b: Any) -> Any:
    """a·b, without a pass over memory for the constants 0 and 1."""
    for x, y in ((a, b), (b, a)):
        if isinstance(x, float) and x in (0.0, 1.0):
            return y if x else 0.0
    return a * b


def _plus(a: Any, b: Any) -> Any:
    return a if _is_zero(b) else b if _is_zero(a) else a + b


def _is_zero(a: Any) -> bool:
    return isinstance(a, float) and a == 0.0


def _last_axis(dim: Any) -> None:
    if dim not in (1, -1):
        raise TypeError("only reductions over the coordinates are traced")


class Ridges(Traced):
    """k functions fⱼ(wⱼ·x) with f′ and f″, each (B, k). `basis` is W, (d, k), or a range of coordinates."""

    def __init__(self, value: Tensor, first: Any, second: Any, basis: range | Tensor, diffusion: Diffusion):
        self.value, self.first, self.second, self.basis, self.diffusion = value, first, second, basis, diffusion

    def _like(self, value: Tensor, first: Any, second: Any) -> "Ridges":
        if value.shape != self.value.shape:
            raise TypeError("broadcasting a traced value is not traced")
        return Ridges(value, first, second, self.basis, self.diffusion)

    def _full(self, part: Any) -> Tensor:
        return (part if isinstance(part, Tensor) else self.value.new_full((), part)).expand_as(self.value)

    def _matrix(self) -> Tensor:
        if isinstance(self.basis, Tensor):
            return self.basis
        return self._embedded(torch.eye(len(self.basis), dtype=self.dtype, device=self.device))

    def _embedded(self, matrix: Tensor) -> Tensor:
        """W @ matrix, (d, n)."""
        if isinstance(self.basis, Tensor):
            return self.basis @ matrix
        return pad(matrix, (0, 0, self.basis.start, self.diffusion.variance.shape[1] - self.basis.stop))

    def _shares_basis(self, other: "Ridges") -> bool:
        return self.basis is other.basis or (isinstance(self.basis, range) and self.basis == other.basis)

    def chain(self, f: Tensor, first: Any, second: Any) -> "Ridges":
        bend = _plus(_times(second, _times(self.first, self.first)), _times(first, self.second))
        return self._like(f, _times(first, self.first), bend)

    def __add__(self, other: Any) -> "Ridges":
        if not isinstance(other, Traced):
            return self._like(self.value + other, self.first, self.second)
        if not (isinstance(other, Ridges) and self._shares_basis(other)):
            raise TypeError("a sum across bases is not traced")
        return self._like(self.value + other.value, self.first + other.first, _plus(self.second, other.second))

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Traced):
            return self._like(self.value * other, _times(self.first, other), _times(self.second, other))
        if not isinstance(other, Ridges):
            raise TypeError("a product of a vector and a scalar is not traced")
        slices = isinstance(self.basis, range) and isinstance(other.basis, range)
        if slices and not self._shares_basis(other) and self.shape[1] > LONG:
            raise TypeError("Array multiplies long slices without writing out their bases")
        cross = 2.0 * _times(self.first, other.first)
        left = self._like(self.value * other.value, _times(self.first, other.value), _times(self.second, other.value))
        right = other._like(left.value * 0, _times(other.first, self.value), _times(other.second, self.value))
        if self._shares_basis(other):
            return self._like(left.value, left.first + right.first, _plus(left.second + right.second, cross))
        return _Bilinear(left, right, cross * self.diffusion.between(self._matrix(), other._matrix()))

    def __matmul__(self, matrix: Tensor) -> Any:
        if matrix.ndim == 1:
            return (self * matrix).sum(1)
        if matrix.ndim > 2 or not _is_zero(self.second) or getattr(self.first, "ndim", 0) > 1:
            raise TypeError("only an affine function is traced through a matrix")
        slopes = self.first[..., None] if isinstance(self.first, Tensor) else self.first
        return Ridges(self.value @ matrix, 1.0, 0.0, self._embedded(_times(slopes, matrix)), self.diffusion)

    def __getitem__(self, index: Any) -> Any:
        rows, columns = index
        if rows is not ... and rows != slice(None):
            raise TypeError("only coordinates can be indexed")
        if isinstance(columns, int):
            start = range(self.shape[1])[columns]
            return self[:, start : start + 1].sum(1)
        if columns.step is not None:
            raise TypeError("a strided slice is not traced")
        basis = self.basis[columns] if isinstance(self.basis, range) else self.basis[:, columns]
        first, second = (
            p[..., columns] if getattr(p, "shape", ())[-1:] == self.shape[1:] else p for p in (self.first, self.second)
        )
        return Ridges(self.value[:, columns], first, second, basis, self.diffusion)

    def unbind(self, dim: int) -> list[Jet]:
        _last_axis(dim)
        return [self[:, i] for i in range(self.shape[1])]

    def sum(self, dim: int) -> Jet:
        _last_axis(dim)
        basis, variance = self.basis, self.diffusion.variance
        if isinstance(basis, range):
            grad, margins = self._full(self.first), (basis.start, variance.shape[1] - basis.stop)
            if any(margins):
                grad, variance = pad(grad, margins), variance[:, basis.start : basis.stop]
        else:
            grad, variance = self._full(self.first) @ basis.T, self.diffusion.between(basis, basis)
        value = self.value.sum(1)
        if isinstance(self.second, Tensor):
            curvature = (variance * self.second).sum(1)
        else:
            curvature = variance.sum(1) * self.second if self.second else value.new_zeros(1)
        return Jet(value, grad, curvature.expand_as(value), self.diffusion)

    def squeeze(self, dim: int) -> Any:
        _last_axis(dim)
        return self.sum(dim) if self.shape[1] == 1 else self

    def mean(self, dim: int) -> Jet:
        return self.sum(dim) / self.shape[1]

    def norm(self, *, dim: int) -> Jet:
        return self.square().sum(dim).sqrt()

    def logsumexp(self, dim: int) -> Jet:
        peak = self.value.amax(1)
        return (self - peak[:, None]).exp().sum(dim).log() + peak

    def prod(self, dim: int) -> Jet:
        _last_axis(dim)
        if not isinstance(self.basis, range):
            raise TypeError("only a product over coordinates is traced")
        margins = (self.basis.start, self.diffusion.variance.shape[1] - self.basis.stop)
        f, first, second = (
            pad(self._full(part), margins, value=fill).T.contiguous()[:, None]
            for part, fill in ((self.value, 1), (self.first, 0), (self.second, 0))
        )
        return product_jet(f, first, second, self.diffusion)


class _Bilinear:
    """A product of ridges on two bases, as in (x @ A) * x. It can only be summed."""

    def __init__(self, left: Ridges, right: Ridges, cross: Tensor):
        self.left, self.right, self.cross = left, right, cross

    def sum(self, dim: int) -> Jet:
        jet = self.left.sum(dim) + self.right.sum(dim)
        return Jet(jet.value, jet.grad, jet.curvature + self.cross.sum(1), jet.diffusion)


def traced_jets(function: Callable[..., list[Any]], x: Tensor, diffusion: Diffusion) -> list[Jet | Tensor] | None:
    """The jets of the (B,) results of `function` at x (B, d), a tensor for a constant; None if it cannot be traced."""
    for stand_in in (lambda: Ridges(x, 1.0, 0.0, range(x.shape[1]), diffusion), lambda: Array.of(x, diffusion)):
        with suppress(Exception):  # a true fault in the function shows again under autodiff
            results = [y.jet() if isinstance(y, Array) and y.ndim == 1 else y for y in function(stand_in())]
            if all(isinstance(result, Jet | Tensor) for result in results):
                return results
    return None


def traced_jet(function: Callable[..., Any], x: Tensor, diffusion: Diffusion) -> Jet | Tensor | None:
    results = traced_jets(lambda x: [function(x)], x, diffusion)
    return None if results is None else results[0]


def untraced_jet(function: Callable[..., Any], x: Tensor, diffusion: Diffusion, probes: Probes = USUAL) -> Jet:
    """By autodiff, with a stochastic trace if the exact one takes too many passes."""
    jet = autodiff_jet(function, x, probes.sketch(diffusion, x) if probes.needed(diffusion) else diffusion)
    return Jet(jet.value, jet.grad, jet.curvature, diffusion)


def differentiate(
    function: Callable[..., Any], x: Tensor, diffusion: Diffusion, probes: Probes = USUAL
) -> Jet | Tensor:
    """As `traced_jet`, with autodiff for the functions that it cannot follow."""
    jet = traced_jet(function, x, diffusion)
    return untraced_jet(function, x, diffusion, probes) if jet is None else jet


def as_jet(result: Jet | Tensor, x: Tensor, diffusion: Diffusion) -> Jet:
    if isinstance(result, Jet):
        return result
    return Jet(result, torch.zeros_like(x), torch.zeros_like(result), diffusion)
