"""A discount γ(z, a) that varies. Its term of the operator is −γQ, and a path is discounted by exp(−∫γ)."""

import torch

from hjb_ac.common.errors import InputError
from hjb_ac.model.criteria.base import Equation
from hjb_ac.model.validation.validate import checked_call

POINTS = 251


@torch.no_grad()
def usual_discount(equation: Equation) -> float:
    """Its mean over the reference measure, with the action at rest. It sets scales of time, and enters no answer."""
    z = equation.sample(POINTS, equation.rng(0, "discount"))
    a = checked_call(equation, "constrain", z, equation.actions.project(equation.actions.center.expand(POINTS, -1)))
    usual = float(checked_call(equation, "discount", z, a).mean())
    if not equation.timed and (usual < 0 or equation.infinite_horizon and not usual):
        raise InputError(
            f"{type(equation.problem).__name__}.discount is {usual:.3g} on average at the start, so the value may be "
            "infinite. Make it positive there, or give the problem a horizon."
        )
    return usual
