"""The one-layer sigmoid network with as few (B, N) temporaries as it can have.

At the paper's sizes an update is bound by memory traffic, and autograd would keep six such arrays
alive where these functions keep two. The price: the weights get a gradient through the value alone.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from hjb_ac.core.diffusion import Diffusion
from hjb_ac.core.jet import Jet
from hjb_ac.core.tensors import matmul, sigmoid_of_product
from hjb_ac.networks.base import with_one


class _Output(torch.autograd.Function):
    """s @ outer, where s = σ(x @ inner) is given and x is a constant."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, s: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
        ctx.save_for_backward(x, s, outer)
        return torch.stack([s @ outer[:, 0]], 1) if outer.shape[1] == 1 else matmul(s, outer)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, g: Tensor) -> tuple[None, None, Tensor, Tensor]:
        x, s, outer = ctx.saved_tensors
        if outer.shape[1] == 1:
            return None, None, matmul((x * g).T, torch.addcmul(s, s, s, value=-1)) * outer.T, (g.T @ s).T
        d_outer, hidden = matmul(g.T, s).T, matmul(g, outer.T)
        torch.ops.aten.sigmoid_backward.grad_input(hidden, s, grad_input=hidden)
        return None, None, matmul(x.T, hidden), d_outer


def _value_and_units(x: Tensor, inner: Tensor, outer: Tensor) -> tuple[Tensor, Tensor]:
    x = with_one(x)
    s = sigmoid_of_product(x, inner.detach())
    return _Output.apply(x, s, inner, outer), s


def forward(x: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
    return _value_and_units(x, inner, outer)[0]


def jet(x: Tensor, inner: Tensor, outer: Tensor, diffusion: Diffusion) -> Jet:
    value, s = _value_and_units(x, inner, outer)
    w = inner.detach()[:-1]
    cw = w * outer.detach().T
    slope = torch.addcmul(s, s, s, value=-1)
    grad = matmul(slope, cw.T)
    bend = slope.addcmul_(slope, s, value=-2)
    if diffusion.is_diagonal and len(diffusion.variance) > 1:
        curvature = (matmul(bend, (cw * w).T) * diffusion.variance).sum(1)
    elif diffusion.is_diagonal or len(diffusion.columns) == 1:
        curvature = bend @ diffusion.between(cw, w)[0]
    else:
        # With p = ∇²Z φ held fixed, (2φ − φ̄)·p has the value and the gradient in φ of φᵀ∇²Z φ.
        columns, fixed = diffusion.columns, diffusion.columns.detach()
        along = matmul(fixed.flatten(0, 1), w).view(len(x), -1, w.shape[1]).mul_(bend[:, None])
        curvature = ((2 * columns - fixed) * matmul(along.flatten(0, 1), cw.T).view_as(fixed)).sum((1, 2))
    return Jet(value[:, 0], grad, curvature, diffusion)
