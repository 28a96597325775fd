"""The jets of an array of functions, through broadcasting, indexing, `stack`, `cat`, `roll` and `cumsum`.

An entry's gradient is a sum of a few terms, each a number times one direction of a family. So an array of d entries,
each of a few coordinates or of a few sums over all, costs O(d) a point.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.directions import MOST_ROWS, Axes, Directions, Prefixes, Rows, covariance
from hjb_ac.calculus.jet import Jet, Traced

MOST_TERMS = 24


class Term(NamedTuple):
    """`weight` times the direction at `index`. Both have the array's axes, or 1 in place of any; the batch's is 1."""

    weight: Tensor
    index: Tensor  # type: ignore[assignment]
    directions: Directions


def _leading(part: Tensor, ndim: int) -> Tensor:
    return part[(None,) * (ndim - part.ndim)]


class Array(Traced):
    """Functions at B points: value (B, …), the terms of their gradients, and curvature tr(ΦΦᵀ∇²f)."""

    def __init__(self, value: Tensor, terms: Sequence[Term], curvature: Tensor, diffusion: Diffusion):
        self.value, self.curvature, self.diffusion = value, _leading(curvature, value.ndim), diffusion
        self.terms: list[Term] = []
        for term in terms:
            if term.index.ndim != value.ndim:
                raise TypeError("broadcasting that moves the batch's axis is not traced")
            for i, (weight, index, directions) in enumerate(self.terms):
                if directions is term.directions and (index == term.index).all():
                    self.terms[i] = Term(weight + term.weight, index, directions)
                    break
            else:
                self.terms.append(term)
        if len(self.terms) > MOST_TERMS:
            raise TypeError("each entry depends on too many others")

    @classmethod
    def of(cls, x: Tensor, diffusion: Diffusion) -> "Array":
        """The coordinates of x (B, D) themselves."""
        term = Term(x.new_ones(1, 1), torch.arange(x.shape[1], device="cpu")[None], Axes(x.shape[1]))
        return cls(x, [term], x.new_zeros(1, 1), diffusion)

    def jet(self) -> Jet:
        """Of a (B,) array."""
        grad = self._written_out(self.unsqueeze(1).unsqueeze(1).terms, (1, 1))[:, 0]
        return Jet(self.value, grad.expand(len(self), -1), self.curvature.expand_as(self.value), self.diffusion)

    def _scaled(self, factor: Any) -> list[Term]:
        return [term._replace(weight=term.weight * factor) for term in self.terms]

    def _inner(self, other: "Array") -> Any:
        """∇fᵀΦΦᵀ∇g, entry by entry."""
        total: Any = 0.0
        for n, (weight, i, one) in enumerate(self.terms):
            for m, (factor, j, second) in enumerate(other.terms[n:] if other is self else other.terms):
                twice = 2 if other is self and m else 1
                total = total + weight * factor * (twice * covariance(one, i, second, j, self.diffusion))
        return total

    def chain(self, f: Tensor, first: Any, second: Any) -> "Array":
        return Array(f, self._scaled(first), first * self.curvature + second * self._inner(self), self.diffusion)

    def __add__(self, other: Any) -> "Array":
        if not isinstance(other, Array):
            return Array(self.value + other, self.terms, self.curvature, self.diffusion)
        curvature = self.curvature + other.curvature
        return Array(self.value + other.value, self.terms + other.terms, curvature, self.diffusion)

    def __mul__(self, other: Any) -> "Array":
        if not isinstance(other, Array):
            return Array(self.value * other, self._scaled(other), self.curvature * other, self.diffusion)
        curvature = self.value * other.curvature + other.value * self.curvature + 2 * self._inner(other)
        terms = self._scaled(other.value) + other._scaled(self.value)
        return Array(self.value * other.value, terms, curvature, self.diffusion)

    def _axis(self, dim: int, added: int = 0) -> int:
        if not (dim := range(self.ndim + added)[dim]):
            raise TypeError("the batch's axis is not traced")
        return dim

    def _whole(self, part: Tensor) -> Tensor:
        return part.expand(-1, *self.shape[1:])

    def _moved(self, move: Callable[[Tensor], Tensor]) -> "Array":
        """After an operation that only rearranges the entries of each point."""
        terms = [Term(move(self._whole(w)), move(self._whole(i)), directions) for w, i, directions in self.terms]
        return Array(move(self.value), terms, move(self._whole(self.curvature)), self.diffusion)

    def __getitem__(self, index: Any) -> "Array":
        rows, *rest = index
        consumed = sum(item is not None and item is not ... for item in rest)
        if not (rows is ... and consumed < self.ndim or isinstance(rows, slice) and rows == slice(None)):
            raise TypeError("only coordinates can be indexed")
        if sum(isinstance(item, Tensor | list) for item in rest) > 1 and self.ndim > 3:
            raise TypeError("several lists of indices may move the batch's axis")
        rest = [item.cpu() if isinstance(item, Tensor) else item for item in rest]
        return self._moved(lambda part: part[rows, *rest])

    def unsqueeze(self, dim: int) -> "Array":
        return self._moved(lambda part: part.unsqueeze(self._axis(dim, 1)))

    def squeeze(self, dim: int) -> "Array":
        return self._moved(lambda part: part.squeeze(self._axis(dim)))

    def movedim(self, source: int, destination: int) -> "Array":
        return self._moved(lambda part: part.movedim(self._axis(source), self._axis(destination)))

    def roll(self, shifts: int, dims: int) -> "Array":
        return self._moved(lambda part: part.roll(shifts, self._axis(dims)))

    def flatten(self, start_dim: int) -> "Array":
        return self._moved(lambda part: part.flatten(self._axis(start_dim)))

    def reshape(self, *shape: Any) -> "Array":
        if len(result := self.value.reshape(*shape)) != len(self):
            raise TypeError("the batch's axis is not traced")
        return self._moved(lambda part: part.reshape(len(part), *result.shape[1:]))

    view = reshape

    def unbind(self, dim: int) -> list["Array"]:
        return [self[(slice(None),) * self._axis(dim) + (i,)] for i in range(self.shape[dim])]

    def diff(self, *, dim: int = -1) -> "Array":
        before = (slice(None),) * self._axis(dim)
        return self[*before, 1:] - self[*before, :-1]

    def _written_out(self, terms: Sequence[Term], shape: tuple[int, int]) -> Tensor:
        """The gradients (B, K, D) of the sums over the last axis, for terms of the shape (B, K, n)."""
        total = self.value.new_zeros(1, 1, self.diffusion.variance.shape[1])
        for weight, index, directions in terms:
            weight = weight.expand(-1, *shape)
            shares = weight.new_zeros(len(weight), shape[0], directions.count)
            total = total + directions.combined(shares.scatter_add(2, index.to(self.device).expand_as(weight), weight))
        return total

    def _along_rows(self, value: Tensor, terms: Sequence[Term], summed: int, curvature: Tensor) -> "Array":
        """The array whose gradients are sums of `summed` entries of the `terms`, (B, K, summed)."""
        count = prod(value.shape[1:])
        if count > MOST_ROWS and any(len(weight) > 1 for weight, *_ in terms):
            raise TypeError("too many gradients to write out")
        index = torch.arange(count, device="cpu").view(1, *value.shape[1:])
        term = Term(_leading(value.new_ones(()), value.ndim), index, Rows(self._written_out(terms, (count, summed))))
        return Array(value, [term], curvature, self.diffusion)

    def sum(self, dim: int | Sequence[int], keepdim: bool = False) -> "Array":
        if not isinstance(dim, int):
            for axis in sorted(map(self._axis, dim), reverse=True):
                self = self.sum(axis, keepdim)
            return self
        length, dim = self.shape[dim], self._axis(dim)
        count = prod(self.shape[1:]) // length
        if length < count and length * len(self.terms) <= MOST_TERMS:  # a short axis leaves the gradients sparse
            first, *rest = self.unbind(dim)
            total = sum(rest, first)
        else:
            rows = self.movedim(dim, -1).reshape(len(self), count, length)
            total = self._along_rows(self.value.sum(dim), rows.terms, length, self._whole(self.curvature).sum(dim))
        return total.unsqueeze(dim) if keepdim else total

    def mean(self, dim: int, keepdim: bool = False) -> "Array":
        return self.sum(dim, keepdim) / self.shape[dim]

    def norm(self, *, dim: int, keepdim: bool = False) -> "Array":
        return self.square().sum(dim, keepdim).sqrt()

    def logsumexp(self, dim: int, keepdim: bool = False) -> "Array":
        peak = self.value.amax(dim, keepdim=True)
        return (self - peak).exp().sum(dim, keepdim).log() + (peak if keepdim else peak.squeeze(dim))

    def __matmul__(self, matrix: Tensor) -> "Array":
        if matrix.ndim == 1:
            return (self * matrix).sum(-1)
        if matrix.ndim > 2 or self.ndim > 2:
            return (self.unsqueeze(-1) * matrix).sum(-2)
        if matrix.shape[1] > MOST_ROWS and any(len(weight) > 1 for weight, *_ in self.terms):
            raise TypeError("too many gradients to write out")
        terms = [Term(weight[:, None] * matrix.T, index[:, None], of) for weight, index, of in self.terms]
        return self._along_rows(self.value @ matrix, terms, len(matrix), self._whole(self.curvature) @ matrix)

    def cumsum(self, dim: int) -> "Array":
        if self._axis(dim) != 1 or self.ndim != 2:
            raise TypeError("only a running sum over the coordinates is traced")
        terms = []
        for weight, index, axes in self.terms:
            weight, index = self._whole(weight), self._whole(index)
            if not isinstance(axes, Axes) or not (index.diff() > 0).all():
                return self @ self.value.new_ones(2 * self.shape[1:]).triu()
            slopes = weight.new_zeros(len(weight), axes.count).index_add(1, index[0].to(self.device), weight)
            terms.append(Term(weight.new_ones(1, 1), index, Prefixes(slopes)))
        return Array(self.value.cumsum(1), terms, self._whole(self.curvature).cumsum(1), self.diffusion)

    @staticmethod
    def cat(parts: Sequence[Any], dim: int) -> "Array":
        """A part is an array or a constant. Each family of directions needs as many terms as its busiest part has."""
        model = next(part for part in parts if isinstance(part, Array))
        dim, zero = model._axis(dim), _leading(model.value.new_zeros(()), model.ndim)
        parts = [p if isinstance(p, Array) else Array(p, [], zero, model.diffusion) for p in parts]

        def joined(pieces: list[Tensor]) -> Tensor:
            batch = max(map(len, pieces))
            return torch.cat([piece.expand(batch, *p.shape[1:]) for piece, p in zip(pieces, parts, strict=True)], dim)

        terms, nowhere = [], torch.zeros(zero.shape, dtype=torch.long, device="cpu")
        for directions in dict.fromkeys(term.directions for part in parts for term in part.terms):
            own = [[term for term in part.terms if term.directions is directions] for part in parts]
            for slot in range(max(map(len, own))):
                chosen = [each[slot] if slot < len(each) else Term(zero, nowhere, directions) for each in own]
                terms.append(Term(joined([t.weight for t in chosen]), joined([t.index for t in chosen]), directions))
        value, curvature = (joined([getattr(part, name) for part in parts]) for name in ("value", "curvature"))
        return Array(value, terms, curvature, model.diffusion)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: tuple[Any, ...], kwargs: Any = None) -> Any:
        if func not in (torch.cat, torch.concat, torch.stack):
            return super().__torch_function__(func, types, args, kwargs)
        parts, dim = args[0], args[1] if len(args) > 1 else (kwargs or {}).get("dim", 0)
        return cls.cat([part.unsqueeze(dim) for part in parts] if func is torch.stack else parts, dim)
