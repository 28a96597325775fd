"""Any kind of problem as one stationary, minimising HJB equation in z = x or z = (t, x)."""

import torch

from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import CPU
from hjb_ac.model.criteria.base import Equation, Policy
from hjb_ac.model.criteria.discounted import InfiniteHorizonEquation
from hjb_ac.model.criteria.exit import ExitEquation
from hjb_ac.model.criteria.horizon import HorizonEquation
from hjb_ac.model.problem import AnyProblem, Problem
from hjb_ac.model.terms.discount import usual_discount
from hjb_ac.model.validation.declared import is_enclosed, require_declared, require_drawable
from hjb_ac.model.validation.walls import require_starts_inside

__all__ = ["InfiniteHorizonEquation", "Equation", "ExitEquation", "HorizonEquation", "Policy", "equation_of"]


def equation_of(problem: AnyProblem, dtype: torch.dtype = torch.float32) -> Equation:
    """The problem's equation on the CPU, after a check of what it declares."""
    require_declared(problem)
    equation: Equation
    if isinstance(problem, Problem):
        equation = (ExitEquation if is_enclosed(problem) else InfiniteHorizonEquation)(problem, dtype, CPU)
    else:
        equation = HorizonEquation(problem, dtype, CPU)
    for name in ["states"] * equation.path_sampled + ["jumps"] * (problem.jumps is not None):
        require_drawable(equation.problem, equation.rng(0, ""), name)
    if equation.path_sampled and equation.has_left(equation.rng(0, "").draw(equation.problem.states, 256)).sum() > 192:
        raise InputError(
            f"{type(problem).__name__}.states lies outside the domain, where the process has ended: start it inside."
        )
    require_starts_inside(equation)
    equation = equation.to(CPU)
    equation.forgetting = float(equation.ergodic)  # `validate` finds a better rate
    if equation.discount_varies:
        equation.discount = usual_discount(equation)
    return equation
