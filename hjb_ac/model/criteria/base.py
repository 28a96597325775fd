"""What every kind of problem has in common."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.stiffness import Modes
from hjb_ac.common.tensors import CPU, Rng
from hjb_ac.model.adapt import bring_constants, keep_references_on_the_cpu
from hjb_ac.model.coefficients import Coefficients
from hjb_ac.model.problem import AnyProblem
from hjb_ac.model.terms.jumps import Jumps

Policy = Callable[[Tensor], Tensor]  # z (B, D) → a (B, k)
WIDE = 256  # beyond this many states, nothing may cost the square of their number


class Equation(Coefficients):
    """inf over a of b·∇Q + ½tr(ΦΦᵀ∇²Q) + 𝓙Q + c − γQ = 0, with Q = ḡ where η = 0.

    The user's value is sign·Q. If the process `stops` at the cost ψ, then Q ≤ ψ, and the equation holds where Q < ψ.
    """

    kind: str
    span: float  # the horizon, or the time in which the discount divides by e, or in which a path crosses the domain

    def __init__(self, problem: AnyProblem, dtype: torch.dtype, device: torch.device):
        super().__init__(problem, dtype, device)
        self.jumps = None if problem.jumps is None else Jumps(self)

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> Self:
        equation = type(self)(self.source, dtype or self.dtype, device)
        equation.constant_diagonal = self.constant_diagonal
        equation.kinked, equation.endings = self.kinked, self.endings
        equation.jumps = self.jumps and Jumps(equation, self.jumps.depends, self.jumps.rules)
        if self.off_bounds:
            equation.keep_off_bounds()
        equation.misplaced = bring_constants(equation)
        if device != CPU:
            keep_references_on_the_cpu(equation)
        return equation

    @property
    def stiff(self) -> Modes | None:
        """The modes that simulations take implicitly."""
        return None

    @property
    def smooth(self) -> bool:
        """Whether ḡ + ηZ can be the value for a smooth Z, as descent needs."""
        return not (self.kinked or self.stops)

    @property
    def ends_early(self) -> bool:
        """Whether a path may end at a time of its own, by stopping or by leaving the domain."""
        return self.stops or not self.roams

    @property
    def wide(self) -> bool:
        return self.state_dim > WIDE

    def fewer(self, points: int, least: int = 256) -> int:
        """That many points, or if the problem is wide, as many as hold the same amount of numbers."""
        return min(points, max(least, points * WIDE // self.state_dim))

    @property
    def cached_points(self) -> int:
        """How many points of a wide problem fit the cache."""
        return max(8, (1 << (17 if self.device.type == "cpu" else 23)) // self.dim)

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

    def step_from(self, z: Tensor, dt: float | Tensor) -> Tensor:
        """The length of the next Euler step, (B,)."""
        return torch.ones_like(z[:, 0]) * dt

    @abstractmethod
    def local_steps(
        self, z: Tensor, drift: Tensor, diffusion: Diffusion, dt: float, stretch: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A step of at most stretch·dt that suits z, and the shortest, which paths take as they end: both (B,)."""

    @abstractmethod
    def running(self, z: Tensor) -> Tensor:
        """Whether a path at z goes on, (B,)."""

    @abstractmethod
    def ended(self, z: Tensor, diffusion: Diffusion, margin: float | Tensor) -> Tensor:
        """Whether an Euler step to z ends a path, (B,). A domain's boundary counts from margin·‖Φᵀn‖ inside it."""

    def end_points(self, z: Tensor, margin: float) -> Tensor:
        """Where ḡ is paid for paths that end at z."""
        return z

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
