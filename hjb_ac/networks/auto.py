"""The fast recipe's choice of critic, from the domain that the problem declares."""

from torch import nn

from hjb_ac.common.registry import Count, register
from hjb_ac.networks.base import Activation, Shape
from hjb_ac.networks.quadratic import Quadratic
from hjb_ac.networks.separable import Separable

SEPARABLE_DIMS = range(4, 21)  # below, units resolve corners better; above, products of random factors vanish


@register("network", "auto")
def by_domain(shape: Shape, *, width: Count, activation: Activation, rank: Count, degree: Count) -> nn.Module:
    if shape.box is not None and shape.inputs in SEPARABLE_DIMS:
        return Separable(shape, rank=rank, degree=degree)
    return Quadratic(shape, width=width, activation=activation)
