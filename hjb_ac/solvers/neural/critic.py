"""The neural critic: a quadratic and a network, blended into the costs at the end."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import autodiff_jet, value_and_gradient
from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.jet import Jet
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.features.expansion.coordinates import SOONEST
from hjb_ac.solvers.features.expansion.mollifier import Mollifier
from hjb_ac.solvers.long_run import LongRun
from hjb_ac.solvers.neural.bulk import Bulk, bulk_of
from hjb_ac.solvers.neural.dates import Exercise
from hjb_ac.solvers.neural.frame import Frame, linear
from hjb_ac.solvers.neural.networks import Network
from hjb_ac.solvers.parts import stored

SHARP = 0.01  # of the horizon: with less time left a kink narrows in proportion, as a root would defeat the time steps


def _apart(equation: Equation) -> bool:
    """Whether leaving before the horizon costs something else than ḡ."""
    return equation.own_exit_cost or equation.stops


class Parts(NamedTuple):
    """Q = known + factor·N(u, waves), at B points. `lines` (B, K) multiplies the spline of an affine function of y."""

    known: Tensor
    factor: Tensor
    u: Tensor
    waves: Tensor
    lines: Tensor


@stored
@dataclass(frozen=True)
class NeuralCritic:
    """Q = (1 − m)^fade·ḡ + m·(quadratic(y, s) + scale·N(y, ḡ, s)), where m is 0 at the horizon and the boundary.

    The quadratic has the splines `level` (K,) for its constant, and `slopes` (K, 1 + d, d) for its gradient.
    The network sees ḡ less `terminal[0]`, over `terminal[1]`. Before the horizon, ḡ has the `rounding` of its kinks.
    If the process can stop, Q solves the penalised equation with this `delay`, or on dates comes from the `exercise`.
    Before a horizon, Q turns to the cost of leaving within the frame's layers.
    """

    frame: Frame
    fade: int
    terminal: list[float]
    level: Tensor
    slopes: Tensor
    scale: float
    network: Network
    reach: Tensor | None = None  # (n,): the size of y that training has met, in even cells of the clock
    rounding: Mollifier | None = None
    delay: float = 0.0
    exercise: Exercise | None = None
    hints: Tensor | None = None  # (2, n): the centre and the spread of further inputs, which tell how near kinks are
    long_run: LongRun | None = None
    bulk: Bulk | None = None

    def delays(self, equation: Equation, z: Tensor) -> Tensor:
        """δ of the stopping term, (B,). It vanishes at the horizon."""
        return self.delay * self.frame.share(z).clamp_min(SOONEST)

    def ending(self, equation: Equation, z: Tensor, depth: Tensor | None = None) -> list[Tensor]:
        """ḡ, with its kinks mollified by more the further off the end is, and then the raw hints: each (B,).

        `depth` is the layers' factor.
        """
        if self.rounding is None:
            return [equation.terminal(z)]
        if not equation.timed:
            return self.rounding.lift(equation, z, torch.ones_like(z[:, 0]) if depth is None else depth)
        left = (1 - z[:, 0] / self.frame.horizon).clamp_min(0)
        factor = left / (left + SHARP).sqrt()
        found = self.rounding.lift(equation, z[:, 1:], factor if depth is None or _apart(equation) else factor * depth)
        if self.frame.edges is None:
            return found
        brief = factor / (1 + len(self.frame.edges) * factor**2).sqrt()  # the noise of about one period
        sharper = self.rounding.lift(equation, z[:, 1:], brief)
        return [*found, sharper[0] - found[0], *sharper[1 + (self.rounding.lead >= 0) :]]

    def covers(self, z: Tensor, share: float = 1.0) -> Tensor:
        if self.reach is None:
            return torch.ones_like(z[:, 0], dtype=torch.bool)
        return self.frame.sizes(z) <= share * self.reach[self.frame.cells(z, len(self.reach))]

    def admits(self, z: Tensor, landing: Tensor) -> Tensor:
        """Whether an impulse may go from z to the `landing`, (B,)."""
        if self.bulk is None:
            return torch.ones_like(z[:, 0], dtype=torch.bool)
        return self.bulk.admits(self.frame(z)[0], self.frame(landing)[0])

    def covering(self, equation: Equation, z: Tensor) -> "NeuralCritic":
        """With the `reach` of the training points z (B, D), and half as much again. They fill a bounded domain."""
        if not equation.path_sampled:
            return self
        sizes, cells = self.frame.sizes(z), self.frame.cells(z, count := len(self.frame.center))
        reach = sizes.new_zeros(count).scatter_reduce(0, cells, sizes, "amax")
        impulses = equation.interventions and equation.interventions.impulses
        bulk = bulk_of(self.frame(z)[0], impulses.dim) if impulses else None
        return replace(self, reach=1.5 * reach.where(reach > 0, reach.max()), bulk=bulk)

    def _continuous(self, equation: Equation, z: Tensor) -> Parts:
        """Those of Q, or with exercise dates of C."""
        depth = None if self.frame.layers is None else self.frame.layers.factor(equation, z)
        (y, basis, waves), (terminal, *hints) = self.frame(z), self.ending(equation, z, depth)
        share = self.frame.share(z) if depth is None or equation.timed else depth
        ending = (1 - share) ** self.fade * terminal
        if depth is not None and equation.timed:
            ending = torch.lerp(equation.exit_cost(z) if _apart(equation) else terminal, ending, depth)
            share = depth * (1 - depth * (1 - share))  # within the layers Q stays free up to the horizon
        lines = share[:, None] * basis
        slopes = linear(lines, pad(y / 2, (1, 0), value=1.0), self.slopes)
        known = ending + lines @ self.level + (slopes * y).sum(1)
        u = torch.cat(
            [y, ((terminal - self.terminal[0]) / self.terminal[1])[:, None], *self.frame.marks(equation, z)], 1
        )
        if self.hints is not None:
            u = torch.cat([u, (torch.stack(hints, 1) - self.hints[0]) / self.hints[1]], 1)
        return Parts(known, self.scale * share, u, waves, lines)

    def _learned(self, parts: Parts) -> Tensor:
        return parts.factor * self.network.value(parts.u.to(self.network.head), parts.waves.to(self.network.head))

    def parts(self, equation: Equation, z: Tensor) -> Parts:
        """With exercise dates, they are linearised about the present network."""
        parts = self._continuous(equation, z)
        if self.exercise is None:
            return parts
        value, slope = self.exercise(equation, z, parts.known + (learned := self._learned(parts)))
        return parts._replace(
            known=value - slope * learned, factor=slope * parts.factor, lines=slope[:, None] * parts.lines
        )

    def value(self, equation: Equation, *arguments: Tensor) -> Tensor:
        """At x, or at t and x: (B,). The network computes in the dtype of its weights."""
        z = equation.joined(*arguments)
        value = (parts := self._continuous(equation, z)).known + self._learned(parts)
        return value if self.exercise is None else self.exercise(equation, z, value)[0]

    def at(self, equation: Equation, z: Tensor) -> Tensor:
        return self.value(equation, *equation.arguments(z))

    def jet(self, equation: Equation, z: Tensor, diffusion: Diffusion) -> Jet:
        """Q, ∇Q and tr(ΦΦᵀ∇²Q)."""
        if diffusion.variance.any():
            return autodiff_jet(partial(self.at, equation), z, diffusion)
        value, grad = value_and_gradient(partial(self.at, equation), z)
        return Jet(value, grad, torch.zeros_like(value), diffusion)
