"""Either kind of problem as one stationary, minimising HJB equation in z = x or z = (t, x)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.core.diffusion import Diagonal, Diffusion, as_diffusion
from hjb_ac.core.errors import InputError
from hjb_ac.core.problem import AnyProblem, HorizonProblem, Problem
from hjb_ac.core.sets import Domain
from hjb_ac.core.tensors import CPU, Rng, moved

Policy = Callable[[Tensor], Tensor]  # z (B, D) → a (B, k)


class Equation(ABC):
    """inf over a of b·∇Q + ½tr(ΦΦᵀ∇²Q) + c − γQ = 0, with Q = ḡ where η = 0. The user's value is sign·Q."""

    dim: int  # of z
    state_dim: int

    def __init__(self, problem: AnyProblem, dtype: torch.dtype, device: torch.device):
        self.source, self.dtype, self.device = problem, dtype, device
        self.problem: Any = moved(problem, dtype, device)
        for name in ("domain", "actions", "state_space"):
            if isinstance(region := getattr(problem, name, None), Domain):
                vars(self.problem)[name] = moved(region, dtype, device)
        self.actions: Domain = self.problem.actions
        self.discount = float(problem.discount)
        self.sign = -1.0 if problem.maximize else 1.0
        self.off_bounds = False
        self.constant_diagonal = False  # found by `validate`: Φ is a constant matrix with a diagonal ΦΦᵀ

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> "Equation":
        equation = type(self)(self.source, dtype or self.dtype, device)
        equation.constant_diagonal = self.constant_diagonal
        if self.off_bounds:
            equation.keep_off_bounds()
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

    def nearly_over(self, z: Tensor) -> Tensor:
        """Whether z lies in the last 5% of a horizon, (B,)."""
        return torch.zeros_like(z[:, 0], dtype=torch.bool)

    def diffusion(self, z: Tensor, a: Tensor) -> Diffusion:
        """Φ of the states alone, without time."""
        phi = self.problem.diffusion(*self.arguments(z), a)
        return Diagonal(phi.diagonal()) if self.constant_diagonal else as_diffusion(phi)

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

    def arguments(self, z: Tensor) -> tuple[Tensor, ...]:
        return (z,)

    def eta(self, z: Tensor) -> Tensor:
        return self.domain.eta(z)

    def sample(self, n: int, rng: Rng) -> Tensor:
        return self.domain.sample(n, rng)

    def boundary(self, n: int, rng: Rng) -> Tensor:
        return self.domain.boundary(n, rng)


class HorizonEquation(Equation):
    """Time is the first coordinate, with drift 1 and no noise, and η = T − t."""

    def __init__(self, problem: HorizonProblem, dtype: torch.dtype, device: torch.device):
        super().__init__(problem, dtype, device)
        self.horizon = float(problem.horizon)
        self.state_space: Domain | None = self.problem.state_space
        self.state_dim = (problem.states.batch_shape + problem.states.event_shape).numel()
        self.dim = self.state_dim + 1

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
        """Reflect into the state space the points that a draw or an Euler step has put outside it."""
        if self.state_space is None:
            return z
        x = self.state_space.project(2 * self.state_space.project(z[:, 1:]) - z[:, 1:])
        return torch.cat([z[:, :1], x], 1)


def equation_of(problem: AnyProblem, dtype: torch.dtype = torch.float32) -> Equation:
    """The problem's equation on the CPU, after a check of what it declares."""
    if not isinstance(problem, Problem | HorizonProblem):
        hint = f"{problem.__name__}(), not the class" if isinstance(problem, type) else f"one, not {problem!r}"
        raise InputError(f"Expected an instance of hjb_ac.Problem or hjb_ac.HorizonProblem: pass {hint}.")

    def require(name: str, valid: Callable[[Any], bool], wanted: str) -> None:
        if not valid(value := getattr(problem, name, None)):
            raise InputError(f"{type(problem).__name__}.{name} must be {wanted}, not {value!r}.")

    def number(value: Any) -> bool:
        return isinstance(value, int | float) and 0 <= value < math.inf

    require("actions", lambda v: isinstance(v, Domain), "Reals(k), Orthant(k), Box(low, high) or Ball(k, radius)")
    require("discount", number, "a number of at least 0")
    if isinstance(problem, Problem):
        require("domain", lambda v: isinstance(v, Domain) and v.bounded, "a Ball, a finite Box or a Domain of your own")
        return ExitEquation(problem, dtype, CPU)
    require("horizon", lambda v: number(v) and v > 0, "a positive number")
    require("states", lambda v: isinstance(v, torch.distributions.Distribution), "a torch.distributions object")
    equation = HorizonEquation(problem, dtype, CPU)
    d = equation.state_dim
    require("state_space", lambda v: v is None or getattr(v, "dim", None) == d, f"None or a Box of dimension {d}")
    return equation
