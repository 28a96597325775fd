"""Where a grid's nodes lie, the solution on them, and its values and policy in between."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from hjb_ac.model.controls.newton import Search
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.grid.answer import GridPolicy, on_grid
from hjb_ac.solvers.grid.axes import Axis
from hjb_ac.solvers.grid.jumps import corners
from hjb_ac.solvers.grid.law import law_on
from hjb_ac.solvers.grid.logs import LogScheme
from hjb_ac.solvers.grid.march import Table, march, settle
from hjb_ac.solvers.grid.powers import Power
from hjb_ac.solvers.grid.scheme import Scheme
from hjb_ac.solvers.grid.spline import TINY, Spline, resampled
from hjb_ac.solvers.grid.stencil import Stencil
from hjb_ac.solvers.parts import stored

Array = np.ndarray
CELLS, STEPS = (160, 32, 16), (20, 20, 14)  # of a survey, by the number of states: along a state, and in time


@stored
@dataclass(frozen=True)
class Layout:
    """An axis for each coordinate of z, with the `cells` of the coarsest grid, and what a scheme needs to know.

    `points` (B, D) lie on the policy's paths, which last about the `duration`. `truncation` is the relative change
    of the values there when the ends are moved. With a rate of `forgetting`, the values are relative.
    """

    axes: list[Axis]
    cells: list[float]
    points: Tensor
    duration: float
    search: Search
    steered: bool
    correlated: bool
    power: Power | None
    truncation: float = 0.0
    forgetting: float = 0.0

    def nodes(self, factor: float = 1.0) -> list[Array]:
        return [axis.nodes(round(factor * cells)) for axis, cells in zip(self.axes, self.cells, strict=True)]


class Solved(NamedTuple):
    table: Table
    scheme: Scheme


def solve(
    equation: Equation, layout: Layout, nodes: list[Array], guess: Table | None = None, factor: float = 1.0
) -> Solved:
    """On these nodes of z, about `factor` times as dense as the layout's. A `guess` serves if there is no horizon."""
    floors = [axis.floor for axis in layout.axes[-equation.state_dim :]]
    stencil = Stencil(
        equation, own := nodes[-equation.state_dim :], floors, layout.correlated, layout.power is not None
    )
    index, shares = corners(own, equation.arguments(layout.points[:1024])[-1].numpy())
    watched = np.take_along_axis(index, (shares * stencil.inside[index]).argmax(1)[:, None], 1)[:, 0]
    kind, cells = Scheme if layout.power is None else LogScheme, factor * CELLS[equation.continuous_dim - 1]
    scheme = kind(equation, stencil, layout.search, layout.steered, watched, cells, layout.power)
    if equation.timed:
        return Solved(march(scheme, nodes[0])._replace(factor=factor), scheme)
    if guess is not None:
        values, actions = (resampled(part, guess.nodes, nodes, floors, 1) if part.size else part for part in guess[1:3])
        guess = guess._replace(values=values, actions=actions)
    table = settle(scheme, layout.duration, guess)._replace(factor=factor)
    return Solved(_centred(equation, table, layout.search) if layout.forgetting else table, scheme)


def _centred(equation: Equation, table: Table, search: Search) -> Table:
    """With the long-run mean 0."""
    if not np.isfinite(table.values).all():
        return table
    law = law_on(
        equation, table.nodes, table.floors, partial(policy_of(equation, table, search).act, equation, None), search
    )
    mean = float((law.chances @ values_at(equation, table, law.x)).nan_to_num(0))
    return table._replace(values=table.values - mean, average=table.average + equation.discount * mean)


def spline_of(table: Table) -> Spline:
    values = (table.values + table.margins)[..., None]
    return Spline.through(table.nodes, values, table.floors, 3, table.power is not None)


def values_at(equation: Equation, table: Table, z: Tensor) -> Tensor:
    """(B,)."""
    values = spline_of(table._replace(margins=0 * table.margins) if equation.interventions else table)(
        on_grid(equation, z)
    )[:, 0]
    values = values if table.power is None else table.power.value(equation, z, values)
    return values.minimum(equation.stopping(z)) if equation.stops else values


def policy_of(equation: Equation, table: Table, search: Search) -> GridPolicy:
    if not table.actions.size or table.power is None:
        return GridPolicy(
            Spline.through(table.nodes, table.actions, table.floors, 1) if table.actions.size else None, search
        )
    floor = equation.source.actions.low.to(equation.actions.low).where(search.logged, 0)
    logs = np.log((table.actions - floor.numpy()).clip(TINY)).astype(table.actions.dtype)
    actions = np.where(search.logged.numpy(), logs, table.actions)
    return GridPolicy(Spline.through(table.nodes, actions, table.floors, 1, straight=True), search, floor)


def relative(change: Tensor, values: Tensor) -> float:
    return float(change.norm() / (values.norm() + 1e-300))
