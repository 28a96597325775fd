"""Switches and impulses as stopping at the cost 𝓜Q: the critic solves 𝓛Q − (Q − 𝓜Q)⁺/δ = 0 for a short delay δ."""

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import derivative
from hjb_ac.common.tensors import in_blocks
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.neural.paths import Walk
from hjb_ac.solvers.neural.residuals import Residuals
from hjb_ac.solvers.neural.stopping import killed


def with_moves(equation: Equation, paths: Walk, found: Residuals, delay: Tensor) -> Residuals:
    """The residuals at the points of the paths, less the term of the moves that the equation's rule finds."""
    d = equation.state_dim

    def bound(z: Tensor) -> Tensor:
        with torch.enable_grad():
            value = equation.decide(z := z.clone().requires_grad_())[1].value
            slope = derivative(value.nan_to_num(0, 0, 0), z, graph=False)
        return torch.cat([value.detach()[:, None], slope[:, -d:].nan_to_num(0, 0, 0)], 1)

    value, slope = in_blocks(bound, paths.z.flatten(0, 1), 4096).split([1, d], 1)
    is_open = value[:, 0].isfinite()
    excess = (found.value - value[:, 0]).where(is_open, 0)
    return killed(paths, found, excess, found.costate - slope, delay.where(is_open, torch.inf))
