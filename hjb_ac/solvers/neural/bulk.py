"""How far an impulse may go. The best of many landings finds any false dip of the critic beyond its points."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hjb_ac.solvers.parts import stored

KEPT = 256  # training points: the furthest of so few still has many of the others around it
MOST = 0.95  # the share of the points within the usual radius
BEYOND = 1.25  # times their extent, so that landings can work their way out from round to round
THINNEST = 1e-4  # in the frame's units: the variance that is added in every direction


@stored
@dataclass(frozen=True)
class Bulk:
    """Points y have u = (y − center)·whitening, of unit covariance. These are some of those `points` (n, d)."""

    center: Tensor
    whitening: Tensor
    points: Tensor
    radius: float

    def admits(self, origin: Tensor, landing: Tensor) -> Tensor:
        """Whether each landing (B, d) lies among the points, along the line of its move and by its radius: (B,)."""
        origin, landing = ((y - self.center) @ self.whitening for y in (origin, landing))
        along, (low, high) = (landing * (landing - origin)).sum(1), ((landing - origin) @ self.points.T).aminmax(dim=1)
        return (along >= BEYOND * low) & (along <= BEYOND * high) & (landing.norm(dim=1) <= BEYOND * self.radius)


def bulk_of(y: Tensor, free: int) -> Bulk:
    """Of the points y (B, d), for impulses of so many `free` numbers. One moves along a line, and needs no radius."""
    offsets = y - (center := y.mean(0))
    covariance = offsets.T @ offsets / len(y) + THINNEST * torch.ones_like(center).diag()
    whitening = torch.linalg.inv_ex(torch.linalg.cholesky_ex(covariance)[0])[0].T
    points = offsets[torch.linspace(0, len(y) - 1, KEPT, device=y.device).long()] @ whitening
    return Bulk(center, whitening, points, float(points.norm(dim=1).quantile(MOST)) if free > 1 else math.inf)
