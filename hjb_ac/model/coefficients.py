"""A problem's own functions, in one dtype and on one device, as those of a minimisation in z = x or z = (t, x)."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diagonal, Diffusion, as_diffusion
from hjb_ac.common.tensors import Rng, moved, pin
from hjb_ac.model.boundaries.constraining import Constrain, Constraints
from hjb_ac.model.boundaries.periodic import Circles
from hjb_ac.model.boundaries.reflecting import Reflect, Reflection
from hjb_ac.model.boundaries.walls import Walls
from hjb_ac.model.columns import Lifted
from hjb_ac.model.controls.players import Players
from hjb_ac.model.optional import boundaries_of, has_exit_cost, impulses_of, is_ergodic, opponent_of, reads_switching
from hjb_ac.model.problem import OF_ACTIONS, OF_STATES, AnyProblem, HorizonProblem, Problem, defines
from hjb_ac.model.sets import Domain, NoActions
from hjb_ac.model.terms.dates import Dates
from hjb_ac.model.validation.declared import columns_of, declared_space, law_of


class Coefficients(ABC):
    """All that a term of the equation may know of it. The user's costs are `sign` times these."""

    path_sampled = False  # whether the states that matter are those that paths reach, and not all of a bounded domain
    infinite_horizon = False
    loudness = 1.0  # the factor of the problem's own noise
    average = 0.0  # the long-run cost, if Q is relative to it: `cost` is then the excess over that
    dim: int  # of z
    state_dim: int  # all of the `columns`
    region: Domain | None  # the set that x stays in
    exit: Domain | None  # the set that the process ends on leaving
    dates: Dates | None = None  # on which alone it may stop
    decide: Any = None  # the `Rule` by which paths switch or take impulses, once there is a critic

    def __init__(self, problem: AnyProblem, dtype: torch.dtype, device: torch.device):
        self.source, self.dtype, self.device = problem, dtype, device
        self.problem: Any = moved(problem, dtype, device)
        pin(self.problem, "actions", moved(NoActions(), dtype, device))
        for name in ("domain", "actions", "state_space"):
            if isinstance(region := getattr(problem, name, None), Domain):
                pin(self.problem, name, moved(region, dtype, device))
        if (law := law_of(problem)) is not getattr(problem, "states", None):
            pin(self.problem, "states", law)
        self.actions: Domain = self.problem.actions
        self.own_actions, self.game = self.actions.dim, (opponent := opponent_of(problem)) is not None
        if opponent is not None:
            self.actions = Players(self.actions, moved(opponent, dtype, device))
        space, timed = declared_space(problem), isinstance(problem, HorizonProblem)
        self.columns = columns = columns_of(problem)
        self.continuous_dim, self.regimes = space.dim + len(columns.ranges), columns.regimes
        self.unpadded: dict[str, Callable[..., Any]] = {}  # with further columns, the functions in the user's shapes
        if columns.names:
            space = columns.lifted(space)
        if columns.names or self.game:
            self._lift(timed)
        self.state_dim, self.dim, self.ergodic = space.dim, space.dim + timed, is_ergodic(problem)
        self.region, self.exit = (part and moved(part, dtype, device) for part in (space.region, space.exit))
        self.circles = Circles(space, dtype, device) if space.periods else None
        for name in OF_STATES if self.circles else ():
            if self.circles and callable(function := getattr(self.problem, name)) and self._has(name):
                pin(self.problem, name, self.circles.wrapping(function, timed and name != "terminal_cost"))
        self.discount_varies = callable(problem.discount)
        self.discount = 1.0 if self.discount_varies else float(problem.discount)  # `equation_of` finds the usual rate
        self.sign = -1.0 if problem.maximize else 1.0
        reflecting, constraining = ([f for f in space.faces if isinstance(f.wall, k)] for k in (Reflect, Constrain))
        self.walls = Walls(space.faces, space.dim, dtype, device) if space.faces else None
        self.reflection = Reflection(reflecting, space.dim, self.sign, dtype, device) if reflecting else None
        self.constraints = Constraints(constraining, space.dim, dtype, device) if constraining else None
        self.off_bounds = False
        self.misplaced: list[str] = []  # the functions that cannot run on this device
        self.stops = defines(problem, "stopping_cost")
        # `validate` finds these three.
        self.constant_diagonal = False  # Φ is a constant matrix with a diagonal ΦΦᵀ
        self.kinked = False  # ḡ has kinks
        last = "exit_cost" if has_exit_cost(problem) and not timed else "terminal_cost"
        self.endings = [last] * ((timed or self.exit is not None) and (defines(problem, last) or not self.stops))
        self.endings += ["stopping_cost"] * self.stops  # ḡ is the least of these costs
        self.own_exit_cost = timed and self.exit is not None and has_exit_cost(problem)  # other than ḡ

    def _has(self, name: str) -> bool:
        if name.startswith(("impulse", "switching")):
            return reads_switching(self.source) if name == "switching_cost" else impulses_of(self.source) is not None
        return self.regimes > 0 if name == "regime_rates" else defines(self.source, name)

    def _lift(self, timed: bool) -> None:
        problem, own = self.problem, copy.copy(self.problem)  # its methods must find one another as they were written
        if self.columns.names:
            pin(problem, "states", Lifted(problem.states, self.columns))
        for name in ("regime_rates", "switching_cost"):
            if self._has(name) and not callable(rows := getattr(problem, name)):
                rows = [[0.0] * self.regimes] * self.regimes if rows is None else rows
                table = torch.as_tensor(rows, dtype=self.dtype, device=self.device)
                pin(problem, name, lambda *given, table=table: table.expand(len(given[-1]), -1, -1))
        for name in (*OF_STATES, "exact_value", "exact_policy"):
            if callable(function := getattr(own, name)) and self._has(name):
                place = int(timed and name != "terminal_cost")
                self.unpadded[name] = (
                    self.columns.for_both(function, place, name)
                    if name in OF_ACTIONS
                    else self.columns.by_name(function, place)
                )
                pin(problem, name, self.columns.padded(name, self.unpadded[name], place))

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

    @property
    def first_state(self) -> int:
        """The column of z at which the states begin."""
        return self.dim - self.state_dim

    def states(self, z: Tensor) -> Tensor:
        """(…, d)."""
        return z[..., self.first_state :]

    def time(self, z: Tensor) -> Tensor:
        """(B,), and 0 where nothing depends on it."""
        return z[:, : self.first_state].sum(1)

    @property
    def region_name(self) -> str:
        """The member that declares a set which the process must never leave, if there is one."""
        return ("state_space" if self.timed else "domain") * (self.path_sampled and self.region is not None)

    @property
    def stops_anytime(self) -> bool:
        return self.stops and self.dates is None

    @property
    def parts(self) -> list[str]:
        """The members, by name, that only the grid and the neural actor-critic can solve with."""
        kinds = sorted(
            {type(boundary).__name__ for boundary in boundaries_of(self.source)} if self.path_sampled else ()
        )
        used = {"domain": self.path_sampled and self.exit is not None and "Absorb" not in kinds}
        used |= {"exercise_times": self.dates is not None, "a discount that varies": self.discount_varies}
        used |= {"regimes": self.regimes > 0, "ergodic": self.ergodic, "parameter_ranges": bool(self.columns.ranges)}
        used |= {"Finite": self.actions.discrete, "opponent": self.game}
        used |= {"switching_cost": self._has("switching_cost"), "impulses": self._has("impulse")}
        return kinds + [name for name, there in used.items() if there]

    @property
    def domain(self) -> Domain:
        """The `exit`, for code that runs only where there is one."""
        assert self.exit is not None
        return self.exit

    def rng(self, seed: int, stream: str) -> Rng:
        return Rng(seed, stream, self.dtype, self.device)

    def arguments(self, z: Tensor) -> tuple[Tensor, ...]:
        """What the problem's own functions take: (x,) or (t, x)."""
        return (z,)

    def joined(self, *arguments: Tensor) -> Tensor:
        """z, from its `arguments`."""
        return arguments[0]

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

    def wrapped(self, z: Tensor) -> Tensor:
        """With each periodic state between its ends."""
        if self.circles is None:
            return z
        return torch.cat([z[:, : self.first_state], self.circles.wrapped(z[:, -self.state_dim :])], 1)

    def has_left(self, z: Tensor) -> Tensor:
        """Whether z lies on the boundary of `exit` or beyond it, (B,)."""
        x = z[:, -self.state_dim :]
        return torch.zeros_like(x[:, 0], dtype=torch.bool) if self.exit is None else ~self.exit.contains(x)

    def rate(self, z: Tensor, a: Tensor) -> Tensor | float:
        """γ: (B,), or a number if it is constant."""
        return self.problem.discount(*self.arguments(z), a) if self.discount_varies else self.discount

    def rates(self, z: Tensor, a: Tensor) -> Tensor:
        """γ, (B,)."""
        return self.rate(z, a) + torch.zeros_like(z[:, 0])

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

    def deciding(self, rule: Any) -> Self:
        """The same equation, whose paths switch and take impulses by that `Rule`."""
        equation = copy.copy(self)
        equation.decide = rule
        return equation

    def fixing(self, values: list[float]) -> Self:
        """The same equation, with starts at these values of the parameters."""
        equation, ranges = copy.copy(self), {name: (v, v) for name, v in zip(self.columns.ranges, values, strict=True)}
        equation.problem = copy.copy(self.problem)
        vars(equation.problem)["states"] = Lifted(self.problem.states.law, replace(self.columns, ranges=ranges))
        return equation

    def dynamics(self, z: Tensor, a: Tensor) -> tuple[Tensor, Diffusion]:
        diffusion = self.diffusion(z, a)
        return self.drift(z, a), diffusion

    def drift(self, z: Tensor, a: Tensor) -> Tensor:
        """Of the states alone, (B, d)."""
        return self.problem.drift(*self.arguments(z), a)

    def variance(self, z: Tensor, a: Tensor) -> Tensor:
        """The diagonal of ΦΦᵀ, (B, d)."""
        return self.diffusion(z, a).variance.expand(len(z), -1)

    def cost(self, z: Tensor, a: Tensor) -> Tensor:
        cost = self.problem.running_cost(*self.arguments(z), a)
        cost = -cost if self.sign < 0 else cost
        return cost - self.average if self.average else cost

    @property
    def level(self) -> float:
        """What a relative Q lacks of the value: the average over the discount, if there is one."""
        return self.average / self.discount if self.average and self.discount else 0.0

    def reported(self, q: Tensor) -> Tensor:
        """The user's value, for Q = q."""
        return self.sign * (q + self.level)

    def payoff(self, x: Tensor) -> Tensor:
        """ḡ of the states alone. A process that can stop does so at the last moment, if that is cheaper."""
        problem = self.problem
        costs = [
            problem.stopping_cost(*self.last_arguments(x)) if name == "stopping_cost" else getattr(problem, name)(x)
            for name in self.endings
        ]
        costs = [-cost if self.sign < 0 else cost for cost in costs] or [torch.zeros_like(x[:, 0])]
        return torch.minimum(*costs) if len(costs) == 2 else costs[0]

    def terminal(self, z: Tensor) -> Tensor:
        return self.payoff(z[:, 1:] if self.timed else z)

    def exit_cost(self, z: Tensor) -> Tensor:
        """What leaving at z costs, (B,). A process that can stop at any time does so just before, if that pays."""
        if not self.timed:
            return self.terminal(z)
        costs = [self.stopping_cost(z)] if self.stops_anytime else []
        if self.own_exit_cost:
            costs.append(self.sign * self.problem.exit_cost(*self.arguments(z)))
        elif not costs or defines(self.source, "terminal_cost"):
            costs.append(self.sign * self.problem.terminal_cost(z[:, 1:]))
        return torch.minimum(*costs) if len(costs) == 2 else costs[0]

    def stopping_cost(self, z: Tensor) -> Tensor:
        """ψ, (B,)."""
        return self.sign * self.problem.stopping_cost(*self.arguments(z))

    def stopping(self, z: Tensor) -> Tensor:
        """ψ where the process may stop, and else infinity: (B,)."""
        cost = self.stopping_cost(z)
        return cost if self.dates is None else cost.where(self.dates.due(z[:, 0]), torch.inf)

    def feasible(self, z: Tensor, a: Tensor) -> Tensor:
        """`admissible`, but for the walls."""
        return self.problem.constrain(*self.arguments(z), self.actions.project(a))

    def admissible(self, z: Tensor, a: Tensor) -> Tensor:
        a = self.feasible(z, a)
        if self.constraints is None or not a.shape[1]:
            return a
        return self.constraints.restricted(z, a, self.feasible, self.drift, self.variance)

    def at_rest(self, z: Tensor) -> Tensor:
        """The admissible action nearest to the centre of the set, (B, k)."""
        return self.admissible(z, self.actions.center.expand(len(z), -1))

    @property
    def constrained(self) -> bool:
        own = type(self.problem).constrain not in (Problem.constrain, HorizonProblem.constrain)
        return own or not self.actions.free or self.constraints is not None

    def exact(self, name: str, z: Tensor) -> Tensor | None:
        """The problem's `exact_value` (in the user's sign) or `exact_policy` at z, if it has one."""
        try:
            return getattr(self.problem, f"exact_{name}")(*self.arguments(z))
        except NotImplementedError:
            return None
