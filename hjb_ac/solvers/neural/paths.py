"""Simulated paths under a policy, with each step kept as a function of its state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import Function
from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.model.terms.interventions import Rule
from hjb_ac.solvers.neural.dates import dated_weights, edges_of
from hjb_ac.solvers.neural.layers import Layers, depths, inward, passage
from hjb_ac.solvers.neural.stepping import advanced, damped, drift_of, point, resolvents, stiff_part

Better = Callable[[Tensor, Tensor], Tensor]  # z (B, D) and actions (B, k) → actions

STRAYING = 0.15  # the chance a step that every other path changes its regime: one that all have left would go unlearnt
LEAVING = 0.3  # the chance a step that a stopped path begins anew: the critic is needed a little way beyond the rule


@dataclass(frozen=True)
class Plan:
    """B paths in G equal groups, with the `times` (N + 1, G), from the `starts` (B, d).

    `shaking` (N, B, d) is a noise beside the problem's own. Where `fresh` (N, B), a path ends with that step and
    another begins from `later` (N, B, d). `jacobians` (N, d, d) are those of the steered drift, roughly.
    The problem's own noise is multiplied by `loudness` (B, 1). Steps are shortened near a boundary's `layers`.
    """

    times: Tensor
    starts: Tensor
    shaking: Tensor
    fresh: Tensor
    later: Tensor
    jacobians: Tensor
    loudness: Tensor | float = 1.0
    layers: Layers | None = None

    @property
    def each_time(self) -> Tensor:
        """(N + 1, B)."""
        return self.times.repeat_interleave(len(self.starts) // self.times.shape[1], 1)


class Walk(NamedTuple):
    """z (N + 1, B, D), the actions (N + 1, B, k), and whether each step (N, B) leads on to the next point.

    `links` has each step as a function of its states (B, d), under the same noise. It lasts the time `steps`
    (N, B), and stays in the domain with the chance `stays` (N, B). If not, it ends at `exits` (N, B, d), after the
    share `lasts` (N, B) of that time. It is discounted at the `rates` (N, B). With exercise dates, there are `weights`
    (3, N, B) for its two ends and for all that follows. Reflecting walls give `pushes` (N, B, F).
    Where it has `landed` (N, B), the next point is that of a switch or an impulse. A path that a step cuts short is
    paid the critic, plus any correction that is `onward` (N,).
    """

    z: Tensor
    a: Tensor
    whole: Tensor
    links: list["Link"]
    fresh: Tensor
    steps: Tensor
    stays: Tensor
    lasts: Tensor
    exits: Tensor
    rates: Tensor
    landed: Tensor
    weights: Tensor | None = None
    pushes: Tensor | None = None
    onward: Tensor | None = None


@dataclass(frozen=True)
class Link:
    """A step from the times t to `end` (B,), with the move `noise` (B, d) and an `offset` (B, k) of the action.

    In a bounded domain, `variance` (B, F) is that of its move towards each face. Reflecting walls have a `bridge`.
    """

    equation: Equation
    policy: Policy
    t: Tensor
    end: Tensor
    noise: Tensor
    offset: Tensor | None
    resolvent: Tensor | None
    variance: Tensor | None = None
    bridge: Tensor | None = None

    def passage(self, x: Tensor, ahead: Tensor) -> tuple[Tensor, Tensor]:
        """`stays` and `lasts` of the `Walk`, both (B,), for the move from x to `ahead` (B, d)."""
        if self.variance is None:
            return torch.ones_like(x[:, 0]), torch.ones_like(x[:, 0])
        domain = self.equation.domain
        return passage(depths(domain, x), depths(domain, ahead), self.variance)

    def _drift(self, z: Tensor) -> Tensor:
        a = self.policy(z)
        return drift_of(self.equation, z, a if self.offset is None else self.equation.admissible(z, a + self.offset))

    def _arrival(self, x: Tensor) -> Tensor:
        return self.equation.confine(point(self.equation, self.end, x + self.noise))

    def __call__(self, x: Tensor, drift: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """z at the end (B, D), and any pushes (B, F)."""
        drift, h = (
            self._drift(point(self.equation, self.t, x)) if drift is None else drift,
            (self.end - self.t)[:, None],
        )
        drifted = advanced(x, drift, lambda x: self._drift(self._arrival(x)), h, self.resolvent)
        if (walls := self.equation.reflection) is None or self.bridge is None:
            return self._arrival(drifted), None
        pushes = walls.pushes(x, drifted + self.noise, self.bridge)
        return self._arrival(walls.pushed(drifted + self.noise, pushes) - self.noise), pushes


@torch.no_grad()
def walk(
    equation: Equation,
    policy: Policy,
    plan: Plan,
    tame: Function,
    rng: Rng,
    better: Better | None = None,
    stopped: Function | None = None,
    moving: Rule | None = None,
) -> Walk:
    """A path begins anew where it is not `tame`, which maps z to (B,) booleans, or soon after it has `stopped`.

    `better` maps z and the policy's actions to those to take instead. The difference is held over the step.
    Soon after it is `moving` by a switch or an impulse, a path begins anew where that lands.
    """
    x, d, times, steps = plan.starts, plan.starts.shape[1], plan.each_time, plan.times.diff(dim=0)
    matrices = resolvents(stiff_part(plan.jacobians, steps.amax(1)), steps)
    points, actions, whole, links, passages, pushes = [], [], [], [], [], []
    for j, t in enumerate(times):
        points.append(z := point(equation, t, x))
        own = policy(z)
        actions.append(a := own if better is None else better(z, own))
        if j == len(steps):
            break
        end, variance = times[j + 1], None
        if plan.layers is not None:
            motion = inward(equation, z, a)
            if not equation.timed:  # else the paths must keep time together
                end = end.minimum(t + plan.layers.steps(depths(equation.domain, x), *motion))
            variance = motion[1] * (end - t)[:, None]
        h, resolvent, diffusion = end - t, None if matrices is None else matrices[j], equation.diffusion(z, a)
        noise = plan.loudness * diffusion.apply(rng.normal(len(x), diffusion.noise_dim))
        noise = damped(resolvent, noise + plan.shaking[j] * rng.normal(*x.shape)) * h.sqrt()[:, None]
        if equation.jumps:
            noise = noise + equation.jumps.moves(z, a, h, rng)[0][:, -d:]
        offset, bridge = None if better is None else a - own, None
        if (walls := equation.reflection) is not None:
            spread = (plan.loudness**2 * diffusion.variance + plan.shaking[j] ** 2) * h[:, None]
            bridge = walls.bridge(spread, rng.uniform(len(x), len(walls.faces)))
        links.append(Link(equation, policy, t, end, noise, offset, resolvent, variance, bridge))
        ahead, pushed = links[-1](x, drift_of(equation, z, a))
        pushes += [] if pushed is None else [pushed]
        stays, lasts = links[-1].passage(x, ahead[:, -d:])
        fresh = plan.fresh[j] if stopped is None else plan.fresh[j] | stopped(z) & (rng.uniform(len(x)) < LEAVING)
        later, landed = plan.later[j], torch.zeros_like(fresh)
        if moving is not None and len(rows := (~fresh & (rng.uniform(len(x)) < LEAVING)).nonzero()[:, 0]):
            acts, move = moving(z[rows])
            fresh = fresh.index_put((rows,), acts)
            landed[rows] = acts & ~equation.has_left(move.landing)
            later = later.index_put((rows,), move.landing[:, -d:]).where(landed[:, None], later)
        if moving is not None and equation.regimes:
            strays = ~fresh & (rng.uniform(len(x)) < STRAYING * (torch.arange(len(x), device=x.device) % 2))
            fresh, later = fresh | strays, torch.cat([x[:, :-1], later[:, -1:]], 1).where(strays[:, None], later)
        exits = torch.lerp(x, ahead[:, -d:].nan_to_num(0, 0, 0), lasts[:, None])
        passages.append((fresh, h, stays, lasts, exits, torch.ones_like(h) * equation.rate(z, a), landed))
        whole.append(tame(ahead) & ~fresh & (stays > 0))
        x = ahead[:, -d:].where(whole[-1][:, None], later)
    columns = (torch.stack(column) for column in zip(*passages, strict=True))
    paths = Walk(torch.stack(points), torch.stack(actions), torch.stack(whole), links, *columns)
    paths = paths._replace(pushes=torch.stack(pushes)) if pushes else paths
    if (edges := edges_of(equation)) is None:
        return paths
    return paths._replace(weights=pad(dated_weights(edges, times), (0, 0, 0, 0, 0, 1), value=1.0))
