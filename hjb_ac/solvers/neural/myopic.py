"""A first rule for switches and impulses. With none, paths would go where no good policy does, and set the units."""

import math
from functools import partial

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import Function
from hjb_ac.model.equation import Equation
from hjb_ac.model.terms.interventions import Move, Rule
from hjb_ac.verify.simulation import simulate

FORESIGHTS = (1 / 3, 1 / 10, 1 / 30, 1 / 100, 1 / 300)  # shares of the span, which are tried in turn
RUNNERS, STEPS = 64, 200  # of the race between them


def _worth(equation: Equation, foresight: float, z: Tensor) -> Tensor:
    """ḡ and the running cost for the time `foresight`, or until the horizon: (B,)."""
    time = foresight * torch.tanh((equation.span - z[:, 0]) / foresight) if equation.timed else foresight
    return equation.terminal(z) + time * equation.cost(z, equation.at_rest(z))


def rule_of(equation: Equation, worth: Function) -> Rule:
    assert equation.interventions is not None
    return equation.interventions.rule(worth, lambda z: z[:, 0].isfinite())


def myopic(equation: Equation, z: Tensor, span: float) -> tuple[Function | None, float]:
    """The `_worth` whose rule costs least from the starts z (B, D), and the mean time between its moves.

    If it is best never to move, there is none, and that time is infinite.
    """

    def raced(worth: Function | None) -> tuple[float, float]:
        counts, rng = [], equation.rng(0, "myopic")

        def counted(z: Tensor) -> tuple[Tensor, Move]:
            assert worth is not None
            counts.append((found := rule_of(equation, worth)(z))[0].sum())
            return found

        own, starts = equation.deciding(worth and counted), z[:RUNNERS]
        run = simulate(own, own.at_rest, starts, paths=2, dt=span / STEPS, max_steps=STEPS, rng=rng, common=True)
        moves = float(sum(counts)) / (2 * len(starts))
        return float((equation.sign * run.mean).mean().nan_to_num(torch.inf)), span / moves if moves else math.inf

    worths = [None, *(partial(_worth, equation, share * span) for share in FORESIGHTS)]
    (_, cycle), best = min(((raced(worth), worth) for worth in worths), key=lambda pair: pair[0][0])
    return best, cycle
