"""American prices on up to three independent assets, on a trinomial lattice in their logarithms."""

import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import RegularGridInterpolator

Array = np.ndarray
HALVES, SLICES = (600, 150, 60), (64, 64, 20)  # by the assets: nodes on each side, and times kept, even in √(T − t)


def american(
    payoff: Callable[..., Array],
    assets: int,
    sigma: float,
    rate: float,
    dividend: float,
    horizon: float,
    dates: int = 0,
) -> Callable[[Array, Array], Array]:
    """The price at the times t (B,) and the prices S (B, assets), for a payoff whose kinks lie at S = 1.

    It may be exercised at every step, or at that many even `dates`.
    """
    half, slices = HALVES[assets - 1], SLICES[assets - 1]
    y, dy = np.linspace(-1, 1, 2 * half + 1, retstep=True)
    reach = 0.3 + 4.2 * sigma * math.sqrt(horizon)
    y, dy = reach * y, reach * dy
    steps = (dates or 1) * math.ceil(3 * sigma**2 * horizon / dy**2 / (dates or 1))
    dt = horizon / steps
    mean = (rate - dividend - sigma**2 / 2) * dt / dy
    square = sigma**2 * dt / dy**2 + mean**2
    up, down = (square + mean) / 2, (square - mean) / 2
    paid = payoff(*np.meshgrid(*[np.exp(y)] * assets, indexing="ij"))
    kept = {0: paid} | dict.fromkeys(np.ceil(steps * np.linspace(0, 1, slices + 1)[1:] ** 2).astype(int).tolist(), paid)
    w = paid.copy()
    for step in range(1, steps + 1):
        for axis in range(assets):
            line = w.swapaxes(0, axis)
            line[1:-1] = (1 - square) * line[1:-1] + up * line[2:] + down * line[:-2]
            line[0], line[-1] = 2 * line[1] - line[2], (1 + math.exp(dy)) * line[-2] - math.exp(dy) * line[-3]
        w *= math.exp(-rate * dt)
        if not dates or step % (steps // dates) == 0:
            np.maximum(w, paid, out=w)
        if step in kept:
            kept[step] = w.copy()
    axes = (np.sqrt(np.array([*kept]) * dt), *[y] * assets)
    table = RegularGridInterpolator(axes, np.stack([*kept.values()]), bounds_error=False, fill_value=None)

    def price(t: Array, s: Array) -> Array:
        read = table(np.column_stack([np.sqrt((horizon - t).clip(0)), np.log(s.clip(1e-300)).clip(-reach, reach)]))
        return read if dates else np.maximum(read, payoff(*s.T))

    return price
