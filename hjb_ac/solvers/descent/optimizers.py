"""Optimisers. Each factory takes a network; the schedule sets the rate before every step."""

from typing import Annotated

import torch
from annotated_types import Interval
from torch import nn
from torch.optim import Optimizer

from hjb_ac.common.registry import Count, NonNegative, Positive, register

Decay = Annotated[float, Interval(ge=0, lt=1)]


def _fused(network: nn.Module) -> bool:
    # Fused steps read a rate that is a tensor without copying it to the host.
    return next(network.parameters()).device.type in ("cpu", "cuda")


@register("optimizer", "adam")
def adam(network: nn.Module, *, beta1: Decay, beta2: Decay, eps: Positive) -> Optimizer:
    return torch.optim.Adam(network.parameters(), betas=(beta1, beta2), eps=eps, fused=_fused(network))


@register("optimizer", "sgd")
def sgd(network: nn.Module) -> Optimizer:
    """Plain gradient steps. The paper's network then keeps N^−β outside and takes the rate × N^(2β−1)."""
    return torch.optim.SGD(network.parameters(), fused=_fused(network))


@register("optimizer", "soap")
def soap(
    network: nn.Module, *, beta1: Decay, beta2: Decay, eps: Positive, weight_decay: NonNegative, refresh: Count
) -> Optimizer:
    """Adam in the eigenbasis of Shampoo's preconditioner, which is renewed every `refresh` steps."""
    from pytorch_optimizer import SOAP  # slow to import, and the paper's recipe does not need it

    return SOAP(
        network.parameters(),
        betas=(beta1, beta2),
        eps=eps,
        weight_decay=weight_decay,
        precondition_frequency=refresh,
        max_precondition_dim=1024,
    )
