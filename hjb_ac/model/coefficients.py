"""A problem's own functions, in one dtype and on one device, as those of a minimisation in z = x or z = (t, x)."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diagonal, Diffusion, as_diffusion
from hjb_ac.common.tensors import Rng, moved, pin
from hjb_ac.model.problem import AnyProblem, HorizonProblem, Problem, defines
from hjb_ac.model.sets import Domain, NoActions
from hjb_ac.model.validation.declared import start_law


class Coefficients(ABC):
    """All that a term of the equation may know of it. The user's costs are `sign` times these."""

    roams = False  # whether the states that matter are those that paths reach, and not all of a bounded domain
    endless = False
    loudness = 1.0  # the factor of the problem's own noise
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
        # `validate` finds these three.
        self.constant_diagonal = False  # Φ is a constant matrix with a diagonal ΦΦᵀ
        self.kinked = False  # ḡ has kinks
        self.endings = ["terminal_cost"] * (not self.endless and (defines(problem, "terminal_cost") or not self.stops))
        self.endings += ["stopping_cost"] * self.stops  # ḡ is the least of these costs

    @abstractmethod
    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> Self: ...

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
    def sample(self, n: int, rng: Rng) -> Tensor:
        """(n, D) points of the reference measure μ."""

    def confine(self, z: Tensor) -> Tensor:
        """Reflect into the state space the points that a draw or an Euler step has put outside it."""
        return z

    def diffusion(self, z: Tensor, a: Tensor) -> Diffusion:
        """Φ of the states alone, without time."""
        phi = self.problem.diffusion(*(arguments := self.arguments(z)), a)
        phi = Diagonal(phi.diagonal()) if self.constant_diagonal else as_diffusion(phi, arguments[-1])
        return phi if self.loudness == 1 else phi.scaled(z.new_full((self.state_dim,), self.loudness))

    def louder(self, loudness: float) -> Self:
        """The same equation with so many times the noise."""
        equation = copy.copy(self)
        equation.loudness = loudness
        return equation

    def paying(self, payoff: Callable[[Tensor], Tensor]) -> Self:
        """The same equation with another ḡ."""
        equation = copy.copy(self)
        pin(equation, "payoff", payoff)
        return equation

    def dynamics(self, z: Tensor, a: Tensor) -> tuple[Tensor, Diffusion]:
        diffusion = self.diffusion(z, a)
        return self.problem.drift(*self.arguments(z), a), diffusion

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
