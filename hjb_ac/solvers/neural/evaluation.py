"""Policy evaluation: the value and the costate along simulated paths, with the critic as a control variate.

By Dynkin's formula V − Q = E∫e^(−γs)𝓛Q ds, and its gradient is the adjoint of that integral. Both vanish with the
residual 𝓛Q, and so do their noise and the bias of their time steps. So the paths may be rough, and may explore.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_ac.core.autodiff import Function
from hjb_ac.core.equation import Equation, Policy
from hjb_ac.core.tensors import Rng
from hjb_ac.solvers.neural.residuals import Residuals
from hjb_ac.solvers.neural.stepping import advanced, damped, drift_of, point, resolvents, stiff_part

Better = Callable[[Tensor, Tensor], Tensor]  # z (B, D) and actions (B, k) → actions

OUTLIER = 10.0  # an adjoint is cut to so many times the usual one, as it grows without bound on a ridge
MODEST = 0.5  # of a costate: a smaller correction is no outlier, or the last errors would be shut out as the rest fall


@dataclass(frozen=True)
class Plan:
    """B paths in G equal groups, with the `times` (N + 1, G), from the `starts` (B, d).

    `shaking` (N, B, d) is a noise beside the problem's own. Where `fresh` (N, B), a path ends with that step and
    another begins from `later` (N, B, d). `jacobians` (N, d, d) are those of the steered drift, roughly.
    The problem's own noise is multiplied by `loudness` (B, 1).
    """

    times: Tensor
    starts: Tensor
    shaking: Tensor
    fresh: Tensor
    later: Tensor
    jacobians: Tensor
    loudness: Tensor | float = 1.0

    @property
    def each_time(self) -> Tensor:
        """(N + 1, B)."""
        return self.times.repeat_interleave(len(self.starts) // self.times.shape[1], 1)


class Walk(NamedTuple):
    """z (N + 1, B, D), the actions (N + 1, B, k), and whether each step (N, B) leads on to the next point.

    `links` has each step as a function of its states (B, d), under the same noise.
    """

    z: Tensor
    a: Tensor
    whole: Tensor
    links: list[Function]


@dataclass(frozen=True)
class _Link:
    """A step from the times t to `end` (B,), with the move `noise` (B, d) and an `offset` (B, k) of the action."""

    equation: Equation
    policy: Policy
    t: Tensor
    end: Tensor
    noise: Tensor
    offset: Tensor | None
    resolvent: Tensor | None

    def _drift(self, z: Tensor) -> Tensor:
        a = self.policy(z)
        return drift_of(self.equation, z, a if self.offset is None else self.equation.admissible(z, a + self.offset))

    def _arrival(self, x: Tensor) -> Tensor:
        return self.equation.confine(point(self.equation, self.end, x + self.noise))

    def __call__(self, x: Tensor, drift: Tensor | None = None) -> Tensor:
        """z at the end, (B, D)."""
        drift, h = (
            self._drift(point(self.equation, self.t, x)) if drift is None else drift,
            (self.end - self.t)[:, None],
        )
        return self._arrival(advanced(x, drift, lambda x: self._drift(self._arrival(x)), h, self.resolvent))


@torch.no_grad()
def walk(
    equation: Equation, policy: Policy, plan: Plan, tame: Function, rng: Rng, better: Better | None = None
) -> Walk:
    """A path begins anew where it is not `tame`, which maps z to (B,) booleans.

    `better` maps z and the policy's actions to those to take instead. The difference is held over the step.
    """
    x, d, times, steps = plan.starts, plan.starts.shape[1], plan.each_time, plan.times.diff(dim=0)
    matrices = resolvents(stiff_part(plan.jacobians, steps.amax(1)), steps)
    points, actions, whole, links = [], [], [], []
    for j, t in enumerate(times):
        points.append(z := point(equation, t, x))
        own = policy(z)
        actions.append(a := own if better is None else better(z, own))
        if j == len(steps):
            break
        h, resolvent, diffusion = times[j + 1] - t, None if matrices is None else matrices[j], equation.diffusion(z, a)
        noise = plan.loudness * diffusion.apply(rng.normal(len(x), diffusion.noise_dim))
        noise = damped(resolvent, noise + plan.shaking[j] * rng.normal(*x.shape)) * h.sqrt()[:, None]
        if equation.jumps:
            noise = noise + equation.jumps.moves(z, a, h, rng)[0][:, -d:]
        links.append(_Link(equation, policy, t, times[j + 1], noise, None if better is None else a - own, resolvent))
        ahead = links[-1](x, drift_of(equation, z, a))
        whole.append(tame(ahead) & ~plan.fresh[j])
        x = ahead[:, -d:].where(whole[-1][:, None], plan.later[j])
    return Walk(torch.stack(points), torch.stack(actions), torch.stack(whole), [*links])


def cost_of(equation: Equation, plan: Plan, paths: Walk) -> Tensor:
    """Of each path, by the trapezoid rule: (B,). It is infinite for one that has not stayed whole."""
    times = plan.each_time
    discounts = (-equation.discount * times).exp()
    rates = equation.cost(paths.z.flatten(0, 1), paths.a.flatten(0, 1)).view_as(times)
    total = torch.trapezoid(discounts * rates, times, dim=0) + discounts[-1] * equation.terminal(paths.z[-1])
    return total.nan_to_num(*3 * [torch.inf]).where(paths.whole.all(0), torch.inf)


def to_come(equation: Equation, plan: Plan, paths: Walk, rates: Tensor) -> Tensor:
    """The discounted integral of the `rates` (N + 1, B) from each point to the end of its path: (N + 1, B)."""
    steps = plan.each_time.diff(dim=0)
    carried, sums = paths.whole * (-equation.discount * steps).exp(), [torch.zeros_like(rates[0])]
    for j in reversed(range(len(steps))):
        sums.append(steps[j] / 2 * rates[j] + carried[j] * (sums[-1] + steps[j] / 2 * rates[j + 1]))
    return torch.stack(sums[::-1])


def corrections(
    equation: Equation, plan: Plan, paths: Walk, found: Residuals, unit: Tensor, loud: bool = False, decay: float = 0.0
) -> tuple[Tensor, Tensor]:
    """V − Q (N + 1, B) and its gradient (N + 1, B, d), from the residuals at every point of the paths.

    A path that ends early is paid the critic. `loud` is that of the `Course`. The adjoint forgets at the rate `decay`.
    """
    steps = plan.times.diff(dim=0)
    halves = resolvents(stiff_part(plan.jacobians, steps.amax(1)), steps, 0.5)
    steps, d = plan.each_time.diff(dim=0), len(unit)
    error, slope = (part.nan_to_num(0, 0, 0).unflatten(0, (len(paths.z), -1)) for part in (found.error, found.slope))
    if halves is not None and not loud:  # a stiff mode is gone long before the step is over, unless noise feeds it
        drift = drift_of(equation, paths.z.flatten(0, 1), paths.a.flatten(0, 1)).view_as(slope)
        lasting = damped(torch.cat([halves, halves[-1:]]).flatten(0, 1), drift.flatten(0, 1)).view_as(slope)
        error = error + ((lasting - drift) * found.costate.view_as(slope)).sum(2).nan_to_num(0, 0, 0)
    costates, modest = [torch.zeros_like(slope[0])], MODEST * (found.costate.view_as(slope) * unit).norm(dim=2)
    for j in reversed(range(len(steps))):
        with torch.enable_grad():  # a graph of the whole walk would be most of the memory
            h, ahead = steps[j], paths.links[j](x := paths.z[j, :, -d:].clone().requires_grad_())[:, -d:]
        carried = paths.whole[j] * (-(equation.discount + decay) * h).exp()
        weight = carried[:, None] * (costates[-1] + h[:, None] / 2 * slope[j + 1])
        own = damped(None if halves is None else halves[j].mT, h[:, None] / 2 * slope[j])
        costate = own + torch.autograd.grad(ahead, x, weight)[0].nan_to_num(0, 0, 0)
        sizes = (costate * unit).norm(dim=1)
        most = OUTLIER * sizes.median() + modest[j].nan_to_num(0, 0, 0) + 1e-300
        costates.append(costate / (sizes / most).clamp_min(1)[:, None])
    return to_come(equation, plan, paths, error), torch.stack(costates[::-1])
