"""Switches and impulses as stopping at the cost 𝓜Q: the critic solves 𝓛Q − (Q − 𝓜Q)⁺/δ = 0 for a short delay δ."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import derivative
from hjb_ac.common.tensors import in_blocks
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.neural.paths import Walk
from hjb_ac.solvers.neural.residuals import Residuals
from hjb_ac.solvers.neural.stopping import Sequel, killed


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


def with_moves(equation: Equation, paths: Walk, found: Residuals, delay: Tensor, unit: Tensor) -> Residuals:
    """The residuals at the points of the paths, less the term of the moves that the equation's rule finds."""
    d = equation.state_dim

    def bound(z: Tensor) -> Tensor:
        with torch.enable_grad():
            move = equation.decide(z := z.clone().requires_grad_())[1]
            slope = derivative(move.value.nan_to_num(0, 0, 0), z, graph=False)
        return torch.cat([move.value[:, None], slope[:, -d:].nan_to_num(0, 0, 0), move.landing[:, -d:]], 1).detach()

    value, slope, landings = in_blocks(bound, paths.z.flatten(0, 1), 4096).split([1, d, d], 1)
    sequel = _sequel(equation, paths, landings.unflatten(0, (len(paths.z), -1)), unit)
    is_open = value[:, 0].isfinite()
    excess = (found.value - value[:, 0]).where(is_open, 0)
    return killed(paths, found, excess, found.costate - slope, delay.where(is_open, torch.inf), sequel)
