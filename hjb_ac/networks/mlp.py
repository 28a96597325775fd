"""The paper's network."""

import torch
from torch import Tensor, nn

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.jet import Jet
from hjb_ac.common.registry import Count, Share, register
from hjb_ac.common.tensors import matmul
from hjb_ac.networks import tiled
from hjb_ac.networks.base import Activation, Shape, activate, activate_twice, with_one


@register("network", "mlp")
class MLP(nn.Module):
    """Z(x) = N^−β Σⱼ cⱼσ(wⱼ·x + bⱼ), with w, b ~ N(0, 1) and c ~ U(−1, 1).

    Further hidden layers have N(0, 1/N) weights. `rate_scale` is the theory's N^(2β−1).
    """

    def __init__(self, shape: Shape, *, width: Count, depth: Count, activation: Activation, beta: Share):
        super().__init__()
        rng, self.activation, self.width, self.beta = shape.rng, activation, width, beta
        self.inner = nn.Parameter(rng.normal(shape.inputs + 1, width))
        self.hidden = nn.ParameterList(rng.normal(width + 1, width) / width**0.5 for _ in range(depth - 1))
        self.outer = nn.Parameter((2 * rng.uniform(width, shape.outputs) - 1) * (width**-beta if shape.folded else 1))
        self.outside = None if shape.folded else width**-beta
        self.rate_scale = 1.0 if shape.folded else width ** (2 * beta - 1)
        self.is_lean = depth == 1 and activation == "sigmoid"
        self.floats_per_point = width * (1 if depth == 1 else depth * shape.inputs)

    def _outer(self) -> Tensor:
        return self.outer if self.outside is None else self.outer * self.outside

    def forward(self, x: Tensor) -> Tensor:
        if self.is_lean and not x.requires_grad and not torch.compiler.is_exporting():
            return tiled.forward(x, self.inner, self._outer())
        h = activate(self.activation, matmul(with_one(x), self.inner))
        for weight in self.hidden:
            h = activate(self.activation, matmul(with_one(h), weight))
        return matmul(h, self._outer())

    def value_jet(self, x: Tensor, diffusion: Diffusion) -> Jet:
        """As `jet`, for callers that differentiate only its value with respect to the weights."""
        return tiled.jet(x, self.inner, self._outer(), diffusion) if self.is_lean else self.jet(x, diffusion)

    def jet(self, x: Tensor, diffusion: Diffusion) -> Jet:
        """∇Z = σ′(c ⊙ W), diag ∇²Z = σ″(c ⊙ W²) and vᵀ∇²Z v = (σ″ ⊙ (vWᵀ)²)c: one product each."""
        w, c = self.inner[:-1], self._outer()
        h, first, second = activate_twice(self.activation, matmul(with_one(x), self.inner))
        if self.hidden:
            return self._deep_jet(h, first[:, None] * w, second * diffusion.between(w, w), diffusion)
        cw = w.T * c
        if diffusion.is_diagonal:
            curvature = (matmul(second, cw * w.T) * diffusion.variance).sum(1)
        else:
            curvature = (second * diffusion.between(w, w)) @ c[:, 0]
        return Jet(matmul(h, c)[:, 0], matmul(first, cw), curvature, diffusion)

    def _deep_jet(self, h: Tensor, grad: Tensor, curvature: Tensor, diffusion: Diffusion) -> Jet:
        """Carry each unit's jet through the remaining layers: h and curvature (B, N), grad (B, d, N)."""
        for weight in self.hidden:
            h, first, second = activate_twice(self.activation, with_one(h) @ weight)
            grad = grad @ weight[:-1]
            curvature = torch.addcmul(first * (curvature @ weight[:-1]), second, diffusion.spread(grad))
            grad = first[:, None] * grad
        c = self._outer()[:, 0]
        return Jet(h @ c, grad @ c, curvature @ c, diffusion)
