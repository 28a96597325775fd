"""Coordinates that move with the paths, and the splines in time that they are made of."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.model.columns import regime_of
from hjb_ac.model.equation import Equation
from hjb_ac.model.terms.dates import SAME
from hjb_ac.solvers.features.measure import ridge
from hjb_ac.solvers.neural.dates import phase, root
from hjb_ac.solvers.neural.layers import Layers
from hjb_ac.solvers.neural.stepping import GRADING
from hjb_ac.solvers.parts import stored

RIPPLE = 0.5  # the size of the inputs that tell the time between two exercise dates
WAVES = 8  # functions of time that a network sees, at most


def splines(s: Tensor, knots: int) -> Tensor:
    """Cubic B-splines over [0, 1]: (B,) → (B, knots). One knot stands for no time."""
    if knots == 1:
        return torch.ones_like(s[:, None])
    distance = ((knots - 3) * s[:, None] + 1 - torch.arange(knots, dtype=s.dtype, device=s.device)).abs()
    return ((2 - distance).relu() ** 3 - 4 * (1 - distance).relu() ** 3) / 6


def linear(basis: Tensor, features: Tensor, weights: Tensor) -> Tensor:
    """Σ basis[b, k]·features[b, f]·weights[k, f]: (B, K), (B, F), (K, F, n) → (B, n)."""
    if not torch.compiler.is_exporting() and len(basis) > (size := max(64, (1 << 18) // weights[..., 0].numel())):
        return torch.cat(
            [linear(*block, weights) for block in zip(basis.split(size), features.split(size), strict=True)]
        )
    return (basis[:, :, None] * features[:, None]).flatten(1) @ weights.flatten(0, 1)


def smoothed(basis: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    """The spline (K, n) nearest to the values (B, n), under the weights (B,). It is straight where there are none."""
    bends = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device).diff(min(2, basis.shape[1]), 0)
    root = weights.sqrt()[:, None]
    design = torch.cat([root * basis, 1e-3 * root.square().mean().sqrt() * bends])
    return ridge(design, pad(root * values, (0, 0, 0, len(bends))))


@stored
@dataclass(frozen=True)
class Frame:
    """y = (x − center(s))/unit, where `center` (K, d) is a spline in the clock s.

    With the time left τ, s grows as τ/T + GRADING·log(1 + τ/layer), as the time grid does.
    With no horizon, T and s are 0. A boundary that ends the process has `layers`, and exercise dates have `edges`.
    A periodic state has a circle of the `radii` (d,), which are else 0. Its y is the sine along that circle.
    A state like a price has a `usual` (d,) distance from its `floor` (d,), else 0, and enters by its logarithm.
    Each of the `regimes` has splines of its own and a wave that is 1 in it. Their y is 0.
    """

    center: Tensor
    unit: Tensor
    horizon: float
    layer: float
    layers: Layers | None = None
    edges: Tensor | None = None
    radii: Tensor | None = None
    floor: Tensor | None = None
    usual: Tensor | None = None
    regimes: int = 0

    def share(self, z: Tensor) -> Tensor:
        """τ/(τ + layer), or 1 with no horizon: (B,)."""
        left = self.horizon - z[:, 0]
        return left / (left + self.layer) if self.horizon else torch.ones_like(left)

    def marks(self, equation: Equation, z: Tensor) -> list[Tensor]:
        """The inputs that a network sees beside y."""
        marks = [] if self.layers is None else [self.layers.marks(equation, z)]
        if self.radii is not None and equation.circles is not None:
            marks.append(((1 - self.stretch(z)) * self.radii / self.unit)[:, equation.circles.states])
        return marks

    def _angles(self, offset: Tensor) -> Tensor:
        assert self.radii is not None
        return offset / self.radii.where(self.radii > 0, torch.inf)

    def _ratios(self, x: Tensor) -> Tensor:
        assert self.floor is not None and self.usual is not None
        return ((x - self.floor) / self.usual.where(self.usual > 0, 1)).where(self.usual > 0, 1).clamp_min(1e-6)

    def _states(self, z: Tensor) -> Tensor:
        x = z[:, -len(self.unit) :]
        return self._continuous(
            x if self.usual is None else (self.usual * self._ratios(x).log()).where(self.usual > 0, x)
        )

    def _continuous(self, x: Tensor) -> Tensor:
        return pad(x[:, :-1], (0, 1)) if self.regimes else x

    def _flags(self, z: Tensor) -> Tensor:
        return (regime_of(z, self.regimes)[:, None] == torch.arange(self.regimes, device=z.device)).to(z.dtype)

    @property
    def _knots(self) -> int:
        return len(self.center) // max(1, self.regimes)

    def _basis(self, z: Tensor, s: Tensor) -> Tensor:
        basis = splines(s, self._knots)
        return (self._flags(z)[:, :, None] * basis[:, None]).flatten(1) if self.regimes else basis

    def _offset(self, z: Tensor) -> Tensor:
        return self._states(z) - self._basis(z, self.clock(z)) @ self.center

    def stretch(self, z: Tensor) -> Tensor:
        """∂y/∂x in the frame's units, (B, d)."""
        x = z[:, -len(self.unit) :]
        stretch = self._continuous(torch.ones_like(x) if self.usual is None else 1 / self._ratios(x))
        return stretch if self.radii is None else stretch * self._angles(self._offset(z)).cos()

    def clock(self, z: Tensor) -> Tensor:
        if not self.horizon:
            return torch.zeros_like(z[:, 0])
        left = self.horizon - z[:, 0]
        return (left / self.horizon + GRADING * (left / self.layer).log1p()) / (
            1 + GRADING * math.log1p(self.horizon / self.layer)
        )

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """y (B, d), the splines (B, K), and the cosines (B, W) of the clock."""
        s = self.clock(z)
        basis, order = self._basis(z, s), torch.arange(self._cosines, dtype=z.dtype, device=z.device)
        # The clock itself stands for the first cosine, which is flat at both ends.
        waves = (2 * s[:, None] - 1).where(
            order == 1, (math.pi * (order - 1).relu() * s[:, None]).cos() / order.clamp_min(1).sqrt()
        )
        if self.edges is not None:  # these vanish on each date
            u = phase(self.edges, z[:, 0], SAME * self.horizon)[0][:, None]
            waves = torch.cat([waves, RIPPLE * (1 - u) * torch.cat([root(u), 2 * (u - root(u))], 1)], 1)
        waves = torch.cat([waves, self._flags(z)], 1) if self.regimes else waves
        offset = self._states(z) - basis @ self.center
        if self.radii is not None:
            offset = (self.radii * self._angles(offset).sin()).where(self.radii > 0, offset)
        return offset / self.unit, basis, waves

    @property
    def _cosines(self) -> int:
        return min(WAVES, max(1, self._knots - 2))

    @property
    def waves(self) -> int:
        return self._cosines + 2 * (self.edges is not None) + self.regimes

    def sizes(self, z: Tensor) -> Tensor:
        """The root mean square of y, (B,)."""
        offset = self._offset(z)
        if self.radii is not None:  # along the chord
            offset = (2 * self.radii * (self._angles(offset) / 2).sin()).where(self.radii > 0, offset)
        return (offset / self.unit).square().mean(1).sqrt()

    def cells(self, z: Tensor, count: int) -> Tensor:
        """Which of so many even cells of the clock each point lies in, (B,)."""
        return (self.clock(z) * count).nan_to_num(0).clamp(0, count - 1).long()
