"""The fast recipe's critic: a narrow network whose units see x and x²."""

import torch
from torch import Tensor, nn

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.jet import Jet
from hjb_ac.common.registry import Count, register
from hjb_ac.common.tensors import matmul
from hjb_ac.networks.base import Activation, Shape, activate, activate_twice


@register("network", "quadratic")
class Quadratic(nn.Module):
    """Z(x) = exp(g)·(Σⱼ cⱼσ(bⱼ + wⱼ·x + vⱼ·x²) + k₀ + k₁·x + k₂·x²).

    It starts from b, v ~ N(0, 1), w ~ N(0, 1/d) and small c. The gain exp(g) finds the size of Z.
    Each layer is one matrix, bias and skip path included, so that SOAP preconditions all of it together.
    """

    def __init__(self, shape: Shape, *, width: Count, activation: Activation):
        super().__init__()
        rng, d = shape.rng, shape.inputs
        self.activation, self.width, self.floats_per_point = activation, width, max(width, 3 * d)
        self.inner = nn.Parameter(
            torch.cat([rng.normal(1, width), rng.normal(d, width) / d**0.5, rng.normal(d, width)])
        )
        outer = 0.1 / width * rng.normal(width, shape.outputs)
        self.outer = nn.Parameter(torch.cat([outer, outer.new_zeros(1 + 2 * d, shape.outputs)]))
        self.gain = nn.Parameter(outer.new_zeros(1))

    @staticmethod
    def _features(x: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(x[:, :1]), x, x * x], 1)

    def forward(self, x: Tensor) -> Tensor:
        features = self._features(x)
        return torch.cat([activate(self.activation, matmul(features, self.inner)), features], 1) @ (
            self.outer * self.gain.exp()
        )

    def jet(self, x: Tensor, diffusion: Diffusion) -> Jet:
        """Before its activation, unit j has the gradient wⱼ + 2vⱼ ⊙ x and the diagonal Hessian 2vⱼ."""
        features, d = self._features(x), x.shape[1]
        h, first, second = activate_twice(self.activation, matmul(features, self.inner))
        c, skip = (self.outer[:, 0] * self.gain.exp()).split([self.width, 1 + 2 * d])
        weights = self.inner[1:]
        linear, square = (matmul(first, (weights * c).T) + skip[1:]).chunk(2, 1)  # ∂Z/∂x and ∂Z/∂(x²)
        if diffusion.is_diagonal:
            w, v = weights.chunk(2)
            ww, wv, vv = matmul(second, (torch.cat([w * w, w * v, v * v]) * c).T).chunk(3, 1)
            diagonal = torch.addcmul(ww, x, torch.addcmul(wv, x, vv), value=4).add(square, alpha=2)
            curvature = (diagonal * diffusion.variance).sum(1)
        else:
            columns = diffusion.columns
            along = torch.cat([columns.expand(len(x), -1, -1), 2 * x[:, None] * columns], 2) @ weights
            curvature = (along.square().sum(1) * second) @ c + 2 * (square * diffusion.variance).sum(1)
        return Jet(h @ c + features @ skip, torch.addcmul(linear, x, square, value=2), curvature, diffusion)
