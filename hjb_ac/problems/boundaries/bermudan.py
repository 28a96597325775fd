"""Options that may be exercised on even dates alone. The reference goes from date to date by quadrature."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.special import ndtr
from torch import Tensor

from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.problems.field.american import American, GeometricCall, MaxCall

Array = np.ndarray
HALVES = (1500, 400)  # by the assets: nodes on each side
BLOCK = 1024


def _weights(y: Array, means: Array, variances: Array) -> Array:
    """(B, n): those of the values at the even nodes y (n,) in a Gaussian mean. They are joined by straight lines."""
    step = y[1] - y[0]
    spread = np.sqrt((variances - step**2 / 6).clip(1e-30))[:, None]  # those lines add this much
    u = ((means[:, None] - y) / spread).clip(-1e9, 1e9)
    ramps = (means[:, None] - y) * ndtr(u) + spread * np.exp(-u * u / 2) / math.sqrt(2 * math.pi)
    return np.diff(np.diff(ramps) / step, prepend=-1, append=0)


def bermudan(
    payoff: Callable[..., Array], assets: int, sigma: float, rate: float, dividend: float, horizon: float, dates: int
) -> Callable[[Array, Array], Array]:
    """The price at the times t (B,) and the prices S (B, assets) of one or two independent assets."""
    y = (0.3 + 5 * sigma * math.sqrt(horizon)) * np.linspace(-1, 1, 2 * HALVES[assets - 1] + 1)
    period, trend = horizon / dates, rate - dividend - sigma**2 / 2
    step = _weights(y, y + trend * period, np.full(len(y), sigma**2 * period))
    tables = [paid := payoff(*np.meshgrid(*[np.exp(y)] * assets, indexing="ij"))]
    for _ in range(dates - 1):
        mean = step @ tables[0] if assets == 1 else step @ tables[0] @ step.T
        tables.insert(0, np.maximum(paid, math.exp(-rate * period) * mean))

    def price(t: Array, s: Array) -> Array:
        index, found = (t / period + 1e-6).astype(int).clip(0, dates - 1), np.empty(len(t))
        left = ((index + 1) * period - t).clip(0)
        for k in np.unique(index):
            for rows in np.array_split(own := np.flatnonzero(index == k), 1 + len(own) // BLOCK):
                first, *other = (_weights(y, np.log(x) + trend * left[rows], sigma**2 * left[rows]) for x in s[rows].T)
                mean = first @ tables[k]
                found[rows] = np.exp(-rate * left[rows]) * ((mean * other[0]).sum(1) if other else mean)
        return np.where((index > 0) & (left > period * (1 - 1e-6)), np.maximum(found, payoff(*s.T)), found)

    return price


class Dated(American):
    dates: int

    def _lattice(self, payoff: Callable[..., Array], assets: int, sigma: float, dividend: float) -> None:
        self.exercise_times = [self.horizon * (k + 1) / self.dates for k in range(self.dates)]
        self._prices = cache(
            partial(bermudan, payoff, assets, sigma, self.discount, dividend, self.horizon, self.dates)
        )


@register("problem", "bermudan_max_call")
class BermudanMaxCall(Dated, MaxCall):
    """Its price is known for up to two assets."""

    def __init__(self, *, dim: Count = 2, dates: Count = 9, instance: Natural = 0):
        self.dates = dates
        MaxCall.__init__(self, dim=dim, instance=instance)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        if x.shape[1] > len(HALVES):
            raise NotImplementedError
        return self._price(t, x)


@register("problem", "bermudan_basket")
class BermudanBasket(Dated, GeometricCall):
    """The call on the geometric mean."""

    def __init__(self, *, dim: Count = 20, dates: Count = 8, instance: Natural = 0):
        self.dates = dates
        GeometricCall.__init__(self, dim=dim, instance=instance)
