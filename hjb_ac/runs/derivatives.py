"""Derivatives of a fitted value, by automatic differentiation."""

import torch
from torch import Tensor

from hjb_ac.runs.build import Model


def _slope(y: Tensor, z: Tensor) -> Tensor:
    """∂y/∂z, (B, D), of numbers y (B,) that each depend on their own row of z."""
    if not y.requires_grad:
        return torch.zeros_like(z)
    return torch.autograd.grad(y.sum(), z, create_graph=True, materialize_grads=True)[0]


def value(model: Model, z: Tensor) -> Tensor:
    """V in the user's sign, (B,)."""
    return model.equation.reported(model.critic(z))


def _continuous(model: Model) -> slice:
    first = model.equation.first_state
    return slice(first, first + model.equation.continuous_dim)


@torch.enable_grad()
def gradient(model: Model, z: Tensor) -> Tensor:
    """∂V/∂x, (B, d)."""
    z = z.detach().requires_grad_()
    return _slope(value(model, z), z)[:, _continuous(model)].detach()


@torch.enable_grad()
def hessian(model: Model, z: Tensor) -> Tensor:
    """∂²V/∂x², (B, d, d)."""
    z, states = z.detach().requires_grad_(), _continuous(model)
    first = _slope(value(model, z), z)[:, states]
    return torch.stack([_slope(column, z)[:, states].detach() for column in first.unbind(1)], 1)


@torch.enable_grad()
def theta(model: Model, z: Tensor) -> Tensor:
    """∂V/∂t, (B,)."""
    z = z.detach().requires_grad_()
    return _slope(value(model, z), z)[:, 0].detach()
