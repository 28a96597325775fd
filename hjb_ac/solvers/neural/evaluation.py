"""Policy evaluation: the value and the costate along simulated paths, with the critic as a control variate.

By Dynkin's formula V − Q = E∫e^(−γs)𝓛Q ds, and its gradient is the adjoint of that integral. Both vanish with the
residual 𝓛Q, and so do their noise and the bias of their time steps. So the paths may be rough, and may explore.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_ac.core.equation import Equation, Policy
from hjb_ac.core.tensors import Rng
from hjb_ac.solvers.neural.residuals import Residuals
from hjb_ac.solvers.neural.stepping import advanced, damped, drift_of, point, resolvents, stiff_part

OUTLIER = 10.0  # an adjoint is cut to so many times the usual one, as it grows without bound on a ridge


@dataclass(frozen=True)
class Plan:
    """B paths in G equal groups, with the `times` (N + 1, G), from the `starts` (B, d).

    `shaking` (N, B, d) is a noise beside the problem's own. Where `fresh` (N, B), a path ends with that step and
    another begins from `later` (B, d). `jacobians` (N, d, d) are those of the steered drift, roughly.
    """

    times: Tensor
    starts: Tensor
    shaking: Tensor
    fresh: Tensor
    later: Tensor
    jacobians: Tensor


class Walk(NamedTuple):
    """z (N + 1, B, D), the actions (N + 1, B, k), and whether each step (N, B) leads on to the next point.

    `links` has each step's start and end, joined by autograd's graph.
    """

    z: Tensor
    a: Tensor
    whole: Tensor
    links: list[tuple[Tensor, Tensor]]


def walk(equation: Equation, policy: Policy, plan: Plan, tame: Callable[[Tensor], Tensor], rng: Rng) -> Walk:
    """A path begins anew where it is not `tame`, which maps z to (B,) booleans."""
    x, d, each = plan.starts, plan.starts.shape[1], len(plan.starts) // plan.times.shape[1]
    times, steps = plan.times.repeat_interleave(each, 1), plan.times.diff(dim=0)
    matrices = resolvents(stiff_part(plan.jacobians, steps.amax(1)), steps)
    points, actions, whole, links = [], [], [], []
    for j, (t, end) in enumerate(zip(times[:-1], times[1:], strict=True)):
        x, h = x.detach().requires_grad_(torch.is_grad_enabled()), (end - t)[:, None]
        a, resolvent = policy(z := point(equation, t, x)), None if matrices is None else matrices[j]
        diffusion = equation.diffusion(z, a)
        noise = diffusion.apply(rng.normal(len(x), diffusion.noise_dim)) + plan.shaking[j] * rng.normal(*x.shape)
        noise = damped(resolvent, noise) * h.sqrt()
        if equation.jumps:
            noise = noise + equation.jumps.moves(z, a, h[:, 0], rng)[0][:, -d:]

        def later(x: Tensor, end: Tensor = end, noise: Tensor = noise) -> Tensor:
            z = equation.confine(point(equation, end, x + noise))
            return drift_of(equation, z, policy(z))

        ahead = equation.confine(
            point(equation, end, advanced(x, drift_of(equation, z, a), later, h, resolvent) + noise)
        )
        goes_on = tame(ahead.detach()) & ~plan.fresh[j]
        points.append(z.detach())
        actions.append(a.detach())
        whole.append(goes_on)
        links.append((x, ahead[:, -d:]))
        x = ahead[:, -d:].where(goes_on[:, None], plan.later)
    z = point(equation, times[-1], x.detach())
    return Walk(torch.stack([*points, z]), torch.stack([*actions, policy(z).detach()]), torch.stack(whole), links)


def cost_of(equation: Equation, plan: Plan, paths: Walk) -> Tensor:
    """Of each path, by the trapezoid rule: (B,). It is infinite for one that has not stayed whole."""
    times = plan.times.repeat_interleave(len(plan.starts) // plan.times.shape[1], 1)
    discounts = (-equation.discount * times).exp()
    rates = equation.cost(paths.z.flatten(0, 1), paths.a.flatten(0, 1)).view_as(times)
    total = torch.trapezoid(discounts * rates, times, dim=0) + discounts[-1] * equation.terminal(paths.z[-1])
    return total.nan_to_num(*3 * [torch.inf]).where(paths.whole.all(0), torch.inf)


def to_come(equation: Equation, plan: Plan, paths: Walk, rates: Tensor) -> Tensor:
    """The discounted integral of the `rates` (N + 1, B) from each point to the end of its path: (N + 1, B)."""
    steps = plan.times.diff(dim=0).repeat_interleave(len(plan.starts) // plan.times.shape[1], 1)
    carried, sums = paths.whole * (-equation.discount * steps).exp(), [torch.zeros_like(rates[0])]
    for j in reversed(range(len(steps))):
        sums.append(steps[j] / 2 * rates[j] + carried[j] * (sums[-1] + steps[j] / 2 * rates[j + 1]))
    return torch.stack(sums[::-1])


def corrections(equation: Equation, plan: Plan, paths: Walk, found: Residuals, unit: Tensor) -> tuple[Tensor, Tensor]:
    """V − Q (N + 1, B) and its gradient (N + 1, B, d), from the residuals at every point of the paths.

    A path that ends early is paid the critic.
    """
    steps = plan.times.diff(dim=0)
    halves = resolvents(stiff_part(plan.jacobians, steps.amax(1)), steps, 0.5)
    steps = steps.repeat_interleave(len(plan.starts) // steps.shape[1], 1)
    error, slope = (part.nan_to_num(0, 0, 0).unflatten(0, (len(paths.z), -1)) for part in (found.error, found.slope))
    if halves is not None:  # a stiff mode is gone long before the step is over
        drift = drift_of(equation, paths.z.flatten(0, 1), paths.a.flatten(0, 1)).view_as(slope)
        lasting = damped(torch.cat([halves, halves[-1:]]).flatten(0, 1), drift.flatten(0, 1)).view_as(slope)
        error = error + ((lasting - drift) * found.costate.view_as(slope)).sum(2).nan_to_num(0, 0, 0)
    costates = [torch.zeros_like(slope[0])]
    for j in reversed(range(len(steps))):
        h, (x, ahead) = steps[j], paths.links[j]
        carried = paths.whole[j] * (-equation.discount * h).exp()
        weight = carried[:, None] * (costates[-1] + h[:, None] / 2 * slope[j + 1])
        own = damped(None if halves is None else halves[j].mT, h[:, None] / 2 * slope[j])
        costate = own + torch.autograd.grad(ahead, x, weight)[0].nan_to_num(0, 0, 0)
        sizes = (costate * unit).norm(dim=1, keepdim=True)
        costates.append(costate / (sizes / (OUTLIER * sizes.median() + 1e-300)).clamp_min(1))
    return to_come(equation, plan, paths, error), torch.stack(costates[::-1])
