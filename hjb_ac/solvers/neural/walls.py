"""What reflecting walls add to V − Q along a path: Σ (direction·∇Q + cost)·ΔL, which vanishes with Q's error."""

from typing import NamedTuple

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import Function, derivative
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.neural.paths import Walk

ROWS = 4096


class WallTerms(NamedTuple):
    """The `misses` (N, B, F) of the faces that push, each step's sum (N, B), and its slope along them (N, B, d)."""

    misses: Tensor
    total: Tensor
    slope: Tensor


def wall_terms(equation: Equation, critic: Function, paths: Walk) -> WallTerms | None:
    """Each condition is read where the middle of the step is nearest to that face."""
    if (walls := equation.reflection) is None or paths.pushes is None:
        return None
    pushes, z = paths.pushes.nan_to_num(0, 0, 0).flatten(0, 1), paths.z[:-1]
    z = torch.lerp(z, paths.z[1:], 0.5).where(paths.whole[:, :, None], z)
    z[..., equation.first_state + equation.continuous_dim :] = paths.z[
        :-1, :, equation.first_state + equation.continuous_dim :
    ]
    z, misses, slope = z.flatten(0, 1), torch.zeros_like(pushes), pushes.new_zeros(len(pushes), equation.state_dim)
    for pairs in (pushes > 0).nonzero().split(ROWS):
        (rows, faces), leaf = pairs.T, z[pairs[:, 0]].requires_grad_()
        miss = walls.misses(critic, leaf, faces)
        counts = critic(on := walls.onto(z[rows], faces)) < equation.stopping(on) if equation.stops_anytime else 1
        along = derivative(miss, leaf, graph=False, weight=pushes[rows, faces] * counts)
        misses[rows, faces] = (miss.detach() * counts).nan_to_num(0, 0, 0)
        slope.index_add_(0, rows, equation.states(along).nan_to_num(0, 0, 0))
    return WallTerms(*(part.unflatten(0, paths.steps.shape) for part in (misses, (misses * pushes).sum(1), slope)))
