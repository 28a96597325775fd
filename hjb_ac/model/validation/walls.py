"""What walls need of the rest of a problem."""

import torch
from torch import Tensor

from hjb_ac.common.errors import InputError
from hjb_ac.model.criteria.base import Equation
from hjb_ac.model.validation.declared import start_law

DRAWS = 256
LEFT = 1e-4  # of the usual drift or variance: more across a wall, after the projection, is no rounding


def require_starts_inside(equation: Equation) -> None:
    """Draws that fall outside are moved in. But the middle of the law must not lie there."""
    if (walls := equation.walls) is None:
        return
    given, x = getattr(equation.source, "states", None), equation.rng(0, "").draw(equation.problem.states, DRAWS)
    depths = walls.depths(x)
    outside = depths.median(0).values < -0.3 * depths.std(0)
    if start_law(given) is not given:
        x[0, : equation.columns.states] = torch.as_tensor(given).to(x)
        outside = walls.depths(x[:1])[0] < -1e-6 * walls.places.abs()
    if outside.any():
        wall = walls.faces[int(outside.nonzero()[0])].wall
        raise InputError(f"{type(equation.problem).__name__}.states lies outside {wall}: start inside the wall.")


@torch.no_grad()
def require_tenable(equation: Equation, z: Tensor, a: Tensor) -> None:
    """Judged at the points z (B, D) with the actions a (B, k), moved onto each wall."""
    owner, reflection = type(equation.problem).__name__, equation.reflection
    if equation.problem.jumps is not None and (equation.constraints or reflection and not reflection.plain):
        what = "Constrain" if equation.constraints else "a Reflect that has a direction or a cost"
        raise InputError(f"{owner} has jumps together with {what}, which no solver here supports.")
    if (constraints := equation.constraints) is None:
        return
    usual = equation.drift(z, a).abs().mean(0), equation.variance(z, a).mean(0)
    for index, (wall, _, place) in enumerate(constraints.faces):
        on = constraints.onto(z, torch.full((len(z),), index, device=z.device))
        held = equation.admissible(on, a)
        faults = -constraints.inward(equation.drift(on, held))[:, index], equation.variance(on, held)[:, wall.state]
        for fault, size, what in zip(faults, usual, ("drift that points out", "noise across it"), strict=True):
            if not (fault <= LEFT * size[wall.state]).all():
                x = [float(f"{v:.4g}") for v in equation.states(on)[fault.argmax(), : equation.continuous_dim][:12]]
                raise InputError(
                    f"{owner} has no admissible action at the wall {place:g} of {wall}: at x = {x} each leaves {what}. "
                    "Widen `actions`, move the wall, or use Reflect."
                )
