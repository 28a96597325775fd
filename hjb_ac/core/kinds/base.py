"""What every kind of problem has in common."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjb_ac.core.adapt import bring_constants, keep_references_on_the_cpu
from hjb_ac.core.declared import start_law
from hjb_ac.core.diffusion import Diagonal, Diffusion, as_diffusion
from hjb_ac.core.jumps import Jumps
from hjb_ac.core.problem import AnyProblem, HorizonProblem, Problem, defines
from hjb_ac.core.sets import Domain, NoActions
from hjb_ac.core.stiffness import Modes
from hjb_ac.core.tensors import CPU, Rng, moved, pin

Policy = Callable[[Tensor], Tensor]  # z (B, D) → a (B, k)
WIDE = 256  # beyond this many states, nothing may cost the square of their number


class Equation(ABC):
    """inf over a of b·∇Q + ½tr(ΦΦᵀ∇²Q) + 𝓙Q + c − γQ = 0, with Q = ḡ where η = 0.

    The user's value is sign·Q. If the process `stops` at the cost ψ, then Q ≤ ψ, and the equation holds where Q < ψ.
    """

    kind: str
    roams = False  # whether the states that matter are those that paths reach, and not all of a bounded domain
    endless = False
    loudness = 1.0  # the factor of the problem's own noise
    span: float  # the horizon, or the time in which the discount divides by e, or in which a path crosses the domain
    dim: int  # of z
    state_dim: int
    region: Domain | None  # the set that x stays in

    def __init__(self, problem: AnyProblem, dtype: torch.dtype, device: torch.device):
        self.source, self.dtype, self.device = problem, dtype, device
        self.problem: Any = moved(problem, dtype, device)
        pin(self.problem, "actions", moved(NoActions(), dtype, device))
        for name in ("domain", "actions", "state_space"):
            if isinstance(region := getattr(problem, name, None), Domain):
                pin(self.problem, name, moved(region, dtype, device))
        if (law := start_law(states := getattr(problem, "states", None))) is not states:
            pin(self.problem, "states", law)
        self.actions: Domain = self.problem.actions
        self.discount = float(problem.discount)
        self.sign = -1.0 if problem.maximize else 1.0
        self.off_bounds = False
        self.misplaced: list[str] = []  # the functions that cannot run on this device
        self.stops = defines(problem, "stopping_cost")
        self.jumps = None if problem.jumps is None else Jumps(self)
        # `validate` finds these three.
        self.constant_diagonal = False  # Φ is a constant matrix with a diagonal ΦΦᵀ
        self.kinked = False  # ḡ has kinks
        self.endings = ["terminal_cost"] * (not self.endless and (defines(problem, "terminal_cost") or not self.stops))
        self.endings += ["stopping_cost"] * self.stops  # ḡ is the least of these costs

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> "Equation":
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

    def rng(self, seed: int, stream: str) -> Rng:
        return Rng(seed, stream, self.dtype, self.device)

    def arguments(self, z: Tensor) -> tuple[Tensor, ...]:
        """What the problem's own functions take: (x,) or (t, x)."""
        return (z,)

    def at(self, t: float, x: Tensor) -> Tensor:
        """z for the states x (B, d) at the time t."""
        return x

    def last_arguments(self, x: Tensor) -> tuple[Tensor, ...]:
        """`arguments` for a path that ends at x."""
        return (x,)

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
        phi = Diagonal(phi.diagonal()) if self.constant_diagonal else as_diffusion(phi, arguments[-1])
        return phi if self.loudness == 1 else phi.scaled(z.new_full((self.state_dim,), self.loudness))

    def louder(self, loudness: float) -> "Equation":
        """The same equation with so many times the noise."""
        equation = copy.copy(self)
        equation.loudness = loudness
        return equation

    def paying(self, payoff: Callable[[Tensor], Tensor]) -> "Equation":
        """The same equation with another ḡ."""
        equation = copy.copy(self)
        pin(equation, "payoff", payoff)
        return equation

    def dynamics(self, z: Tensor, a: Tensor) -> tuple[Tensor, Diffusion]:
        diffusion = self.diffusion(z, a)
        return self.problem.drift(*self.arguments(z), a), diffusion

    def jumped(self, z: Tensor, a: Tensor, time: Tensor | float, rng: Rng) -> Tensor:
        """z after the jumps that come in `time`."""
        return z if self.jumps is None else z + self.jumps.moves(z, a, time, rng)[0]

    def cost(self, z: Tensor, a: Tensor) -> Tensor:
        cost = self.problem.running_cost(*self.arguments(z), a)
        return -cost if self.sign < 0 else cost

    def payoff(self, x: Tensor) -> Tensor:
        """ḡ of the states alone. A process that can stop does so at the last moment, if that is cheaper."""
        problem = self.problem
        costs = [
            problem.terminal_cost(x) if name == "terminal_cost" else problem.stopping_cost(*self.last_arguments(x))
            for name in self.endings
        ]
        costs = [-cost if self.sign < 0 else cost for cost in costs] or [torch.zeros_like(x[:, 0])]
        return torch.minimum(*costs) if len(costs) == 2 else costs[0]

    def terminal(self, z: Tensor) -> Tensor:
        return self.payoff(z[:, 1:] if self.timed else z)

    def stopping(self, z: Tensor) -> Tensor:
        """ψ, (B,)."""
        return self.sign * self.problem.stopping_cost(*self.arguments(z))

    def admissible(self, z: Tensor, a: Tensor) -> Tensor:
        return self.problem.constrain(*self.arguments(z), self.actions.project(a))

    def at_rest(self, z: Tensor) -> Tensor:
        """The admissible action nearest to the centre of the set, (B, k)."""
        return self.admissible(z, self.actions.center.expand(len(z), -1))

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
