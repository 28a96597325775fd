"""Jumps as a term of the operator, 𝓙f = E λ(x, a, Z)·(f(x + Γ(x, a, Z)) − f(x)), and as a move of a path."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.cubature import Rules
from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import Rng
from hjb_ac.model.coefficients import Coefficients

Function = Callable[[Tensor], Tensor]
LIKELIEST, MOST_PARTS = 0.2, 16  # a step is split until a jump has at most that chance in each part
ROUNDING = 4 * torch.finfo(torch.float32).eps  # even in float64, as a bound may be written in float32
BARRED = 1e30  # the cost of a jump out of the state space
ENTRIES = 1 << 20  # of the landings that are held at a time


@dataclass
class Dependence:
    """What `validate` finds the rate and the size to depend on. What they do not is computed once."""

    rate_on_mark: bool = True
    rate_on_action: bool = True
    size_on_action: bool = True
    size_on_state: bool = True


class Marks(NamedTuple):
    """Nodes, (M, m) for all points or (B, M, m) for each its own, and their weights (M,)."""

    nodes: Tensor
    weights: Tensor


class Jumps:
    """Training sums over the marks in `rule`. Evaluation takes `second`, so that it sees the error of the first."""

    def __init__(self, equation: Coefficients, depends: Dependence | None = None, rules: Rules | None = None):
        self.equation, self.depends = equation, depends or Dependence()
        self.own = equation.problem.jumps is not None  # whether the problem has a law of marks
        self.rules = rules or (Rules(equation.problem.jumps) if self.own else None)

    def _rule(self, variant: int) -> Marks:
        assert self.rules is not None
        return Marks(*(part.to(self.equation.device, self.equation.dtype) for part in self.rules[variant]))

    @property
    def rule(self) -> Marks:
        return self._rule(0)

    @property
    def second(self) -> Marks:
        return self._rule(1)

    @property
    def steered(self) -> bool:
        return self.depends.rate_on_action or self.depends.size_on_action

    @property
    def block(self) -> int:
        """The points whose landings fit the cache."""
        return max(8, ENTRIES // (len(self.rule.weights) * max(32, self.equation.dim, self.equation.actions.dim)))

    def random(self, points: int, each: int, rng: Rng) -> Marks:
        nodes = rng.draw(self.equation.problem.jumps, points * each).view(points, each, -1)
        return Marks(nodes, nodes.new_full((each,), 1 / each))

    def _call(self, name: str, z: Tensor, a: Tensor, nodes: Tensor) -> Tensor:
        """The problem's function at each pair of a point and a mark: (B, M, …)."""
        count, equation = nodes.shape[-2], self.equation
        z, a = (part[:, None].expand(-1, count, -1).flatten(0, 1) for part in (z, a))
        marks = nodes.expand(len(z) // count, -1, -1).flatten(0, 1)
        return getattr(equation.problem, name)(*equation.arguments(z), a, marks).unflatten(0, (-1, count))

    def rates(self, z: Tensor, a: Tensor, marks: Marks) -> Tensor:
        """λ times each mark's weight, (B, M)."""
        nodes = marks.nodes if self.depends.rate_on_mark else marks.nodes[..., :1, :]
        return self._call("jump_rate", z, a, nodes) * marks.weights

    def sizes(self, z: Tensor, a: Tensor, marks: Marks) -> Tensor:
        """Γ in z: (B, M, D), or (1, M, D) if only shared marks decide it."""
        if marks.nodes.ndim == 2 and not (self.depends.size_on_state or self.depends.size_on_action):
            z, a = z[:1].detach(), a[:1].detach()
        return pad(self._call("jump", z, a, marks.nodes), (self.equation.first_state, 0))

    def landings(self, z: Tensor, a: Tensor, marks: Marks) -> Tensor:
        """(B·M, D). One that only rounding has put beyond the state space lies on its edge."""
        equation, sizes = self.equation, self.sizes(z, a, marks)
        landings = (z[:, None] + sizes).flatten(0, 1)
        if not equation.path_sampled or (region := equation.region) is None:
            return landings
        time, x = landings.split([equation.first_state, equation.state_dim], 1)
        slack = ROUNDING * (z[:, None].abs() + sizes.abs()).flatten(0, 1)[:, -equation.state_dim :]
        inside = x.clamp(region.low, region.high)
        return torch.cat([time, inside.where((inside - x).abs() <= slack, x)], 1)

    def escaped(self, landings: Tensor) -> Tensor:
        """Whether each lies outside the problem's set, (B·M,)."""
        region, x = self.equation.region, self.equation.arguments(landings)[-1]
        if region is None:
            return torch.zeros_like(x[:, 0], dtype=torch.bool)
        return ((x < region.low) | (x > region.high)).any(1) if self.equation.path_sampled else ~region.contains(x)

    def paid(self, function: Function, landings: Tensor) -> Tensor:
        """f at the landings, but the cost of leaving at those beyond the domain."""
        equation, landings = self.equation, self.equation.confine(landings)
        if (domain := equation.exit) is None:
            return function(landings)
        out, (time, x) = equation.has_left(landings), landings.split([equation.first_state, equation.state_dim], 1)
        safe = torch.cat(
            [time, domain.project(x) if equation.path_sampled else x.where(~out[:, None], domain.center)], 1
        )
        return equation.exit_cost(landings).where(out, function(safe))

    def changes(self, function: Function, z: Tensor, a: Tensor, marks: Marks, *, barred: bool = False) -> Tensor:
        """f after each jump less f before, (B, M). If `barred`, leaving the state space costs without limit."""
        landings = self.landings(z, a, marks)
        after = self.paid(function, landings)
        if barred and self.equation.path_sampled and self.equation.region is not None:
            after = after.where(~self.escaped(landings), BARRED * (1 + after.detach().abs().nan_to_num(1, 1)))
        return after.view(len(z), -1) - function(z)[:, None]

    def term(self, function: Function, z: Tensor, a: Tensor, marks: Marks | None = None) -> Tensor:
        """𝓙f, (B,), by default over the `second` rule."""
        if marks is None and len(z) > self.block:
            return torch.cat(
                [self.term(function, *pair) for pair in zip(z.split(self.block), a.split(self.block), strict=True)]
            )
        marks = marks or self.second
        return (self.rates(z, a, marks) * self.changes(function, z, a, marks)).sum(1)

    def require_sound(self, z: Tensor, a: Tensor, rates: Tensor, landings: Tensor | None) -> None:
        """Raise InputError for a negative rate (B, M), or for one of the `landings` outside the state space."""
        owner, cure = type(self.equation.problem).__name__, "Mend the formula, or narrow `actions` or `states`."

        def place(faults: Tensor) -> str:
            row = int(faults.nonzero()[0, 0])
            x, action = (
                [float(f"{v:.4g}") for v in part[row, :12].tolist()] for part in (self.equation.arguments(z)[-1], a)
            )
            return f"x = {x}, a = {action}"

        if (rates < 0).any():
            raise InputError(f"{owner}.jump_rate is negative at {place(rates < 0)}: a rate is at least 0. {cure}")
        if landings is None or not self.equation.path_sampled:
            return
        if (faults := self.escaped(landings).view_as(rates) & (rates > 1e-6 * rates.sum(1, keepdim=True))).any():
            space = self.equation.region_name
            raise InputError(
                f"{owner}.jump leaves the {space}, which the process never may, from {place(faults)}. {cure}"
            )

    def moves(
        self, z: Tensor, a: Tensor, time: Tensor | float, rng: Rng, function: Function | None = None
    ) -> tuple[Tensor, Tensor]:
        """What the jumps of `time` (B,) add to z, (B, D), and the surprise in f = `function` that they bring, (B,).

        In each part of the time, one mark is drawn and arrives with a chance p. The surprise is the sum of
        (1 if it arrives, less p)·(f(z + Γ) − f(z)), which has mean zero whatever f is.
        """
        marks, start, parts, part = self.random(len(z), 1, rng), z, 1, 0
        surprise = torch.zeros_like(z[:, 0])
        while part < parts:
            chance = self.rates(z, a, marks)[:, 0] * time
            if not part:
                parts = max(1, min(MOST_PARTS, math.ceil(float(chance.nan_to_num(0, 0, 0).max()) / LIKELIEST)))
            chance = (chance / parts).clamp(0, 1)
            if part and self.equation.exit is not None:
                chance = chance * ~self.equation.has_left(z)
            arrives, landing = rng.uniform(len(z)) < chance, z + self.sizes(z, a, marks)[:, 0]
            if function is not None:
                after, before = self.paid(function, torch.cat([landing, z])).chunk(2)
                surprise += ((arrives.to(z.dtype) - chance) * (after - before)).nan_to_num(0, 0, 0)
            z, part = landing.where(arrives[:, None], z), part + 1
            marks = self.random(len(z), 1, rng) if part < parts else marks
        return z - start, surprise
