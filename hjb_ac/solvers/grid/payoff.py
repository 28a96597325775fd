"""The payoff at a grid's nodes."""

import numpy as np
import torch
from scipy.ndimage import maximum_filter, minimum_filter
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import Function
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.grid.jumps import corners
from hjb_ac.solvers.grid.stencil import Stencil

Array = np.ndarray
SAMPLES = (509, 89, 21)  # of a payoff in each cell, by the number of states
LATTICES = ((1,), (1, 55), (1, 8, 13))  # which they lie on


def exercised(values: Array, cost: Array, stencil: Stencil) -> Array:
    """The lesser of the values and the `cost` of stopping, all (N,), with its kink averaged over a cell."""
    excess = (values - cost).reshape(stencil.shape)
    width = np.sqrt(sum(np.gradient(excess, axis=axis) ** 2 for axis in range(stencil.continuous))).ravel() + 1e-300
    near = np.nan_to_num(width / 2 - np.abs(excess.ravel()), nan=0, posinf=0).clip(0)
    return np.fmin(values, cost) - np.nan_to_num(near**2 / (2 * width))


def paid_at(equation: Equation, stencil: Stencil) -> Array:
    """ḡ at the nodes, (N,). Near a kink or a jump it is moved so that sums over the nodes are right integrals.

    Then the error does not depend on where in its cell the kink lies. A smooth ḡ moves by the fourth power of a cell.
    """
    values = equation.payoff(stencil.x).nan_to_num(0, 0, 0).numpy().copy()
    if not equation.kinked:
        return values
    if not (count := equation.regimes):
        return _averaged(equation.payoff, stencil.nodes, values, bool(equation.actions.dim))

    def in_regime(i: int) -> Array:
        nodes, steered = stencil.nodes[:-1], bool(equation.actions.dim)
        return _averaged(lambda x: equation.payoff(pad(x, (0, 1), value=i)), nodes, values[i::count], steered)

    return np.stack([in_regime(i) for i in range(count)], 1).ravel()


def _averaged(payoff: Function, nodes: list[Array], values: Array, steered: bool) -> Array:
    d, shape = len(nodes), tuple(map(len, nodes))
    table, count, moves = values.reshape(shape), SAMPLES[d - 1], np.zeros(shape)
    for axis, own in enumerate(nodes):
        line, h = np.moveaxis(table, axis, -1), np.diff(own)
        bend = np.diff(np.diff(line) / h) * 2 / (h[1:] + h[:-1])
        np.moveaxis(moves, axis, -1)[..., 1:-1] += bend * (h[1:] ** 3 + h[:-1] ** 3) / (h[1:] + h[:-1]) / 12
    lows, widths = (
        np.stack(np.meshgrid(*parts, indexing="ij"), -1).reshape(-1, 1, d)
        for parts in ([own[:-1] for own in nodes], [np.diff(own) for own in nodes])
    )
    lattice, sums = (np.arange(count)[:, None] * LATTICES[d - 1] % count + 0.5) / count, np.zeros((2, len(values)))
    shares = corners([np.arange(2.0)] * d, lattice)[1]
    near = corners(nodes, (lows + widths / 2)[:, 0])[0]
    for cells in np.array_split(np.arange(len(lows)), 1 + len(lows) * count // (1 << 17)):
        paid = payoff(torch.from_numpy((lows[cells] + widths[cells] * lattice).reshape(-1, d)))
        excess = np.nan_to_num(paid.numpy().reshape(len(cells), -1) - values[near[cells]] @ shares.T, False, 0, 0, 0)
        for row, part in zip(sums, (excess @ shares, shares.sum(0)), strict=True):
            np.add.at(row, near[cells], part * widths[cells].prod(2))
    inner = np.pad(np.ones([n - 2 for n in shape], bool), 1).ravel()
    moved = values + inner * (moves.ravel() + sums[0] / sums[1])
    if not steered:
        return moved
    # Beside a jump that overshoots by a share of the jump, however fine the grid, and a policy could wait there.
    low, high, lowest, highest = (f(table, size).ravel() for size in (5, 17) for f in (minimum_filter, maximum_filter))
    return np.where(high - low > (highest - lowest) / 2, moved.clip(low, high), moved)
