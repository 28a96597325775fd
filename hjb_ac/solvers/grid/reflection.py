"""Walls on a grid. A node on a reflecting one is pushed at the rate (σ²/h + the drift that points out).

That takes the slope across the wall from its condition, direction·∇V + cost = 0, and keeps the scheme monotone.
"""

import numpy as np

from hjb_ac.model.equation import Equation
from hjb_ac.solvers.grid.stencil import Stencil

Array = np.ndarray


class Pushes:
    def __init__(self, equation: Equation, stencil: Stencil):
        self.stencil = stencil
        self.faces: list[tuple[int, int, Array, Array, float]] = []  # axis, end, nodes, push along the wall, and cost
        for index, (wall, side, _) in enumerate(walls.faces) if (walls := equation.reflection) else ():
            assert walls is not None
            along = walls.directions[index].numpy() * (np.arange(equation.state_dim) != wall.state)
            nodes = np.flatnonzero(stencil.walled[wall.state, end := int(side > 0)])
            self.faces.append((wall.state, end, nodes, along[:, None], float(walls.costs[index])))

    def outward_slopes(self, slopes: Array) -> Array:
        """Across each wall (d, 2, N), from the `slopes` (2, d, N) ahead and behind.

        A constraint has no condition. There the slope goes on as it was, so that the search meets no kink.
        """
        found = self.stencil.walled * slopes[::-1].swapaxes(0, 1) * [[1], [-1]]
        for axis, end, nodes, along, cost in self.faces:
            found[axis, end, nodes] = cost + (along * np.where(along > 0, *slopes[:, :, nodes])).sum(0)
        return found

    def added(self, drift: Array, variance: Array) -> tuple[Array, Array | float]:
        """The drift (d, N) with that of the pushes, and their cost (N,) in a unit of time."""
        if not self.faces:
            return drift, 0.0
        total, paid = drift.copy(), np.zeros(drift.shape[1])
        for _ in range(len(self.faces)):  # in a corner, one wall's push presses on the other
            before, total, paid = total, drift.copy(), 0 * paid
            for axis, end, nodes, along, cost in self.faces:
                rate = variance[axis, nodes] / self.stencil.gaps[axis][1 - end, nodes]
                rate = rate + (before[axis, nodes] * (1 - 2 * end)).clip(0)
                total[:, nodes] += along * rate
                paid[nodes] += cost * rate
        return total, paid
