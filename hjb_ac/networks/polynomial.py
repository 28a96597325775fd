"""The fast recipe's actor: a narrow network beside a polynomial in each coordinate."""

from typing import Any

import torch
from torch import Tensor, nn

from hjb_ac.common.registry import Count, register
from hjb_ac.common.tensors import matmul
from hjb_ac.model.criteria.base import WIDE
from hjb_ac.networks.base import Activation, Shape, activate, with_one

FEATURES = 250  # the skip path's degree falls towards 3 to stay near this many features


@register("network", "polynomial")
class Polynomial(nn.Module):
    """U(x) = exp(g) ⊙ (Σⱼ cⱼσ(wⱼ·x + bⱼ) + k₀ + Σₚ kₚ·Pₚ(x)), with p up to `degree`.

    P₁ is x; the others are Chebyshev polynomials of a squashed coordinate, so that they stay bounded in
    the tails. All are standardised on sample points. The gain exp(g) finds the size of the actions.

    With many inputs and many outputs, each output's polynomial is in its `own` state alone, if it has one.
    """

    center: Tensor
    spread: Tensor
    mean: Tensor
    weight: Tensor

    def __init__(self, shape: Shape, *, width: Count, activation: Activation, degree: Count):
        super().__init__()
        rng, d = shape.rng, shape.inputs
        self.activation, self.degree = activation, min(degree, max(3, FEATURES // d))
        self.inner = nn.Parameter(torch.cat([rng.normal(d, width) / d**0.5, rng.normal(1, width)]))
        outer = 0.1 / width * rng.normal(width, shape.outputs)
        sparse = min(d - 1, shape.outputs) > WIDE
        self.outer = nn.Parameter(
            torch.cat([outer, outer.new_zeros(self.degree * d * (not sparse) + 1, shape.outputs)])
        )
        paired = sparse and d - shape.outputs in (0, 1)
        self.own = nn.Parameter(outer.new_zeros(self.degree, shape.outputs)) if paired else None
        self.register_load_state_dict_pre_hook(_as_stored)
        self.gain = nn.Parameter(outer.new_zeros(1))
        self.register_buffer("center", shape.sample.mean(0))
        self.register_buffer("spread", 3 * shape.sample.std(0).clamp_min(0.5 / d**0.5))
        features = self._features(shape.sample)
        self.register_buffer("mean", features.mean(0))
        self.register_buffer("weight", 1 / (features.std(0).clamp_min(0.1) * d**0.5))

    def _features(self, x: Tensor) -> Tensor:
        x = (x - self.center) / self.spread
        s = x * (1 + x * x).rsqrt()
        series = [torch.ones_like(s), s]
        for _ in range(self.degree - 1):
            series.append(torch.addcmul(-series[-2], s, series[-1], value=2))
        return torch.cat([x, *series[2:]], 1)

    def forward(self, x: Tensor) -> Tensor:
        h = activate(self.activation, matmul(with_one(x), self.inner))
        skip = (self._features(x) - self.mean) * self.weight
        dense = [skip] * (len(self.outer) > h.shape[1] + 1)
        total = matmul(torch.cat([h, *dense, torch.ones_like(x[:, :1])], 1), self.outer)
        if self.own is not None:
            total = total + (skip.unflatten(1, (self.degree, -1))[:, :, -total.shape[1] :] * self.own).sum(1)
        return total * self.gain.exp()


def _as_stored(network: Polynomial, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Version 1 of the checkpoint has the whole skip path at any size."""
    outer, whole = state.get(prefix + "outer"), network.inner.shape[1] + len(network.mean) + 1
    if outer is not None and len(network.outer) < len(outer) == whole:
        network.outer, network.own = nn.Parameter(network.outer.new_empty(whole, network.outer.shape[1])), None
