"""The first critic of a problem with no end, which has no ḡ to start from.

Policy iteration stays with the true value if its first policy has a finite cost, so that is what is sought here.
"""

import torch
from torch import Tensor

from hjb_ac.model.controls.newton import hamiltonian_of
from hjb_ac.solvers.features import growth, measure, work
from hjb_ac.solvers.features.collocation import CollocationSampler
from hjb_ac.solvers.features.expansion.coordinates import Transform
from hjb_ac.solvers.features.expansion.critic import Expansion
from hjb_ac.solvers.features.newton import Batch, System
from hjb_ac.solvers.features.riccati import steady

DECADES = 40  # on either side of 1, in which a price is sought
MARCH = 20
WILD = 10.0  # the policy of Q = 0 is given up if it moves the states this many times faster than another


def first_guess(explorer: CollocationSampler, chart: Transform, z: Tensor) -> None:
    """Guess on the starts z, and then again on the states to which that guess leads."""
    equation = explorer.equation
    explorer.critic = _guess(explorer, chart, z)
    explorer.explore(z)
    z = explorer.draw(2048)
    chart = measure.centered(chart, z)
    explorer.actor = measure.first_actor(equation, chart, z, explorer.rng)
    explorer.critic = _guess(explorer, chart, z)
    explorer.explore(z[::2], replay=False)


def _guess(explorer: CollocationSampler, chart: Transform, z: Tensor) -> Expansion:
    equation, settings, actor = explorer.equation, explorer.settings, explorer.actor
    rounding = measure.rounding_of(equation, z, actor.guess(equation, z), explorer.rng)
    plain = growth.smallest(equation, chart, z, rounding=rounding)
    if not equation.actions.dim:
        return plain
    if chart.any_logged:
        return _priced(explorer, plain, z)
    if not settings.uses("sweep"):
        return plain
    x = z[: max(256, 6 * equation.dim)]
    quadratic, calls = steady(equation, actor, x, 1e-8 / settings.effort)
    explorer.work += calls * work.acting(equation, plain, len(x), 1, len(actor.steered))
    if quadratic is None or equation.stops:
        return plain
    return growth.smallest(equation, chart, z, quadratic=quadratic)


def _priced(explorer: CollocationSampler, plain: Expansion, z: Tensor) -> Expansion:
    """Against Q = 0 a fortune is spent at once. So put the price on the logged states that best holds them still.

    If the running cost has a bound, so has the value, and the critic is multiplicative about it.
    """
    equation, actor, chart = explorer.equation, explorer.actor, plain.chart
    middle = z.median(0, keepdim=True).values
    sizes = torch.logspace(-DECADES, DECADES, 16 * DECADES + 1, dtype=z.dtype, device=z.device)
    prices = torch.cat([sizes.new_zeros(1), -sizes, sizes])
    x = middle.expand(len(prices), -1)
    unit = hamiltonian_of(equation, lambda x: (chart.states(x) * chart.logged).sum(1), x, actor.steered)
    hessian = None if unit.hessian is None else prices[:, None, None] * unit.hessian
    jumps = unit.jumps and unit.jumps._replace(scale=prices[:, None])
    priced = unit._replace(grad=prices[:, None] * unit.grad, hessian=hessian, jumps=jumps)
    a = actor.search.improve(priced, actor.guess(equation, x), 60)
    drift, diffusion = equation.dynamics(x, a)
    slope = chart.warp_slope(middle) * chart.logged
    pace = (slope * drift).abs().sum(1) + (slope * slope * diffusion.variance).sum(1)
    pace = pace.nan_to_num(torch.inf) + equation.discount
    best = int(pace.argmin())
    if pace[0] <= WILD * pace[best]:
        return plain
    costs = equation.cost(x, a)
    bound = _bound(costs, best) if explorer.settings.ansatz != "additive" and equation.smooth else None
    level, offset = (float(costs[best]) - (bound or 0)) * equation.span, (bound or 0) * equation.span
    critic = growth.smallest(equation, chart, z, bound is not None, rounding=plain.rounding, level=level, offset=offset)
    return _marched(explorer, growth.with_slopes(critic, chart.logged * prices[best] / (1 if bound is None else level)))


def _bound(costs: Tensor, best: int) -> float | None:
    """A value that the costs under all prices lie on one side of: 0, or the limit of a power, as in (c¹⁻ᵞ − 1)/(1 − γ).

    Aitken's extrapolation finds that limit from three prices.
    """
    before, here, after = costs[[best - 1, best, min(best + 1, len(costs) - 1)]].tolist()
    bend = (after - here) - (here - before)
    limit = here - (after - here) * (here - before) / bend if abs(bend) > 0.003 * abs(after - here) else 0.0
    for bound in (limit if abs(limit) > 1e-4 * abs(here) else 0.0, 0.0):
        if ((costs.nan_to_num(here) - bound) * (here - bound) >= -1e-4 * (here - bound) ** 2).all() and here != bound:
            return bound
    return None


def _marched(explorer: CollocationSampler, critic: Expansion) -> Expansion:
    """Steps towards longer horizons, on the starts alone: far from those, the guess is not yet fit to be followed."""
    equation, actor = explorer.equation, explorer.actor
    z = equation.sample(256, explorer.rng)
    a = actor.guess(equation, z)
    for step in range(MARCH):
        a = actor.search.improve(actor.hamiltonian(equation, critic, z), a, 60)
        inertia = equation.discount * 2 ** (3 - step / 2)
        if (move := System(critic, Batch(equation, z[None], a), inertia).solve(1e-9, 0.0)) is None:
            break
        critic = critic.moved(move / move.abs().max().clamp_min(1) if critic.multiplicative else move)
        explorer.work += work.framing(equation, critic, len(z))
    return critic
