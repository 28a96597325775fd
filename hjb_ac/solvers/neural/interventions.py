"""Switches and impulses as stopping at the cost 𝓜Q: see `terms.stopping`, with ψ = 𝓜Q."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import derivative
from hjb_ac.common.tensors import in_blocks
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.neural.paths import Walk
from hjb_ac.solvers.neural.residuals import Generator, Residuals
from hjb_ac.solvers.neural.stopping import Sequel, penalised


NEIGHBOURS = 8  # paths that have just landed, whose corrections stand for that of a landing near them
APART = 1e3  # in units of the frame: how far regimes lie from each other


def _sequel(equation: Equation, paths: Walk, landings: Tensor, unit: Tensor) -> Sequel:
    """V − Q at the `landings` (N + 1, B, d), from the nearest paths that have just landed.

    Without it, a round would see one more move of each path than the last, and many moves would take many rounds.
    """
    unit = pad(unit[:-1], (0, 1), value=1 / APART) if equation.regimes else unit

    def sequel(j: int, correction: Tensor) -> Tensor:
        if not (landed := paths.landed[j]).any():
            return torch.zeros_like(correction)
        distances = torch.cdist(landings[j] / unit, paths.z[j + 1, landed, -len(unit) :] / unit)
        distances, nearest = distances.topk(min(NEIGHBOURS, distances.shape[1]), largest=False)
        near = distances < APART / 2
        return (correction[landed][nearest] * near).sum(1) / near.sum(1).clamp_min(1)

    return sequel


def with_moves(
    generator: Generator, paths: Walk, found: Residuals, delay: Tensor, actions: Tensor | None = None
) -> Residuals:
    """The residuals at the points of the paths, less the term of the moves that the equation's rule finds."""
    equation, z, d = generator.equation, paths.z.flatten(0, 1), len(generator.unit)

    def bound(z: Tensor) -> Tensor:
        with torch.enable_grad():
            move = equation.decide(z := z.clone().requires_grad_())[1]
            slope = derivative(move.value.nan_to_num(0, 0, 0), z, graph=False)
        return torch.cat([move.value[:, None], slope[:, -d:].nan_to_num(0, 0, 0), move.landing[:, -d:]], 1).detach()

    value, slope, landings = in_blocks(bound, z, 4096).split([1, d, d], 1)
    is_open = value[:, 0].isfinite()  # where no move is, an excess of 0 keeps the paths going
    value, waiting, rise = value[:, 0].where(is_open, found.value), torch.zeros_like(delay), torch.zeros_like(slope)
    excess = found.value - value
    near = is_open & (excess > -excess[excess > 0].nanmedian())  # elsewhere μ is not needed
    if near.any() and not equation.interventions.impulses:  # the search for one is too rough for second differences
        own = generator(lambda z: equation.decide(z)[1].value, z[near], None if actions is None else actions[near])
        waiting[near], rise[near] = own.error.nan_to_num(0, 0, 0), own.slope.nan_to_num(0, 0, 0)
    sequel = _sequel(equation, paths, landings.unflatten(0, (len(paths.z), -1)), generator.unit)
    return penalised(paths, found, Residuals(value, slope, waiting, rise, found.killing), delay, sequel)
