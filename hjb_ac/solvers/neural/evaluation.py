"""Policy evaluation: the value and the costate along simulated paths, with the critic as a control variate.

By Dynkin's formula V − Q = E∫e^(−γs)𝓛Q ds, and its gradient is the adjoint of that integral. Both vanish with the
residual 𝓛Q, and so do their noise and the bias of their time steps. So the paths may be rough, and may explore.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import Function
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.neural.paths import Plan, Walk
from hjb_ac.solvers.neural.residuals import Residuals
from hjb_ac.solvers.neural.stepping import damped, drift_of, point, resolvents, stiff_part
from hjb_ac.solvers.neural.walls import WallTerms

OUTLIER = 10.0  # an adjoint is cut to so many times the usual one, as it grows without bound on a ridge
MODEST = 0.5  # of a costate: a smaller correction is no outlier, or the last errors would be shut out as the rest fall


class Quadrature(NamedTuple):
    """An integral from a point is `own`·(its rate) + `later`·(the next rate) + `carried`·(the next integral).

    `cut` is the weight of all that follows where a path is cut short. Each is (N, B), or (B,) for one step.
    """

    own: Tensor
    later: Tensor
    carried: Tensor
    cut: Tensor

    def to_come(self, rates: Tensor, onward: Tensor | None = None) -> Tensor:
        """The integral of the `rates` (N + 1, B) from each point to the end of its path, and what is `onward` (N,)."""
        terms = self.own * rates[:-1] + self.later * rates[1:]
        return self.summed(terms if onward is None else terms + self.cut * onward[:, None], torch.zeros_like(rates[0]))

    def summed(self, terms: Tensor, last: Tensor) -> Tensor:
        """(N + 1, B), from what each step (N, B) adds, and what follows the last (B,)."""
        sums = [last]
        for j in reversed(range(len(terms))):
            sums.append(terms[j] + self.carried[j] * sums[-1])
        return torch.stack(sums[::-1])


def trapezoid(
    discount: Tensor, h: Tensor, whole: Tensor, stays: Tensor, lasts: Tensor, here: Tensor, there: Tensor
) -> Quadrature:
    """Each end has half of the step, in which the process is killed at that end's rate, `here` or `there`."""
    first, second = (rate * h / 2 + 1e-300 for rate in (here, there))
    onward = stays * (-discount * h - first).exp()
    own = -h * (stays / 2 + (1 - stays) * lasts) * (-first).expm1() / first
    later, carried = -whole.to(h) * onward * h / 2 * (-second).expm1() / second, onward * (-second).exp()
    return Quadrature(own, later, carried * whole, onward * ~whole)


def quadrature(equation: Equation, paths: Walk, killing: Tensor | None = None) -> Quadrature:
    """Under the discount, until the exit, and with the rates (N + 1, B) at which the process stops."""
    rates = torch.zeros_like(paths.z[:, :, 0]) if killing is None else killing
    rule = trapezoid(paths.rates, paths.steps, paths.whole, paths.stays, paths.lasts, rates[:-1], rates[1:])
    if (weights := paths.weights) is None:
        return rule
    return Quadrature(rule.own * weights[0], rule.later * weights[1], rule.carried * weights[2], rule.cut)


def _midway(paths: Walk) -> Tensor:
    """The discount to the middle of each step, (N, B)."""
    return (-paths.rates * paths.steps / 2).exp()


def cost_of(equation: Equation, paths: Walk, critic: Function | None = None) -> Tensor:
    """Of each path: (B,). It is infinite for one that has not stayed whole.

    A path stops where the `critic` has reached ψ, and is paid the critic if it has not ended. With none, it stops
    where that turns out best, and is paid ḡ.
    """
    rule, z = quadrature(equation, paths), paths.z.flatten(0, 1)
    rates = equation.cost(z, paths.a.flatten(0, 1)).view(len(paths.z), -1)
    terms = rule.own * rates[:-1] + (rule.later * rates[1:]).where(paths.whole, 0)
    if equation.exit is not None:
        exits = point(equation, (paths.z[:-1, :, 0] + paths.steps * paths.lasts).flatten(), paths.exits.flatten(0, 1))
        paid = equation.exit_cost(equation.end_points(exits, 0.5)).view_as(terms).where(paths.stays < 1, 0)
        terms = terms + (1 - paths.stays) * (-paths.rates * paths.steps * paths.lasts).exp() * paid
    if paths.pushes is not None and equation.reflection is not None:
        terms = terms + _midway(paths) * (paths.pushes @ equation.reflection.costs)
    terms = terms.nan_to_num(*3 * [torch.inf]).where(paths.whole | (paths.stays == 0), torch.inf)
    bound = equation.stopping(z).view_as(rates) if equation.stops else torch.full_like(rates, torch.inf)
    if moves := critic is not None and equation.interventions is not None:  # a path is paid the critic where it lands
        bound = equation.decide(z)[1].value.view_as(rates)
    needed = equation.ends_early or equation.forgetting or moves
    values = critic(z).view_as(rates) if critic is not None and needed else None
    total = equation.terminal(paths.z[-1]) if values is None or equation.timed else values[-1].minimum(bound[-1])
    for j in reversed(range(len(terms))):
        total = terms[j] + (rule.carried[j] * total).where(paths.whole[j], 0)
        total = bound[j].where((total if values is None else values[j]) >= bound[j], total)
    return total.nan_to_num(*3 * [torch.inf])


def corrections(
    equation: Equation,
    plan: Plan,
    paths: Walk,
    found: Residuals,
    unit: Tensor,
    loud: bool = False,
    decay: float = 0.0,
    walls: WallTerms | None = None,
) -> tuple[Tensor, Tensor]:
    """V − Q (N + 1, B) and its gradient (N + 1, B, d), from the residuals at every point of the paths.

    A path that is cut short is paid the critic. `loud` is the `Course`'s. The adjoint forgets at the rate `decay`.
    """
    steps, d = plan.times.diff(dim=0), len(unit)
    halves = resolvents(stiff_part(plan.jacobians, steps.amax(1)), steps, 0.5)
    error, slope, killing = (
        part.nan_to_num(0, 0, 0).unflatten(0, (len(paths.z), -1)) for part in (found.error, found.slope, found.killing)
    )
    if halves is not None and not loud:  # a stiff mode is gone long before the step is over, unless noise feeds it
        drift = drift_of(equation, paths.z.flatten(0, 1), paths.a.flatten(0, 1)).view_as(slope)
        lasting = damped(torch.cat([halves, halves[-1:]]).flatten(0, 1), drift.flatten(0, 1)).view_as(slope)
        error = error + ((lasting - drift) * found.costate.view_as(slope)).sum(2).nan_to_num(0, 0, 0)
    rule = quadrature(equation, paths, killing)
    values, midway = rule.to_come(error, paths.onward), _midway(paths)
    values = values if walls is None else values + rule.summed(midway * walls.total, torch.zeros_like(values[0]))
    costates, modest = [torch.zeros_like(slope[0])], MODEST * (found.costate.view_as(slope) * unit).norm(dim=2)
    for j in reversed(range(len(steps))):
        h, link = paths.steps[j], paths.links[j]
        weight = (-decay * h).exp()[:, None] * (
            rule.carried[j, :, None] * costates[-1] + rule.later[j, :, None] * slope[j + 1]
        )
        with torch.enable_grad():  # a graph of the whole walk would be most of the memory
            ahead, pushes = link(x := paths.z[j, :, -d:].clone().requires_grad_())
            total = (weight * (ahead := ahead[:, -d:])).sum()
            if walls is not None and pushes is not None:
                total = total + midway[j] @ ((pushes * walls.misses[j]).sum(1) + (x * walls.slope[j]).sum(1))
            if link.variance is not None:  # the time of the exit moves with the state too
                moved = trapezoid(paths.rates[j], h, paths.whole[j], *link.passage(x, ahead), *killing[j : j + 2])
                total = (
                    total + (moved.own * error[j] + moved.later * error[j + 1] + moved.carried * values[j + 1]).sum()
                )
        own = damped(None if halves is None else halves[j].mT, rule.own[j, :, None] * slope[j])
        costate = own + torch.autograd.grad(total, x)[0].nan_to_num(0, 0, 0)
        sizes = (costate * unit).norm(dim=1)
        most = OUTLIER * sizes.median() + modest[j].nan_to_num(0, 0, 0) + 1e-300
        costates.append(costate / (sizes / most).clamp_min(1)[:, None])
    return values, torch.stack(costates[::-1])
