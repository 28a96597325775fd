"""Values that are like a power of a state such as wealth, under unbounded actions.

They span many decades, and one slope of the wrong sign makes the best action infinite.
"""

import numpy as np
import torch

from hjb_ac.core.tensors import CPU
from hjb_ac.expansion.greedy import Hamiltonian
from hjb_ac.solvers.grid.scheme import Scheme

Array = np.ndarray
DECADES, HALVINGS, STEPS = 120.0, 20, 40  # on either side of 1 in which a price is sought; and Newton's steps for each


def doubts(scheme: Scheme, guess: Array, found: Array, inertia: float) -> Array | None:
    """The relative error (N,) of the `guess` at each node, however small its value; None if it is no such power.

    The actions may yet gain much where the values hardly move, and that bounds the error too. A reward is left
    out, as its smallest values never settle.
    """
    if not scheme.touchy or not ((scheme.latest.cost > 0) & (guess > 0)).all():
        return None
    return np.fmax(np.abs(found - guess), scheme.gain / inertia) / np.abs(guess)


def spread_spending(scheme: Scheme, time: float) -> bool:
    """Against a flat value, wealth would be spent at once. Take the actions whose price makes it last the `time`.

    At each node that price p is found by bisection, for a value of p/wealth. False if no price is needed.
    """
    equation, stencil, a = scheme.equation, scheme.stencil, scheme.a
    floors = torch.tensor([-np.inf if floor is None else floor for floor in stencil.floors], device=CPU)
    inverse, steered = 1 / (stencil.x - floors), torch.arange(len(floors), device=CPU)
    decade = torch.zeros_like(inverse[:, :1])
    for halving in range(1, HALVINGS + 1):
        slope = 10**decade * inverse
        bends = (2 * slope * inverse).diag_embed() if scheme.steered else None
        a = scheme.search.descend(Hamiltonian(equation, scheme.z, -slope, bends, steered), a, STEPS)
        rate = -(equation.problem.drift(*equation.arguments(scheme.z), a) * inverse).amin(1, keepdim=True)
        decade = decade + DECADES * 0.5**halving * (2 * (rate * time > 1) - 1)
    if needed := bool(decade.abs().median() < 0.99 * DECADES):
        scheme.a = a
    return needed
