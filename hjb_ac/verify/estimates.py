"""The estimated errors, from the integrals along paths and from what the method knows of itself."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hjb_ac.networks.pair import Critic
from hjb_ac.verify.dynkin import Integrals

DOUBTED = 2.0  # times a grid's own estimate: if paths prove more, they are followed again in shorter steps
SHORTER = 4  # times, which at least halves a bias of the steps
OFFSET = 0.5  # from 0.2 to 1.7 on queues and regulators
Again = Callable[[int], Integrals]


def _average_error(critic: Critic, along: Integrals, weights: Tensor, slope_error: float) -> float:
    """The integrals have that error for their mean, times the span. On a grid they are noisy, as for the value."""
    mean, noise = (part / critic.equation.span for part in along.mean_error(weights, slope_error))
    return max(critic.long_run.error, math.hypot(mean, noise) if critic.own_error is None else mean - 3 * noise)


def _grid_error(own: float, along: Integrals, values: Tensor, weights: Tensor, again: Again) -> float:
    """The grid's `own` estimate, unless paths prove more.

    A step that begins beside a free boundary is charged the residual of that one cell for all its length.
    """
    proven = along.proven_error(values, weights)
    if DOUBTED * own < proven < math.inf:
        finer = again(SHORTER).proven_error(values, weights)
        proven = 0.0 if finer < proven / SHORTER**0.5 else finer
    return max(proven, own)


def errors_along(
    critic: Critic, along: Integrals, values: Tensor, weights: Tensor, again: Again
) -> tuple[float, float, float | None]:
    """Of the value, its slope and any average cost, from starts at which Q has the `values` (P,), with `weights`.

    `again(k)` gives the integrals from those starts in steps that are k times shorter.
    """
    equation = critic.equation
    slope_error = along.slope_error(values, weights)
    error = along.value_error(values, weights, slope_error)
    if critic.own_error is not None:  # the residual between a grid's nodes is rough, and so its integrals are noisy
        error = _grid_error(critic.tempered(error), along, values, weights, again)
    average_error = _average_error(critic, along, weights, slope_error) if critic.long_run else None
    if average_error is not None and equation.discount:
        errors = error * float(weights @ values.square()) ** 0.5, average_error / equation.discount
        error = math.hypot(*errors) / float(weights @ (values + equation.level).square() + 1e-300) ** 0.5
    elif average_error is not None:
        error = math.hypot(error, critic.long_run.level_error / float(weights @ values.square() + 1e-300) ** 0.5)
    return error, slope_error, average_error


def offset_error(critic: Critic, slope_error: float) -> float:
    """Of a relative value's constant, over its spread. Its mean is taken under our policy's law, not the best one's.

    That law errs as the slopes do. Over d states those errors add up, while the spread grows as √d.
    """
    equation = critic.equation
    steered = equation.ergodic and equation.actions.dim and critic.own_error is None
    return OFFSET * equation.continuous_dim**0.5 * slope_error if steered else 0.0


def start_error(critic: Critic, z: Tensor, integrals: Integrals, size: float) -> float:
    """The error that is proven at the starts z (P, D), over the values there or their `size` along the paths."""
    values = critic(z).double().square().mean().sqrt().clamp_min(size).expand(len(z))
    return integrals.proven_error(values, torch.full_like(values, 1 / len(z)))
