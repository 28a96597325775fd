"""Switches and impulses as a stopping problem whose cost 𝓜Q is that of the last round.

The critic solves 𝓛Q − (Q − 𝓜Q + s)⁺/δ = 0. The rebate s is half of what waiting for the time δ usually costs there,
which cancels the first order of the error, as it does for stopping.
"""

from dataclasses import replace

import torch

from hjb_ac.calculus.autodiff import derivative
from hjb_ac.common.tensors import in_blocks
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.neural.paths import Walk
from hjb_ac.solvers.neural.residuals import Residuals
from hjb_ac.solvers.neural.state import State
from hjb_ac.solvers.neural.stopping import killing_rates

DELAY = 0.005  # of the span: a shorter one leaves Q a sharper bend to fit
FEWEST = 32  # points beyond the rule, from which the cost of waiting is measured


def with_moves(equation: Equation, state: State, paths: Walk, found: Residuals) -> Residuals:
    """The residuals at the points of the paths, less the term of the moves. It updates the critic's rebate."""
    z, critic, d = paths.z.flatten(0, 1), state.critic, equation.state_dim

    def bound(z: torch.Tensor) -> torch.Tensor:
        with torch.enable_grad():
            value = equation.decide(z := z.clone().requires_grad_())[1].value
            slope = derivative(value.nan_to_num(0, 0, 0), z, graph=False)
        return torch.cat([value.detach()[:, None], slope[:, -d:]], 1)

    value, slope = in_blocks(bound, z, 4096).split([1, d], 1)
    gap, delay = (found.value - value[:, 0]).nan_to_num(0, 0, -1e100), critic.delays(equation, z)
    if (beyond := (gap > 0) & found.error.isfinite()).sum() >= FEWEST:
        state.critic = replace(critic, rebate=critic.delay * float(found.error[beyond].median().relu()) / 2)
    excess = gap + state.critic.rebate * delay / critic.delay
    parts = (part.nan_to_num(0, 0, 0).view(len(paths.z), -1) for part in (found.error, excess, 1 / delay))
    killing = killing_rates(paths, *parts).flatten() * value[:, 0].isfinite()
    rise = found.costate - slope.nan_to_num(0, 0, 0)
    return found._replace(
        error=found.error - killing * excess, slope=found.slope - killing[:, None] * rise, killing=killing
    )
