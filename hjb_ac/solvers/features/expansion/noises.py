"""Gradients as loads on the noises, Φᵀ∇f, which is all that a generator needs of them."""

from typing import Any

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diagonal, Diffusion
from hjb_ac.calculus.jet import Jet
from hjb_ac.solvers.features.expansion.basis import Motion
from hjb_ac.solvers.features.expansion.coordinates import Transform
from hjb_ac.solvers.features.expansion.sums import Walk


class Noises:
    """The r columns of Φ that are not zero, at the points z (B, D). `unit` is the noises' own diffusion."""

    def __init__(self, chart: Transform, z: Tensor, drift: Tensor, diffusion: Diffusion):
        self.first, self.drift, self.diffusion = z.shape[1] - len(chart.shift), drift, diffusion
        x = z[:, self.first :]
        self.y, (self.slope, bend) = chart.states(x), chart.derivatives(x)
        self.flow = self.slope * drift[:, self.first :] + bend * diffusion.variance[:, self.first :] / 2
        self.unit = Diagonal(z.new_ones(self._prepare()))

    def _prepare(self) -> int:
        """Returns r."""
        diffusion = self.diffusion
        columns = diffusion.variance.sqrt().diag_embed() if diffusion.is_diagonal else diffusion.columns
        self.columns = columns[:, columns.abs().amax((0, 2)) > 0] if columns.any() else columns[:, :1]
        return self.columns.shape[1]

    def _loads(self, grad: Tensor) -> Tensor:
        return grad @ self.columns[0].T if len(self.columns) == 1 else (self.columns * grad[:, None]).sum(2)

    def projected(self, jet: Jet) -> Jet:
        """With the loads (B, r) for its gradient, and twice its generator for its curvature."""
        return Jet(jet.value, self._loads(jet.grad), 2 * jet.generator(self.drift), self.unit)

    def states(self) -> Any:
        """How the chart's y moves."""
        return Motion(self.y, self.flow, self.columns[:, :, self.first :] * self.slope[:, None])


class ManyNoises(Noises):
    """Those of a wide problem, for which neither a diagonal Φ nor the loads of y are written out."""

    def _prepare(self) -> int:
        if not self.diffusion.is_diagonal:
            self.columns = self.diffusion.columns[:, :, self.first :]
            return self.diffusion.noise_dim
        assert isinstance(self.diffusion, Diagonal)
        self.scale = self.diffusion.scale[:, self.first :]
        return self.y.shape[1]

    def _loads(self, grad: Tensor) -> Tensor:
        grad = grad[:, -self.y.shape[1] :]
        return grad * self.scale if self.diffusion.is_diagonal else super()._loads(grad)

    def states(self) -> Walk:
        variance = self.diffusion.variance[:, self.first :] * self.slope.square()
        return Walk(self.y, self.flow, variance, lambda grad: self._loads(grad * self.slope))


def on_few_noises(jets: list[Jet]) -> list[Jet]:
    """The n jets on n noises that give them the same covariances.

    Those are a fixed basis of the span of the loads, so the covariances keep their first derivatives too.
    """
    loads = torch.stack([jet.grad for jet in jets], 1)
    products = loads @ loads.detach().mT
    gram = products.detach().nan_to_num(0, 0, 0)
    size = gram.diagonal(0, 1, 2).sqrt().clamp_min(1e-150)[:, :, None]
    spectrum, axes = torch.linalg.eigh(gram / size / size.mT)
    loads = (products / size.mT) @ (axes * spectrum.rsqrt().where(spectrum > 1e-13, 0)[:, None])
    unit = Diagonal(loads.new_ones(len(jets)))
    return [Jet(jet.value, few, jet.curvature, unit) for jet, few in zip(jets, loads.unbind(1), strict=True)]


def motion_of(jets: list[Jet], first: Motion | None) -> Motion:
    """Of the coordinates in `first`, and then of those with these jets along the noises."""
    parts = [Motion(jet.value[:, None], jet.curvature[:, None] / 2, jet.grad[:, :, None]) for jet in jets]
    if first is not None:
        parts.insert(0, first._replace(loads=first.loads.expand(len(first.u), -1, -1)))
    return Motion(*(torch.cat(columns, -1) for columns in zip(*parts, strict=True)))
