"""Linear regulators with dense matrices: one whose matrices switch, and one judged by its long-run average."""

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov
from torch import Tensor
from torch.distributions import Normal

from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.problem import HorizonProblem, Problem
from hjb_ac.model.sets import Reals
from hjb_ac.problems.field.instance import Draws, array, like

TIMES = 256  # steps of the table of the Riccati equations' solution, which is read by cubics


def dense_matrices(draws: Draws, d: int) -> list[Tensor]:
    """A, B, Φ and the weights of the states."""
    eye = torch.eye(d, dtype=torch.float64)
    drift, lever, noise = (draws.normal(d, d) / d**0.5 for _ in range(3))
    return [0.7 * drift, eye + 0.3 * lever, draws.near(0.4, 1.5) * (eye + 0.3 * noise), draws.positive_matrix(d)]


def _each(matrices: Tensor, x: Tensor, regime: Tensor) -> Tensor:
    """Each row of x (B, d) through the matrix (n, d, d) of its regime."""
    products = (x @ matrices.flatten(0, 1).T).unflatten(1, (len(matrices), -1))
    return products.gather(1, regime[:, None, None].expand(-1, 1, x.shape[1]))[:, 0]


@register("problem", "regime_regulator")
class RegimeRegulator(HorizonProblem):
    """dX = (AX + Ba) dt + Φ dW at the cost XᵀQX + ‖a‖², and ‖X‖² at the end, with the matrices of the regime."""

    horizon, regimes = 1.0, 3

    def __init__(self, *, dim: Count = 4, instance: Natural = 0):
        draws = Draws("regime regulator", instance)
        each = zip(*(dense_matrices(draws, dim) for _ in range(self.regimes)), strict=True)
        self.flow, self.lever, self.noise, self.weights = map(torch.stack, each)
        self.regime_rates = draws.units(self.regimes**2, 2).view(self.regimes, -1).fill_diagonal_(0)
        self.actions, self.states = Reals(dim), Normal(torch.zeros(dim), torch.ones(dim))
        self.riccati = self._riccati()

    def _riccati(self) -> Tensor:
        """(2, TIMES + 1, n, d² + 1): P and the constant at even times left, and their slopes."""
        a, b, phi, q, rates = map(array, (self.flow, self.lever, self.noise, self.weights, self.regime_rates))
        chain, (n, d, _) = rates - np.diag(rates.sum(1)), a.shape

        def slope(_: float, y: np.ndarray) -> np.ndarray:
            p = (y := y.reshape(n, -1))[:, :-1].reshape(a.shape)
            change = q + p @ a + a.mT @ p - p @ b @ b.mT @ p
            return (np.column_stack([change.reshape(n, -1), (p @ phi * phi).sum((1, 2))]) + chain @ y).ravel()

        first, times = np.tile(np.append(np.eye(d), 0), n), np.linspace(0, self.horizon, TIMES + 1)
        found = solve_ivp(slope, times[[0, -1]], first, "DOP853", times, rtol=1e-11, atol=1e-12).y.T
        return torch.from_numpy(np.stack([found, [slope(0, y) for y in found]])).view(2, TIMES + 1, n, -1)

    def drift(self, t: Tensor, x: Tensor, a: Tensor, regime: Tensor) -> Tensor:  # type: ignore[override]
        return _each(self.flow, x, regime) + _each(self.lever, a, regime)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor, regime: Tensor) -> Tensor:  # type: ignore[override]
        return self.noise[regime]

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor, regime: Tensor) -> Tensor:  # type: ignore[override]
        return (_each(self.weights, x, regime) * x).sum(1) + a.square().sum(1)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return x.square().sum(1)

    def _solution(self, t: Tensor, x: Tensor, regime: Tensor) -> tuple[Tensor, Tensor]:
        """Px (B, d), and the constant (B,)."""
        place = ((1 - t / self.horizon) * TIMES).clamp(0, TIMES)
        cell, table = place.long().clamp_max(TIMES - 1), self.riccati.to(x)
        u, (here, slope), (there, later) = (place - cell)[:, None], table[:, cell, regime], table[:, cell + 1, regime]
        bow = (1 - u) * (slope * self.horizon / TIMES - there + here) - u * (
            later * self.horizon / TIMES - there + here
        )
        y = torch.lerp(here, there, u) + u * (1 - u) * bow
        return (y[:, :-1].view(len(x), x.shape[1], -1) @ x[:, :, None])[:, :, 0], y[:, -1]

    def exact_value(self, t: Tensor, x: Tensor, regime: Tensor) -> Tensor:  # type: ignore[override]
        slope, constant = self._solution(t, x, regime)
        return (slope * x).sum(1) + constant

    def exact_policy(self, t: Tensor, x: Tensor, regime: Tensor) -> Tensor:  # type: ignore[override]
        return -_each(self.lever.mT.to(x), self._solution(t, x, regime)[0], regime)


@register("problem", "average_regulator")
class AverageRegulator(Problem):
    """dX = (AX + Ba) dt + Φ dW, with the long-run average of XᵀQX + ‖a‖² for its cost. A alone is unstable."""

    ergodic = True

    def __init__(self, *, dim: Count = 4, instance: Natural = 0):
        self.flow, self.lever, self.noise, self.weights = dense_matrices(Draws("average regulator", instance), dim)
        self.domain = self.actions = Reals(dim)
        self.states = Normal(torch.zeros(dim), 0.5 * torch.ones(dim))
        a, b, phi, q = map(array, (self.flow, self.lever, self.noise, self.weights))
        p = solve_continuous_are(a, b, q, np.eye(dim))
        covariance = solve_continuous_lyapunov(a - b @ b.T @ p, -phi @ phi.T)
        self.riccati, self.mean, self.rate = (
            like(p, self.flow),
            float((p * covariance).sum()),
            float((p @ phi * phi).sum()),
        )

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return x @ self.flow.T + a @ self.lever.T

    def diffusion(self, x: Tensor, a: Tensor) -> Tensor:
        return self.noise

    def running_cost(self, x: Tensor, a: Tensor) -> Tensor:
        return (x @ self.weights * x).sum(1) + a.square().sum(1)

    def exact_average(self) -> float:
        return self.rate

    def exact_value(self, x: Tensor) -> Tensor:
        return (x @ self.riccati.to(x) * x).sum(1) - self.mean

    def exact_policy(self, x: Tensor) -> Tensor:
        return -x @ self.riccati.to(x) @ self.lever.to(x)
