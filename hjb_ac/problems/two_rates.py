"""Merton's problem with a higher rate for borrowing than for lending."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjb_ac.common.errors import InputError
from hjb_ac.common.registry import Positive, register
from hjb_ac.market import Market
from hjb_ac.problems.grid import Array, interpolate, march
from hjb_ac.problems.merton import Merton

REACH, NODES = 40.0, 1601  # the grid covers |p·x| ≤ REACH


@lru_cache(maxsize=4)
def _reference(ee: float, e1: float, ones: float, lend: float, spread: float, horizon: float) -> tuple[Array, Array]:
    """w = −log(−V) and A = (w_y² − w_yy)/w_y over time to go and y = px.

    With ee = eᵀΣ⁻¹e, e1 = eᵀΣ⁻¹1 and ones = 1ᵀΣ⁻¹1 for e = μ − r_lend, the best portfolio is
    π = Σ⁻¹(e − ρ1)/(pA), where ρ ∈ [0, spread] comes nearest to 1ᵀπ = x. That leaves
    −w_t = w_y((r_lend + ρ)y + (ee − 2ρ·e1 + ρ²·ones)/(2A)), solved by central differences.
    """
    y, dy = np.linspace(-REACH, REACH, NODES, retstep=True)

    def slope_and_aversion(w: Array) -> tuple[Array, Array]:
        slope = np.gradient(w, dy)
        return slope, slope - np.pad(np.diff(w, 2), 1) / dy**2 / slope

    def rate(w: Array, s: float) -> Array:
        slope, aversion = slope_and_aversion(w)
        rho = np.clip((e1 - aversion * y) / ones, 0, spread)
        return slope * ((lend + rho) * y + (ee - 2 * rho * e1 + rho**2 * ones) / (2 * aversion))

    variance = max(ee, ee - 2 * spread * e1 + spread**2 * ones)
    w = march(rate, y, horizon, 100, 0.4 / (variance / dy**2 + (abs(lend) + spread) * REACH / dy))
    return w, np.stack([slope_and_aversion(row)[1] for row in w])


@register("problem", "merton_two_rates")
class TwoRates(Merton):
    """Cash x − 1ᵀπ earns `rate` when it is positive and costs `borrow_rate` when it is negative."""

    def __init__(self, *, market: Market, rate: float, borrow_rate: float, horizon: Positive, risk_aversion: Positive):
        if borrow_rate < rate:
            raise InputError(f"problem.borrow_rate ({borrow_rate}) is below problem.rate ({rate}): raise it.")
        super().__init__(market=market, rate=rate, horizon=horizon, risk_aversion=risk_aversion)
        self.spread = borrow_rate - rate
        self.hedge = torch.from_numpy(np.linalg.solve(market.covariance, np.ones_like(market.mu)))  # Σ⁻¹1
        self.e1, self.ones = float(self.kelly.sum()), float(self.hedge.sum())

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return super().drift(t, x, a) - self.spread * (a.sum(1, keepdim=True) - x).relu()

    def _lookup(self, which: int, t: Tensor, x: Tensor) -> Tensor:
        table = _reference(self.theta2, self.e1, self.ones, self.rate, self.spread, self.horizon)[which]
        return interpolate(table, 1 - t / self.horizon, (self.risk_aversion * x[:, 0].double() / REACH + 1) / 2).to(
            x.dtype
        )

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return -(-self._lookup(0, t, x)).exp()

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        aversion = self.risk_aversion * self._lookup(1, t, x)[:, None]
        rho = ((self.e1 - aversion * x) / self.ones).clamp(0, self.spread)
        return (self.kelly - rho * self.hedge) / aversion

    def optimum(self) -> float:
        x = torch.linspace(0, 30, 30001, dtype=torch.float64)
        return float(torch.trapezoid(self.exact_value(torch.zeros_like(x), x[:, None]) * (-x).exp(), x))

    def reference_policies(self) -> dict[str, Any]:
        return {"one_rate": self.classical_policy} | self._passive_policies()
