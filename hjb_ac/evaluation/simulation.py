"""The cost of a policy by Euler-Maruyama simulation, for either kind of problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hjb_ac.core.autodiff import value_and_gradient
from hjb_ac.core.equation import Equation, Policy
from hjb_ac.core.tensors import Rng
from hjb_ac.networks.pair import Critic

POOL = 6144
BOUNDARY_SHIFT = 0.5826  # −ζ(1/2)/√(2π): the mean overshoot of a Gaussian walk (Gobet and Menozzi)


@dataclass
class Simulation:
    """Mean cost (or reward) from each start and its standard error, both (P,), and the share of capped paths."""

    mean: Tensor
    standard_error: Tensor
    capped_share: float
    capped_weight: float  # that share, with each path weighted by its discount factor at the cap


@dataclass
class Paths:
    """times (S, P), states (S, P, d) and actions (S, P, k). A path that has ended stays at its last point."""

    times: Tensor
    states: Tensor
    actions: Tensor


def _euler(equation: Equation, z: Tensor, a: Tensor, dt: float, rng: Rng, margin: float) -> tuple[Tensor, ...]:
    """The next points, the time taken (B,), the noise ΦΔW, and which paths have ended (B,)."""
    drift, diffusion = equation.dynamics(z, a)
    step = equation.step_from(z, dt)
    noise = diffusion.apply(rng.normal(len(z), diffusion.noise_dim)) * step.sqrt()[:, None]
    z = equation.confine(z + drift * step[:, None] + noise)
    return z, step, noise, equation.ended(z, diffusion, margin) | ~z.isfinite().all(1)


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
) -> Simulation:
    """Estimate Vᵘ at `starts` (P, D), in the user's sign. A path capped at `max_steps` is paid the critic, or ḡ.

    `shift` moves the boundary inward by 0.5826‖Φᵀn‖√dt, which takes the exit bias from order ½ to
    order 1. `critic` subtracts the martingale ∫e^(−γs)∇QᵀΦ dW, which has mean zero whatever Q is.
    """
    total, margin = len(starts) * paths, BOUNDARY_SHIFT * math.sqrt(dt) * shift
    room, begun, capped = max(256, min(POOL, (1 << 21) // equation.dim)), 0, starts.new_zeros(2, dtype=torch.float64)
    sums = torch.zeros(2, len(starts), dtype=torch.float64, device=starts.device)
    # A pool of running paths, refilled as they end: the point, and its start's index, cost, discount and steps.
    z, ledger = starts[:0], sums.new_zeros(0, 4)
    while begun < total or len(z):
        if fresh := min(room - len(z), total - begun):
            owner = torch.arange(begun, begun + fresh, device=starts.device) // paths
            entries = sums.new_tensor([0, 0, 1, 0]).repeat(fresh, 1)
            entries[:, 0] = owner
            z, ledger, begun = torch.cat([z, starts[owner]]), torch.cat([ledger, entries]), begun + fresh
        if observe is not None:
            observe(z)
        a = policy(z)
        ahead, step, noise, ended = _euler(equation, z, a, dt, rng, margin)
        gain = equation.cost(z, a) * step
        if critic is not None:
            gain -= (_gradient(critic, z) * noise).sum(1)
        _, cost, discount, steps = ledger.unbind(1)
        cost += discount * gain
        discount *= (-equation.discount * step).exp()
        steps += 1

        leaving = ended | (steps >= max_steps)
        if not leaving.any():
            z = ahead
            continue
        gone, kept = leaving.nonzero()[:, 0], (~leaving).nonzero()[:, 0]
        payoff, cut = equation.terminal(equation.end_points(ahead[gone], margin)), ~ended[gone]
        capped += torch.stack([cut.sum(), (discount[gone] * cut).sum()])
        if critic is not None and cut.any():
            payoff = critic(ahead[gone]).where(cut, payoff)
        totals = cost[gone] + discount[gone] * payoff
        sums.index_add_(1, ledger[gone, 0].long(), torch.stack([totals, totals * totals]))
        z, ledger = ahead.index_select(0, kept), ledger.index_select(0, kept)
    mean = sums[0] / paths
    variance = (sums[1] - paths * mean * mean).clamp_min(0) / (paths - 1)
    return Simulation(equation.sign * mean, (variance / paths).sqrt(), *(capped / total).tolist())


@torch.no_grad()
def sample_paths(equation: Equation, policy: Policy, starts: Tensor, *, dt: float, max_steps: int, rng: Rng) -> Paths:
    timed, ended = equation.timed, torch.zeros_like(starts[:, 0], dtype=torch.bool)
    times, points, actions = [starts[:, 0] * timed], [starts], [policy(starts)]
    while len(points) <= max_steps and not ended.all():
        ahead, step, _, done = _euler(equation, points[-1], actions[-1], dt, rng, 0.0)
        points.append(points[-1].where(ended[:, None], equation.end_points(ahead, 0.0)))
        times.append(times[-1] + step * ~ended)
        actions.append(policy(points[-1]))
        ended = ended | done
    return Paths(torch.stack(times), torch.stack(points)[:, :, int(timed) :], torch.stack(actions))


@torch.no_grad()
def visits(equation: Equation, policy: Policy, n: int, *, dt: float, steps: int, rng: Rng) -> Tensor:
    """At most n points (n, D), even in time over paths from the start law, without the last 5% of a horizon."""
    paths = max(2, n // 8)
    z, seen = equation.starts(paths, rng), []
    for _ in range(steps):
        seen.append(z[rng.uniform(len(z)) < 64 / steps])
        z, _, _, done = _euler(equation, z, policy(z), dt, rng, 0.0)
        z = z[~(done | equation.nearly_over(z))]
        if not len(z):
            break
    points = torch.cat(seen)
    return points[rng.uniform(len(points)).argsort()[:n]]


@torch.no_grad()
def default_step(equation: Equation, policy: Policy, rng: Rng) -> float:
    return equation.usual_step(policy, rng)
