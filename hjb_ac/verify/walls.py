"""What no residual inside can show: the conditions on declared walls, and walls that the equation knows nothing of."""

import math

import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng, typical
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.networks.pair import Critic
from hjb_ac.verify.dynkin import PathBuffer

POINTS = 2048
PROBES = (1e-2, 1e-4)  # distances from a wall, in spreads of the state, between which motion through it must fade
NUDGE, STEEP = 0.1, 0.5  # a limit is a wall if this share of a spread moves it by that share of a usual action
NEAR, ON_WALLS = 0.1, 256  # a path meets a wall within this share of a spread, and so many such points are tried


def slope_miss(critic: Critic, trail: PathBuffer, z: Tensor) -> float:
    """The size of direction·∇Q + cost where the trail was pushed, over that of its two terms at the points z (B, D)."""
    assert (walls := critic.equation.reflection) is not None
    _, sizes, misses = trail.at_walls()
    slopes = critic.equation.states(critic.gradient(z)) @ walls.directions.T
    unit = typical((slopes.abs() + walls.costs.abs()).flatten()) + 1e-6 * typical(critic(z)) / typical(z.std(0))
    return float(sizes @ misses.abs() / (sizes.sum() * unit + 1e-300))


def met(equation: Equation, z: Tensor, rng: Rng) -> Tensor:
    """Some of the points z (B, D) that lie near a constraining wall, moved onto it."""
    assert (walls := equation.constraints) is not None
    depths = walls.depths(equation.states(z))
    near = (depths <= NEAR * depths.std(0)).nonzero()
    rows, faces = near[rng.uniform(len(near)).argsort()[:ON_WALLS]].T
    return walls.onto(z[rows], faces)


def _outward(equation: Equation, z: Tensor, a: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    """The drift towards the walls on `side` (±1), and the variance: both (B, d)."""
    drift = equation.problem.drift(*equation.arguments(z), a)
    return side * drift, equation.diffusion(z, a).variance.expand_as(drift)


def leak(equation: Equation, policy: Policy, z: Tensor, a: Tensor, time: Tensor, dt: float) -> float:
    """How far a path is pushed back into its region, in spreads of the state that is pushed furthest.

    z (B, D) are points of paths, with their actions a, and `time` (B,) is what each stands for in the mean path.
    Euler's steps overshoot any wall, so one counts only where drift or noise keep their size right up to it.
    """
    region, x = equation.region, equation.arguments(z)[-1]
    assert region is not None
    spread = x.std(0) + 1e-3 * x.abs().mean(0) + 1e-30
    upper = region.high - x < x - region.low
    side, wall = 2 * upper.to(x) - 1, region.high.where(upper, region.low)
    drift, variance = _outward(equation, z, a, side)
    noise = (variance * dt).sqrt() + 1e-12 * spread
    u = ((drift * dt - (wall - x).abs()) / noise).clamp_min(-30)
    pushes = (noise * (u * torch.special.ndtr(u) + (-u * u / 2).exp() / math.sqrt(2 * math.pi))).nan_to_num(0, 0, 0)
    pushes = pushes * (time / dt)[:, None] / spread
    largest, places = pushes.flatten().topk(min(POINTS, pushes.numel()))
    rows, axes = places // x.shape[1], places % x.shape[1]
    own = torch.arange(x.shape[1], device=z.device) == axes[:, None]
    sizes = []
    for distance in PROBES:
        probe = z[rows].clone()
        probe[:, -x.shape[1] :] = (wall - side * distance * spread)[rows].where(own & wall[rows].isfinite(), x[rows])
        sizes.append(torch.stack(_outward(equation, probe, policy(probe), side[rows]))[:, own])
    leaky = ((sizes[1] > sizes[0] / 2) & (sizes[1] > 0)).any(0)
    return float(torch.zeros_like(pushes[0]).index_add(0, axes, largest * leaky).max())


def pressing(equation: Equation, z: Tensor, a: Tensor, time: Tensor, rng: Rng) -> float:
    """The share of `time` (B,) in which `constrain` holds the action at a limit that moves abruptly with the state."""
    size = a.square().mean(0).sqrt() + 1e-30
    shift = NUDGE * z.std(0) * rng.normal(*z.shape).sign()
    shift[:, : equation.first_state] = 0
    pressed = torch.zeros_like(time, dtype=torch.bool)
    for sign in (1, -1):
        wish = equation.actions.project(a + sign * 10 * size)
        limit, *nearby = (equation.feasible(equation.confine(z + k * shift), wish) for k in (0, 1, -1))
        held = (limit != wish) & ((limit - a).abs() < 1e-3 * size)
        pressed |= (held & ((torch.stack(nearby) - limit).abs().amax(0) > STEEP * size)).any(1)
    return float((time * pressed).sum() / time.sum().clamp_min(1e-300))
