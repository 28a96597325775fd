"""Where a grid's error is made, which says where the next one needs its nodes."""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from hjb_ac.model.equation import Equation
from hjb_ac.solvers.grid.jumps import corners
from hjb_ac.solvers.grid.march import Table
from hjb_ac.solvers.grid.spline import is_discrete

Array = np.ndarray
PERIODS = 4  # of a horizon, in each of which the paths' law is taken to stand still


def _derivative(values: Array, nodes: Array, order: int) -> Array:
    """Along the last axis, by divided differences, at each node."""
    for k in range(1, order + 1):
        values = k * np.diff(values) / (nodes[k:] - nodes[:-k])
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(order // 2, order - order // 2)], "edge")


def _occupancy(equation: Equation, table: Table, z: Tensor) -> Array:
    """The share of the points z (B, D) at each node."""
    nodes, periods = table.nodes[-equation.state_dim :], PERIODS if equation.timed else 1
    (index, shares), size = corners(nodes, equation.arguments(z)[-1].numpy()), np.prod([*map(len, nodes)])
    if not equation.timed:
        return np.bincount(index.ravel(), shares.ravel(), size).reshape(table.values.shape)
    own, each = (
        (t / equation.span * periods).astype(int).clip(0, periods - 1) for t in (z[:, 0].numpy(), table.nodes[0])
    )
    counts = np.bincount((index + size * own[:, None]).ravel(), shares.ravel(), periods * size).reshape(periods, -1)
    return (counts[each] * np.gradient(table.nodes[0])[:, None]).reshape(table.values.shape)


def wanted_densities(
    equation: Equation, table: Table, z: Tensor, drift: Array, variance: Array, duration: float
) -> list[Array]:
    """For each axis of z, the nodes that each of the table's should give way to, up to a factor.

    The mean square of an error m·h² is least if the nodes are as dense as the fifth root of p·m², for the density p
    of the points z (B, D). m is from the first term that the differences leave out. Drift and variance are (d, N).
    """
    weights, shape, found = _occupancy(equation, table, z), table.values.shape, []
    plain = table.values if table.power is None else table.power.size(torch.from_numpy(table.values)).numpy()
    for axis, nodes in enumerate(table.nodes):
        if is_discrete(nodes):
            found.append(np.ones(len(nodes)))
            continue
        values, h = np.moveaxis(plain, axis, -1), np.gradient(nodes)
        if (i := axis - equation.timed) < 0:
            local = np.abs(_derivative(values, nodes, 3)) * h**2
        else:
            b, v = (np.moveaxis(part[i].reshape(shape[-len(drift) :]), i, -1) for part in (drift, variance))
            local = np.abs(_derivative(values, nodes, 4)) * h**2 * (v / 2 + np.abs(b) * h + h**2 / duration)
        mass = np.nan_to_num(local**2 * np.moveaxis(weights, axis, -1), posinf=0).reshape(-1, len(nodes)).sum(0)
        found.append(gaussian_filter1d(mass, 1.0, mode="nearest") ** (1 / 5))
    return found
