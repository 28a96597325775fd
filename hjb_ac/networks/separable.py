"""A sum of products of one-dimensional polynomials, for boxes."""

from functools import reduce

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor, nn

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.jet import Jet, leave_one_out, product_jet
from hjb_ac.common.errors import InputError
from hjb_ac.common.registry import Count, register
from hjb_ac.networks.base import Shape


@register("network", "separable")
class Separable(nn.Module):
    """Z(x) = Σᵣ cᵣ ∏ᵢ fᵣᵢ(xᵢ), each f a Legendre series of unit mean square on its side of the box.

    Factors start random in degrees 0 and 1 and near zero above: near the constant function, a product
    of many factors has almost no gradient towards anything else.
    """

    usual_batch = 2048  # a product of many factors is large at few points
    tables: Tensor
    pace: Tensor
    center: Tensor
    half_width: Tensor

    def __init__(self, shape: Shape, *, rank: Count, degree: Count):
        super().__init__()
        if shape.box is None or shape.outputs != 1:
            raise InputError(
                "The separable network is a critic for a Box domain. Choose another, such as critic=quadratic."
            )
        rng, (low, high) = shape.rng, shape.box
        self.floats_per_point = rank * shape.inputs
        start = rng.normal(rank, shape.inputs, degree + 1)
        start[:, :, 2:] *= 0.01
        self.factors = nn.Parameter(nn.functional.normalize(start, dim=2).flatten(1))
        self.outer = nn.Parameter(0.01 / rank * rng.normal(1, rank))
        # tables[n, k, p]: the coefficient of Pₚ in the n-th derivative of the k-th orthonormal polynomial
        tables = np.zeros((3, degree + 1, degree + 1))
        for n, k in np.ndindex(3, degree + 1):
            series = legendre.legder([0] * k + [(2 * k + 1) ** 0.5], n)
            tables[n, k, : len(series)] = series
        self.register_buffer("tables", torch.as_tensor(tables, dtype=rng.dtype), persistent=False)
        # High degrees learn slowly: at full pace their noise hides the shape that the low ones must find first.
        self.register_buffer("pace", 1 / (1 + (torch.arange(degree + 1, dtype=rng.dtype) / 6) ** 3), persistent=False)
        self.register_buffer("center", (low + high) / 2)
        self.register_buffer("half_width", (high - low) / 2)

    def _series(self) -> Tensor:
        """The factors' coefficients, (d, R, K), with cᵣ in those of the first coordinate."""
        series = self.factors.view(len(self.factors), len(self.center), -1) * self.pace
        series = nn.functional.normalize(series, dim=2).transpose(0, 1)
        return torch.cat([series[:1] * self.outer.T, series[1:]])

    def _basis(self, x: Tensor, orders: int) -> list[Tensor]:
        """The polynomials at x, and their derivatives below order `orders`: each (d, K, B)."""
        s = ((x - self.center) / self.half_width).T.contiguous()
        rows = [torch.ones_like(s), s]
        for k in range(1, self.tables.shape[1] - 1):  # Bonnet's recursion
            rows.append(torch.addcmul(rows[-2] * (-k / (k + 1)), s, rows[-1], value=(2 * k + 1) / (k + 1)))
        stacked = torch.stack(rows, 1)
        return [(self.tables[n] / self.half_width[:, None, None] ** n) @ stacked for n in range(orders)]

    def forward(self, x: Tensor) -> Tensor:
        return reduce(torch.mul, (self._series() @ self._basis(x, 1)[0]).unbind()).sum(0)[:, None]

    def jet(self, x: Tensor, diffusion: Diffusion) -> Jet:
        series, (basis, slope, bend) = self._series(), self._basis(x, 3)
        if not diffusion.is_diagonal:
            return product_jet(series @ basis, series @ slope, series @ bend, diffusion)
        # Z is linear in each coordinate's basis, so summing over the rank first leaves K rows in place of R.
        product, others = leave_one_out(series @ basis)
        weights = series.mT @ others
        curvature = ((weights * bend).sum(1).T * diffusion.variance).sum(1)
        return Jet(product.sum(0), (weights * slope).sum(1).T, curvature, diffusion)
