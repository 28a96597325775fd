"""What other actions would gain over the actor's, against the critic."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.common.tensors import Rng, typical
from hjb_ac.model.controls import scan
from hjb_ac.model.controls.finite import Finite
from hjb_ac.model.controls.jumps import steered_jumps
from hjb_ac.model.controls.players import joined, seated
from hjb_ac.model.equation import Equation
from hjb_ac.networks.operator import block_size, residual
from hjb_ac.networks.pair import Actor, Critic

NUDGE = 0.25
SURVEYED = 1 << 20  # numbers in the survey of H for other wells
AFFORDABLE = 1 << 22  # numbers a point in the scan that may follow: a dearer one takes only a share of the points
MOST_BLOCKS = 12  # of those points, as a small block costs nearly as much as a large one
SLOPE_DOUBT = 1e-3  # of the critic's slope: ever faster drifts would turn its least error into a well of any depth
ULPS = 30  # by which a sum of many terms may be off
DEAR = 50  # times the numbers, if each action needs the critic's second derivatives

Function = Callable[[Tensor, Tensor | slice], Tensor]  # actions (R, k) at those rows of the points → H (R,)
EVERY = slice(None)


def _hamiltonian(critic: Critic, z: Tensor, grad: Tensor, example: Tensor) -> tuple[Function, int]:
    """H up to terms without a, and the numbers that it holds at a point.

    Unless a changes the noise, `grad`, which is ∇Q (B, D), serves every call.
    """
    equation = critic.equation
    width = equation.dim * (1 if equation.jumps is None else 10 * len(equation.jumps.rule.weights))
    with torch.enable_grad():
        if equation.diffusion(z, example.detach().requires_grad_()).variance.requires_grad:
            return lambda a, rows: residual(critic, z[rows], a)[1], DEAR * width
    jumps = steered_jumps(equation, critic, z)
    level = critic.continuation(z).detach() if equation.discount_varies else None

    def function(a: Tensor, rows: Tensor | slice) -> Tensor:
        value = (equation.dynamics(z[rows], a)[0] * grad[rows]).sum(1) + equation.cost(z[rows], a)
        value = value if level is None else value - equation.rate(z[rows], a) * level[rows]
        return value + (jumps.at(rows)(z[rows], a) if jumps else 0)

    return function, width


def _noise(equation: Equation, z: Tensor, grad: Tensor, a: Tensor) -> float:
    """The rounding of H, where it sums so many states' terms that this would look like wells, each dear to search."""
    if not equation.high_dimensional:
        return 0.0
    a = equation.admissible(z, a)
    terms = equation.cost(z, a).abs() + (equation.dynamics(z, a)[0] * grad).abs().sum(1)
    return ULPS * torch.finfo(z.dtype).eps * typical(terms)


def _doubt(equation: Equation, z: Tensor, grad: Tensor) -> Function:
    """SLOPE_DOUBT·Σᵢ |bᵢ|·mean |∂ᵢQ|: how much of H such an error of the slope may explain."""
    errors = SLOPE_DOUBT * equation.states(grad).abs().nan_to_num(0, 0).mean(0)
    return lambda a, rows: (equation.drift(z[rows], a).abs() * errors).sum(1)


@dataclass
class Surveys:
    """Whether H is still surveyed for other wells, and whether a survey has found any."""

    wanted: bool = True
    fruitful: bool = False


class Hunt(NamedTuple):
    """A search at the points z (B, D), where H holds `width` numbers a point and an action has a `natural` size."""

    z: Tensor
    width: int
    natural: float
    steps: int
    reach: float
    rng: Rng
    doubt: Function
    noise: float
    surveys: Surveys


def _globally_best(equation: Equation, function: Function, hunt: Hunt, a: Tensor, size: float) -> Tensor:
    """For the first n of the actions a (B, k), these or better ones from another well of H anywhere in the set: (n, k).

    `size` is that of a usual action.
    """
    z, width = hunt.z, hunt.width
    if not hunt.surveys.wanted:
        return a

    def objective(rows: Tensor, a: Tensor) -> Tensor:
        def part(own: Tensor) -> Tensor:
            allowed = equation.admissible(z[rows[own]], a[own])
            return function(allowed, rows[own]) + hunt.doubt(allowed, rows[own])

        return equation.dimension.in_blocks(part, torch.arange(len(a), device=a.device))

    far_off = equation.jumps is not None and equation.jumps.depends.size_on_action  # there Q only extrapolates
    reach = torch.full_like(a[0], 4 * size if far_off else scan.FARTHEST)
    lines, rng = min(4 * len(a), max(2, SURVEYED // (scan.FINE * (width + a.shape[1])))), equation.rng(len(a), "survey")
    search = scan.survey(objective, equation.actions, a, lines, rng, reach=reach, descended=False, noise=hunt.noise)
    if search is None:
        return a
    hunt.surveys.fruitful = True
    parts, n = [], min(len(a), max(1, len(a) * AFFORDABLE // (search.cost * width)), MOST_BLOCKS * search.block(width))
    for rows in torch.arange(n, device=a.device).split(search.block(width)):
        best = a[rows]
        if search.spots is not None:
            spot = search.wells(objective, rows)[:, 0]
            best = spot.where((objective(rows, spot) < objective(rows, best))[:, None], best)
        parts.append(search.along_axes(objective, rows, best))
    return torch.cat(parts)


def _among_rows(equation: Equation, anywhere: Function, origin: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    assert isinstance(equation.actions, Finite)
    trials = torch.stack([equation.admissible(z, a.expand_as(origin)) for a in (origin, *equation.actions.rows)])
    values = torch.stack([anywhere(a, EVERY) for a in trials])
    lowest, index = values.nan_to_num(torch.inf).min(0)
    stake = values[1:].nanmean(0) - lowest
    return torch.stack([values[0] - lowest, stake, stake], 1), trials[index, torch.arange(len(z), device=z.device)]


def _search(equation: Equation, anywhere: Function, origin: Tensor, hunt: Hunt) -> tuple[Tensor, Tensor]:
    """The three differences of `action_gains` (B, 3) from the actions `origin` (B, k), and the best actions nearby."""
    (z, _, natural, steps, reach, rng, *_), center = hunt, equation.actions.center.expand_as(origin)
    if not equation.actions.dim:
        return z.new_zeros(len(z), 3), origin
    if equation.actions.discrete:
        return _among_rows(equation, anywhere, origin, z)

    def function(a: Tensor) -> Tensor:
        return anywhere(a, EVERY)

    def hamiltonian(proposal: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = proposal.detach().requires_grad_()
            value = function(equation.admissible(z, leaf)) + 0 * leaf[:, 0]  # H need not depend on the action
            return value.detach(), torch.autograd.grad(value.sum(), leaf)[0]

    best, radius = origin, min(max(typical((origin - center).norm(dim=1)), natural), torch.finfo(z.dtype).max) / 2
    start, slope = hamiltonian(origin)
    lowest, close, length = start, start, torch.full_like(origin[:, :1], radius / 8)
    for step in range(steps):
        explore = step % 5 == 4  # a gradient sees nothing beyond a clamp or a ridge
        direction = torch.nn.functional.normalize(rng.normal(*origin.shape) if explore else -slope, eps=1e-30)
        offset = best + (radius * rng.uniform(len(z), 1) if explore else length) * direction - origin
        trial = equation.actions.project(origin + offset.renorm(2, 0, 2 * reach * radius))
        value, trial_slope = hamiltonian(trial)
        better = (value < lowest)[:, None]
        # Barzilai and Borwein's length, from the curvature along the last move
        move, turn = trial - best, trial_slope - slope
        secant = (move * turn).sum(1, keepdim=True) / turn.square().sum(1, keepdim=True)
        best, slope, lowest = trial.where(better, best), trial_slope.where(better, slope), torch.fmin(value, lowest)
        close = lowest.where((best - origin).norm(dim=1) <= 1.01 * radius, close)
        if not explore:
            most = (8 * length).where(better, 0.4 * length)
            length = torch.minimum(secant * slope.norm(dim=1, keepdim=True), most).where(secant > 0, most / 2)
    others = (center, best.lerp(center, NUDGE), best.lerp(origin, 0.5))
    central, nudged, halfway = (function(equation.admissible(z, a)) for a in others)
    # Under a poor critic H may be concave, with no minimum, and then only the close actions say anything.
    lowest = lowest.where(halfway <= lowest.lerp(start, 0.501), close)
    distant = _globally_best(equation, anywhere, hunt, best, 2 * radius)
    few = slice(len(distant))
    found = torch.fmin(lowest[few], anywhere(equation.admissible(z[few], distant), few))
    further = (lowest[few] - found).nan_to_num(0).where((distant != best[few]).any(1), 0)
    lowest = lowest - further[torch.arange(len(z), device=z.device) % len(further)]  # they stand for the other points
    central, nudged = central - lowest, (nudged - lowest) / NUDGE**2
    return torch.stack([start - lowest, central, torch.fmin(central, nudged).clamp_min(0)], 1), best


def _gains(actor: Actor, critic: Critic, z: Tensor, steps: int, reach: float, rng: Rng, surveys: Surveys) -> Tensor:
    equation, (origin, natural) = actor.equation, actor.unconstrained(z)
    anywhere, width = _hamiltonian(critic, z, grad := critic.gradient(z).detach(), origin)
    hunt = Hunt(
        z, width, natural, steps, reach, rng, _doubt(equation, z, grad), _noise(equation, z, grad, origin), surveys
    )
    if not equation.game:
        return pad(_search(equation, anywhere, origin, hunt)[0], (0, 2))

    def deviation(player: int, own: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        def function(a: Tensor, rows: Tensor | slice) -> Tensor:
            return (1 - 2 * player) * anywhere(joined(player, a, other[rows]), rows)

        def doubt(a: Tensor, rows: Tensor | slice) -> Tensor:
            return hunt.doubt(joined(player, a, other[rows]), rows)

        return _search(seated(equation, player), function, own, hunt._replace(doubt=doubt))

    a, w = origin.split([equation.own_actions, equation.columns.opponent], 1)
    (ours, better), theirs = deviation(0, a, w), deviation(1, w, a)[0]
    gain = ours[:, 0]
    if equation.coupled:  # the opponent sees the deviation, and answers it
        gain = (gain - deviation(1, w, better)[0][:, 0] + theirs[:, 0]).clamp_min(0).minimum(gain)
    return torch.cat([gain[:, None], ours[:, 1:] + theirs[:, 1:], theirs[:, :1], (ours[:, 0] - gain)[:, None]], 1)


@torch.no_grad()
def all_gains(actor: Actor, critic: Critic, z: Tensor, steps: int, reach: float, rng: Rng) -> Tensor:
    """`action_gains`; what an opponent could gain; and what we would gain if that one had to move first: (B, 5)."""
    if not actor.equation.actions.dim:
        return z.new_zeros(len(z), 5)
    parts, surveys = [], Surveys()
    for block in z.split(block_size(critic)):
        parts.append(_gains(actor, critic, block, steps, reach, rng, surveys))
        # In high dimension a survey costs many times the rest, so the first block's stands for the others.
        surveys.wanted = surveys.fruitful or not actor.equation.high_dimensional
    return torch.cat(parts)


def action_gains(actor: Actor, critic: Critic, z: Tensor, steps: int, reach: float, rng: Rng) -> Tensor:
    """Three differences of H from its lowest, by descent from the actor's action and a scan for other wells: (B, 3).

    They are those of the actor's action; of the centre of the action set; and the same, but no more than if H were
    quadratic, as it may be singular there. Descent stays within `reach` times a typical action. In a game, both
    players' differences are added.
    """
    gains = all_gains(actor, critic, z, steps, reach, rng)
    return gains[:, :3] + pad(gains[:, 3:4], (0, 2))
