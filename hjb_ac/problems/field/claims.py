"""Claims whose payoffs jump, or whose noise is degenerate or correlated. There is nothing to steer."""

import math
from functools import cache

import numpy as np
import torch
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline
from scipy.linalg import solve_banded
from torch import Tensor
from torch.distributions import Uniform

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Natural, register
from hjb_ac.model.problem import Problem
from hjb_ac.model.sets import Box, Orthant
from hjb_ac.problems.field.american import American
from hjb_ac.problems.field.instance import Draws, array, like

SLICES, PADDING = 50, 8  # times that Heston's reference keeps, even in √(T − t), and nodes added for its spline
REACH, TOP = 3.0, 1.5  # it covers log(S/K) up to the first times √T, and v up to the second


@register("problem", "digital")
class Digital(American):
    """It pays 1 at the horizon if S is above the strike, and so is worth e^(−rτ)N(d₂)."""

    def __init__(self, *, instance: Natural = 0):
        super().__init__(draws := Draws("digital", instance), 1, spot=100, strike=100, sigma=0.2, horizon=1)
        self.discount = draws.near(0.05, 1.5)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x[:, 0] > self.strike).to(x)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        left = (self.horizon - t).clamp_min(1e-30)
        growth = (x[:, 0] / self.strike).log() + (self.discount - self.sigma**2 / 2) * left
        return (-self.discount * left).exp() * torch.special.ndtr(growth / (self.sigma * left.sqrt()))


@register("problem", "leland")
class Leland(Problem):
    """A firm earns X, with dX = μX dt + σX dW, and pays the coupon c until its owners default.

    With p > 0 and σ²p(p + 1)/2 − μp = r, they do so below b = c(r − μ)p/(r(1 + p)). Above it their equity is
    X/(r − μ) − c/r + (c/r − b/(r − μ))(X/b)^(−p).
    """

    maximize, domain = True, Orthant(1)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("leland", instance)
        self.coupon, self.sigma, self.discount = draws.near(0.04, 30), draws.near(0.1, 1.5), draws.near(0.02, 1.5)
        self.growth = self.discount * draws.between(0, -0.3, 0.3)
        self.states = Uniform(torch.tensor([self.coupon / 4]), torch.tensor([5 * self.coupon]))

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return self.growth * x

    def diffusion(self, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(self.sigma * x)

    def running_cost(self, x: Tensor, a: Tensor) -> Tensor:
        return x[:, 0] - self.coupon

    def stopping_cost(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x[:, 0])

    def exact_value(self, x: Tensor) -> Tensor:
        tilt, debt = self.growth / self.sigma**2 - 0.5, self.coupon / self.discount
        power = tilt + math.sqrt(tilt**2 + 2 * self.discount / self.sigma**2)
        assets = (x[:, 0] / (self.discount - self.growth)).clamp_min(lowest := debt * power / (1 + power))
        return assets - debt + (debt - lowest) * (assets / lowest) ** -power


@cache
def _vecer(rate: float, sigma: float, horizon: float, cells: int = 4000, steps: int = 1000) -> RectBivariateSpline:
    """u over (√τ, z), from u_τ = σ²(q − z)²u_zz/2 and u = z⁺, by Crank and Nicolson's method on graded steps."""
    z = 0.02 * np.sinh(np.linspace(-1, 1, cells + 1) * np.arcsinh(200))
    h, roots = np.diff(z), np.linspace(0, math.sqrt(horizon), steps + 1)
    below, above, tables = 1 / h[:-1] / (h[:-1] + h[1:]), 1 / h[1:] / (h[:-1] + h[1:]), [z.clip(0)]
    for early, late in zip(roots[:-1] ** 2, roots[1:] ** 2, strict=True):
        u, held = tables[-1], -math.expm1(-rate * (early + late) / 2) / (rate * horizon)
        weight, bands = (late - early) / 2 * (sigma * (held - z[1:-1])) ** 2, np.zeros((3, len(z)))
        bands[0, 2:], bands[1, 1:-1], bands[2, :-2] = -weight * above, weight * (above + below), -weight * below
        bands[1] += 1
        tables.append(2 * solve_banded((1, 1), bands, u) - u)
    return RectBivariateSpline(roots[::5], z, np.stack(tables[::5]))


@register("problem", "asian_call")
class AsianCall(American):
    """A call on the mean of S over the horizon. The state is S and A = ∫S dt/T, which has no noise.

    Večeř reduced it to one state: V = S·u(τ, q + e^(−rτ)(A − K)/S), where q = (1 − e^(−rτ))/(rT).
    """

    def __init__(self, *, instance: Natural = 0):
        super().__init__(draws := Draws("asian_call", instance), 1, spot=100, strike=100, sigma=0.25, horizon=1)
        self.discount, self.state_space = draws.near(0.05, 1.5), Orthant(2)
        self.states = Uniform(self.strike * torch.tensor([0.9, 0.0]), self.strike * torch.tensor([1.1, 0.01]))

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return x[:, :1] * x.new_tensor([self.discount, 1 / self.horizon])

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(x * x.new_tensor([self.sigma, 0]))

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x[:, 1] - self.strike).relu()

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        left, (price, mean) = (self.horizon - array(t)).clip(0), array(x).T
        factor = np.exp(-self.discount * left)
        z = (1 - factor) / (self.discount * self.horizon) + factor * (mean - self.strike) / price
        return like(price * _vecer(self.discount, self.sigma, self.horizon).ev(np.sqrt(left), z), x)


class Heston(American):
    """dS = rS dt + √v·S dW and dv = κ(θ − v) dt + ξ√v dB, with dW dB = ρ dt. Instance 0 is Clarke and Parrott's."""

    state_space = Box([0.0, 0.0], math.inf)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("heston_put", instance)
        self.strike, self.horizon, self.discount = draws.near(10, 30), draws.near(0.25, 1.5), draws.near(0.1, 1.5)
        self.pull, self.level, self.wobble = draws.near(5, 1.2), draws.near(0.16, 1.2), draws.near(0.9, 1.1)
        self.rho, self.dividend = draws.between(0.1, -0.7, 0.3), 0.0
        self.states = Uniform(torch.tensor([0.9 * self.strike, 0.05]), torch.tensor([1.1 * self.strike, 0.25]))

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.stack([self.discount * x[:, 0], self.pull * (self.level - x[:, 1])], 1)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        root = x[:, 1].clamp_min(0).sqrt()
        factor = x.new_tensor([[1, 0], [self.rho, math.sqrt(1 - self.rho**2)]])
        return torch.stack([root * x[:, 0], root * self.wobble], 1)[:, :, None] * factor


@register("problem", "heston_put")
class HestonPut(Heston):
    """An American put."""

    def __init__(self, *, instance: Natural = 0):
        super().__init__(instance=instance)
        self._table = cache(self._extrapolated)  # copies of the problem share it

    def stopping_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return (self.strike - x[:, 0]).relu()

    def _explicit(self, y: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The price over the strike at the SLICES, on even nodes of y = log(S/K) and v, by central differences."""
        dy, dv, paid = y[1] - y[0], v[1] - v[0], (1 - np.exp(y)).clip(0)[:, None]
        along, across = v / (2 * dy**2), self.wobble**2 * v / (2 * dv**2)
        carry, pull = (self.discount - v / 2) / (2 * dy), self.pull * (self.level - v) / (2 * dv)
        mixed, middle = self.rho * self.wobble * v / (4 * dy * dv), 2 * (along + across) + self.discount
        w, tables = np.pad(paid + 0 * v, ((0, 0), (1, 1))), [paid + 0 * v]
        for span in np.diff(self.horizon * np.linspace(0, 1, SLICES + 1) ** 2):
            for _ in range(steps := math.ceil(1.1 * span * middle.max())):
                w[:, 0], w[:, -1] = 3 * (w[:, 1] - w[:, 2]) + w[:, 3], 2 * w[:, -2] - w[:, -3]
                rise, inner = w[:, 2:] - w[:, :-2], w[1:-1, 1:-1]
                rate = (along + carry) * w[2:, 1:-1] + (along - carry) * w[:-2, 1:-1] - middle * inner
                rate += across * (w[1:-1, 2:] + w[1:-1, :-2]) + pull * rise[1:-1] + mixed * (rise[2:] - rise[:-2])
                np.maximum(inner + span / steps * rate, paid[1:-1], out=inner)
            tables.append(w[:, 1:-1].copy())
        return np.stack(tables)

    def _extrapolated(self, cells: int = 200) -> np.ndarray:
        """The coefficients of a spline through two grids' prices, combined by Richardson's rule."""
        y, v = np.linspace(-REACH, REACH, 2 * cells + 1) * self.horizon**0.5, np.linspace(0, TOP, cells // 2 + 1)
        fine, coarse = self._explicit(y, v), self._explicit(y[::2], v[::2])
        for table, rough in zip(fine[1:], coarse[1:], strict=True):
            table += RectBivariateSpline(y[::2], v[::2], table[::2, ::2] - rough)(y, v) / 3
        return ndimage.spline_filter(np.pad(fine, PADDING, "reflect", reflect_type="odd"))

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        table, (price, variance) = self._table(), array(x).T
        moneyness = np.log(price / self.strike) / (REACH * self.horizon**0.5)
        shares = np.stack([np.sqrt((1 - array(t) / self.horizon).clip(0)), (1 + moneyness) / 2, variance / TOP], 1)
        place = PADDING + shares.clip(0, 1) * (np.array(table.shape) - 1 - 2 * PADDING)
        read = ndimage.map_coordinates(table, place.T, prefilter=False)
        return (self.strike * like(read, x)).maximum(self.stopping_cost(t, x))
