"""Three ways to the generator b·∇f + ½tr(ΦΦᵀ∇²f) that treat f: (B, d) → (B,) as a black box."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.jet import Jet
from hjb_ac.common.tensors import ordinary

Function = Callable[[Tensor], Tensor]


def derivative(y: Tensor, x: Tensor, *, graph: bool, weight: Tensor | None = None) -> Tensor:
    """∂(weight·y)/∂x, and zero if y does not depend on x."""
    if torch.is_inference_mode_enabled():
        raise RuntimeError("No derivative can be taken under torch.inference_mode(): use torch.no_grad().")
    if not y.requires_grad:
        return torch.zeros_like(x)
    weight = torch.ones_like(y) if weight is None else weight
    return torch.autograd.grad(y, x, weight, retain_graph=True, create_graph=graph, materialize_grads=True)[0]


def jacobian(outputs: Tensor, inputs: Tensor) -> Tensor:
    """Of (B, n) with respect to (B, m), row by row: (B, n, m)."""
    units = torch.eye(outputs.shape[1], dtype=outputs.dtype, device=outputs.device)
    return torch.stack([derivative(outputs, inputs, graph=False, weight=unit.expand_as(outputs)) for unit in units], 1)


def value_and_gradient(f: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """f and ∇f, detached."""
    with torch.inference_mode(False), torch.enable_grad():
        x = ordinary(x).detach().requires_grad_()
        value = f(x)
        return value.detach(), derivative(value, x, graph=False)


def autodiff_jet(f: Function, x: Tensor, diffusion: Diffusion) -> Jet:
    """One Hessian-vector product per column of Φ, or per coordinate if those are fewer or ΦΦᵀ is diagonal."""
    graph = torch.is_grad_enabled()
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = f(x)
        grad = derivative(value, x, graph=True)
        slopes = grad.unbind(1) if diffusion.is_diagonal or diffusion.noise_dim > x.shape[1] else ()
    curvature = torch.zeros_like(value)
    if slopes:
        for i, slope in enumerate(slopes):
            row = derivative(slope, x, graph=graph)
            if diffusion.is_diagonal:
                curvature = curvature + diffusion.variance[:, i] * row[:, i]
            else:
                curvature = curvature + (diffusion.columns[:, :, i] * (diffusion.columns * row[:, None]).sum(2)).sum(1)
    else:
        for column in diffusion.columns.expand(len(x), -1, -1).unbind(1):
            curvature = curvature + (derivative(grad, x, graph=graph, weight=column) * column).sum(1)
    return Jet(value, grad, curvature, diffusion) if graph else Jet(value.detach(), grad.detach(), curvature, diffusion)


def hessian_generator(f: Function, x: Tensor, drift: Tensor, diffusion: Diffusion) -> tuple[Tensor, Tensor]:
    """f and its generator, through the whole (B, d, d) Hessian."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = f(x)
        grad = derivative(value, x, graph=True)
        hessian = torch.stack([derivative(slope, x, graph=True) for slope in grad.unbind(1)], 1)
    trace = ((diffusion.columns @ hessian) * diffusion.columns).sum((1, 2))
    return value, (drift * grad).sum(1) + trace / 2


def psi_generator(f: Function, x: Tensor, drift: Tensor, diffusion: Diffusion) -> tuple[Tensor, Tensor]:
    """f and ψ″(0), where ψ(h) = Σᵢ f(x + hΦᵢ/√2 + h²b/(2m)) sums over the m columns of Φ."""
    with torch.enable_grad():
        h = x.new_zeros(len(x), 1, 1).requires_grad_()
        points = x[:, None] + h * diffusion.columns / math.sqrt(2) + h * h * drift[:, None] / (2 * diffusion.noise_dim)
        values = f(points.flatten(0, 1)).view(len(x), -1)
        second = derivative(derivative(values, h, graph=True), h, graph=True)
    return values[:, 0], second.flatten()
