"""Switches and impulses as stopping at the cost 𝓜Q: see `terms.stopping`, with ψ = 𝓜Q."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import derivative
from hjb_ac.common.tensors import in_blocks
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.neural.evaluation import quadrature
from hjb_ac.solvers.neural.paths import Walk
from hjb_ac.solvers.neural.residuals import Generator, Residuals
from hjb_ac.solvers.neural.stopping import Sequel, penalised

NEIGHBOURS = 8  # paths that have just landed, whose corrections stand for that of a landing near them
APART = 1e3  # in units of the frame: how far regimes lie from each other


def _bound(generator: Generator, z: Tensor, a: Tensor | None, value: Tensor, delay: Tensor) -> tuple[Residuals, Tensor]:
    """The residuals of 𝓜Q at z (B, D), where Q has the `value` (B,), and the landings (B, d)."""
    equation, d = generator.equation, len(generator.unit)

    def best(z: Tensor) -> Tensor:
        with torch.enable_grad():
            move = equation.decide(z := z.clone().requires_grad_())[1]
            slope = derivative(move.value.nan_to_num(0, 0, 0), z, graph=False).nan_to_num(0, 0, 0)
        return torch.cat([move.value[:, None], move.cost[:, None], slope[:, -d:], move.landing[:, -d:]], 1).detach()

    bound, cost, slope, landings = in_blocks(best, z, 4096).split([1, 1, d, d], 1)
    is_open, waiting, rise = bound[:, 0].isfinite(), torch.zeros_like(delay), torch.zeros_like(slope)
    bound = bound[:, 0].where(is_open, value)  # where no move is, there is no excess
    excess = value - bound
    near = is_open & (excess > -excess[excess > 0].nanmedian())  # elsewhere μ is not needed
    assert equation.interventions is not None
    if near.any() and not equation.interventions.impulses:  # the search for one is too rough for second differences
        own = generator(lambda z: equation.decide(z)[1].value, z[near], None if a is None else a[near])
        most = (cost[:, 0] / delay)[near]  # or a rough critic would have cycles of switches that pay
        waiting[near] = own.error.nan_to_num(0, 0, 0).minimum(most)
        rise[near] = own.slope.nan_to_num(0, 0, 0) * (own.error < most)[:, None]
    return Residuals(bound, slope, waiting, rise, 0 * waiting), landings


def _sequel(equation: Equation, paths: Walk, landings: Tensor, unit: Tensor) -> Sequel:
    """V − Q at the `landings` (N + 1, B, d), from the nearest paths that have just landed.

    Without it, a round would see one more move of each path than the last, and many moves would take many rounds.
    """
    unit = pad(unit[:-1], (0, 1), value=1 / APART) if equation.regimes else unit

    def sequel(j: int, correction: Tensor, error: Tensor) -> Tensor:
        # They land a step later. Were that step left out, a move would be a way to skip its residual.
        correction = (-paths.rates[j] * paths.steps[j]).exp() * correction + paths.steps[j] * error
        if not (landed := paths.landed[j]).any():
            return correction.median().expand_as(correction)
        distances = torch.cdist(landings[j] / unit, paths.z[j + 1, landed, -len(unit) :] / unit)
        distances, nearest = distances.topk(min(NEIGHBOURS, distances.shape[1]), largest=False)
        return correction[landed][nearest].where(distances < APART / 2, correction.median()).mean(1)

    return sequel


def _level(equation: Equation, paths: Walk, found: Residuals, sequel: Sequel) -> float:
    """The error of Q's constant, of which short paths see only a share: their mean correction, over that share."""
    error, killing = (part.nan_to_num(0, 0, 0).view(len(paths.z), -1) for part in (found.error, found.killing))
    rule, shares, rate = quadrature(equation, paths, killing), [torch.zeros_like(error[0])], paths.rates[-1]
    for j in reversed(range(len(paths.steps))):
        later, rate = rate, paths.rates[j] + killing[j] * sequel(j, shares[-1], paths.rates[j])
        ahead = rule.carried[j] * shares[-1] + rule.cut[j] * shares[-1].median()
        shares.append(rule.own[j] * rate + rule.later[j] * later + ahead)
    corrections = rule.to_come(error, paths.onward)
    return float((corrections.median(1).values.mean() / torch.stack(shares).mean()).nan_to_num(0, 0, 0))


def with_moves(
    generator: Generator, paths: Walk, found: Residuals, delay: Tensor, a: Tensor | None
) -> tuple[Walk, Residuals, float]:
    """As `penalised`, for the moves that the equation's rule finds, and the actions a (B, k) of the `Generator`.

    Where paths have no end, the residuals are those of Q plus a constant, which is returned too.
    """
    equation, z = generator.equation, paths.z.flatten(0, 1)
    bound, landings = _bound(generator, z, a, found.value, delay)
    sequel = _sequel(equation, paths, landings.unflatten(0, (len(paths.z), -1)), generator.unit)
    moved = penalised(paths, found, bound, delay, sequel)
    if equation.timed or equation.exit is not None:
        return *moved, 0.0
    level, rate = _level(equation, *moved, sequel), equation.rate(z, paths.a.flatten(0, 1))
    found = found._replace(value=found.value + level, error=found.error - rate * level)
    return *penalised(paths, found, bound._replace(value=bound.value + level), delay, sequel), level
