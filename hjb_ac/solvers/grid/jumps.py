"""Jumps on a grid: each lands on the corners of a cell, with the weights of linear interpolation."""

from itertools import product

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from hjb_ac.model.equation import Equation
from hjb_ac.solvers.grid.stencil import Stencil

Array = np.ndarray


def corners(nodes: list[Array], x: Array) -> tuple[Array, Array]:
    """The nodes around each of the states x (B, d), and their weights, both (B, 2ᵈ). Beyond the grid, the nearest."""
    sides = []
    for own, column in zip(nodes, x.T, strict=True):
        cell = np.searchsorted(own[1:-1], column)
        share = ((column - own[cell]) / np.diff(own)[cell]).clip(0, 1)
        sides.append(((cell, 1 - share), (cell + 1, share)))
    shape, each = [len(own) for own in nodes], [[*zip(*corner, strict=True)] for corner in product(*sides)]
    index = [np.ravel_multi_index(ranks, shape) for ranks, _ in each]
    return np.stack(index, 1), np.stack([np.prod(shares, 0) for _, shares in each], 1)


def jump_rates(equation: Equation, stencil: Stencil, z: Tensor, a: Tensor) -> tuple[csr_array, Array, Array]:
    """The rates (N, N) from node to node, the total rate (N,), and that at which jumps out of a domain pay (N,)."""
    assert (jumps := equation.jumps) is not None
    rates = jumps.rates(z, a, jumps.rule).nan_to_num(0, 0, 0) * torch.from_numpy(stencil.inside)[:, None]
    landings, total, paid = jumps.landings(z, a, jumps.rule).nan_to_num(0), rates.sum(1), torch.zeros_like(z[:, 0])
    if equation.exit is not None:
        out = equation.has_left(landings).view_as(rates)
        paid, rates = (
            (rates * equation.exit_cost(landings).view_as(rates)).where(out & (rates > 0), 0).sum(1),
            rates * ~out,
        )
    index, shares = corners(stencil.nodes, equation.arguments(equation.wrapped(equation.confine(landings)))[-1].numpy())
    entries = (shares * rates.numpy().reshape(-1, 1)).ravel()
    rows = np.arange(0, len(entries) + 1, len(entries) // len(z))
    return csr_array((entries, index.ravel(), rows), shape=(len(z), len(z))), total.numpy(), paid.numpy()
