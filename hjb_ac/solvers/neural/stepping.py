"""Time grids, and a step that is stable however stiff the dynamics are."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import jacobian
from hjb_ac.calculus.stiffness import GAMMA, rosenbrock
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.solvers.neural.dates import dated_times
from hjb_ac.solvers.parts import stored

GRADING = 0.1  # each factor e in the time from either end gets this share of the steps that an even grid has
LAST_STEP = 0.4  # the last step is short by this share, so that shifted grids have times close to the horizon too
BUSY = 8  # a cost is paid within so many times the time of its first half
TABLE = 2048  # points on which the grading is inverted


@stored
@dataclass(frozen=True)
class Grid:
    """Times from 0 to `span`: `density` even steps, and more in layers of the widths `first`, `busy` and `last`.

    The first is for stiff modes, the second for a cost that is mostly paid early, and the last for a steep ḡ.
    """

    span: float
    first: float
    last: float
    density: float
    busy: float = math.inf
    edges: Tensor | None = None  # of the periods between exercise dates, which are each graded alike

    def _levels(self, t: Tensor) -> Tensor:
        early = 0.7 * (t / self.first).log1p() + 3 * (t / self.busy).log1p()
        return t / self.span + GRADING * (early - (-t / (self.span + self.last)).log1p())

    def until(self, span: float) -> "Grid":
        """The same grid, shrunk to that span."""
        share = span / self.span
        return replace(self, span=span, last=share * self.last, busy=share * self.busy)

    def even(self, like: Tensor) -> Tensor:
        """(N + 1,): `times` with no offset."""
        return self.times(like.new_zeros(1))[:, 0]

    def times(self, offsets: Tensor) -> Tensor:
        """(N + 1, G): a grid for each of the `offsets` (G,), which shift its inner times by up to half a step."""
        if self.edges is not None:
            return dated_times(self.edges, self.density, offsets)
        even = torch.linspace(-20, 20, TABLE, dtype=offsets.dtype, device=offsets.device)
        t = self.span * pad(pad(even.sigmoid(), (1, 0)), (0, 1), value=1.0)
        levels = self._levels(t)
        steps = max(2, round(self.density * float(levels[-1])))
        wanted = (torch.arange(1, steps, device=t.device)[:, None] + offsets) * levels[-1] / (steps - LAST_STEP)
        cell = torch.bucketize(wanted, levels[1:-1])
        inner = torch.lerp(t[cell], t[cell + 1], (wanted - levels[cell]) / levels.diff()[cell])
        return pad(pad(inner, (0, 0, 1, 0)), (0, 0, 0, 1), value=self.span)


def point(equation: Equation, t: Tensor, x: Tensor) -> Tensor:
    """z (B, D) for the times t (B,) and the states x (B, d)."""
    return equation.joined(*[t] * equation.first_state, x)


def drift_of(equation: Equation, z: Tensor, a: Tensor) -> Tensor:
    """Of the states alone, (B, d)."""
    return equation.problem.drift(*equation.arguments(z), a)


def jacobians_at(equation: Equation, policy: Policy, z: Tensor) -> Tensor:
    """Those of the steered drift at the points z (B, D): (B, d, d)."""
    with torch.enable_grad():
        leaf = z.clone().requires_grad_()
        each = jacobian(drift_of(equation, leaf, policy(leaf)), leaf)[:, :, -equation.state_dim :]
    return each.nan_to_num(0, 0, 0)


def mean_jacobians(equation: Equation, policy: Policy, z: Tensor) -> Tensor:
    """Their mean over each row of the points z (N, B, D): (N, d, d)."""
    return jacobians_at(equation, policy, z.flatten(0, 1)).unflatten(0, z.shape[:2]).mean(1)


def stiff_part(matrices: Tensor, steps: Tensor) -> Tensor | None:
    """Of the Jacobians A (N, d, d), the modes that decay within the `steps` (N,); None if no step is too long.

    It is A·(hA(I − hA)⁻¹)², after a shift that keeps growing modes from the pole.
    """
    scaled = matrices.nan_to_num(0, 0, 0) * steps[:, None, None]
    spectrum = torch.linalg.eigvals(scaled).real
    if not (stiff := spectrum.amin(1) < -1).any():
        return None
    eye = torch.eye(matrices.shape[1], dtype=matrices.dtype, device=matrices.device)
    share = torch.linalg.solve(eye * (1 + 2 * spectrum.amax(1).relu())[:, None, None] - scaled, scaled)
    return scaled @ share @ share * (stiff / steps)[:, None, None]


def resolvents(stiff: Tensor | None, steps: Tensor, weight: float = GAMMA) -> Tensor | None:
    """(I − weight·hA)⁻¹ for the `stiff` parts (N, d, d) and the `steps` h (N, G): (N, G, d, d)."""
    if stiff is None:
        return None
    eye = torch.eye(stiff.shape[1], dtype=stiff.dtype, device=stiff.device)
    return torch.linalg.inv(eye - weight * steps[:, :, None, None] * stiff[:, None])


def damped(resolvent: Tensor | None, vectors: Tensor) -> Tensor:
    """Each of G equal groups of the vectors (B, d) through its matrix (G, d, d)."""
    return vectors if resolvent is None else (vectors.unflatten(0, (len(resolvent), -1)) @ resolvent.mT).flatten(0, 1)


def advanced(
    x: Tensor, drift: Tensor, later: Callable[[Tensor], Tensor], h: Tensor, resolvent: Tensor | None
) -> Tensor:
    """x (B, d) after the time h (B, 1). `later` gives the drift at the step's end."""
    return x + h * rosenbrock(drift, lambda mean: later(x + h * mean), partial(damped, resolvent))
