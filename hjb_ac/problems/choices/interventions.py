"""Switching and impulses in one state, and the same hidden in a turned space among states that only revert."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from scipy.interpolate import RectBivariateSpline
from torch import Tensor
from torch.distributions import Normal

from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Box
from hjb_ac.problems.field.instance import Draws, array, like

# mypy: disable-error-code="override"

Array = np.ndarray
CELLS, SLICES = 240, 100  # of the coarser reference, and the times that it keeps


def _explicit(
    y: Array,
    sigma: float,
    horizon: float,
    rest: Callable[[Array, Array], Array],
    moved: Callable[[Array], Array],
    n: int,
) -> Array:
    """V (SLICES + 1, n, N) from 0, for ∂V/∂τ = σ²V″/2 + rest(V, V′), with V = moved(V) after each explicit step."""
    h, v, tables = y[1] - y[0], np.zeros((n, len(y))), [np.zeros((n, len(y)))]
    for span in np.diff(horizon * np.linspace(0, 1, SLICES + 1) ** 2):
        for _ in range(steps := math.ceil(1.5 * span * (sigma / h) ** 2)):
            w = np.pad(v, ((0, 0), (1, 1)), "reflect", reflect_type="odd")
            bend, slope = np.diff(w, 2) / h**2, (w[:, 2:] - w[:, :-2]) / (2 * h)
            v = moved(v + span / steps * (sigma**2 / 2 * bend + rest(v, slope)))
        tables.append(v)
    return np.stack(tables)


class _Hidden(HorizonProblem):
    """y = x·turn. The first is the state that matters. Each other has dy = −y dt + σ dW, and costs `clutter`·y².

    Their part of the value is a quadratic, and about as large as the first one's.
    """

    reach: float
    center, clutter, tables = 0.0, 0.0, 1

    def _hide(self, draws: Draws, dim: int, sigma: float, spread: float) -> None:
        self.sigma, self.turn = (
            sigma,
            torch.linalg.qr(draws.normal(dim, dim))[0] if dim > 1 else torch.ones(1, 1).double(),
        )
        self.states = Normal((self.center * self.turn[:, 0]).float(), spread)
        self.clutter, self._splines = self.clutter / max(1, dim - 1), cache(self._reference)  # copies share that

    def _solved(self, y: Array) -> Array:
        raise NotImplementedError

    def _reference(self) -> list[RectBivariateSpline]:
        """Two grids, combined by Richardson's rule."""
        y, roots = self.center + self.reach * np.linspace(-1, 1, 2 * CELLS + 1), np.linspace(0, 1, SLICES + 1)
        fine, coarse = self._solved(y), self._solved(y[::2])
        return [
            RectBivariateSpline(roots, y, own + RectBivariateSpline(roots, y[::2], own[:, ::2] - rough)(roots, y) / 3)
            for own, rough in zip(fine.swapaxes(0, 1), coarse.swapaxes(0, 1), strict=True)
        ]

    def _moves(self, x: Tensor, first: Tensor) -> Tensor:
        """The drift, if the first state has that one (B,)."""
        return torch.cat([first[:, None], -(x @ self.turn)[:, 1:]], 1) @ self.turn.T

    def _others(self, x: Tensor) -> Tensor:
        return self.clutter * (x @ self.turn.to(x))[:, 1:].square().sum(1)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.sigma * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x[:, 0])

    def _value(self, t: Tensor, x: Tensor, table: int) -> Tensor:
        left, rate = (self.horizon - t).clamp_min(0), self.discount
        own = self._splines()[table].ev(np.sqrt(array(left) / self.horizon), array(x @ self.turn.to(x))[:, 0])
        fading, lasting = -(-(2 + rate) * left).expm1() / (2 + rate), -(-rate * left).expm1() / rate if rate else left
        noise = self.clutter * (x.shape[1] - 1) * self.sigma**2 / 2
        return like(own, x) + self._others(x) * fading + noise * (lasting - fading)


@register("problem", "two_modes")
class TwoModes(_Hidden):
    """A plant earns k(X − 10) while it is on, for dX = κ(10 − X) dt + σ dW, and each switch has a fee.

    Instance 0 is that of Carmona and Ludkovski.
    """

    maximize, regimes, center, clutter = True, 2, 10.0, 1.0

    def __init__(self, *, dim: Count = 1, instance: Natural = 0):
        draws = Draws("two modes", instance)
        self.horizon, self.pull, self.fee = draws.near(2, 1.3), draws.near(2, 1.3), draws.near(0.3, 1.5)
        self.margin, self.switching_cost = draws.near(10, 1.3), [[0, -self.fee], [-self.fee, 0]]
        self._hide(draws, dim, sigma := draws.near(2, 1.3), 0.7)
        self.reach = 6 * sigma / math.sqrt(2 * self.pull)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self._moves(x, self.pull * (self.center - x @ self.turn[:, 0]))

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor, regime: Tensor) -> Tensor:
        return regime * self.margin * (x @ self.turn[:, 0] - self.center) + self._others(x)

    def _solved(self, y: Array) -> Array:
        earned = np.outer([0, self.margin], y - self.center)
        return _explicit(
            y,
            self.sigma,
            self.horizon,
            lambda v, slope: earned + self.pull * (self.center - y) * slope,
            lambda v: np.maximum(v, v[::-1] - self.fee),
            2,
        )

    def exact_value(self, t: Tensor, x: Tensor, regime: Tensor) -> Tensor:
        return self._value(t, x, 0).where(regime == 0, self._value(t, x, 1))


@register("problem", "exchange_rate")
class ExchangeRate(_Hidden):
    """dX = −ka dt + σ dW with |a| ≤ 0.07, at the cost X² + 3a². An impulse z moves X by z, and costs λ|z| + fee.

    Instance 0 is that of Azimzadeh and Forsyth.
    """

    actions, impulses, clutter = Box([-0.07], [0.07]), Box([-2.0], [2.0]), 2.0

    def __init__(self, *, dim: Count = 1, instance: Natural = 0):
        draws = Draws("exchange rate", instance)
        self.horizon, self.discount, self.lever = draws.near(10, 1.3), draws.near(0.02, 1.5), draws.near(0.25, 1.5)
        self.fee, self.toll, self.reach = draws.near(0.1, 1.5), draws.near(1, 1.3), 2.0
        self._hide(draws, dim, draws.near(0.3, 1.2), 0.4)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self._moves(x, -self.lever * a[:, 0])

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (x @ self.turn[:, 0]) ** 2 + 3 * a[:, 0] ** 2 + self._others(x)

    def impulse(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        return z * self.turn[:, 0]

    def impulse_cost(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        return self.toll * z[:, 0].abs() + self.fee

    def _solved(self, y: Array) -> Array:
        def rest(v: Array, slope: Array) -> Array:
            a = (self.lever * slope / 6).clip(-0.07, 0.07)
            return y * y + 3 * a * a - self.lever * a * slope - self.discount * v

        def moved(v: Array) -> Array:
            down = np.minimum.accumulate(v - self.toll * y, 1) + self.toll * y
            return np.minimum(v, self.fee + np.minimum(down, down[:, ::-1]))  # V is even

        return _explicit(y, self.sigma, self.horizon, rest, moved, 1)

    def thresholds(self) -> tuple[float, float]:
        """At t = 0, the least y > 0 from which to act, and where to. V′ = λ at both, and V′ > λ between them."""
        y = np.linspace(0, self.reach / 2, 2 * CELLS + 1)
        excess = self._splines()[0](1.0, y, dy=1)[0] - self.toll
        first, peak = np.argmax(excess > 0), np.argmax(excess)
        # V″ jumps where the bank acts, so the falling slope is followed from well before that.
        falling = (y > y[peak]) & (excess > excess[peak] / 5)
        trigger = np.polynomial.Polynomial.fit(y[falling], excess[falling], 2).roots().real.max()
        return float(trigger), float(np.interp(0, excess[first - 1 : first + 1], y[first - 1 : first + 1]))

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self._value(t, x, 0)
