"""Stopping as a killing of the paths, at the rate 1/δ of the penalised equation in `terms.stopping`."""

from collections.abc import Callable

import torch
from torch import Tensor

from hjb_ac.solvers.neural.evaluation import trapezoid
from hjb_ac.solvers.neural.paths import Walk
from hjb_ac.solvers.neural.residuals import Residuals

# j, and V − Q and the residual at the points j + 1, both (B,) → the error of ψ at the points j
Sequel = Callable[[int, Tensor, Tensor], Tensor]


def _rates(
    paths: Walk, error: Tensor, excess: Tensor, most: Tensor, sequel: Sequel | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The rate `most` where going on along the path would cost more than ψ, and else 0. All are (N + 1, B).

    By the critic alone, a region that stops too soon would shrink by one delay a round. The paths may look ahead, as
    the noise of their corrections vanishes with the residual `error`.

    A `sequel` corrects the `excess` of Q over ψ, which is returned too. Whatever foresight gains would then add up
    over all the moves of a path. So a path stops against the critic only for a gain beyond the noise, and one that
    is cut short is given the others' usual correction. The last result has those, (N,).
    """
    rates, correction = [most[-1] * (excess[-1] > 0)], torch.zeros_like(error[0])
    beyond, excess, usual = excess > 0, excess.clone(), torch.zeros_like(error[1:, 0])
    for j in reversed(range(len(paths.steps))):
        if sequel is not None:
            excess[j] -= sequel(j, correction, error[j + 1] * (rates[-1] == 0))
            usual[j] = correction.median()
        here = torch.stack([0 * most[j], most[j]])
        step = paths.steps[j], paths.whole[j], paths.stays[j], paths.lasts[j]
        rule = trapezoid(paths.rates[j], *step, here, rates[-1])
        ahead = rule.later * (error[j + 1] - rates[-1] * excess[j + 1]) + rule.carried * correction
        going, stopping = rule.own * (error[j] - here * excess[j]) + ahead + rule.cut * usual[j]
        stops = stopping < going
        if sequel is not None:
            sure = stopping + (correction - usual[j]).abs().median() < going
            stops = (stops & beyond[j] | sure).where(paths.whole[j], beyond[j])
        rates.append(most[j] * stops)
        correction = stopping.where(stops, going)
    return torch.stack(rates[::-1]), excess, usual


def penalised(
    paths: Walk, found: Residuals, bound: Residuals, delay: Tensor, sequel: Sequel | None = None
) -> tuple[Walk, Residuals]:
    """The residuals of Q at the points of the paths, less κ(Q − ψ + δμ/2) for a rate κ of 0 or 1/δ.

    `bound` has the residuals of ψ, and δ is the `delay` (B,). With a `sequel`, the paths are given their `onward`.
    """
    excess = found.value - bound.value + delay * bound.error.relu() / 2
    rise = found.costate - bound.costate + (delay * (bound.error > 0) / 2)[:, None] * bound.slope
    error, own, most = (part.nan_to_num(0, 0, 0).view(len(paths.z), -1) for part in (found.error, excess, 1 / delay))
    killing, mended, usual = (part.flatten() for part in _rates(paths, error, own, most, sequel))
    excess = mended.where(excess.isfinite(), excess)
    return paths if sequel is None else paths._replace(onward=usual), found._replace(
        error=found.error - killing * excess, slope=found.slope - killing[:, None] * rise, killing=killing
    )
