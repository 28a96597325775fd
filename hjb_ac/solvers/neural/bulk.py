"""How far an impulse may go. The best of many landings finds any false dip of the critic beyond its points."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjb_ac.solvers.parts import stored

KEPT = 256  # training points: the furthest of so few still has many of the others around it
BEYOND = 1.25  # times the furthest of those, so that landings can work their way out from round to round
THINNEST = 1e-4  # in the frame's units: the variance that is added in every direction


@stored
@dataclass(frozen=True)
class Bulk:
    """Some `points` (n, d) less their `center` (d,), and the `precision` (d, d) of all, in the frame's y."""

    center: Tensor
    precision: Tensor
    points: Tensor

    def admits(self, origin: Tensor, landing: Tensor) -> Tensor:
        """Whether each landing (B, d) is not much further than the points, in the direction of its move: (B,)."""
        direction = (landing - origin) @ self.precision
        return ((landing - self.center) * direction).sum(1) <= BEYOND * (direction @ self.points.T).amax(1)


def bulk_of(y: Tensor) -> Bulk:
    offsets = y - (center := y.mean(0))
    covariance = offsets.T @ offsets / len(y) + THINNEST * torch.ones_like(center).diag()
    rows = torch.linspace(0, len(y) - 1, KEPT, device=y.device).long()
    return Bulk(center, torch.linalg.inv_ex(covariance)[0], offsets[rows])
