"""What every kind of problem has in common."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from operator import attrgetter
from typing import Self

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.stiffness import Modes
from hjb_ac.common.tensors import CPU, Rng, typical
from hjb_ac.model.adapt import bring_constants, keep_references_on_the_cpu
from hjb_ac.model.coefficients import Coefficients
from hjb_ac.model.controls.players import meet
from hjb_ac.model.dimension import WIDE, dimension_of
from hjb_ac.model.problem import AnyProblem
from hjb_ac.model.terms.interventions import Interventions
from hjb_ac.model.terms.jumps import Jumps
from hjb_ac.model.terms.switching import Switching

__all__ = ["WIDE", "Equation", "Policy"]

Policy = Callable[[Tensor], Tensor]  # z (B, D) → a (B, k)
SHORTENING = 8  # of a simulation's step, at a boundary or a date
LENGTHENING = 8  # of the steps of paths that count for little, at most


class Equation(Coefficients):
    """inf over a of b·∇Q + ½tr(ΦΦᵀ∇²Q) + 𝓙Q + c − γQ = 0, with Q = ḡ where η = 0.

    The user's value is sign·Q. If the process `stops` at the cost ψ, then Q ≤ ψ, and the equation holds where Q < ψ.
    """

    kind: str
    oscillates = False  # whether paths may last many periods of their dynamics
    telling_columns = slice(None)  # of z and η: those whose range says where training went
    to_cross = 0.0  # the time that every path must be followed for: a horizon
    forgetting = 0.0  # with a Q that is relative to the `average`, the rate at which a path is ended and paid Q
    span: float  # the horizon, or the time in which the discount divides by e, or in which a path crosses the domain

    def __init__(self, problem: AnyProblem, dtype: torch.dtype, device: torch.device):
        super().__init__(problem, dtype, device)
        self.jumps = Switching(self) if self.regimes else None if problem.jumps is None else Jumps(self)
        self.interventions = Interventions(self) if {"switching_cost", "impulses"} & {*self.parts} else None
        self.dimension = dimension_of(self.state_dim, self.dim, device)

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> Self:
        equation = type(self)(self.source, dtype or self.dtype, device)
        equation.constant_diagonal = self.constant_diagonal
        equation.kinked, equation.endings, equation.discount = self.kinked, self.endings, self.discount
        equation.jumps = self.jumps and type(self.jumps)(equation, self.jumps.depends, self.jumps.rules)
        equation.average, equation.forgetting = self.average, self.forgetting
        if self.off_bounds:
            equation.keep_off_bounds()
        equation.misplaced = bring_constants(equation)
        if device != CPU:
            keep_references_on_the_cpu(equation)
        return equation

    def about(self, average: float, forgetting: float) -> Self:
        """The equation of the value relative to that average cost. With no `forgetting`, that of the value itself."""
        equation = copy.copy(self)
        equation.average, equation.forgetting = average, forgetting
        return equation

    @property
    def stiff(self) -> Modes | None:
        """The modes that simulations take implicitly."""
        return None

    @property
    def smooth(self) -> bool:
        """Whether ḡ + ηZ can be the value for a smooth Z, as descent needs."""
        return not (self.kinked or self.stops or self.path_sampled and self.exit is not None)

    @property
    def ends_early(self) -> bool:
        """Whether a path may end at a time of its own, by stopping or by leaving the domain."""
        return self.stops or self.exit is not None

    @cached_property
    def stakes(self) -> float:
        """The usual size of ψ."""
        return typical(
            self.stopping_cost(self.confine(torch.cat(self.segments(256, self.rng(0, "stakes"))))).nan_to_num(0, 0, 0)
        )

    @cached_property
    def coupled(self) -> bool:
        """Whether the best action of one player of a game depends on the other's."""
        return self.game and self.own_actions > 0 and meet(self)

    @property
    def high_dimensional(self) -> bool:
        return not self.dimension.dense

    # The released names of three attributes
    wide = high_dimensional
    roams, endless = property(attrgetter("path_sampled")), property(attrgetter("infinite_horizon"))

    def fewer(self, points: int, least: int = 256) -> int:
        return self.dimension.fewer(points, least)

    @property
    def cached_points(self) -> int:
        return self.dimension.cached_points

    @abstractmethod
    def eta(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def boundary(self, n: int, rng: Rng) -> Tensor:
        """(n, D) points where η = 0."""

    def starts(self, n: int, rng: Rng) -> Tensor:
        """(n, D) points where paths begin."""
        return self.sample(n, rng)

    def narrow_starts(self, n: int, rng: Rng, scale: float) -> Tensor:
        """`starts`; on a domain, those of its copy shrunk by `scale`."""
        return self.starts(n, rng)

    def interior(self, n: int, rng: Rng) -> Tensor | None:
        """(n, D) points at all depths of a domain, where μ keeps to the rim in high dimension. Otherwise None."""
        return None

    @abstractmethod
    def usual_step(self, policy: Policy, rng: Rng) -> float:
        """A small share of the time in which drift, noise or discount act, and of any horizon."""

    def rough_step(self, policy: Policy, rng: Rng, stretch: float) -> float:
        """`stretch` times the usual step, for paths that need only go to the right places."""
        return stretch * self.usual_step(policy, rng)

    def lifetime(self, policy: Policy) -> float:
        """About how long a path counts."""
        return self.span

    def lengthening(self, discount: Tensor, paths: int | None) -> Tensor:
        """Of the steps of paths with these `discount` factors (B,). They may be the last of so many `paths`."""
        return torch.ones_like(discount)

    def faded(self, discount: Tensor, least: float) -> Tensor:
        """Whether a path that would never end is left, (B,)."""
        return torch.zeros_like(discount, dtype=torch.bool)

    def step_from(self, z: Tensor, dt: float | Tensor) -> Tensor:
        """The length of the next Euler step, (B,)."""
        return torch.ones_like(z[:, 0]) * dt

    @abstractmethod
    def local_steps(
        self, z: Tensor, drift: Tensor, diffusion: Diffusion, dt: float, stretch: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A step of at most stretch·dt that suits z, and the shortest, which paths take as they end: both (B,)."""

    def _near_exit(self, z: Tensor, drift: Tensor, diffusion: Diffusion, longest: Tensor) -> tuple[Tensor, Tensor]:
        """`local_steps` of at most the `longest` (B,), shortened so that they seldom cross the boundary."""
        here, ahead = (self.domain.clearance(*self._of_states(x, diffusion)) for x in (z, z + drift * longest[:, None]))
        safe = (torch.minimum(here, ahead).clamp_min(0) / 2.5).square()
        return safe.clamp(longest / SHORTENING, longest), longest / SHORTENING

    def _of_states(self, z: Tensor, diffusion: Diffusion) -> tuple[Tensor, Diffusion]:
        return (z[:, 1:], diffusion.without_time()) if self.timed else (z, diffusion)

    def absorbed(self, z: Tensor, diffusion: Diffusion, margin: float | Tensor) -> Tensor:
        """Whether z has left, or lies within margin·‖Φᵀn‖ of the boundary: (B,)."""
        if self.exit is None or not (isinstance(margin, Tensor) or margin):
            return self.has_left(z)
        return self.domain.near_boundary(*self._of_states(z, diffusion), margin)

    @abstractmethod
    def running(self, z: Tensor) -> Tensor:
        """Whether a path at z goes on, (B,)."""

    @abstractmethod
    def ended(self, z: Tensor, diffusion: Diffusion, margin: float | Tensor) -> Tensor:
        """Whether an Euler step to z ends a path, (B,). A domain's boundary counts from margin·‖Φᵀn‖ inside it."""

    def end_points(self, z: Tensor, margin: float) -> Tensor:
        """Where paths that end at z are paid. Those that have overshot come back to where that cost is defined."""
        if self.exit is None:
            return z
        inside = torch.cat([z[:, : self.first_state], self.exit.project(z[:, -self.state_dim :])], 1)
        # With a margin, paths end on both sides of the boundary; moving only those outside would bias the cost.
        # A jump is paid where it lands.
        stays = margin or self.problem.jumps is not None
        return z.where(self.exit_cost(z).isfinite()[:, None], inside) if stays else inside

    def paid(self, z: Tensor) -> Tensor:
        """What a path that has ended at z costs, (B,)."""
        return self.terminal(z)

    @abstractmethod
    def segments(self, n: int, rng: Rng) -> tuple[Tensor, Tensor]:
        """The ends, each (n, D), of random segments across the places where ḡ may be evaluated."""

    @abstractmethod
    def input_units(self, reference: Tensor, covering: Tensor) -> tuple[Tensor, Tensor]:
        """A centre and a spread for z, both (D,), from points of μ and from those of wider cover."""

    @abstractmethod
    def slices(self, s: Tensor) -> list[tuple[str, Tensor, Tensor]]:
        """Two lines to plot along, for s (B, 1) from 0 to 1: the axis's label, its values (B,), and the points."""

    def nearly_over(self, z: Tensor) -> Tensor:
        """Whether z lies in the last 5% of a horizon, (B,)."""
        return torch.zeros_like(z[:, 0], dtype=torch.bool)

    def jumped(self, z: Tensor, a: Tensor, time: Tensor | float, rng: Rng) -> Tensor:
        """z after the jumps that come in `time`."""
        return z if self.jumps is None else z + self.jumps.moves(z, a, time, rng)[0]
