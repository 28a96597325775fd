"""The critic and the policy that a grid leaves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.jet import Jet
from hjb_ac.model.controls.newton import Search
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.grid.powers import Power
from hjb_ac.solvers.grid.spline import Spline
from hjb_ac.solvers.long_run import LongRun
from hjb_ac.solvers.parts import stored

CONVERGED, CAUTION = 1e-3, 10.0  # below that error a grid's own estimate may be cut, by at most this factor
RIM = 1e-9  # of a domain's size: so near its boundary, a point lies on it


def on_grid(equation: Equation, z: Tensor) -> Tensor:
    """Where a table is read for z (B, D): within one turn, and on a date in the period that it begins."""
    z = equation.wrapped(z)
    return z if equation.dates is None else torch.cat([z[:, :1] + equation.dates.slack, z[:, 1:]], 1)


@stored
@dataclass(frozen=True)
class GridCritic:
    """A cubic spline in z. Where the process stops, it lies a little above ψ.

    `error` is its estimated relative error, and `core` (2, d) the box of states that the grid's ends hardly affect.
    With a `power`, the spline is of its logarithm.
    """

    spline: Spline
    core: Tensor
    error: float
    power: Power | None = None
    long_run: LongRun | None = None
    refinement: float = 0.0

    def tempered(self, measured: float) -> float:
        """The `error`, whose part from `refinement` may fall to twice what is `measured` along paths.

        That part is judged by the last change, which is mostly the error of the grid before. Paths do not see the rest.
        """
        if self.error > CONVERGED:
            return self.error
        return self.error - self.refinement + min(self.refinement, max(2 * measured, self.refinement / CAUTION))

    def value(self, equation: Equation, *arguments: Tensor) -> Tensor:
        """At x, or at t and x: (B,). Where the process has ended it is ḡ, whose kinks a spline would blur."""
        z = equation.joined(*arguments)
        value = self.spline(on_grid(equation, z))[:, 0]
        value = value if self.power is None else self.power.value(equation, z, value)
        if equation.infinite_horizon:
            return value
        size = equation.span if equation.timed else equation.eta(self.core.mean(0, keepdim=True)).abs()
        return value.where(equation.eta(z) > RIM * size * (not equation.timed), equation.terminal(z))

    def jet(self, equation: Equation, z: Tensor, diffusion: Diffusion) -> Jet:
        """Q, ∇Q and tr(ΦΦᵀ∇²Q)."""
        found, columns = self.spline.with_hessian(on_grid(equation, z)), diffusion.columns
        value, grad, hessian = found if self.power is None else self.power.derivatives(equation, z, *found)
        return Jet(value, grad, ((columns @ hessian) * columns).sum((1, 2)), diffusion)

    def delays(self, equation: Equation, z: Tensor) -> Tensor:
        """A grid stops at once."""
        return torch.full_like(z[:, 0], 1e-30)

    def covers(self, z: Tensor) -> Tensor:
        x = z[:, -self.core.shape[1] :]
        return ((x >= self.core[0]) & (x <= self.core[1])).all(1)


@stored
@dataclass(frozen=True)
class GridPolicy:
    """The best actions at the nodes, interpolated linearly; `spline` is None if there is nothing to steer.

    Beside a value that is a power, the search's logged actions are powers too. The spline is then of the logarithm of
    their distance from the `floor` (k,).
    """

    spline: Spline | None
    search: Search
    floor: Tensor | None = None

    def act(self, equation: Equation, critic: GridCritic | None, z: Tensor, *, unrolled: bool = False) -> Tensor:
        if self.spline is None:
            return z[:, :0]
        a = self.spline.derivatives(on_grid(equation, z), 0, nearest=equation.actions.discrete).flatten(1)
        if self.floor is not None:
            a = (self.floor + a.exp()).where(self.search.logged, a)
        return equation.admissible(z, a)
