"""A race against routes that the policy never takes. No policy beats the value, so one that beats Q disproves it.

A route holds one action until the end, or until a fixed time at which it stops. The signs here are those of a cost.
"""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import derivative
from hjb_ac.common.tensors import Rng, typical
from hjb_ac.model.equation import Equation
from hjb_ac.model.stepper import Step
from hjb_ac.networks.pair import Actor, Critic
from hjb_ac.verify.simulation import BOUNDARY_SHIFT, COARSE

STARTS, TRIALS = 8, 512  # the actions that are tried are shared among the starts
SMALLEST, LARGEST = 0.3, 1e3  # of those, in usual actions; most are near the smaller end
SKETCH, DESCENTS = 6, 12  # steps of a route without noise, and of the descent on its cost
FIRST_STRIDE, LONGER, SHORTER = 0.2, 1.3, 0.5  # of that descent, which follows the gradient's signs alone (Rprop)
MOMENTS = 1024  # times of stopping that are tried
HEATS, FINAL = ((32, 32), (32, 128)), (512, 256)  # paths and steps. Only a route that leads goes on to the next
LEAD = 0.01  # of the values: a smaller one is within the error of a heat's steps
SURE = 4.0  # standard errors by which a route must win, and twice the change by longer steps
SPANS = 7.0  # the length of a route with no horizon: the discount is then below a thousandth
BOTTOMLESS = 100.0  # times the cost of resting: a route that gains so much may gain without bound
HUGE = 1e6  # a larger usual action has run away


class Race(NamedTuple):
    """What other routes surely gain over Q from the starts: the `mean`, and the root mean square as a `share` of Q.

    The best of them holds the `action`. If the costs are `bottomless`, ever larger actions do ever better.
    """

    mean: float
    share: float
    action: list[float]
    bottomless: bool


def _whole(equation: Equation, z: Tensor) -> Tensor:
    """The length (B,) of a route that does not stop."""
    return torch.full_like(z[:, 0], equation.span * (1 if equation.timed else SPANS))


def _strays(equation: Equation, z: Tensor) -> Tensor:
    """Whether z lies where the process may never be, (B,)."""
    pushed_back = equation.reflection is not None and equation.constraints is None
    return (equation.confine(z) != z).any(1) & (not pushed_back) | ~z.isfinite().all(1)


def _sketch(equation: Equation, z: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
    """Without noise and in a few steps: the cost (B,) of holding the actions (B, k), and the points (S + 1, B, D)."""
    h, cost, points = _whole(equation, z) / (SKETCH if equation.timed else SKETCH * SPANS / 2), 0 * z[:, 0], [z]
    weight = torch.ones_like(h)
    for _ in range(SKETCH):
        a, step = equation.admissible(z, held), h * ~equation.has_left(z)
        cost = cost + weight * step * equation.cost(z, a)
        weight = weight * (-equation.rate(z, a) * step).exp()
        z = z + pad(equation.drift(z, a), (equation.first_state, 0), value=1.0) * step[:, None]
        cost, z = cost.where(~_strays(equation, z), torch.inf), equation.confine(z)
        points.append(z)
    return cost + weight * equation.paid(equation.end_points(z, 0.0)), torch.stack(points)


def _promising(actor: Actor, starts: Tensor, rng: Rng) -> Tensor:
    """For each of the starts (P, D), the action (P, k) whose sketch costs least, by descent from far and near."""
    equation, (own, natural) = actor.equation, actor.unconstrained(starts)
    actions, each = equation.actions, equation.fewer(TRIALS, 64) // len(starts)
    if not actions.dim:
        return own
    usual = max(natural, typical(own - actions.center))
    z, unit = starts.repeat(each, 1), actions.half_width.clamp_max(usual if usual < HUGE else 1)
    sizes = SMALLEST * (LARGEST / SMALLEST) ** rng.uniform(len(z), 1).square() * unit
    held = best = actions.project(actions.center + sizes * rng.normal(len(z), actions.dim))
    lowest, signs = torch.full_like(z[:, 0], torch.inf), torch.zeros_like(held)
    strides = FIRST_STRIDE * sizes.minimum(actions.half_width)
    for _ in range(1 if actions.discrete else DESCENTS):
        with torch.set_grad_enabled(not actions.discrete):
            cost = _sketch(equation, z, held := held.detach().requires_grad_())[0].nan_to_num(torch.inf, torch.inf)
            slope = 0 * held if actions.discrete else derivative(cost, held, graph=False).nan_to_num(0, 0, 0)
        best, lowest = held.where((cost < lowest)[:, None], best), lowest.minimum(cost)
        turn, signs = signs * slope.sign(), slope.sign()
        strides = strides * (1 + (LONGER - 1) * (turn > 0) + (SHORTER - 1) * (turn < 0))
        held = actions.project(held - strides * signs)
    count = len(starts)
    best = best.view(each, count, -1)[lowest.view(each, count).argmin(0), torch.arange(count, device=z.device)]
    costs = _sketch(equation, starts.repeat(count, 1), best.repeat_interleave(count, 0))[0]  # each start tries them all
    return best[costs.nan_to_num(torch.inf, torch.inf).view(count, count).argmin(0)]


def _best_moments(critic: Critic, starts: Tensor, held: Tensor) -> Tensor:
    """The times (P,) at which stopping on the sketch gains most over going on. A step of a path may pass one by."""
    equation, points = critic.equation, _sketch(critic.equation, starts, held)[1]
    places = (torch.arange(count := equation.fewer(MOMENTS), device=starts.device) + 0.5).to(starts) * SKETCH / count
    z = torch.lerp(points[places.long()], points[places.long() + 1], places.frac()[:, None, None])
    going_on = torch.stack([critic.continuation(part) for part in points])
    going_on = torch.lerp(going_on[places.long()], going_on[places.long() + 1], places.frac()[:, None])
    gains = (going_on - equation.stopping(z.flatten(0, 1)).view(count, -1)).nan_to_num(-torch.inf)
    return places[gains.argmax(0)] * equation.span / SKETCH


def _costs(critic: Critic, z: Tensor, held: Tensor, length: Tensor, steps: int, rng: Rng) -> Tensor:
    """Of one path from each of the points z (B, D): (B,). It is infinite if the path strays."""
    equation, h = critic.equation, length / steps
    cost, weight, going = 0 * h, torch.ones_like(h), torch.ones_like(h, dtype=torch.bool)
    for _ in range(steps):
        step = Step(equation, z, a := equation.admissible(z, held))
        step.steady(h, heun=True)
        noise, rate = step.noise(h, rng), equation.cost(z, a)
        step.jump(h, rng)
        ahead, paid = step.end(h, noise, rng), rate * h
        if step.pushes is not None and equation.reflection is not None:
            paid = paid + step.pushes @ equation.reflection.costs.to(h)
        paid = paid.where(~_strays(equation, step.z + step.drift * h[:, None] + noise), torch.inf)
        cost, weight = cost + (weight * paid).where(going, 0), weight * (-equation.rate(z, a) * h * going).exp()
        z = ahead.where((going & cost.isfinite())[:, None], z)
        going = going & cost.isfinite() & ~equation.absorbed(z, step.diffusion, BOUNDARY_SHIFT * h.sqrt())
        if not going.any():
            break
    last = equation.end_points(z, 0.0)
    if not equation.timed:  # what is left of an endless path is charged dearly
        rest = critic(z).abs() + rate.abs() * equation.span
    elif equation.stops_anytime:
        rest = equation.stopping(z).where(length < equation.span, equation.terminal(z))
    else:
        rest = equation.terminal(z)
    return (cost + weight * rest.where(going, equation.exit_cost(last))).nan_to_num(torch.inf, torch.inf).double()


def _run(critic: Critic, routes: list[Tensor], paths: int, steps: int, rng: Rng) -> tuple[Tensor, Tensor]:
    """The mean costs (P,) of the routes, given by their starts, actions and lengths; and the standard errors."""
    paths = critic.equation.fewer(paths, HEATS[0][0] // 2)
    z, held, length = (part.repeat_interleave(paths, 0) for part in routes)
    costs = _costs(critic, z, held, length, steps, rng).view(-1, paths)
    return costs.mean(1), costs.std(1) / paths**0.5


def _gains(critic: Critic, routes: list[Tensor], rng: Rng) -> Tensor:
    """What each of P routes surely gains over Q at its start, (P,)."""
    q = critic(routes[0]).double()
    rows = torch.arange(len(q), device=q.device)
    for heat in HEATS:
        costs, noise = _run(critic, [part[rows] for part in routes], *heat, rng)
        if not len(rows := rows[q[rows] - costs > SURE / 2 * noise + LEAD * typical(q)]):
            return torch.zeros_like(q)
    routes = [part[rows] for part in routes]
    (fine, noise), (coarse, _) = (_run(critic, routes, FINAL[0], FINAL[1] // n, rng) for n in (1, COARSE))
    sure = (q[rows] - fine - SURE * noise - 2 * (fine - coarse).abs()).nan_to_num(0).clamp_min(0)
    return torch.zeros_like(q).index_put((rows,), sure)


def _bottomless(critic: Critic, starts: Tensor, held: Tensor, rng: Rng) -> bool:
    """Whether some route's cost falls no more slowly as its action is doubled, and doubled again."""
    equation, center = critic.equation, critic.equation.actions.center
    resting, own = (_sketch(equation, starts, a)[0] for a in (center.expand_as(held), held))
    if equation.actions.bounded or not (far := own < -BOTTOMLESS * typical(resting)).any():
        return False
    starts, held = starts[far], held[far] - center
    (first, _), (second, _), (third, noise) = (
        _run(critic, [starts, center + factor * held, _whole(equation, starts)], *HEATS[0], rng) for factor in (1, 2, 4)
    )
    return bool(((second < first) & (third + SURE * noise - second <= second - first)).any())


def _race(actor: Actor, critic: Critic, size: float, rng: Rng) -> Race:
    equation = critic.equation
    starts = equation.wrapped(equation.starts(STARTS, rng))
    held, size = _promising(actor, starts, rng), max(size, typical(critic(starts)), 1e-300)
    gains = _gains(critic, [starts, held, _whole(equation, starts)], rng)
    if equation.timed and equation.stops_anytime:
        gains = gains.maximum(_gains(critic, [starts, held, _best_moments(critic, starts, held)], rng))
    share = float(gains.square().mean().sqrt()) / size if gains.any() else 0.0
    return Race(float(gains.mean()), share, held[gains.argmax()].tolist(), _bottomless(critic, starts, held, rng))


@torch.no_grad()
def race(actor: Actor, critic: Critic, size: float, rng: Rng) -> Race | None:
    """Q has that `size` along the policy's paths. None where no such route can be judged.

    An opponent would answer a route, a relative value has no cost to beat, and steered jumps may outrun the steps.
    """
    equation = critic.equation
    chooses = equation.actions.dim or equation.timed and equation.stops_anytime
    judged = not (equation.game or critic.long_run or equation.jumps and equation.jumps.steered)
    if chooses and judged:
        with suppress(RuntimeError, ValueError, IndexError):  # a problem need not be defined that far out
            return _race(actor, critic, size, rng)
    return None
