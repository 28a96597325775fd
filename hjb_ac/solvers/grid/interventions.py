"""Switches and impulses on a grid: the best move from each node, as a linear function of the values."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor

from hjb_ac.model.equation import Equation
from hjb_ac.solvers.grid.jumps import corners
from hjb_ac.solvers.grid.spline import Spline
from hjb_ac.solvers.grid.stencil import Stencil

Array = np.ndarray


class Moves(NamedTuple):
    """𝓜V = fees + landings·V, of shapes (N,) and (N, N). The fees hold what a cubic adds to linear interpolation."""

    fees: Array
    landings: csr_array


def worth_on(spline: Spline, nodes: list[Array], z: Tensor) -> Tensor:
    """The spline of the last columns of z (B, D), which have these `nodes`; infinite beyond them."""
    x, (low, high) = z[:, -len(nodes) :], z.new_tensor([[own[0], own[-1]] for own in nodes]).T
    return spline(x)[:, 0].where(((x >= low) & (x <= high)).all(1), torch.inf)


def _against(equation: Equation, stencil: Stencil, z: Tensor, values: Array, degree: int) -> tuple[Moves, Array]:
    """The best moves by a spline of that degree, and which of them (B,) it has flattered."""
    assert equation.interventions is not None
    table = stencil.continued(values, 2).reshape(*stencil.shape, 1)
    spline = Spline.through(stencil.nodes, table, stencil.floors, degree)
    move = equation.interventions.best(lambda landing: worth_on(spline, stencil.nodes, landing), z)
    index, shares = corners(stencil.nodes, equation.states(move.landing).nan_to_num(0).numpy())
    shares *= (move.value.isfinite() & ~equation.has_left(move.landing)).numpy()[:, None]
    rows = np.arange(0, shares.size + 1, shares.shape[1])
    landings = csr_array((shares.flatten(), index.ravel(), rows), shape=(len(z), len(values)))
    landings.eliminate_zeros()
    fees, cost = move.value.numpy() - landings @ values, move.cost.numpy()
    # In coarse cells the cubic's part could outweigh the cost, and moves would then pay for themselves without end.
    flattered = shares.any(1) & (fees < (least := cost - np.abs(cost) / 2))
    return Moves(np.where(flattered, least, fees), landings), flattered


def best_moves(equation: Equation, stencil: Stencil, z: Tensor, values: Array) -> Moves:
    """From the nodes z (N, D), against the values (N,). Beside a steep rise a cubic dips, so lines choose there."""
    moves, flattered = _against(equation, stencil, z, values, 3)
    if not len(rows := np.flatnonzero(flattered)):
        return moves
    plain, order = _against(equation, stencil, z[rows], values, 1)[0], np.arange(len(z))
    order[rows] = len(z) + np.arange(len(rows))
    return Moves(
        np.concatenate([moves.fees, plain.fees])[order], vstack([moves.landings, plain.landings], "csr")[order]
    )
