"""Either kind of problem as one stationary, minimising HJB equation in z = x or z = (t, x)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.core.adapt import bring_constants, keep_references_on_the_cpu
from hjb_ac.core.declared import require_declared, require_drawable
from hjb_ac.core.diffusion import Diagonal, Diffusion, as_diffusion
from hjb_ac.core.problem import AnyProblem, HorizonProblem, Problem
from hjb_ac.core.sets import Domain
from hjb_ac.core.tensors import CPU, Rng, moved, pin

Policy = Callable[[Tensor], Tensor]  # z (B, D) → a (B, k)
SHORTENING, LAST_SHORTENING = 8, 1024  # of a simulation's step, at the boundary and at the horizon


class Equation(ABC):
    """inf over a of b·∇Q + ½tr(ΦΦᵀ∇²Q) + c − γQ = 0, with Q = ḡ where η = 0. The user's value is sign·Q."""

    dim: int  # of z
    state_dim: int
    region: Domain | None  # the set that x stays in

    def __init__(self, problem: AnyProblem, dtype: torch.dtype, device: torch.device):
        self.source, self.dtype, self.device = problem, dtype, device
        self.problem: Any = moved(problem, dtype, device)
        for name in ("domain", "actions", "state_space"):
            if isinstance(region := getattr(problem, name, None), Domain):
                pin(self.problem, name, moved(region, dtype, device))
        self.actions: Domain = self.problem.actions
        self.discount = float(problem.discount)
        self.sign = -1.0 if problem.maximize else 1.0
        self.off_bounds = False
        self.misplaced: list[str] = []  # the functions that cannot run on this device
        self.constant_diagonal = False  # found by `validate`: Φ is a constant matrix with a diagonal ΦΦᵀ

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> "Equation":
        equation = type(self)(self.source, dtype or self.dtype, device)
        equation.constant_diagonal = self.constant_diagonal
        if self.off_bounds:
            equation.keep_off_bounds()
        equation.misplaced = bring_constants(equation)
        if device != CPU:
            keep_references_on_the_cpu(equation)
        return equation

    def keep_off_bounds(self) -> None:
        """Shrink a box of actions by a millionth, for coefficients such as √a or log a that are singular on it."""
        actions, self.off_bounds = self.actions, True
        low, high = (
            1e-6 * (bound.abs() + actions.half_width.clamp_max(1)).nan_to_num(posinf=0)
            for bound in (actions.low, actions.high)
        )
        actions.low, actions.high = actions.low + low, actions.high - high
        inset = actions.half_width.clamp_max(1)  # training starts at the centre, which must be well clear too
        actions.center = actions.center.clamp(actions.low + inset, actions.high - inset)

    @property
    def timed(self) -> bool:
        """Whether z begins with the time."""
        return self.dim > self.state_dim

    def rng(self, seed: int, stream: str) -> Rng:
        return Rng(seed, stream, self.dtype, self.device)

    @abstractmethod
    def arguments(self, z: Tensor) -> tuple[Tensor, ...]:
        """What the problem's own functions take: (x,) or (t, x)."""

    @abstractmethod
    def eta(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def sample(self, n: int, rng: Rng) -> Tensor:
        """(n, D) points of the reference measure μ."""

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
        """A 200th of the horizon, or of the time in which drift, noise or discount act across the domain."""

    def step_from(self, z: Tensor, dt: float | Tensor) -> Tensor:
        """The length of the next Euler step, (B,)."""
        return torch.ones_like(z[:, 0]) * dt

    @abstractmethod
    def local_steps(
        self, z: Tensor, drift: Tensor, diffusion: Diffusion, dt: float, stretch: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A step of at most stretch·dt that suits z, and the shortest, which paths take as they end: both (B,)."""

    def confine(self, z: Tensor) -> Tensor:
        """Reflect into the state space the points that a draw or an Euler step has put outside it."""
        return z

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

    def diffusion(self, z: Tensor, a: Tensor) -> Diffusion:
        """Φ of the states alone, without time."""
        phi = self.problem.diffusion(*(arguments := self.arguments(z)), a)
        return Diagonal(phi.diagonal()) if self.constant_diagonal else as_diffusion(phi, arguments[-1])

    def dynamics(self, z: Tensor, a: Tensor) -> tuple[Tensor, Diffusion]:
        diffusion = self.diffusion(z, a)
        return self.problem.drift(*self.arguments(z), a), diffusion

    def cost(self, z: Tensor, a: Tensor) -> Tensor:
        cost = self.problem.running_cost(*self.arguments(z), a)
        return -cost if self.sign < 0 else cost

    def terminal(self, z: Tensor) -> Tensor:
        cost = self.problem.terminal_cost(z if self.dim == self.state_dim else z[:, 1:])
        return -cost if self.sign < 0 else cost

    def admissible(self, z: Tensor, a: Tensor) -> Tensor:
        return self.problem.constrain(*self.arguments(z), self.actions.project(a))

    @property
    def constrained(self) -> bool:
        own = type(self.problem).constrain not in (Problem.constrain, HorizonProblem.constrain)
        return own or not self.actions.free

    def exact(self, name: str, z: Tensor) -> Tensor | None:
        """The problem's `exact_value` (in the user's sign) or `exact_policy` at z, if it has one."""
        try:
            return getattr(self.problem, f"exact_{name}")(*self.arguments(z))
        except NotImplementedError:
            return None


class ExitEquation(Equation):
    def __init__(self, problem: Problem, dtype: torch.dtype, device: torch.device):
        super().__init__(problem, dtype, device)
        self.domain: Domain = self.problem.domain
        self.dim = self.state_dim = self.domain.dim
        self.region = self.domain

    def arguments(self, z: Tensor) -> tuple[Tensor, ...]:
        return (z,)

    def eta(self, z: Tensor) -> Tensor:
        return self.domain.eta(z)

    def sample(self, n: int, rng: Rng) -> Tensor:
        return self.domain.sample(n, rng)

    def boundary(self, n: int, rng: Rng) -> Tensor:
        return self.domain.boundary(n, rng)

    def narrow_starts(self, n: int, rng: Rng, scale: float) -> Tensor:
        x = self.sample(n, rng)
        inner = torch.lerp(self.domain.center, x, scale)
        return torch.where(self.domain.contains(inner)[:, None], inner, x)

    def interior(self, n: int, rng: Rng) -> Tensor:
        return self.domain.interior(n, rng)

    def _pace(self, drift: Tensor, diffusion: Diffusion) -> Tensor:
        """The rate at which drift and noise carry a path across the domain, (B,)."""
        size = self.domain.half_width
        return (diffusion.variance / size**2).sum(1) + (drift / size).norm(dim=1)

    def usual_step(self, policy: Policy, rng: Rng) -> float:
        z = self.sample(256, rng)
        pace = float(self._pace(*self.dynamics(z, policy(z))).double().median())
        return 1 / (200 * (pace + self.discount)) if 0 < pace < math.inf else 1e-3

    def local_steps(
        self, z: Tensor, drift: Tensor, diffusion: Diffusion, dt: float, stretch: Tensor
    ) -> tuple[Tensor, Tensor]:
        longest = stretch * (1 / (50 * self._pace(drift, diffusion))).nan_to_num(dt).clamp(dt / 1024, dt)
        here, ahead = (self.domain.clearance(x, diffusion) for x in (z, z + drift * longest[:, None]))
        safe = (torch.minimum(here, ahead).clamp_min(0) / 2.5).square()  # such a step seldom crosses the boundary
        return safe.clamp(longest / SHORTENING, longest), longest / SHORTENING

    def running(self, z: Tensor) -> Tensor:
        return self.domain.contains(z)

    def ended(self, z: Tensor, diffusion: Diffusion, margin: float | Tensor) -> Tensor:
        shifted = isinstance(margin, Tensor) or margin
        return self.domain.near_boundary(z, diffusion, margin) if shifted else ~self.running(z)

    def end_points(self, z: Tensor, margin: float) -> Tensor:
        """Paths that have overshot are brought back to the closed domain, where ḡ is defined."""
        inside = self.domain.project(z)
        # With a margin, paths end on both sides of the boundary; moving only those outside would bias ḡ.
        return z.where(self.terminal(z).isfinite()[:, None], inside) if margin else inside

    def segments(self, n: int, rng: Rng) -> tuple[Tensor, Tensor]:
        start, end = self.sample(n, rng), self.sample(n, rng)
        end[:4] = torch.lerp(start[:4], self.domain.center, 1.9)  # random segments would miss a cone's tip
        return start, end

    def input_units(self, reference: Tensor, covering: Tensor) -> tuple[Tensor, Tensor]:
        size = self.domain.half_width
        return self.domain.center, size * (reference.std(0) / size).mean()

    def slices(self, s: Tensor) -> list[tuple[str, Tensor, Tensor]]:
        domain = self.domain
        axis = domain.center.repeat(len(s), 1)
        axis[:, :1] = torch.lerp(domain.low[:1], domain.high[:1], s)
        inside = domain.contains(domain.center + s * domain.half_width)
        diagonal = domain.center + (2 * s - 1) * (float(s[inside].max()) if inside.any() else 1.0) * domain.half_width
        lines = {"$x_1$, others at the centre": axis, "$x_1$, along the diagonal": diagonal}
        return [(label, x[:, 0].where(self.eta(x) >= 0, torch.nan), x) for label, x in lines.items()]


class HorizonEquation(Equation):
    """Time is the first coordinate, with drift 1 and no noise, and η = T − t."""

    def __init__(self, problem: HorizonProblem, dtype: torch.dtype, device: torch.device):
        super().__init__(problem, dtype, device)
        self.horizon = float(problem.horizon)
        pin(self.problem, "horizon", self.horizon)
        self.state_space: Domain | None = self.problem.state_space
        self.state_dim = (problem.states.batch_shape + problem.states.event_shape).numel()
        self.dim, self.region = self.state_dim + 1, self.state_space

    def arguments(self, z: Tensor) -> tuple[Tensor, ...]:
        return z[:, 0], z[:, 1:]

    def eta(self, z: Tensor) -> Tensor:
        return self.horizon - z[:, 0]

    def dynamics(self, z: Tensor, a: Tensor) -> tuple[Tensor, Diffusion]:
        drift, diffusion = super().dynamics(z, a)
        return pad(drift, (1, 0), value=1.0), diffusion.with_time()

    def nearly_over(self, z: Tensor) -> Tensor:
        return z[:, 0] >= 0.95 * self.horizon

    def starts(self, n: int, rng: Rng) -> Tensor:
        return self.confine(pad(rng.draw(self.problem.states, n), (1, 0)))

    def sample(self, n: int, rng: Rng) -> Tensor:
        z = self.starts(n, rng)
        z[:, 0] = self.horizon * rng.uniform(n)
        return z

    def boundary(self, n: int, rng: Rng) -> Tensor:
        z = self.starts(n, rng)
        z[:, 0] = self.horizon
        return z

    def confine(self, z: Tensor) -> Tensor:
        if self.state_space is None:
            return z
        x = self.state_space.project(2 * self.state_space.project(z[:, 1:]) - z[:, 1:])
        return torch.cat([z[:, :1], x], 1)

    def usual_step(self, policy: Policy, rng: Rng) -> float:
        return self.horizon / 200

    def step_from(self, z: Tensor, dt: float | Tensor) -> Tensor:
        return self.eta(z).clamp_min(0).clamp_max(dt)

    def local_steps(
        self, z: Tensor, drift: Tensor, diffusion: Diffusion, dt: float, stretch: Tensor
    ) -> tuple[Tensor, Tensor]:
        shortest = stretch * dt / LAST_SHORTENING
        return self.step_from(z, (self.eta(z) / 2).clamp(shortest, stretch * dt)), shortest

    def running(self, z: Tensor) -> Tensor:
        return (self.eta(z) > 0) & z.isfinite().all(1)

    def ended(self, z: Tensor, diffusion: Diffusion, margin: float | Tensor) -> Tensor:
        return self.eta(z) <= 1e-5 * self.horizon

    def segments(self, n: int, rng: Rng) -> tuple[Tensor, Tensor]:
        """The process leaves the region where it starts, so the segments are stretched over its typical move."""
        start, end = self.sample(n, rng), self.sample(n, rng)
        drift, diffusion = self.dynamics(start, self.admissible(start, rng.normal(n, self.actions.dim)))
        reach = 2 * (diffusion.variance * self.horizon).sqrt() * rng.normal(n, self.dim) + self.horizon * drift
        start, end = start - reach.detach(), end + reach.detach()
        end[:4] = -0.9 * start[:4]
        return start, end

    def input_units(self, reference: Tensor, covering: Tensor) -> tuple[Tensor, Tensor]:
        return covering.mean(0), covering.std(0)

    def slices(self, s: Tensor) -> list[tuple[str, Tensor, Tensor]]:
        sample = self.sample(1024, self.rng(0, "slices"))
        middle, (low, high) = sample.median(0).values, sample.quantile(sample.new_tensor([0.01, 0.99]), 0)
        across, onward = middle.repeat(len(s), 1), middle.repeat(len(s), 1)
        across[:, 0], across[:, -1:] = 0, torch.lerp(low[-1:], high[-1:], s)
        onward[:, :1] = s * self.horizon
        last = f"$x_{{{self.state_dim}}}$"
        return [(f"{last}, at $t = 0$", across[:, -1], across), ("$t$, at the median start", onward[:, 0], onward)]


def equation_of(problem: AnyProblem, dtype: torch.dtype = torch.float32) -> Equation:
    """The problem's equation on the CPU, after a check of what it declares."""
    require_declared(problem)
    if isinstance(problem, Problem):
        return ExitEquation(problem, dtype, CPU).to(CPU)
    equation = HorizonEquation(problem, dtype, CPU)
    require_drawable(equation.problem, equation.rng(0, ""))
    return equation.to(CPU)
