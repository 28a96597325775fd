"""Derivatives of a fitted value, by automatic differentiation."""

from functools import partial

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import derivative, jacobian, value_and_gradient
from hjb_ac.runs.build import Model


def value(model: Model, z: Tensor) -> Tensor:
    """V in the user's sign, (B,)."""
    return model.equation.reported(model.critic(z))


def _states(model: Model) -> slice:
    first = model.equation.first_state
    return slice(first, first + model.equation.columns.states)


def gradient(model: Model, z: Tensor) -> Tensor:
    """∂V/∂x, (B, d)."""
    return value_and_gradient(partial(value, model), z)[1][:, _states(model)]


@torch.enable_grad()
def hessian(model: Model, z: Tensor) -> Tensor:
    """∂²V/∂x², (B, d, d)."""
    z, states = z.detach().requires_grad_(), _states(model)
    return jacobian(derivative(value(model, z), z, graph=True)[:, states], z)[:, :, states]


def sensitivity(column: int, model: Model, z: Tensor) -> Tensor:
    """∂V/∂z in that column, (B,)."""
    return value_and_gradient(partial(value, model), z)[1][:, column]
