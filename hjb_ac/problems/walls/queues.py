"""Queues in heavy traffic, whose speed of service θ is chosen: dZ = −θ dt + dW, reflected at 0."""

from functools import cache, reduce
from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import splu
from torch import Tensor
from torch.distributions import Uniform

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.boundaries.reflecting import Reflect
from hjb_ac.model.problem import Problem
from hjb_ac.model.sets import Box, Reals
from hjb_ac.problems.field.instance import Draws, array, like

Array = np.ndarray
LONGEST, CELLS = 14.0, (3000, 60)  # of the reference's grid: its end, and the coarser's cells in one and two states


class Reference(NamedTuple):
    value: RegularGridInterpolator
    average: float


def _differences(z: Array) -> list[sparse.csr_array]:
    """The first and the second derivative of the parabola through each node's three nearest."""
    near = np.arange(len(z)).clip(1, len(z) - 2)[:, None] + [-1, 0, 1]
    weights = np.linalg.inv((z[near] - z[:, None])[:, :, None] ** np.arange(3))
    rows = np.arange(0, near.size + 1, 3)
    return [sparse.csr_array((k * weights[:, k].ravel(), near.ravel(), rows)) for k in (1, 2)]


def _solved(holding: tuple[float, ...], fastest: float | None, passed: float, discount: float, z: Array) -> Array:
    """The values at the nodes and then the average cost, by policy iteration. Walls have their condition for a row."""
    d, eye, far = len(holding), sparse.eye(len(z)), z[-1]
    slopes, bends = (
        [reduce(sparse.kron, [part if i == j else eye for j in range(d)]).tocsr() for i in range(d)]
        for part in _differences(z)
    )
    x = np.stack(np.meshgrid(*[z] * d, indexing="ij")).reshape(d, -1)
    ends, inside = 0 * slopes[0], np.ones(x.shape[1], bool)
    conditions = [(x[i] == 0, slopes[i] - (passed * slopes[1] if i < d - 1 else 0 * ends)) for i in range(d)]
    for rows, condition in conditions + [(x[i] == far, bends[i]) for i in range(d)]:
        ends, inside = ends + sparse.diags(1.0 * (rows & inside)) @ condition, inside & ~rows
    speeds, old = np.ones_like(x), np.inf
    for _ in range(60):
        generator = sum(bends[i] / 2 - sparse.diags(speeds[i]) @ slopes[i] for i in range(d))
        matrix = sparse.diags(1.0 * inside) @ (generator - discount * sparse.eye(len(inside))) + ends
        factors = splu(sparse.bmat([[matrix, -1.0 * inside[:, None]], [sparse.eye(1, len(inside)), None]], "csc"))
        cost = holding @ x + (speeds if fastest else (speeds - 1) ** 2).sum(0)
        found = factors.solve(np.append(-cost * inside, 0))
        if abs(found[-1] - old) < 1e-10:
            break
        grad, old = np.stack([slope @ found[:-1] for slope in slopes]), found[-1]
        speeds = (
            fastest * ((grad - 1) / np.abs(np.gradient(grad, axis=1)).clip(1e-9) + 0.5).clip(0, 1)
            if fastest
            else 1 + grad / 2
        )
    level = found[-1] / discount if discount else -factors.solve(np.append(-found[:-1] * inside, 0))[-1]
    return np.append(found[:-1] + level, found[-1])


@cache
def _reference(holding: tuple[float, ...], fastest: float | None, passed: float, discount: float) -> Reference:
    d, s = len(holding), np.linspace(0, 1, 2 * CELLS[len(holding) - 1] + 1)
    z = LONGEST * s * (0.15 + 0.85 * s)
    rough, fine = (_solved(holding, fastest, passed, discount, own) for own in (z[::2], z))
    values = (
        4 * fine[:-1].reshape([len(z)] * d)[(slice(None, None, 2),) * d] - rough[:-1].reshape([len(z[::2])] * d)
    ) / 3
    method = "cubic" if d > 1 else "linear"
    value = RegularGridInterpolator([z[::2]] * d, values, method, bounds_error=False, fill_value=None)
    return Reference(value, float(4 * fine[-1] - rough[-1]) / 3)


class _Served(Problem):
    holding: Tensor
    fastest: float | None = None

    def __init__(self, dim: int, discount: float):
        self.domain, self.discount, self.ergodic = Reals(dim), discount, not discount
        self.actions = Box(0.0, self.fastest, dim) if self.fastest else Reals(dim)
        self.states = Uniform(torch.zeros(dim), torch.ones(dim))

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return -a

    def diffusion(self, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(torch.ones_like(x[0]))

    def running_cost(self, x: Tensor, a: Tensor) -> Tensor:
        return x @ self.holding + (a if self.fastest else (a - 1).square()).sum(1)


@register("problem", "queues")
class Queues(_Served):
    """Each costs its length times about 2, and θ ≤ 2 or (θ − 1)². A `discount` of 0 asks for the long-run average."""

    def __init__(
        self,
        *,
        dim: Count = 1,
        service: Literal["linear", "quadratic"] = "linear",
        discount: float = 0.0,
        instance: Natural = 0,
    ):
        draws = Draws("queues", instance)
        self.fastest, self.holding = draws.near(2, 1.3) if service == "linear" else None, 2 * draws.units(dim, 1.4)
        super().__init__(dim, discount)
        self.boundaries, self.prices = [Reflect(i, low=0.0) for i in range(dim)], self.holding.tolist()

    def _references(self) -> list[Reference]:
        return [_reference((price,), self.fastest, 0.0, self.discount) for price in self.prices]

    def exact_average(self) -> float:
        return sum(own.average for own in self._references())

    def exact_value(self, x: Tensor) -> Tensor:
        return like(
            np.sum([own.value(z[:, None]) for own, z in zip(self._references(), array(x).T, strict=True)], 0), x
        )


@register("problem", "tandem")
class Tandem(_Served):
    """Two queues with the quadratic cost. While the first is idle, the second misses its arrivals."""

    def __init__(self, *, discount: float = 0.0, instance: Natural = 0):
        draws = Draws("tandem", instance)
        self.prices = (first := draws.near(2, 1.3), first * draws.between(0.95, 0.6, 1))
        self.holding = torch.tensor(self.prices, dtype=torch.float64)
        super().__init__(2, discount)
        self.boundaries = [Reflect(0, low=0.0, direction=[1.0, -1.0]), Reflect(1, low=0.0)]

    def exact_average(self) -> float:
        return _reference(self.prices, None, 1.0, self.discount).average

    def exact_value(self, x: Tensor) -> Tensor:
        return like(_reference(self.prices, None, 1.0, self.discount).value(array(x)), x)
