"""A boundary that ends the process: the layers in which the value turns to its cost, and the paths that cross them."""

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
DEEP = 0.9  # with no middle, the depth that this share of the points lie within stands for it


def _by_face(box: Box, low: Tensor, high: Tensor) -> Tensor:
    """Of two arrays (B, d), the columns of the box's low faces and then of its high ones: (B, F)."""
    return torch.cat([low, high] if box.bounded else [low[:, box.faces[0]], high[:, box.faces[1]]], 1)


def depths(domain: Domain, x: Tensor) -> Tensor:
    """(B, F), each zero on one face: the distances from the low and then the high sides of a box, or else η."""
    return _by_face(domain, x - domain.low, domain.high - x) if isinstance(domain, Box) else domain.eta(x)[:, None]


def inward(equation: Equation, z: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
    """The drift of the `depths` and their variance in a unit of time, both (B, F)."""
    domain, diffusion = equation.domain, equation.diffusion(z, a)
    drift = equation.problem.drift(*equation.arguments(z), a)
    if isinstance(domain, Box):
        variance = diffusion.variance.expand_as(drift)
        return _by_face(domain, drift, -drift), _by_face(domain, variance, variance)
    normal = value_and_gradient(domain.eta, equation.arguments(z)[-1])[1]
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
    """The `widths` (F,) of the layer at each face, and the depths (F,) of the domain's `middle`.

    Towards a horizon a layer narrows to what the `motion` (2, F) crosses in the time left: a drift and a variance.
    """

    widths: Tensor
    middle: Tensor
    motion: Tensor | None = None

    def _scaled(self, equation: Equation, z: Tensor) -> tuple[Tensor, Tensor]:
        """The depths of z (B, F) and of the middle, in widths."""
        widths = self.widths
        if self.motion is not None:
            left = (equation.span - z[:, :1]).clamp_min(1e-12 * equation.span)
            reach = (self.motion[0] * left).square() + 2 * self.motion[1] * left
            widths = (1 / (reach + (THINNEST * self.middle).square() * left / equation.span) + widths**-2).rsqrt()
        return depths(equation.domain, equation.arguments(z)[-1]) / widths, self.middle / widths

    def factor(self, equation: Equation, z: Tensor) -> Tensor:
        """(B,): 0 on the boundary, and about 1 beyond the layers. At a horizon, erf is the heat equation's own."""
        depth, middle = self._scaled(equation, z)
        return (depth.tanh() / middle.tanh() if self.motion is None else depth.erf() / middle.erf()).prod(1)

    def marks(self, equation: Equation, z: Tensor) -> Tensor:
        """Inputs of order 1 that stretch the layers: in a bounded box (B, d), and else (B, F).

        Before a horizon there is the `factor` too, as the value is much like a function of the chance to stay.
        """
        (depth, middle), domain = self._scaled(equation, z), equation.domain
        each = 2 * depth.asinh() / middle.asinh() if self.motion is None else 2 * (depth / 2).tanh()
        each = torch.sub(*each.chunk(2, 1)) if isinstance(domain, Box) and domain.bounded else each - 1
        return each if self.motion is None else torch.cat([each, 4 * self.factor(equation, z)[:, None] - 2], 1)

    def steps(self, depth: Tensor, drift: Tensor, variance: Tensor) -> Tensor:
        """The longest (B,) that do not skip a layer, at the depths (B, F) with their `inward` motion."""
        room = depth + self.widths / 2
        return CROSSING * (room.square() / (variance + drift.abs() * room)).nan_to_num(torch.inf).amin(1)


def _rim(equation: Equation, z: Tensor, rng: Rng) -> Tensor:
    """States (B, d) on the boundary. Of a box, they are those of the points z, each moved onto a face."""
    domain, x = equation.domain, equation.arguments(z)[-1]
    if not isinstance(domain, Box):
        return domain.boundary(len(x), rng)
    eye = torch.eye(domain.dim, dtype=x.dtype, device=x.device)
    face = rng.integers((depth := depths(domain, x)).shape[1], len(x))
    return x - _by_face(domain, eye, -eye).T[face] * depth.gather(1, face[:, None])


def layers_of(equation: Equation, policies: list[Policy], rng: Rng, visited: Tensor | None = None) -> Layers:
    """Noise must carry a path out against an inward drift, which it does within the depth variance/drift.

    Where paths decide which states matter, it is measured beside the points (B, D) that they have `visited`.
    """
    domain = equation.domain
    if visited is None:
        edge, middle = domain.boundary(POINTS, rng), depths(domain, domain.interior(POINTS, rng)).amax(0)
        edge = torch.lerp(edge, domain.interior(POINTS, rng), THINNEST)
    else:
        edge = visited[rng.integers(len(visited), POINTS)]
        middle = depths(domain, x := equation.arguments(edge)[-1]).quantile(DEEP, 0)
        edge[:, -domain.dim :] = torch.lerp(_rim(equation, edge, rng), x, THINNEST)
    middle = depths(domain, domain.center[None])[0] if isinstance(domain, Box) and domain.bounded else middle
    nearest = (depths(domain, equation.arguments(edge)[-1]) / middle).argmin(1, keepdim=True)
    on = nearest == torch.arange(len(middle), device=edge.device)
    widths = widest = middle * (1e3 if equation.timed else 2)  # before a horizon, the time left limits them
    for policy in policies:
        drift, variance = inward(equation, edge, policy(edge))
        each = (variance / drift).where(drift > 0, torch.inf).minimum(widest)
        widths = widths.fmin(each.where(on, torch.nan).nanquantile(0.25, 0))
    motion = torch.stack([drift.abs(), variance]).where(on, torch.nan).nanmedian(1).values.nan_to_num(0)
    return Layers(widths.maximum(2 * THINNEST * middle), middle, motion if equation.timed else None)
