"""A narrow network whose units and skip path see powers of each coordinate."""

from typing import Literal

import torch
from torch import Tensor, nn

from hjb_ac.core.diffusion import Diffusion
from hjb_ac.core.jet import Jet
from hjb_ac.core.registry import Count, NonNegative, register
from hjb_ac.core.tensors import matmul
from hjb_ac.networks.base import Activation, Shape, activate, activate_twice


@register("network", "polynomial")
class Polynomial(nn.Module):
    """Z(x) = Σⱼ cⱼσ(bⱼ + wⱼ·x + vⱼ·x²) + k₀ + Σₚ kₚ·xᵖ, with p up to `skip_degree`.

    v is there if `unit_degree` is 2. It starts as N(0, square_std²) and w as N(0, linear_std²/d).
    With `standardise`, the skip path's powers are centred and scaled on sample points.
    Each layer is one matrix, bias included, so that SOAP preconditions all of it together.
    """

    mean: Tensor
    weight: Tensor

    def __init__(
        self,
        shape: Shape,
        *,
        width: Count,
        activation: Activation,
        unit_degree: Literal[1, 2],
        skip_degree: Literal[0, 1, 2, 3],
        standardise: bool,
        linear_std: NonNegative,
        square_std: NonNegative,
    ):
        super().__init__()
        rng, d = shape.rng, shape.inputs
        self.activation, self.width, self.floats_per_point = activation, width, max(width, 3 * d)
        self.unit_degree, self.skip_degree = unit_degree, skip_degree
        rows = [rng.normal(1, width), rng.normal(d, width) * linear_std / d**0.5, rng.normal(d, width) * square_std]
        self.inner = nn.Parameter(torch.cat(rows[: unit_degree + 1]))
        skip = self._powers(shape.sample)[:, : 1 + skip_degree * d]
        outer = 0.1 / width * rng.normal(width, shape.outputs)
        self.outer = nn.Parameter(torch.cat([outer, outer.new_zeros(skip.shape[1], shape.outputs)]))
        varies = (skip.std(0) > 0) & standardise
        self.register_buffer("mean", skip.mean(0).where(varies, 0))
        self.register_buffer("weight", (1 / (skip.std(0) * d**0.5)).where(varies, 1))

    def _powers(self, x: Tensor) -> Tensor:
        """[1, x, x², …], (B, 1 + pd)."""
        powers = [torch.ones_like(x[:, :1]), x]
        for _ in range(max(self.unit_degree, self.skip_degree) - 1):
            powers.append(powers[-1] * x)
        return torch.cat(powers, 1)

    def _output(self, h: Tensor, powers: Tensor) -> Tensor:
        return matmul(torch.cat([h, (powers[:, : len(self.mean)] - self.mean) * self.weight], 1), self.outer)

    def forward(self, x: Tensor) -> Tensor:
        powers = self._powers(x)
        return self._output(activate(self.activation, matmul(powers[:, : len(self.inner)], self.inner)), powers)

    def jet(self, x: Tensor, diffusion: Diffusion) -> Jet:
        """Unit j has the gradient wⱼ + 2vⱼ ⊙ x and the diagonal Hessian 2vⱼ before its activation."""
        powers, d = self._powers(x), x.shape[1]
        h, first, second = activate_twice(self.activation, matmul(powers[:, : len(self.inner)], self.inner))
        c, skip = self.outer[:, 0].split([self.width, len(self.mean)])
        weights = self.inner[1:]
        # ∂Z/∂(xᵖ) for p = 1, 2, 3, through the units and through the skip path
        units = matmul(first, (weights * c).T).split(d, 1)
        skips = (skip * self.weight)[1:].split(d) if self.skip_degree else ()
        slopes = [u + s for u, s in zip(units, skips, strict=False)] + [*units[len(skips) :], *skips[len(units) :]]
        grad, bend = slopes[0], None
        if len(slopes) > 1:
            grad, bend = torch.addcmul(grad, x, slopes[1], value=2), 2 * slopes[1]
        if len(slopes) > 2:
            grad, bend = grad + 3 * x * x * slopes[2], 2 * slopes[1] + 6 * x * slopes[2]

        if diffusion.is_diagonal:
            if self.unit_degree == 1:
                diagonal = matmul(second, (weights * weights * c).T)
            else:
                w, v = weights.split(d)
                ww, wv, vv = matmul(second, (torch.cat([w * w, w * v, v * v]) * c).T).split(d, 1)
                diagonal = torch.addcmul(ww, x, torch.addcmul(wv, x, vv), value=4)
            curvature = ((diagonal if bend is None else diagonal + bend) * diffusion.variance).sum(1)
        else:
            columns = diffusion.columns
            if self.unit_degree == 2:
                columns = torch.cat([columns.expand(len(x), -1, -1), 2 * x[:, None] * columns], 2)
            curvature = ((columns @ weights).square().sum(1) * second) @ c
            if bend is not None:
                curvature = curvature + (bend * diffusion.variance).sum(1)
        return Jet(self._output(h, powers)[:, 0], grad, curvature, diffusion)
