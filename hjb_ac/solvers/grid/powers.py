"""Values that are like a power of a state such as wealth, under unbounded actions.

They span many decades, and one slope of the wrong sign makes the best action infinite. So the grid solves for their
logarithm, in which a power is a straight line.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import value_and_gradient
from hjb_ac.model.controls.newton import Hamiltonian, Search
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.grid.spline import TINY, Floors
from hjb_ac.solvers.parts import stored

Array = np.ndarray
DECADES, HALVINGS, STEPS = 120.0, 40, 12  # on either side of 1 in which a price is sought; and Newton's steps for each
LARGEST = 300.0  # of an exponent: its square stays finite
SCATTER = 5.0  # of the actions at which the sign of the cost is tested, or of their logarithms
STEEP = 10.0  # times its usual slope: a cost that is steeper at a bound is singular there
FAR = 1e60  # times or over which a power has vanished beside a constant
ROUNDING = 1e-9  # of a constant in the cost: a power that is smaller is lost beside it
LEVEL = 0.02  # a smaller exponent is that of a value which stays finite at the floor, as with an income
PITTANCE = 1e-3  # of the usual wealth: all that is earned at the floor counts from here on
CREASE = 0.3  # of a logarithm's second difference on a fine line: more, and the value passes near 0 there


@stored
@dataclass(frozen=True)
class Power:
    """V = level + sign·exp(sign·U), which rises with U. The level is the value of a constant `running` cost and a
    constant `final` one, as in the utility (c^p − 1)/p.

    If it is `singular`, the payoff is flat, and V − level is like a power of the time left too. `ends` (d, 2) are the
    slopes of U in the logarithm of each state, far above and near its floor; 0 where it is no power.
    """

    sign: float
    running: float
    final: float
    singular: bool
    ends: Tensor

    def level(self, equation: Equation, z: Tensor) -> tuple[Tensor, Tensor]:
        """(B,), and its derivative in time."""
        rate, none = equation.discount, torch.zeros_like(z[:, 0])
        if not equation.timed:
            return none + self.running / rate, none
        left = equation.span - z[:, 0]
        kept, years = (-rate * left).exp(), -(-rate * left).expm1() / rate if rate else left
        return self.running * years + self.final * kept, (rate * self.final - self.running) * kept

    def size(self, logs: Tensor) -> Tensor:
        """|V − level|, from U."""
        return (self.sign * logs).clamp(-LARGEST, LARGEST).exp()

    def value(self, equation: Equation, z: Tensor, logs: Tensor) -> Tensor:
        """V at z (B, D), from U (B,)."""
        return self.level(equation, z)[0] + self.sign * self.size(logs)

    def derivatives(self, equation: Equation, z: Tensor, logs: Tensor, grad: Tensor, hessian: Tensor) -> list[Tensor]:
        """V, its gradient (B, D) and its Hessian (B, D, D) over the states, from those of U."""
        size, ageing = self.size(logs)[:, None], self.level(equation, z)[1][:, None]
        slope = size * grad + torch.nn.functional.pad(ageing, (0, z.shape[1] - 1))
        bend = size[:, None] * (hessian + self.sign * grad[:, None] * grad[:, :, None])
        return [self.value(equation, z, logs), slope, bend]

    def first(self, equation: Equation, z: Tensor, a: Tensor, time: float) -> Tensor:
        """U (B,) at the horizon, or if it is `singular`, that of keeping to the actions a (B, k) for the `time`."""
        rest = time * (equation.cost(z, a) - self.running) if self.singular else equation.terminal(z) - self.final
        return self.sign * (self.sign * rest).log()


def has_wealth(equation: Equation, floors: Floors) -> bool:
    """Whether unbounded actions meet a state that is spaced in its logarithm."""
    return equation.actions.dim > 0 and not equation.actions.bounded and any(floor is not None for floor in floors)


def is_flat(equation: Equation, z: Tensor) -> bool:
    """Whether the payoff is the same at all points z (B, D), as if there is no bequest."""
    return not np.ptp(equation.terminal(z).numpy())


def unfenced(equation: Equation) -> Equation:
    """With hardly any floor under an action whose cost is singular at 0. The usual one binds where wealth is small."""
    if not equation.off_bounds:
        return equation
    twin, z = equation.to(equation.device), equation.starts(16, equation.rng(0, "floor"))
    low, cost = equation.actions.low, partial(equation.cost, z)
    rest, zero = equation.at_rest(z), equation.source.actions.low.to(low) == 0
    near, usual = (value_and_gradient(cost, a)[1].abs().amax(0) for a in (low.where(zero, rest), rest))
    twin.actions.low = low.where(~(zero & equation.actions.high.isinf() & (near > STEEP * usual)), TINY)
    return twin


def incomes(equation: Equation, z: Tensor, floors: Floors) -> Array:
    """(d,): the drift of each state like wealth at its floor, if nothing is spent. It is 0 where it is negligible."""
    found, d = np.zeros(len(floors)), len(floors)
    for i, floor in enumerate(floors):
        if floor is not None and has_wealth(equation, [floor]):
            poor, usual = z.clone(), float(z[:, i - d].median()) - floor
            poor[:, i - d] = floor + TINY * usual
            thrift = equation.actions.low.where(
                equation.actions.half_width.isinf() & equation.actions.low.isfinite(), equation.at_rest(z)
            )
            earned = float(equation.problem.drift(*equation.arguments(poor), thrift)[:, i].median())
            found[i] = earned * (earned * equation.span > PITTANCE * usual)
    return found


def spread_spending(
    equation: Equation, search: Search, steered: bool, z: Tensor, floors: Floors, time: float
) -> Tensor:
    """Against a flat value, wealth would be spent at once. These actions (B, k) make it last the `time`.

    They are the best for a value of p/wealth. At each point that price p is found by bisection.
    """
    x, a = equation.arguments(z)[-1], equation.at_rest(z)
    logged = torch.tensor([floor is not None for floor in floors], device=z.device)
    lows = x.new_tensor([floor or 0.0 for floor in floors])
    inverse = logged / (x - (lows if equation.region is None else lows.maximum(equation.region.low))).where(logged, 1)
    decade, states = torch.zeros_like(inverse[:, :1]), torch.arange(len(floors), device=z.device)
    for halving in range(1, HALVINGS + 1):
        slope = 10**decade * inverse
        bends = (2 * slope * inverse).diag_embed() if steered else None
        a = search.descend(Hamiltonian(equation, z, -slope, bends, states), a, STEPS)
        rate = -(equation.problem.drift(*equation.arguments(z), a) * inverse).amin(1, keepdim=True)
        decade = decade + DECADES * 0.5**halving * (2 * (rate * time > 1) - 1)
    return a


def _limit(cost: Callable[[Tensor], Tensor], y: Tensor, floor: Tensor, logged: Tensor) -> float:
    """The constant that a cost of y (B, n) tends to, as the `logged` (n,) go far from their floor or onto it; or 0."""
    for factors in ((FAR, FAR**2), (FAR**-1, FAR**-2)):
        values = torch.cat([cost((floor + (y - floor) * factor).where(logged, y)) for factor in factors])
        if values.max() - values.min() < 1e-9 * values.abs().min():
            return float(values[-1])
    return 0.0


def power_of(equation: Equation, search: Search, steered: bool, lines: Tensor, floors: Floors) -> Power | None:
    """The form of the value, if its costs keep it to one side of a level. `lines` (d, B, d) follow the axes."""
    if not has_wealth(equation, floors) or not equation.smooth or equation.jumps:
        return None
    z = equation.at(0.0, x := lines.flatten(0, 1))
    a, floor = equation.at_rest(z), x.new_tensor([math.nan if floor is None else floor for floor in floors])
    running = _limit(partial(equation.cost, z), a, equation.source.actions.low.to(a), search.logged)
    final, singular = _limit(equation.payoff, x, floor, floor.isfinite()), is_flat(equation, z)
    if equation.discount_varies and (running or final):  # the level would then vary with the states
        return None
    tried = search.shifted(equation, a, SCATTER * equation.rng(0, "power").normal(*a.shape))
    costs = equation.cost(z, equation.admissible(z, tried)) - running
    if singular:
        a = spread_spending(equation, search, steered, z, floors, equation.span)
    for sign in (1.0, -1.0):
        power = Power(sign, running - sign * ROUNDING * abs(running), final, singular, floor)
        logs = power.first(equation, z, a, equation.span).view(len(lines), -1)
        if (sign * costs >= 0).all() and logs.diff(2).abs().max() < CREASE:
            slopes = logs.diff()[:, [-1, 0]] / (lines.diagonal(0, 0, 2) - floor).log().T.diff()[:, [-1, 0]]
            return replace(power, ends=slopes.where(slopes.abs() > LEVEL, 0))
    return None
