"""What passes between the critic and a Gauss-Newton step."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjb_ac.calculus.jet import Jet
from hjb_ac.model.terms.stopping import Obstacle
from hjb_ac.solvers.features.expansion.basis import Motion
from hjb_ac.solvers.features.expansion.jumps import Landings


class Frame(NamedTuple):
    """All that the residual needs at B points under fixed actions, and that no weight changes.

    Each jet is taken along the noises: its `grad` is Φᵀ∇f, (B, r), and its `curvature` twice the generator of f.
    """

    motion: Motion
    terminal: Jet
    known: Jet  # ḡ plus the quadratic part
    factor: Jet
    cost: Tensor
    obstacle: Obstacle | None = None
    landings: Landings | None = None


def joined(parts: list[Any]) -> Any:
    """Frames on the same noises, or one field of each, as one over all their points."""
    first = parts[0]
    if isinstance(first, Jet):
        value, grad, curvature = (joined([vars(jet)[name] for jet in parts]) for name in ("value", "grad", "curvature"))
        return Jet(value, grad, curvature, first.diffusion)
    if isinstance(first, tuple):
        return type(first)(*(joined(list(column)) for column in zip(*parts, strict=True)))
    return None if first is None else torch.cat(parts)


class Rows(NamedTuple):
    """The residual's derivatives, a row for each point. In the weight of Tₖ(s)·φ_f it is Tₖ·steady + Tₖ′·moving."""

    steady: Tensor
    moving: Tensor
    hidden: Tensor


class Residual(NamedTuple):
    """Q, 𝓛Q, the size of the equation's terms, and the time that a point stands for, each (B,).

    The middle two are over |Q| if Q is multiplicative. In that time the clock, or log(η + layer), moves by 1.
    """

    value: Tensor
    error: Tensor
    size: Tensor
    stay: Tensor
    rows: Rows | None
