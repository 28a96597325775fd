"""Short-term liquidation. The state is net worth and holdings, (y, q); the action is the rate of selling."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Gamma

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.errors import InputError
from hjb_ac.common.registry import Count, Positive, register
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Box, Orthant
from hjb_ac.problems.grid import Array, interpolate, march

Matrix = float | list[float] | list[list[float]]  # a multiple of the identity, a diagonal, or all rows
WORTH_SHAPE = 10.0  # Y₀ ~ Gamma(10, 1)
REACH, NODES = 20.0, 1001  # the reference grid covers 0 ≤ q ≤ REACH


def _matrix(name: str, given: Matrix, n: int) -> Tensor:
    try:
        matrix = torch.tensor(given, dtype=torch.float64)
        matrix = matrix.expand(n).diag() if matrix.ndim < 2 else matrix
    except (RuntimeError, ValueError):
        matrix = torch.empty(0)
    if matrix.shape != (n, n):
        raise InputError(f"problem.{name} must be a number, {n} numbers or {n} rows of {n}, to match dim={n}.")
    if name != "sigma" and not (torch.allclose(matrix, matrix.T) and torch.linalg.eigvalsh(matrix)[0] > -1e-12):
        raise InputError(f"problem.{name} must be symmetric and positive semi-definite.")
    return matrix


@lru_cache(maxsize=256)
def _reference(mu: float, risk: float, gamma: float, lam: float, psi: float, horizon: float) -> tuple[Array, Array]:
    """One asset's w and best rate over time to go s and holding q, by second-order upwind differences:

    w_s = max over 0 ≤ u ≤ q/s of −λu² + q(μ − Γu) − u·w_q − risk·q², from w = −Ψq², with risk = pσ²/2.
    """
    q, dq = np.linspace(0, REACH, NODES, retstep=True)

    def slope_and_rate(w: Array, s: float) -> tuple[Array, Array]:
        slope = np.gradient(w, dq, edge_order=2)
        slope[2:] = (3 * w[2:] - 4 * w[1:-1] + w[:-2]) / (2 * dq)
        return slope, np.clip(-(gamma * q + slope) / (2 * lam), 0, q / max(s, 1e-12))

    def rate(w: Array, s: float) -> Array:
        slope, u = slope_and_rate(w, s)
        return -lam * u * u + q * (mu - gamma * u) - u * slope - risk * q * q

    fastest = (abs(psi - gamma / 2) / lam + math.sqrt(risk / lam)) * REACH + abs(mu) * horizon / (2 * lam) + 1
    w = march(rate, -psi * q * q, horizon, 200, 0.4 * dq / fastest)
    return w, np.stack([slope_and_rate(row, s)[1] for row, s in zip(w, np.linspace(0, horizon, len(w)), strict=True)])


@register("problem", "liquidation")
class Liquidation(HorizonProblem):
    """dY = (q·(μ − Γu) − uᵀΛu) dt + qᵀσ dW and dq = −u dt, with 0 ≤ u ≤ q/(T − t).

    The utility is −exp(−p(y − qᵀΨq)). With diagonal matrices V = −exp(−p(y + Σᵢ wᵢ(t, qᵢ))) is known.
    """

    maximize = True

    def __init__(
        self,
        *,
        dim: Count = 10,
        mu: float | list[float],
        sigma: Matrix,
        permanent_impact: Matrix,
        temporary_impact: Matrix,
        terminal_penalty: Matrix,
        horizon: Positive,
        risk_aversion: Positive,
    ):
        if isinstance(mu, list) and len(mu) != dim:
            raise InputError(f"problem.mu must be a number or {dim} numbers, to match dim={dim}.")
        self.horizon, self.risk_aversion, self.actions = horizon, risk_aversion, Orthant(dim)
        self.states = Gamma(torch.tensor([WORTH_SHAPE] + [1.0] * dim, dtype=torch.float32), 1.0)
        self.state_space = Box([-math.inf] + [0.0] * dim, math.inf)
        self.mu, self.sigma = torch.tensor(mu, dtype=torch.float64).expand(dim), _matrix("sigma", sigma, dim)
        self.permanent = _matrix("permanent_impact", permanent_impact, dim)
        self.temporary = _matrix("temporary_impact", temporary_impact, dim)
        self.penalty = _matrix("terminal_penalty", terminal_penalty, dim)
        matrices = (risk_aversion / 2 * self.sigma @ self.sigma.T, self.permanent, self.temporary, self.penalty)
        separate = all(torch.equal(m, m.diagonal().diag()) for m in matrices) and self.temporary.diagonal().min() > 0
        rows = torch.stack([self.mu, *(m.diagonal() for m in matrices)], 1).tolist()
        # Assets with the same parameters share one reference solution.
        self.kinds = {tuple(row): [i for i in range(dim) if rows[i] == row] for row in rows} if separate else {}

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        gain = x[:, 1:] * (self.mu - a @ self.permanent) - a * (a @ self.temporary)
        return torch.cat([gain.sum(1, keepdim=True), -a], 1)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        # qᵀσ dW has the law of ‖σᵀq‖ dB, which needs no matrix per point.
        return Diagonal(torch.nn.functional.pad((x[:, 1:] @ self.sigma).norm(dim=1, keepdim=True), (0, a.shape[1])))

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def terminal_cost(self, x: Tensor) -> Tensor:
        q = x[:, 1:]
        return -(self.risk_aversion * (((q @ self.penalty) * q).sum(1) - x[:, 0])).exp()

    def _remaining(self, t: Tensor) -> Tensor:
        return (self.horizon - t).clamp_min(1e-6 * self.horizon)[:, None]

    def linear_policy(self, t: Tensor, x: Tensor) -> Tensor:
        return x[:, 1:].relu() / self._remaining(t)

    def constrain(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.minimum(a, self.linear_policy(t, x))

    def _lookup(self, which: int, t: Tensor, q: Tensor) -> Tensor:
        if not self.kinds:
            raise NotImplementedError
        result = torch.empty_like(q)
        for kind, assets in self.kinds.items():
            table = _reference(*kind, self.horizon)[which]
            result[:, assets] = interpolate(table, 1 - t[:, None] / self.horizon, q[:, assets] / REACH)
        return result

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return -(-self.risk_aversion * (x[:, 0] + self._lookup(0, t, x[:, 1:]).sum(1))).exp()

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        return self.constrain(t, x, self._lookup(1, t, x[:, 1:]))

    def optimum(self) -> float | None:
        """The mean over Gamma starts, with each holding cut off at REACH, where its density is 2e-9."""
        if not self.kinds:
            return None
        q = torch.linspace(0, REACH, 20001, dtype=torch.float64)[:, None]
        w = self._lookup(0, torch.zeros_like(q[:, 0]), q.expand(-1, self.actions.dim).contiguous())
        factors = torch.trapezoid((-self.risk_aversion * w - q).exp(), q, dim=0)
        return -float(factors.prod()) * (1 + self.risk_aversion) ** -WORTH_SHAPE

    def reference_policies(self) -> dict[str, Any]:
        def almgren_chriss(t: Tensor, x: Tensor) -> Tensor:
            impact = self.permanent.diagonal().clamp_min(1e-12)
            return impact / (impact * self._remaining(t)).tanh() * x[:, 1:]

        return {"linear": self.linear_policy, "almgren_chriss": almgren_chriss}
