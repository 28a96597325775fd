"""What a network is given, and the parts that networks share."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from hjb_ac.calculus.jet import ELEMENTWISE, Derivatives
from hjb_ac.common.tensors import Rng

Activation = Literal["sigmoid", "tanh", "sin", "softplus"]


@dataclass
class Shape:
    """The first argument of a registered network, which must map (B, inputs) to (B, outputs).

    `sample` holds typical inputs, and `box` the corners of the domain in their units, if it is a box.
    `folded` says whether N^−β goes into the initial weights or stays outside them.
    """

    inputs: int
    outputs: int
    rng: Rng
    sample: Tensor
    box: tuple[Tensor, Tensor] | None = None
    folded: bool = True


def activate(name: str, pre: Tensor) -> Tensor:
    """σ(pre), overwriting `pre` where it can."""
    if name == "sigmoid":
        return pre.sigmoid_()
    if name == "tanh":
        return 2 * (2 * pre).sigmoid_() - 1
    return pre.sin() if name == "sin" else torch.nn.functional.softplus(pre)


def activate_twice(name: str, pre: Tensor) -> Derivatives:
    """σ, σ′ and σ″."""
    return ELEMENTWISE[name](pre)


def with_one(x: Tensor) -> Tensor:
    """(B, d) → (B, d + 1), so that a bias is one more row of a weight matrix."""
    return torch.nn.functional.pad(x, (0, 1), value=1.0)
