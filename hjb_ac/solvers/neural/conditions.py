"""Points on reflecting walls, at which the critic is fitted to the wall's condition as elsewhere to the equation.

Without them the equation would outweigh what paths tell of the walls, and it has many solutions.
"""

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import Function, value_and_gradient
from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.neural.regression import Balance, Samples
from hjb_ac.solvers.neural.residuals import Residuals, Stencil

SHARE = 0.25  # as many of them as of the other points


def on_walls(
    equation: Equation, critic: Function, samples: Samples, found: Residuals, pushes: Tensor, weight: float, rng: Rng
) -> Samples:
    """Some of the samples, drawn by the `pushes` (B, F) that follow them, and moved onto those faces.

    Each keeps its correction of what the critic was `found` to be. A miss counts `weight` times, over all faces.
    """
    assert (walls := equation.reflection) is not None
    pairs = rng.choice(pushes.flatten(), round(SHARE * len(pushes)))
    rows, faces = pairs // pushes.shape[1], pairs % pushes.shape[1]
    value, costate = value_and_gradient(critic, z := walls.onto(samples.z[rows], faces))
    value, costate, one = (
        value - found.value[rows],
        equation.states(costate) - found.costate[rows],
        torch.ones_like(value),
    )
    balance = Balance(Stencil(z, -walls.directions[faces], one, one), -walls.costs[faces], one * weight / SHARE**0.5)
    own = samples.at(rows)
    return Samples(z, own.value + value, own.costate + costate, own.seen + costate, own.weight, balance)
