"""The scheme for the logarithm U of a value that is a `Power`, with the sign s.

With the time left τ, ∂U/∂τ = min[b·∇U + ½tr ΦΦᵀ(∇²U + s∇U∇Uᵀ) + c/|V|] − sγ. Each step takes Newton's method to it.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hjb_ac.model.controls.newton import Hamiltonian
from hjb_ac.solvers.grid.powers import Power, spread_spending
from hjb_ac.solvers.grid.scheme import Coefficients, Scheme

Array = np.ndarray
TRUSTED = 3.0  # of U: a longer step of Newton's method is cut
SUNK = 0.02  # of U: by less, a pit is too deep through the error of a step
FIRST = 0.25  # of the last step: the time left from which a singular value is followed back


class LogScheme(Scheme):
    """Beyond an end where the value is a power, U goes on with that exponent, so that the end is not felt."""

    power: Power

    def opening(self, times: Array) -> tuple[Array, Array]:
        equation, left = self.equation, FIRST * (times[-1] - times[-2]) if self.equation.timed else times[-1]
        if self.power.singular:
            times = np.append(times[:-1], times[-1] - left)
            self.move_to(float(times[-1]))
            self.a = spread_spending(equation, self.search, self.steered, self.z, self.stencil.floors, left)
        return times, self.power.first(equation, self.z, self.a, left).nan_to_num().numpy()

    def relief(self, values: Array) -> Array:
        return np.full_like(values, 0.5)

    def trend(self, values: Array, before: Array) -> Array:
        return values - before

    def undershoots(self, found: Array, values: Array, inertia: float) -> bool:
        """Only in a pit, as U has no least value. Transport cannot deepen one, so its own costs must account for it."""
        if not np.isfinite(found).all():
            return True
        stencil, own = self.stencil, self.latest
        rises = (stencil.changes(found) * stencil.exists)[: 4 * len(stencil.shape)].reshape(-1, 4, len(found))[:, :2]
        pits = (rises >= 0).all((0, 1)) & stencil.inside & (not self.equation.jumps)
        lowest = np.minimum(values, (own.cost + inertia * values) / (inertia + own.decay))
        return bool((found < lowest - SUNK)[pits].any())

    def _central(self, changes: Array) -> Array:
        """∇U, (d, N). At an end it is from the one side."""
        stencil, found = self.stencil, []
        for i, (ahead, behind) in enumerate(stencil.gaps):
            weights = stencil.exists[4 * i : 4 * i + 2] * np.stack([behind, ahead])
            found.append((weights * changes[4 * i : 4 * i + 2] / [ahead, -behind]).sum(0) / weights.sum(0))
        return np.stack(found)

    @cached_property
    def _beyond(self) -> Array:
        """The outward slopes (d, 2, N) at the upper and the lower ends."""
        ends = self.power.ends.numpy() * [1, -1]
        missing = ~self.stencil.exists[: 4 * len(ends)].reshape(len(ends), 4, -1)[:, :2]
        return missing * ends[:, :, None] * self.stencil.turns[:, None]

    def toll(self, axis: int, slopes: Array, values: Array) -> Array:
        return np.where(self._beyond[axis] != 0, self._beyond[axis], super().toll(axis, slopes, values))

    def walls(self) -> Tensor:
        return super().walls() * torch.from_numpy(~self._beyond.any(1).T)

    def evaluate(self, values: Array, changes: Array, anchor: Array, inertia: float, short: bool) -> Array:
        return values + (super().evaluate(values, changes, anchor, inertia, short) - values).clip(-TRUSTED, TRUSTED)

    def hamiltonian(self, values: Array, changes: Array, slopes: Array) -> Hamiltonian:
        own, size = super().hamiltonian(values, changes, slopes), self.power.size(torch.from_numpy(values))[:, None]
        assert own.behind is not None
        if (hessian := own.hessian) is not None:
            grad, turn = torch.from_numpy(self._central(changes).T), torch.from_numpy(self.stencil.turns.T)
            bends = self.power.sign * grad[:, None] * grad[:, :, None] - (grad * turn).diag_embed()
            hessian = size[:, None] * (hessian + bends)
        level = None if own.level is None else self.power.sign * size[:, 0]
        return own._replace(grad=size * own.grad, behind=size * own.behind, hessian=hessian, level=level)

    def coefficients(self, values: Array, changes: Array) -> Coefficients:
        """Those of the equation, linearised about the values."""
        own, sign, stencil = super().coefficients(values, changes), self.power.sign, self.stencil
        grad, size = self._central(changes), self.power.size(torch.from_numpy(values)).numpy()
        pull = sign * own.variance * grad
        for covariance, (i, j) in zip(own.covariance, stencil.pairs, strict=True):
            pull[[i, j]] += sign * covariance * grad[[j, i]]
        added, paid = pull - own.variance * stencil.turns / 2, (own.cost - self.power.running) / size
        decay, drift = np.maximum(sign * paid, 0), own.drift + added
        cost = paid + decay * values - sign * own.decay + ((added - pull / 2) * grad).sum(0)
        # The matrix upwinds all of the drift, but the equation must be the one that the search has minimised.
        ahead, behind = self.slopes(values, changes, refilter=False)
        for speed, share in ((own.drift, 1), (drift, -1)):
            cost += share * (speed * np.where(speed > 0, ahead, behind)).sum(0)
        leaving = np.maximum(own.drift[:, None] * [[1], [-1]], 0) + own.variance[:, None] / np.stack(stencil.gaps)
        return own._replace(drift=drift, cost=cost + (leaving * self._beyond).sum((0, 1)), decay=decay)
