"""Traces a NaN or an infinity to the coefficient, or the derivative, and the point that made it."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import derivative
from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.model.criteria.base import Equation

Visit = tuple[Equation, Tensor, Tensor]  # with points z (B, D) and actions a (B, k)
RUNAWAY = 1e12  # a point or an action beyond this is training's fault, not the problem's


def describe(point: Tensor) -> str:
    values = point.flatten().tolist()
    return "[" + ", ".join(f"{v:.4g}" for v in values[:12]) + (", …]" if len(values) > 12 else "]")


def not_finite(equation: Equation, subject: str, result: Tensor, z: Tensor, a: Tensor | None) -> str | None:
    """A sentence on the first entry of `result` (B, …) that is not finite, if there is one."""
    if not len(bad := (~result.isfinite()).nonzero()):
        return None
    row = int(bad[0, 0]) if len(result) == len(z) else 0
    named = zip(("t", "x") if equation.timed else ("x",), equation.arguments(z[row : row + 1]), strict=True)
    place = ", ".join(f"{name} = {describe(part)}" for name, part in [*named, *([] if a is None else [("a", a[row])])])
    cure = "narrow the domain or `actions` to where it holds"
    if equation.timed:
        cure = "declare where the process stays, as in `state_space = Orthant(d)`, or narrow `actions`"
    hint = " Both branches of torch.where are differentiated: clamp their inputs." * subject.startswith("The ")
    return f"{subject} is {result[tuple(bad[0])].item()} at {place}. Mend the formula, or {cure}.{hint}"


def payoff_label(equation: Equation) -> str:
    return f"{type(equation.problem).__name__}.{' or '.join(equation.endings)}"


def terminal_fault(equation: Equation, z: Tensor) -> str | None:
    """Where ḡ, its gradient or its Hessian is not finite."""
    label = payoff_label(equation)
    with torch.enable_grad():
        leaf = z.detach().clone().requires_grad_()
        value = equation.terminal(leaf)
        grad = derivative(value, leaf, graph=True)
        parts = {label: value, f"The derivative of {label}": grad}
        parts[f"The second derivative of {label}"] = derivative(grad, leaf, graph=False, weight=torch.ones_like(grad))
    return next(
        filter(None, (not_finite(equation, name, part.detach(), z, None) for name, part in parts.items())), None
    )


def _fault(equation: Equation, z: Tensor, a: Tensor) -> str | None:
    sound = (torch.cat([z, a], 1).abs() < RUNAWAY).all(1)
    z, a, owner = z[sound], a[sound].requires_grad_(), type(equation.problem).__name__
    if not len(z):
        return None
    with torch.enable_grad():
        drift, diffusion = equation.dynamics(z, a)
        for name, value in {
            "drift": drift,
            "diffusion": diffusion.variance,
            "running_cost": equation.cost(z, a),
        }.items():
            slope = derivative(value, a, graph=False, weight=torch.ones_like(value))
            for subject, part in ((f"{owner}.{name}", value), (f"The derivative of {owner}.{name} in a", slope)):
                if fault := not_finite(equation, subject, part.detach(), z, a.detach()):
                    return fault
    return terminal_fault(equation, z)


@contextmanager
def watching(*equations: Equation) -> Iterator[list[Visit]]:
    """Gathers the points and actions at which the equations' dynamics are asked for."""
    visits: list[Visit] = []

    def watch(equation: Equation) -> None:
        def diffusion(z: Tensor, a: Tensor) -> Diffusion:
            visits.append((equation, z.detach(), a.detach()))
            return type(equation).diffusion(equation, z, a)

        vars(equation)["diffusion"] = diffusion

    for equation in equations:
        watch(equation)
    try:
        yield visits
    finally:
        for equation in equations:
            vars(equation).pop("diffusion", None)


def latest_fault(visits: list[Visit]) -> str | None:
    """The fault at the latest visit that has one."""
    return next(filter(None, (_fault(*visit) for visit in visits[:-200:-1])), None)
