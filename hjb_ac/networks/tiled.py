"""The one-layer sigmoid network, a tile of rows at a time, so that its (B, N) temporaries stay in the cache.

At the paper's sizes an update is bound by memory traffic, and autograd would keep six such arrays
alive where these functions keep one. The price: the weights get a gradient through the value alone.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.jet import Jet
from hjb_ac.common.tensors import matmul, sigmoid_of_product

TILE = 1 << 19  # numbers


def _joined(tiles: list[Tensor]) -> Tensor:
    return tiles[0] if len(tiles) == 1 else torch.cat(tiles)


def _transposed(x: Tensor) -> Tensor:
    """(B, d) → (d + 1, B), with ones for the bias."""
    result = x.new_empty(x.shape[1] + 1, len(x))
    result[:-1], result[-1] = x.T, 1
    return result


class _Output(torch.autograd.Function):
    """Gives `value` = s @ outer its gradient, where s = σ([x, 1] @ inner) is given in tiles and x is constant."""

    @staticmethod
    def forward(ctx: Any, inner: Tensor, outer: Tensor, x: Tensor, values: list[Tensor], *units: Tensor) -> Tensor:
        ctx.save_for_backward(outer, x, *units)
        return torch.cat(values)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        outer, points, *units = ctx.saved_tensors
        d_inner: Any = 0
        d_outer: Any = 0
        sizes, one = [len(s) for s in units], outer.shape[1] == 1
        for x, g, s in zip(points.split(sizes), grad.split(sizes), units, strict=True):
            if one:
                d_outer += g.T @ s
                d_inner += matmul(_transposed(x).mul_(g.T), torch.addcmul(s, s, s, value=-1))
            else:
                d_outer += matmul(g.T, s)
                hidden = matmul(g, outer.T)
                torch.ops.aten.sigmoid_backward.grad_input(hidden, s, grad_input=hidden)
                d_inner += matmul(_transposed(x), hidden)
        return d_inner * outer.T if one else d_inner, d_outer.T, None, None, *[None] * len(units)


def forward(x: Tensor, inner: Tensor, outer: Tensor, visit: Callable[[Tensor, slice], None] | None = None) -> Tensor:
    """σ([x, 1] @ inner) @ outer, (B, k). `visit` is shown each tile of units (b, N), with its rows."""
    weights, bias, last = inner.detach()[:-1], inner.detach()[-1], outer.detach()
    learns = torch.is_grad_enabled() and (inner.requires_grad or outer.requires_grad)
    # Every tile reads all the weights, so it has no fewer rows than those.
    tiles = max(1, len(x) // max(TILE // inner.shape[1], len(inner))) if x.is_cpu else 1
    values, units, start = [], [], 0
    for rows in x.chunk(tiles):
        s = sigmoid_of_product(rows, weights, bias)
        values.append((s @ last[:, 0])[:, None] if last.shape[1] == 1 else matmul(s, last))
        if visit:
            visit(s, slice(start, start := start + len(rows)))
        units += [s] * learns
        del s  # so that the next tile takes its place in memory
    return _Output.apply(inner, outer, x, values, *units) if learns else _joined(values)


def jet(x: Tensor, inner: Tensor, outer: Tensor, diffusion: Diffusion) -> Jet:
    w = inner.detach()[:-1]
    cw = w * outer.detach().T
    constant = len(diffusion.variance if diffusion.is_diagonal else diffusion.columns) == 1
    form = diffusion.between(cw, w)[0] if constant else (cw * w).T if diffusion.is_diagonal else cw.T
    grads, bends = [], []

    def differentiate(s: Tensor, rows: slice) -> None:
        slope = torch.addcmul(s, s, s, value=-1)
        grads.append(matmul(slope, cw.T))
        bend = slope.addcmul_(slope, s, value=-2)
        if constant or diffusion.is_diagonal:
            bends.append(bend @ form if constant else matmul(bend, form))
        else:
            fixed = diffusion.columns.detach()[rows]
            along = matmul(fixed.flatten(0, 1), w).view(len(s), -1, w.shape[1]).mul_(bend[:, None])
            bends.append(matmul(along.flatten(0, 1), form).view_as(fixed))

    value, curvature = forward(x, inner, outer, differentiate)[:, 0], _joined(bends)
    if diffusion.is_diagonal and not constant:
        curvature = (curvature * diffusion.variance).sum(1)
    elif not constant:
        # With p = ∇²Z φ held fixed, (2φ − φ̄)·p has the value and the gradient in φ of φᵀ∇²Z φ.
        curvature = ((2 * diffusion.columns - diffusion.columns.detach()) * curvature).sum((1, 2))
    return Jet(value, _joined(grads), curvature, diffusion)
