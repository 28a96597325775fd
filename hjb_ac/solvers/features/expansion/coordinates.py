"""Coordinates of order 1, in which the critic is expanded."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

LOG_REACH = 12.0  # a logged coordinate is held at this many spreads, so that the edge of its half-line has a value
SOONEST = 1e-12  # the least factor of a width or a delay, which are divided by


@dataclass(frozen=True)
class Transform:
    """yᵢ = (xᵢ − shiftᵢ)/spreadᵢ, with log(xᵢ − floorᵢ) in place of xᵢ where `logged`. All four are (d,).

    With a horizon T, time becomes the clock s = (τ/T + log(1 + τ/layer)/log(1 + T/layer))/2 of the time left τ,
    which runs from 0 at T to 1 at the start and stretches the terminal layer. On a domain, `horizon` is 0 and
    `layer` is the thickness of the boundary layer, in units of η. If `rooted`, s = √(τ/T), which is how a kink of ḡ
    spreads. An `endless` problem has neither a horizon nor a layer.
    """

    logged: Tensor
    floor: Tensor
    shift: Tensor
    spread: Tensor
    horizon: float
    layer: float
    any_logged: bool
    rooted: bool = False
    endless: bool = False

    def warp(self, x: Tensor) -> Tensor:
        if not self.any_logged:
            return x
        return torch.where(self.logged, (x - self.floor).where(self.logged, 1).clamp_min(1e-300).log(), x)

    def unwarp(self, w: Tensor) -> Tensor:
        return torch.where(self.logged, self.floor + w.where(self.logged, 0).exp(), w) if self.any_logged else w

    def warp_slope(self, x: Tensor) -> Tensor:
        """The derivative of `warp`: (B, d), or (1, d) if it is constant."""
        if not self.any_logged:
            return torch.ones_like(x[:1])
        return (x - self.floor).where(self.logged, 1).clamp_min(1e-100).reciprocal()

    def states(self, x: Tensor) -> Tensor:
        """y, (B, d)."""
        y = (self.warp(x) - self.shift) / self.spread
        return torch.where(self.logged, y.clamp(-LOG_REACH, LOG_REACH), y) if self.any_logged else y

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """dyᵢ/dxᵢ and d²yᵢ/dxᵢ²."""
        slope = self.warp_slope(x)
        return slope / self.spread, -slope * slope * self.logged / self.spread

    def clock(self, t: Tensor) -> Tensor:
        left = (self.horizon - t).clamp(0, self.horizon)
        if self.rooted:
            return (left / self.horizon).clamp_min(SOONEST**2).sqrt()
        return (left / self.horizon + (left / self.layer).log1p() / math.log1p(self.horizon / self.layer)) / 2

    def clock_rate(self, t: Tensor) -> Tensor:
        """ds/dt, which is negative."""
        if self.rooted:
            return -1 / (2 * self.horizon * self.clock(t))
        left = (self.horizon - t).clamp(0, self.horizon)
        return -(1 / self.horizon + 1 / ((left + self.layer) * math.log1p(self.horizon / self.layer))) / 2

    def time_at(self, s: Tensor) -> Tensor:
        """The inverse of `clock`. Newton's method rises to it from τ = 0, as the clock is concave."""
        if self.rooted:
            return self.horizon * (1 - s * s)
        t = torch.full_like(s, self.horizon)
        for _ in range(20):
            t = t - (self.clock(t) - s) / self.clock_rate(t)
        return t.clamp(0, self.horizon)


def chebyshev(s: Tensor, terms: int) -> tuple[Tensor, Tensor]:
    """Tₖ(2s − 1)/(1 + k) for k < terms, and its derivative in s: both (B, terms).

    The division makes a damped step prefer low degrees.
    """
    k, shrink = torch.arange(terms, dtype=s.dtype, device=s.device), 1 - 1e-6  # off ±1, where acos has no derivative
    angle = (shrink * (2 * s - 1)).acos()[:, None]
    return (k * angle).cos() / (1 + k), (k * angle).sin() * (2 * shrink * k / (1 + k)) / angle.sin()
