"""A periodic state's two ends are one point, so each coefficient must be the same at both."""

import torch
from torch import Tensor

from hjb_ac.common.errors import InputError
from hjb_ac.model.criteria.base import Equation

NEAR, ALLOWED = 1e-5, 0.01  # the share of a turn from each end at which they are compared, and of their own spread


@torch.no_grad()
def require_seamless(equation: Equation, z: Tensor, a: Tensor) -> None:
    """Judged at the points z (B, D) with the actions a (B, k), moved to the ends."""
    if (circles := equation.circles) is None:
        return
    for state in circles.states:
        seen = []
        for share in (NEAR, 1 - NEAR, 0.25, 0.5):
            moved = z.clone()
            moved[:, state - equation.state_dim] = circles.low[state] + share * circles.length[state]
            drift, diffusion = equation.dynamics(moved, a)
            parts = {"drift": drift, "diffusion": diffusion.variance, "running_cost": equation.cost(moved, a)}
            seen.append(parts | {" or ".join(equation.endings): equation.terminal(moved)})
        for name in seen[0]:
            values = torch.stack([parts[name] for parts in seen])
            size = (values.amax(0) - values.amin(0)).amax(0) + 1e-3 * values.abs().amax((0, 1))
            if ((values[0] - values[1]).abs().amax(0) > ALLOWED * size).any():
                raise InputError(
                    f"{type(equation.problem).__name__}.{name} jumps between the two ends of the periodic state "
                    f"{state}, which are one point. Write it with sin and cos of that state, or mend low and high."
                )
