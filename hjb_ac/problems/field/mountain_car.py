"""A car whose engine is too weak to climb straight out of its valley."""

import math
from functools import cache

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.distributions import Normal

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Natural, register
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Box
from hjb_ac.problems.field.instance import Draws, array, like
from hjb_ac.problems.grid import march

FRICTION, FUEL, TOP_SPEED, SLICES = 0.1, 0.5, 4.0, 200


@cache
def reference(power: float, noise: float, horizon: float, cells: int = 128) -> np.ndarray:
    """V and V_v over (time left, p, v), by fifth-order upwind differences in p and fourth-order central ones in v."""
    p, (v, dv) = (
        2 * np.pi * np.arange(cells)[:, None] / cells,
        np.linspace(-TOP_SPEED, TOP_SPEED, cells + 33, retstep=True),
    )
    dp = 2 * np.pi / cells

    def along(w: np.ndarray, weights: list[float], axis: int) -> np.ndarray:
        return ndimage.correlate1d(w, weights, axis, mode="nearest" if axis == -1 else "wrap")

    def slope(w: np.ndarray) -> np.ndarray:
        return along(w, [1, -8, 0, 8, -1], -1) / (12 * dv)

    def rate(w: np.ndarray, left: float) -> np.ndarray:
        transport = v * along(w, [-1, 9, -45, 0, 45, -9, 1], 0) + abs(v) * along(w, [1, -6, 15, -20, 15, -6, 1], 0)
        w_v, bend = slope(w), along(w, [-1, 16, -30, 16, -1], -1) / (12 * dv**2)
        a = np.clip(-w_v / (2 * FUEL), -power, power)
        steering = (a - np.sin(p) - FRICTION * v) * w_v + FUEL * a * a
        return transport / (60 * dp) + steering + noise**2 / 2 * bend + 1 + np.cos(p)

    step = 1 / (1.2 * TOP_SPEED / dp + 1.5 * (noise / dv) ** 2 + 2 / dv)
    values = march(rate, 1 + np.cos(p) + 0 * v, horizon, SLICES, step)
    return np.stack([ndimage.spline_filter(table, mode="grid-wrap") for table in _padded(values, slope(values))])


def _padded(*tables: np.ndarray) -> list[np.ndarray]:
    """Continued past both ends in time, so that a periodic spline is right up to them."""
    return [np.pad(table, ((12, 12), (0, 0), (0, 0)), "reflect", reflect_type="odd") for table in tables]


@register("problem", "mountain_car")
class MountainCar(HorizonProblem):
    """dp = v dt and dv = (a − sin p − v/10) dt + σ dW, with |a| well below 1, from the valley at p = 0.

    The cost is the depth below the hilltops, 1 + cos p, with a²/2 on the way. The car must rock to get up.
    (p, v) is measured in units of `length`.
    """

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("mountain_car", instance)
        self.power, self.noise, self.horizon = draws.near(0.5, 1.2), draws.near(0.3, 1.2), draws.near(10, 1.2)
        self.length, self.price = draws.near(1, 30), draws.near(1, 30)
        self.states, self.actions = Normal(torch.zeros(2), 0.4 * self.length), Box([-self.power], [self.power])

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        p, v = (x / self.length).unbind(1)
        return self.length * torch.stack([v, a[:, 0] - p.sin() - FRICTION * v], 1)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(x.new_tensor([0, self.length * self.noise]))

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.terminal_cost(x) + self.price * FUEL * a[:, 0] ** 2

    def terminal_cost(self, x: Tensor) -> Tensor:
        return self.price * (1 + (x[:, 0] / self.length).cos())

    def _look_up(self, which: int, t: Tensor, x: Tensor) -> Tensor:
        table, (p, v) = reference(self.power, self.noise, self.horizon)[which], array(x).T / self.length
        place = [
            12 + SLICES * (1 - array(t) / self.horizon),
            table.shape[1] * p / (2 * math.pi),
            (table.shape[2] - 1) * (1 + (v / TOP_SPEED).clip(-1, 1)) / 2,
        ]
        return like(ndimage.map_coordinates(table, place, mode="grid-wrap", prefilter=False), x)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.price * self._look_up(0, t, x)

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        return (-self._look_up(1, t, x) / (2 * FUEL)).clamp(-self.power, self.power)[:, None]
