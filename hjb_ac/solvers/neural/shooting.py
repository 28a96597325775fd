"""Routes for the problem without its noise: iterative LQR with multiple shooting, from many guesses at once.

Each route is a path with its controls and feedback gains. It may begin with gaps, so that no guess blows up.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import derivative, jacobian
from hjb_ac.calculus.kinks import Rounder
from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.solvers.features.expansion.mollifier import Mollifier
from hjb_ac.solvers.neural.stepping import advanced, drift_of, point, resolvents, stiff_part

LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.03)  # of a step, all tried at once
TRACKING = 300.0  # to stray by a whole way from a direct guess costs so many times what the way gains
SPLIT, DOUBTFUL = 3, 0.25  # a route is doubted if so many times as many steps add this share to its cost
BLUNT = 0.003  # of its distance from the starts, over which a kink is rounded: a route misses it by about as much
DONORS = 5  # routes whose feedback each start tries in place of its own
ROUND, SETTLED = 6, 0.01  # the search ends if so many iterations gain less than this share at every start


@dataclass(frozen=True)
class Routes:
    """States x (N + 1, B, d), actions a (N, B, k), gains (N, B, k, d), and costs (B,).

    `gaps` (N, B, d) is by how much a step from each state misses the next.
    """

    x: Tensor
    a: Tensor
    gains: Tensor
    gaps: Tensor
    cost: Tensor

    def __getitem__(self, rows: Tensor) -> "Routes":
        return Routes(self.x[:, rows], self.a[:, rows], self.gains[:, rows], self.gaps[:, rows], self.cost[rows])

    def where(self, kept: Tensor, other: "Routes") -> "Routes":
        parts = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Routes(*(p.where(kept.view(-1, *[1] * max(0, p.ndim - 2)), q) for p, q in parts))

    @property
    def outcome(self) -> Tensor:
        """The cost, if the route is whole."""
        return self.cost.where(~self.gaps.any(2).any(0), torch.inf)


class Sweep(NamedTuple):
    """The next feedback and the shift of each action; the cost's gradient and Hessian; and what the gaps may cost."""

    gains: Tensor
    shifts: Tensor
    costates: Tensor
    hessians: Tensor
    penalty: Tensor


def mollified(equation: Equation, x: Tensor) -> Equation:
    """Newton's steps would stop at a kink of ḡ. So each is rounded, over a little of its distance from x (B, d)."""
    if not equation.kinked:
        return equation
    (seen := Rounder())(equation.payoff, x)
    squares = (y.var(-1, keepdim=True, correction=0) if peak else y.square() for y, peak in seen.kinks)
    rounding = Mollifier([(BLUNT * square.mean(0).sqrt()).clamp_min(1e-100) for square in squares], -1)
    return equation.paying(lambda x: rounding.lift(equation, x, torch.ones_like(x[:, 0]))[0])


def cheapest_states(equation: Equation, x: Tensor, span: Tensor) -> Tensor:
    """From the states x (B, d), downhill on what it costs to stay there and end there, by Newton's method."""

    def price(x: Tensor) -> Tensor:
        z = point(equation, span.expand(len(x)), x)
        return span * equation.cost(z, equation.at_rest(z)) + equation.terminal(z)

    for _ in range(ROUND):
        with torch.enable_grad():
            slope = derivative(price(leaf := x.clone().requires_grad_()), leaf, graph=True)
            bends, axes = torch.linalg.eigh(jacobian(slope, leaf).nan_to_num(0, 0, 0))
        bends = bends.abs().where(bends.abs() > 1e-9 * bends.abs().amax(1, keepdim=True), torch.inf)
        step = (axes @ (axes.mT @ slope.detach()[..., None] / bends[..., None]))[..., 0]
        trials = (x - x.new_tensor([0, *LENGTHS])[:, None, None] * step).flatten(0, 1).nan_to_num(0, 0, 0)
        trials = equation.confine(point(equation, span.expand(len(trials)), trials))[:, -x.shape[1] :]
        best = price(trials).nan_to_num(*3 * [torch.inf]).view(-1, len(x)).argmin(0)
        x = trials[best * len(x) + torch.arange(len(x), device=x.device)]
    return x


def convexified(hessians: Tensor) -> Tensor:
    """(N, B, n, n) without their negative curvature, through which Riccati's recursion would blow up."""
    unit = hessians.diagonal(0, 2, 3).abs().mean(1, keepdim=True).sqrt()[..., None]
    unit = unit.where(unit > 0, 1) * unit.where(unit > 0, 1).mT
    scaled, eye = hessians / unit, torch.eye(hessians.shape[2], dtype=unit.dtype, device=unit.device)
    concave = torch.linalg.cholesky_ex(scaled + 1e-6 * eye).info > 0
    bends, axes = torch.linalg.eigh(scaled[concave].nan_to_num(0, 0, 0))
    scaled[concave] = axes * bends.relu()[:, None] @ axes.mT
    return scaled * unit


class Shooting:
    """Over the `times` (N + 1,). `jacobians` (N, d, d) are the drift's usual ones, for the stiff modes."""

    def __init__(self, equation: Equation, times: Tensor, jacobians: Tensor):
        self.equation, self.times, self.steps, self.jacobians = equation, times, times.diff(), jacobians
        self.resolvents = resolvents(stiff_part(jacobians, self.steps), self.steps[:, None])
        self.discounts = (-equation.discount * times).exp()
        self.early = equation.stops and (
            equation.infinite_horizon or bool(times[-1] < equation.span)
        )  # they end by stopping

    def _step(self, j: slice, x: Tensor, a: Tensor) -> Tensor:
        """From the times j, whose states x (J·B, d) follow one another."""
        equation, each = self.equation, len(x) // len(self.steps[j])
        t, h = (part[j].repeat_interleave(each) for part in (self.times[:-1], self.steps))
        ahead = advanced(
            x,
            drift_of(equation, point(equation, t, x), a),
            lambda x: drift_of(equation, equation.confine(point(equation, t + h, x)), a),
            h[:, None],
            None if self.resolvents is None else self.resolvents[j, 0],
        )
        return equation.confine(point(equation, t, ahead))[:, -x.shape[1] :]

    def costs(self, x: Tensor, a: Tensor) -> Tensor:
        """Those of each step, by the trapezoid rule in the state, and the last: (N + 1, B)."""
        equation, (n, b, _) = self.equation, a.shape
        z = point(equation, self.times.repeat_interleave(b), x.flatten(0, 1))
        weights = self.discounts * (pad(self.steps, (0, 1)) + pad(self.steps, (1, 0))) / 2
        own = equation.cost(z[:-b], a.flatten(0, 1)).view(n, b)
        resting = equation.cost(z, equation.at_rest(z)).view(n + 1, b)
        last = self.discounts[-1] * (equation.stopping if self.early else equation.terminal)(z[-b:])
        acting = (self.discounts[:-1] * self.steps)[:, None] * (own - resting[:-1])
        return weights[:, None] * resting + torch.cat([acting, last[None]])

    def followed(self, starts: Tensor, routes: Routes, shifts: Tensor, lengths: Tensor) -> Routes:
        """From `starts` (B, d) under the routes' feedback, with `lengths` (B, 1) of the `shifts` and of the gaps."""
        equation, x, actions = self.equation, [starts], []
        gaps, planned = (1 - lengths) * routes.gaps, routes.a + lengths * shifts
        for j, t in enumerate(self.times[:-1]):
            wish = planned[j] + (routes.gains[j] * (x[-1] - routes.x[j])[:, None]).sum(2)
            actions.append(equation.admissible(point(equation, t.expand(len(starts)), x[-1]), wish))
            x.append(self._step(slice(j, j + 1), x[-1], actions[-1]) - gaps[j])
        states, a = torch.stack(x), torch.stack(actions)
        return Routes(states, a, routes.gains, gaps, self.costs(states, a).sum(0).nan_to_num(*3 * [torch.inf]))

    @cached_property
    def _finer(self) -> "Shooting":
        shares = torch.arange(SPLIT, device=self.times.device) / SPLIT
        times = torch.cat([(self.times[:-1, None] + self.steps[:, None] * shares).flatten(), self.times[-1:]])
        return Shooting(self.equation, times, self.jacobians.repeat_interleave(SPLIT, 0))

    def confirmed(self, routes: Routes) -> Tensor:
        """Their outcome (B,), or their cost in shorter steps if that is much more, as a search exploits long ones."""
        equation, x, actions = self.equation, [routes.x[0]], []
        for j, t in enumerate(self.times[:-1]):
            wish = routes.a[j] + (routes.gains[j] * (x[-1] - routes.x[j])[:, None]).sum(2)
            for i in range(SPLIT * j, SPLIT * (j + 1)):
                actions.append(equation.admissible(point(equation, t.expand(len(wish)), x[-1]), wish))
                x.append(self._finer._step(slice(i, i + 1), x[-1], actions[-1]))
        cost = self._finer.costs(torch.stack(x), torch.stack(actions)).sum(0).nan_to_num(*3 * [torch.inf])
        return cost.where(cost - routes.outcome > DOUBTFUL * routes.cost.abs(), routes.outcome)

    def _linearised(self, routes: Routes) -> tuple[Tensor, Tensor, Tensor]:
        """In w = (x, a): each step's Jacobian (N, B, d, n), and each cost's gradient and Hessian (N + 1, B, n, …)."""
        (n, b, k), d = routes.a.shape, routes.x.shape[2]
        with torch.enable_grad():
            w = torch.cat([routes.x, torch.cat([routes.a, routes.a[-1:]])], 2).flatten(0, 1).requires_grad_()
            moves = jacobian(self._step(slice(None), w[:-b, :d], w[:-b, d:]), w)[:-b]
            x, a = w.view(n + 1, b, -1).split([d, k], 2)
            slope = derivative(self.costs(x, a[:-1]), w, graph=True)
            parts = moves, slope.detach(), jacobian(slope, w)
        first, second, third = (part.nan_to_num(0, 0, 0).unflatten(0, (-1, b)) for part in parts)
        return first, second, convexified(third)

    def backward(self, routes: Routes, damping: Tensor, tracking: Tensor | None = None) -> Sweep:
        """Riccati's recursion, with Levenberg's `damping` (B,) of the actions' steps.

        `tracking` (B, d) is the curvature of a further running cost, for leaving the routes.
        """
        (moves, slopes, bends), actions = self._linearised(routes), self.equation.actions
        d = routes.x.shape[2]
        if tracking is not None:
            bends[1:, :, :d, :d] += self.steps[:, None, None, None] * tracking.diag_embed()
        costate, bend, laws, penalty = slopes[-1, :, :d, None], bends[-1, :, :d, :d], [], torch.zeros_like(damping)
        sides = (routes.a >= actions.high).to(bend) - (routes.a <= actions.low).to(bend)
        eye = torch.eye(actions.dim, dtype=bend.dtype, device=bend.device)
        costates, hessians = [costate], [bend]
        for j in reversed(range(len(moves))):
            pull = bend @ (gap := routes.gaps[j, :, :, None])
            penalty = penalty + (2 * (costate * gap).sum(1).abs() + (pull * gap).sum(1).abs())[:, 0]
            slope, q = slopes[j, :, :, None] + moves[j].mT @ (costate + pull), bends[j] + moves[j].mT @ bend @ moves[j]
            free = (sides[j, :, :, None] * slope[:, d:] >= 0).to(bend)  # a bound holds the others
            own = q[:, d:, d:] * free * free.mT
            diagonal = own.diagonal(0, 1, 2)
            floor = (
                slope[:, d:, 0].abs() / (2 * actions.half_width) - diagonal
            ).relu()  # a flat one moves by its range
            own = own + (floor + damping[:, None] * diagonal.abs() + 1e-100).diag_embed() + eye * (1 - free)
            law = -torch.linalg.solve_ex(own, torch.cat([q[:, d:, :d], slope[:, d:]], 2) * free)[0]
            gain, shift = law[:, :, :d], law[:, :, d:]
            turned = q[:, :d] + gain.mT @ q[:, d:]
            costate = slope[:, :d] + gain.mT @ slope[:, d:] + turned[:, :, d:] @ shift
            bend = turned[:, :, :d] + turned[:, :, d:] @ gain
            bend = (bend + bend.mT) / 2
            laws.append(law)
            costates.append(costate)
            hessians.append(bend)
        law = torch.stack(laws[::-1]).nan_to_num(0, 0, 0)
        return Sweep(
            law[..., :d], law[..., d], torch.stack(costates[::-1])[..., 0], torch.stack(hessians[::-1]), penalty
        )

    def improved(self, routes: Routes, damping: Tensor) -> tuple[Routes, Tensor]:
        """One iteration, and the length of the step that each route has taken."""
        (gains, shifts, _, _, penalty), b = self.backward(routes, damping), len(routes.cost)
        routes = replace(routes, gains=gains)
        rows = torch.arange(b, device=gains.device)
        lengths = gains.new_tensor(LENGTHS).repeat_interleave(b)
        every = rows.repeat(len(LENGTHS))
        trials = self.followed(routes.x[0, every], routes[every], shifts[:, every], lengths[:, None])
        merit, best = (trials.cost - lengths * penalty.nan_to_num(0, 0)[every]).view(-1, b).min(0)
        better = merit < routes.cost
        return trials[best * b + rows].where(better, routes), lengths[best * b] * better

    def exchanged(self, routes: Routes, rng: Rng) -> Routes:
        """Each start takes over the feedback of one of the cheapest routes or of a random one, if that costs less."""
        b, outcome = len(routes.cost), self.confirmed(routes)
        rows = torch.arange(b, device=outcome.device)
        donors = torch.cat([outcome.argmin().repeat(b), rng.integers(b, (DONORS - 1) * b)])
        given = routes[donors.where((outcome == routes.outcome)[donors], outcome.argmin())]
        trials = self.followed(routes.x[0].repeat(DONORS, 1), given, 0 * given.a, torch.ones_like(given.cost[:, None]))
        cost, best = trials.cost.view(-1, b).min(0)
        return trials[best * b + rows].where(cost < outcome, routes)

    def guessed(self, starts: Tensor, guesses: int, rng: Rng) -> Routes:
        """For each start: at rest there; straight to where the costs are least; and under smooth random controls."""
        actions, n, b = self.equation.actions, len(self.steps), len(starts)
        waves = (torch.arange(5, device=starts.device) * torch.pi * self.times[:-1, None] / self.times[-1]).cos()
        size = actions.half_width.where(actions.half_width < 100, 1) * rng.uniform(b, 1)
        place = torch.arange(b, device=starts.device) % guesses
        a = actions.center + (waves @ rng.normal(5, b * actions.dim)).view(n, b, -1) * size * (place > 1)[:, None]
        x, none = starts.expand(n + 1, -1, -1), starts.new_zeros(n, *starts.shape)
        blank = Routes(x, a, a.new_zeros(*a.shape, starts.shape[1]), none, a.new_zeros(b))
        free = self.followed(starts, blank, 0 * a, a.new_ones(b, 1))
        held = self._gapped(x, a)
        routes = free.where((place > 1) & (free.cost < 1e3 * held.cost.abs()), held)
        return self.direct(starts, rng).where(place == 1, routes) if guesses > 1 else routes

    def _gapped(self, x: Tensor, a: Tensor) -> Routes:
        """Through the states x (N + 1, B, d), whatever the actions a (N, B, k) would do."""
        z = point(self.equation, self.times[:-1].repeat_interleave(x.shape[1]), x[:-1].flatten(0, 1))
        a = self.equation.admissible(z, a.flatten(0, 1)).view(a.shape)
        gaps = self._step(slice(None), x[:-1].flatten(0, 1), a.flatten(0, 1)).view_as(x[1:]) - x[1:]
        return Routes(x, a, a.new_zeros(*a.shape, x.shape[2]), gaps, self.costs(x, a).sum(0))

    def direct(self, starts: Tensor, rng: Rng) -> Routes:
        """Routes that track a straight line to the cheapest state, reached at a random time."""
        span, n = self.times[-1], len(self.steps)
        held = self._gapped(starts.expand(n + 1, -1, -1), self.equation.actions.center.expand(n, len(starts), -1))
        way = cheapest_states(self.equation, starts, span) - starts
        share = (self.times[:, None] / span / (0.3 + 0.7 * rng.uniform(len(starts)))).clamp_max(1)
        line, lengths = (
            self._gapped(starts + share[..., None] * way, held.a),
            way.square().mean(0) + starts.var(0, correction=0),
        )
        stake = TRACKING * (held.cost - line.cost).abs()[:, None] / span
        moves = way.square().mean(0) > 10 * starts.var(0, correction=0)  # the others, such as speeds, are left free
        gains, shifts, *_ = self.backward(line, 0 * line.cost, stake / lengths.where(moves | ~moves.any(), torch.inf))
        tracked = self.followed(starts, replace(line, gains=gains), shifts, torch.ones_like(stake))
        return tracked.where(tracked.cost < 1e3 * held.cost.abs(), line)

    def refined(self, routes: Routes, guesses: int, iterations: int, rng: Rng) -> Routes:
        """The best of every so many routes, which share their start. Those that are not whole are left out."""
        damping, best = torch.full_like(routes.cost, 0.1), routes.outcome.view(-1, guesses).amin(1)
        for iteration in range(1, iterations + 1):
            routes, lengths = self.improved(routes, damping)
            damping = (damping * torch.where(lengths >= 0.5, 0.3, torch.where(lengths > 0, 2.0, 10.0))).clamp(1e-3, 1e6)
            if iteration % ROUND:
                continue
            if iteration == ROUND and guesses > 1:  # an exchange would have every route follow the first
                best = routes.outcome.view(-1, guesses).amin(1)
                continue
            routes = self.exchanged(routes, rng)
            before, best = best, routes.outcome.view(-1, guesses).amin(1)
            if ((before - best).nan_to_num(0) <= SETTLED * best.abs()).double().mean() > 0.97:
                break
        first = guesses * torch.arange(len(best), device=best.device)
        routes = routes[first + self.confirmed(routes).view(-1, guesses).argmin(1)]
        return routes[routes.outcome.isfinite()]

    def under(self, policy: Policy, starts: Tensor) -> Routes:
        """The routes of a policy."""
        x, actions = [starts], []
        for j, t in enumerate(self.times[:-1]):
            ahead = self._step(slice(j, j + 1), x[-1], policy(point(self.equation, t.expand(len(starts)), x[-1])))
            actions.append(
                policy(point(self.equation, (t + self.steps[j] / 2).expand(len(starts)), (x[-1] + ahead) / 2))
            )
            x.append(self._step(slice(j, j + 1), x[-1], actions[-1]))
        states, a = torch.stack(x), torch.stack(actions)
        cost = self.costs(states, a).sum(0).nan_to_num(*3 * [torch.inf])
        return Routes(states, a, a.new_zeros(*a.shape, starts.shape[1]), torch.zeros_like(states[1:]), cost)
