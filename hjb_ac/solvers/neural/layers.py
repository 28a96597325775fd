"""The boundary of a bounded domain: the layers in which the value turns to ḡ, and the paths that cross them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import value_and_gradient
from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.model.sets import Box, Domain
from hjb_ac.solvers.parts import stored

THINNEST = 0.004  # of the domain: a thinner layer would hold too few points to be fitted
CROSSING = 0.3  # a step lasts at most this share of the time in which drift or noise reach the boundary's layer
POINTS = 512  # at which the layers are measured


def depths(domain: Domain, x: Tensor) -> Tensor:
    """(B, F), each zero on one face: the distances from the low and then the high sides of a box, or else η."""
    return torch.cat([x - domain.low, domain.high - x], 1) if isinstance(domain, Box) else domain.eta(x)[:, None]


def inward(equation: Equation, x: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
    """The drift of the `depths` and their variance in a unit of time, both (B, F)."""
    drift, diffusion = equation.dynamics(x, a)
    if isinstance(equation.region, Box):
        return torch.cat([drift, -drift], 1), diffusion.variance.expand_as(drift).repeat(1, 2)
    normal = value_and_gradient(equation.eta, x)[1]
    return (drift * normal).sum(1, keepdim=True), diffusion.inner(normal, normal)[:, None]


def passage(before: Tensor, after: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """For a step between the depths (B, F): the chance that it stays inside, and if not, the share that it lasts.

    Both are (B,). A Brownian bridge of the `variance` v (B, F) meets a face with the chance exp(−2·before·after/v).
    """
    after = after.nan_to_num(0, 0, 0)
    stays = -(-2 * before * after.relu() / (variance + 1e-300)).expm1()
    face = (before * after / (variance + 1e-300)).argmin(1, keepdim=True)
    return stays.prod(1), (before / (before + after.abs() + 1e-300)).gather(1, face)[:, 0]


@stored
@dataclass(frozen=True)
class Layers:
    """The `widths` (F,) of the layer at each face, and the depths (F,) of the domain's `middle`."""

    widths: Tensor
    middle: Tensor

    def factor(self, domain: Domain, x: Tensor) -> Tensor:
        """(B,): 0 on the boundary, and about 1 beyond the layers."""
        return ((depths(domain, x) / self.widths).tanh() / (self.middle / self.widths).tanh()).prod(1)

    def marks(self, domain: Domain, x: Tensor) -> Tensor:
        """Inputs of order 1 that stretch the layers: (B, d) in a box, and else (B, 1)."""
        each = 2 * (depths(domain, x) / self.widths).asinh() / (self.middle / self.widths).asinh()
        return torch.sub(*each.chunk(2, 1)) if isinstance(domain, Box) else each - 1

    def steps(self, depth: Tensor, drift: Tensor, variance: Tensor) -> Tensor:
        """The longest (B,) that do not skip a layer, at the depths (B, F) with their `inward` motion."""
        room = depth + self.widths / 2
        return CROSSING * (room.square() / (variance + drift.abs() * room)).nan_to_num(torch.inf).amin(1)


def layers_of(equation: Equation, policies: list[Policy], rng: Rng) -> Layers:
    """Noise must carry a path out against an inward drift, which it does within the depth variance/drift."""
    domain = equation.problem.domain
    edge, middle = domain.boundary(POINTS, rng), depths(domain, domain.interior(POINTS, rng))
    middle = depths(domain, domain.center[None])[0] if isinstance(domain, Box) else middle.amax(0)
    edge = torch.lerp(edge, domain.interior(POINTS, rng), THINNEST)
    on = (depths(domain, edge) / middle).argmin(1, keepdim=True) == torch.arange(len(middle), device=edge.device)
    widths = 2 * middle
    for policy in policies:
        drift, variance = inward(equation, edge, policy(edge))
        each = (variance / drift).where(drift > 0, torch.inf).minimum(2 * middle)
        widths = widths.fmin(each.where(on, torch.nan).nanquantile(0.25, 0))
    return Layers(widths.maximum(2 * THINNEST * middle), middle)
