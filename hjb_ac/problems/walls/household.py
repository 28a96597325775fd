"""The household of Achdou, Han, Lasry, Lions and Moll, which saves against the risk in its income."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from scipy.sparse.linalg import spsolve
from torch import Tensor
from torch.distributions import Uniform

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Natural, register
from hjb_ac.model.boundaries.constraining import Constrain
from hjb_ac.model.boundaries.reflecting import Reflect
from hjb_ac.model.problem import Problem
from hjb_ac.model.sets import Orthant, Reals
from hjb_ac.problems.field.instance import Draws, array, like

Array = np.ndarray
RICHEST = 12.0  # above the limit, where the reference's grid ends


class Reference(NamedTuple):
    """Over the `assets` (N,) and the incomes: the values and the consumption (N, n); and the long run's assets."""

    assets: Array
    values: Array
    consumption: Array
    mean: float
    spread: float


def _upwind(incomes: Array, chain: Array, limit: float, interest: float, discount: float, cells: int) -> Reference:
    """For an income that follows the generator `chain` (n, n). The error is of first order in the cells."""
    assets = limit + RICHEST * np.linspace(0, 1, cells + 1) ** 2
    earned, gaps, n = incomes + interest * assets[:, None], np.diff(assets)[:, None], len(incomes)
    values, mixing = -1 / earned / discount, sparse.kron(sparse.eye(cells + 1), sparse.csr_array(chain))
    for _ in range(100):
        wished = (np.diff(values, axis=0) / gaps).clip(1e-12) ** -0.5
        up, down = np.zeros((2, cells + 1, n))
        up[:-1], down[1:] = (earned[:-1] - wished).clip(0), (wished - earned[1:]).clip(0)
        spent = earned - up + down
        up[:-1], down[1:] = up[:-1] / gaps, down[1:] / gaps
        moving = sparse.diags([up.ravel()[:-n], -(up + down).ravel(), down.ravel()[n:]], [n, 0, -n]) + mixing
        right = (values / 1000 - 1 / spent).ravel()
        old, values = values, spsolve(((discount + 1 / 1000) * sparse.eye(len(right)) - moving).tocsc(), right)
        if np.abs((values := values.reshape(-1, n)) / old - 1).max() < 1e-9:
            break
    law = spsolve((1e-10 * sparse.eye(len(right)) - moving.T).tocsc(), np.ones(len(right))).reshape(-1, n).sum(1)
    mean = law @ assets / law.sum()
    return Reference(assets, values, spent, mean, np.sqrt(law @ (assets - mean) ** 2 / law.sum()))


def _extrapolated(incomes: Array, chain: Array, rest: tuple[float, ...], cells: int) -> Reference:
    limit, interest, discount = rest
    rough, fine = (_upwind(incomes, chain, limit, interest, discount, k * cells) for k in (1, 2))
    values, consumption = 2 * fine.values[::2] - rough.values, 2 * fine.consumption[::2] - rough.consumption
    return Reference(rough.assets, values, consumption, 2 * fine.mean - rough.mean, 2 * fine.spread - rough.spread)


@cache
def _with_two_incomes(low: float, high: float, rising: float, falling: float, *rest: float) -> Reference:
    chain = np.array([[-rising, rising], [falling, -falling]])
    return _extrapolated(np.array([low, high]), chain, rest, cells=8000)


def _on_incomes(nodes: int, low: float, high: float, pull: float, sigma: float, *rest: float) -> Reference:
    """The error is of second order in the gap between the incomes."""
    incomes, h = np.linspace(low, high, nodes, retstep=True)
    drift = pull * ((low + high) / 2 - incomes) / (2 * h)
    up, down = sigma**2 / (2 * h * h) + drift, sigma**2 / (2 * h * h) - drift
    up[0] = down[-1] = sigma**2 / h**2
    chain = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    return _extrapolated(incomes, chain - np.diag(chain.sum(1)), rest, cells=400)


@cache
def _with_diffusing_income(*parameters: float) -> Reference:
    """Extrapolated in the incomes too, and then on so many of them that it may be read linearly."""
    rough, fine = (_on_incomes(nodes, *parameters) for nodes in (21, 41))
    values, consumption = (
        CubicSpline(np.linspace(0, 1, 21), (4 * better[:, ::2] - worse) / 3, axis=1)(np.linspace(0, 1, 641))
        for better, worse in ((fine.values, rough.values), (fine.consumption, rough.consumption))
    )
    mean, spread = (4 * fine.mean - rough.mean) / 3, (4 * fine.spread - rough.spread) / 3
    return Reference(fine.assets, values, consumption, mean, spread)


class _Saver(Problem):
    """Maximise ∫e^(−ρt)(−1/c) dt, with da = (y + r·a − c) dt and a borrowing limit."""

    maximize, actions = True, Orthant(1)

    def __init__(self, draws: Draws, interest: float | None):
        self.discount, self.limit = draws.near(0.05, 1.15), -draws.near(0.02, 2)
        usual = self.discount * draws.near(0.6, 1.15)
        self.interest, self.incomes = (
            usual if interest is None else interest,
            [draws.near(0.1, 1.2), draws.near(0.2, 1.2)],
        )

    def running_cost(self, x: Tensor, a: Tensor) -> Tensor:
        return -1 / a[:, 0]

    def _read(self, incomes: Array, table: Array, assets: Array, x: Tensor, income: Tensor) -> Tensor:
        """Linear in the root of the distance from the limit, in which consumption is smooth."""
        root, at = np.sqrt(assets - self.limit), np.sqrt((array(x[:, 0]) - self.limit).clip(0))
        read = RegularGridInterpolator((root, incomes), table, bounds_error=False, fill_value=None)
        return like(read((at, array(income))), x)


@register("problem", "household")
class Household(_Saver):
    """The income is low in regime 0 and high in regime 1."""

    domain, regimes = Reals(1), 2

    def __init__(self, *, interest: float | None = None, instance: Natural = 0):
        super().__init__(draws := Draws("household", instance), interest)
        self.regime_rates = [[0.0, draws.near(0.02, 1.5)], [draws.near(0.03, 1.5), 0.0]]
        self.boundaries, self.income = [Constrain(0, low=self.limit)], torch.tensor(self.incomes, dtype=torch.float64)
        self.states = Uniform(torch.tensor([self.limit]), torch.tensor([0.6]))

    def drift(self, x: Tensor, a: Tensor, regime: Tensor) -> Tensor:  # type: ignore[override]
        return self.income[regime, None] + self.interest * x - a

    def diffusion(self, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(torch.zeros_like(x[0]))

    def reference(self) -> Reference:
        rates = self.regime_rates[0][1], self.regime_rates[1][0]
        return _with_two_incomes(*self.incomes, *rates, self.limit, self.interest, self.discount)

    def exact_value(self, x: Tensor, regime: Tensor) -> Tensor:  # type: ignore[override]
        return self._read(np.arange(2.0), self.reference().values, self.reference().assets, x, regime)

    def exact_policy(self, x: Tensor, regime: Tensor) -> Tensor:  # type: ignore[override]
        return self._read(np.arange(2.0), self.reference().consumption, self.reference().assets, x, regime)[:, None]


@register("problem", "diffusing_household")
class DiffusingHousehold(_Saver):
    """The income is the second state. It reverts to the middle of its range, and is reflected at both ends."""

    domain = Reals(2)

    def __init__(self, *, instance: Natural = 0):
        super().__init__(draws := Draws("diffusing household", instance), None)
        self.pull, self.sigma = draws.near(0.1, 1.5), draws.near(0.02, 1.3)
        self.boundaries = [Constrain(0, low=self.limit), Reflect(1, *self.incomes)]
        self.states = Uniform(torch.tensor([self.limit, self.incomes[0]]), torch.tensor([0.6, self.incomes[1]]))

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        assets, income = x.unbind(1)
        return torch.stack([income + self.interest * assets - a[:, 0], self.pull * (sum(self.incomes) / 2 - income)], 1)

    def diffusion(self, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(x.new_tensor([0.0, self.sigma]))

    def reference(self) -> Reference:
        return _with_diffusing_income(*self.incomes, self.pull, self.sigma, self.limit, self.interest, self.discount)

    def exact_value(self, x: Tensor) -> Tensor:
        assets, values, *_ = self.reference()
        return self._read(np.linspace(*self.incomes, values.shape[1]), values, assets, x, x[:, 1])  # type: ignore[call-overload]
