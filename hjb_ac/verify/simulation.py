"""The cost of a policy by Euler-Maruyama simulation, for any kind of problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import value_and_gradient
from hjb_ac.common.aligned import Aligned
from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.model.stepper import Step
from hjb_ac.model.terms.interventions import intervened
from hjb_ac.networks.operator import stops
from hjb_ac.networks.pair import Critic

POOL = 6144
FADED = 1e-4  # the discount factor at which an endless path is left, and paid as a capped one is
MAX_STEPS, LEFTOVER = 1500, 0.02  # of a quick simulation: its steps, and the share of its paths that it gives up
COARSE = 4  # the stretch of the steps that show the bias
LONGEST_WALK = 500  # steps of a path that only gathers points, if its clock must skip
WHOLE_WALK = 2000  # up to so many steps it does not, as a path that is on its way somewhere would then fall behind
BOUNDARY_SHIFT = 0.5826  # −ζ(1/2)/√(2π): the mean overshoot of a Gaussian walk (Gobet and Menozzi)

Stop = Callable[[Tensor, Tensor], Tensor]  # z (B, D) and a (B, k) → whether to stop, (B,)


@dataclass
class Simulation:
    """Mean cost (or reward) from each start and its standard error, both (P,), and the share of capped paths.

    `bias` (P,) estimates how far the time step has moved the mean. It is as noisy as half a standard error.
    With another policy or problem, `difference` (P,) is what that adds to the mean, with its own standard error.
    """

    mean: Tensor
    standard_error: Tensor
    capped_share: float
    capped_weight: float  # that share, with each path weighted by its discount factor at the cap
    bias: Tensor | None = None
    difference: Tensor | None = None
    difference_error: Tensor | None = None


@dataclass
class Paths:
    """times (S, P), states (S, P, d), actions (S, P, k) and any regimes (S, P). An ended path stays where it is."""

    times: Tensor
    states: Tensor
    actions: Tensor
    regimes: Tensor | None = None
    opponent_actions: Tensor | None = None


class Follower(Protocol):
    """Is shown each step and each end of a simulation's paths, which are numbered start by start.

    It follows the first `paths`, which then go on where the policy would stop.
    """

    paths: int

    def step(self, path: Tensor, count: Tensor, z: Tensor, a: Tensor, time: Tensor, discount: Tensor) -> None:
        """`count` steps came before, and this one lasts the discounted `time`."""

    def push(self, path: Tensor, z: Tensor, pushes: Tensor) -> None:
        """Reflecting walls have given the discounted `pushes` (B, F) in the step that ended at z."""

    def end(self, path: Tensor, z: Tensor, discount: Tensor, cut: Tensor) -> None:
        """`cut` says which were capped."""


def _euler(
    equation: Equation,
    z: Tensor,
    a: Tensor,
    dt: float,
    rng: Rng,
    margin: float | Tensor,
    stretch: Tensor | None = None,
    critic: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor | None]:
    """The next points; as (B,) the time taken, the surprise in the critic, and which paths have ended; and any pushes.

    The surprise has mean zero: it is ∇QᵀΦΔW, plus that of the jumps. The cost of any intervention is taken from it.

    With `stretch` (B,), each step and its margin suit its point.
    """
    step = Step(equation, z, a)
    if stretch is None:
        h = equation.step_from(z, dt)
    else:
        h, shortest = equation.local_steps(z, step.drift, step.diffusion, dt, stretch)
        margin = BOUNDARY_SHIFT * shortest.sqrt()
    step.steady(h, heun=stretch is not None and equation.oscillates)
    noise = step.noise(h, rng)
    surprise = torch.zeros_like(h) if critic is None else (_gradient(critic, z) * noise).sum(1)
    surprise = surprise + step.jump(h, rng, critic)
    start, z = z, step.end(h, noise, rng)
    if equation.decide is not None:
        z, paid = intervened(equation, z)
        surprise = surprise - paid * (-equation.rate(start, a) * h).exp()
    return z, h, surprise, equation.ended(z, step.diffusion, margin) | ~z.isfinite().all(1), step.pushes


def _gradient(critic: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    return critic.gradient(z) if isinstance(critic, Critic) else value_and_gradient(critic, z)[1]


@torch.no_grad()
def simulate(
    equation: Equation,
    policy: Policy,
    starts: Tensor,
    *,
    paths: int,
    dt: float,
    max_steps: int,
    rng: Rng,
    shift: bool = False,
    critic: Callable[[Tensor], Tensor] | None = None,
    observe: Callable[[Tensor], None] | None = None,
    adaptive: bool = False,
    stretch: float | Tensor = 1.0,
    leftover: float = 0.0,
    trail: Follower | None = None,
    stop: Stop | None = None,
    common: bool = False,
    each: Tensor | None = None,
) -> Simulation:
    """Estimate Vᵘ at `starts` (P, D), in the user's sign. A path capped at `max_steps` is paid the critic, or ḡ.

    `shift` moves the boundary inward by 0.5826‖Φᵀn‖√dt, which takes the exit bias from order ½ to
    order 1. `critic` subtracts the martingale ∫e^(−γs)∇QᵀΦ dW and that of the jumps, of mean zero whatever Q is.
    `adaptive` shifts too, and shortens the steps where the noise is loud and near the end; they are then multiplied
    by `stretch`, a number or (P,). With `leftover`, steps on a domain lengthen as the discounted share of the paths
    still running falls, and those are capped when it is below `leftover`. Endless paths do so one by one.
    Where `stop` holds, a path ends and is paid ψ. If Q is relative, paths are paid it at the rate of forgetting.
    With `common`, a path's noise does not depend on when the others end. `each` (P·paths,) gets every path's cost.
    """
    total, margin = len(starts) * paths, BOUNDARY_SHIFT * math.sqrt(dt) * (shift or adaptive)
    stretch, aligned = torch.ones_like(starts[:, 0]) * stretch, Aligned(rng) if common else None
    room, begun, capped = max(256, min(POOL, (1 << 21) // equation.dim)), 0, starts.new_zeros(2, dtype=torch.float64)
    sums = torch.zeros(2, len(starts), dtype=torch.float64, device=starts.device)
    starts, paid = intervened(equation, starts)
    opening = sums[0] + paid
    # A pool of running paths, refilled as they end: the point, and the path's number, cost, discount and steps.
    z, ledger = starts[:0], sums.new_zeros(0, 4)
    while begun < total or len(z):
        if fresh := min(room - len(z), total - begun):
            numbers = torch.arange(begun, begun + fresh, device=starts.device)
            entries = sums.new_tensor([0, 0, 1, 0]).repeat(fresh, 1)
            entries[:, 0] = numbers
            entries[:, 1] = opening[numbers // paths]
            z, ledger, begun = torch.cat([z, starts[numbers // paths]]), torch.cat([ledger, entries]), begun + fresh
        if observe is not None:
            observe(z)
        a, (number, cost, discount, steps) = policy(z), ledger.unbind(1)
        own = stretch[number.long() // paths] if adaptive else None
        if own is not None:
            own = own * equation.lengthening(discount, total if leftover and begun == total else None).to(own.dtype)
        if aligned is not None:
            aligned.at(number.long(), steps.long())
        ahead, step, surprise, ended, pushes = _euler(equation, z, a, dt, aligned or rng, margin, own, critic)
        if stop is not None:
            halted = stop(z, a) & (number >= (trail.paths if trail else 0))
            ahead, step, surprise = z.where(halted[:, None], ahead), step * ~halted, surprise * ~halted
            ended |= halted
        if trail is not None:
            trail.step(number.long(), steps.long(), z, a, discount * step, discount)
        cost += discount * (equation.cost(z, a) * step - surprise)
        if pushes is not None and equation.reflection is not None:
            pushes = pushes * (discount * (step > 0))[:, None]
            cost += pushes @ equation.reflection.costs.to(pushes)
            if trail is not None:
                trail.push(number.long(), ahead, pushes)
        if equation.forgetting:
            going = (-equation.forgetting * step.double()).exp()
            cost += 0 if critic is None else discount * (1 - going) * critic(ahead)
            discount *= going
        discount *= (-equation.rate(z, a) * step).exp()
        steps += 1

        faded = equation.faded(discount, leftover or FADED)
        leaving = ended | faded | (steps >= max_steps)
        if leftover and begun == total:
            leaving |= discount.sum() < leftover * total
        if not leaving.any():
            z = ahead
            continue
        gone, kept = leaving.nonzero()[:, 0], (~leaving).nonzero()[:, 0]
        last, cut = equation.end_points(ahead[gone], margin), ~ended[gone]
        payoff = (
            equation.paid(last) if equation.exit is None else equation.paid(last).where(~cut, equation.terminal(last))
        )
        if stop is not None:
            payoff = equation.stopping(last).where(halted[gone], payoff)
        if trail is not None:
            trail.end(number[gone].long(), last, discount[gone], cut)
        capped += torch.stack([(cut & ~faded[gone]).sum(), (discount[gone] * cut).sum()])
        if critic is not None and cut.any():
            payoff = critic(ahead[gone]).where(cut, payoff)
        totals = cost[gone] + discount[gone] * payoff
        if each is not None:
            each[number[gone].long()] = totals
        sums.index_add_(1, number[gone].long() // paths, torch.stack([totals, totals * totals]))
        z, ledger = ahead.index_select(0, kept), ledger.index_select(0, kept)
    mean = sums[0] / paths
    variance = (sums[1] - paths * mean * mean).clamp_min(0) / (paths - 1)
    return Simulation(equation.sign * mean, (variance / paths).sqrt(), *(capped / total).tolist())


def quick_simulation(equation: Equation, policy: Policy, starts: Tensor, **settings: Any) -> Simulation:
    """`simulate` with adaptive steps, and without waiting for the last paths."""
    return simulate(equation, policy, starts, max_steps=MAX_STEPS, adaptive=True, leftover=LEFTOVER, **settings)


def corrected(
    equation: Equation, policy: Policy, starts: Tensor, *, paths: int, each: Tensor | None = None, **settings: Any
) -> Simulation:
    """`simulate` with adaptive steps, and the bias that is left. That is of order dt: a third of the change by 4dt."""
    fine, coarse = (
        simulate(equation, policy, starts, paths=paths, adaptive=True, stretch=stretch, each=kept, **settings)
        for stretch, kept in ((1, each), (COARSE, None))
    )
    return replace(fine, bias=(coarse.mean - fine.mean) / (COARSE - 1))


def in_the_long_run(equation: Equation, run: Simulation, q: Tensor) -> Simulation:
    """The average cost, or under a discount the value, from the simulation of a relative value whose critic is q (P,).

    That exceeds q by the error of the average, over the rate at which paths are discounted and ended.
    """
    factor = (equation.discount + equation.forgetting) / (equation.discount or 1)
    base = equation.reported(q.double()) if equation.discount else equation.sign * equation.average
    mean, bias = base + factor * (run.mean - equation.sign * q), None if run.bias is None else factor * run.bias
    return replace(run, mean=mean, standard_error=factor * run.standard_error, bias=bias)


@torch.no_grad()
def sample_paths(
    equation: Equation, policy: Policy, starts: Tensor, *, dt: float, max_steps: int, rng: Rng, stop: Stop | None = None
) -> Paths:
    ended = torch.zeros_like(starts[:, 0], dtype=torch.bool)
    times, points, actions = [equation.time(starts)], [equation.wrapped(starts)], [policy(starts)]
    if equation.decide is not None and not (moved := intervened(equation, points[0])[0]).equal(points[0]):
        times, points, actions = 2 * times, [*points, moved], [*actions, policy(moved)]
    while len(points) <= max_steps and not ended.all():
        if stop is not None and (ended := ended | stop(points[-1], actions[-1])).all():
            break
        ahead, step, _, done, _ = _euler(equation, points[-1], actions[-1], dt, rng, 0.0)
        points.append(points[-1].where(ended[:, None], equation.end_points(ahead, 0.0)))
        times.append(times[-1] + step * ~ended)
        actions.append(policy(points[-1]))
        ended = ended | done
    return Paths(torch.stack(times), equation.states(torch.stack(points)), torch.stack(actions))


@torch.no_grad()
def visits(
    equation: Equation, policy: Policy, n: int, *, dt: float, steps: int, rng: Rng, adaptive: bool = False
) -> Tensor:
    """At most n points (n, D), even in time over paths from the start law, without the last 5% of a horizon.

    A horizon is always crossed: in more steps if need be, and beyond WHOLE_WALK by a clock that skips ahead.
    """
    paths, skip, adaptive = max(2, n // 8), 0.0, adaptive or bool(equation.stiff)
    if steps * dt < 0.95 * equation.to_cross:
        needed = math.ceil(equation.to_cross / dt)
        steps = max(steps, needed if needed <= WHOLE_WALK else LONGEST_WALK)
        skip = max(0.0, equation.to_cross / steps - dt)
    if equation.forgetting:  # the long run matters, and not the start alone
        steps = max(steps, min(WHOLE_WALK, math.ceil(equation.span / dt)))
    z, seen = intervened(equation, equation.wrapped(equation.starts(paths, rng)))[0], []
    for _ in range(steps + 64 * bool(equation.stiff)):
        short = (z[:, 0] / (8 * dt)).clamp_max(1) if equation.stiff else 1.0  # as the first steps then are
        seen.append(z[rng.uniform(len(z)) < short * 64 / steps])
        z, _, _, done, _ = _euler(equation, z, policy(z), dt, rng, 0.0, torch.ones_like(z[:, 0]) if adaptive else None)
        z[:, : equation.first_state] += skip
        z = z[~(done | equation.nearly_over(z))]
        if not len(z):
            break
    points = torch.cat(seen)
    return points[rng.uniform(len(points)).argsort()[:n]]


def stop_rule(critic: Critic) -> Stop | None:
    return partial(stops, critic) if critic.equation.stops else None


@torch.no_grad()
def default_step(equation: Equation, policy: Policy, rng: Rng) -> float:
    return equation.usual_step(policy, rng)


@torch.no_grad()
def rough_step(equation: Equation, policy: Policy, rng: Rng, stretch: float) -> float:
    return equation.rough_step(policy, rng, stretch)


def fitting_step(equation: Equation, policy: Policy, rng: Rng, steps: int) -> float:
    """The default step, or a rough one if only that crosses the horizon in so many steps."""
    usual = default_step(equation, policy, rng)
    needed = 1.02 * equation.to_cross / steps
    return needed if usual < needed <= rough_step(equation, policy, rng, 1) else usual
