"""Sums of a quadratic in each state, which cost O(d) a point. A wide problem's critic sees the states through these."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_ac.calculus.jet import Jet
from hjb_ac.solvers.features.expansion.basis import Quadratic


class Walk(NamedTuple):
    """The states y, their drift and their variance, each (B, d). `loads` maps ∇f in y to its part along each noise."""

    y: Tensor
    flow: Tensor
    variance: Tensor
    loads: Callable[[Tensor], Tensor]


def sums(forms: Tensor, y: Tensor) -> Tensor:
    """Σᵢ(pᵢyᵢ² + qᵢyᵢ) + c for each row (p, q, c) of `forms` (R, 2d + 1): (B, R)."""
    d = y.shape[1]
    return (y * y) @ forms[:, :d].T + y @ forms[:, d:-1].T + forms[:, -1]


def sum_jets(forms: Tensor, walk: Walk, like: Jet, weights: Tensor | None = None, most: int | None = None) -> list[Jet]:
    """Those of the first `most` sums, along the noises as `like` is. With `weights` (B, R), then that of their mix."""
    y, d = walk.y, walk.y.shape[1]
    values = sums(forms, y)
    doubled = 2 * (torch.addcmul(walk.variance, y, walk.flow, value=2) @ forms[:, :d].T + walk.flow @ forms[:, d:-1].T)
    parts = list(zip(values.T, forms[:, None], doubled.T, strict=True))[:most]
    if weights is not None:
        parts.append(((weights * values).sum(1), weights @ forms, (weights * doubled).sum(1)))
    return [
        Jet(value, walk.loads(torch.addcmul(form[:, d:-1], form[:, :d], y, value=2)), curvature, like.diffusion)
        for value, form, curvature in parts
    ]


@dataclass(frozen=True)
class Uncoupled(Quadratic):
    """A quadratic with no product of two states: its `forms` are the rows of `sums`."""

    def values(self, y: Tensor) -> Tensor:
        return sums(self.forms, y)

    def jets(self, walk: Walk, factor: Jet, leading: int) -> list[Jet]:  # type: ignore[override]
        weights, rates = self.weights(factor.value)
        *first, whole = sum_jets(self.forms, walk, factor, weights, leading)
        whole.curvature = whole.curvature + (rates * self.values(walk.y)).sum(1) * factor.curvature
        return [whole, *first]
