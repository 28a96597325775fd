"""The jumps' share of the Hamiltonian, where the action steers them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_ac.model.equation import Equation
from hjb_ac.model.terms.jumps import BARRED, Function, Jumps


class SteeredJumps(NamedTuple):
    """𝓙f as a function of the action. `changes` maps (z, a) to (B, M), and is `known` if no action moves it."""

    jumps: Jumps
    changes: Callable[[Tensor, Tensor], Tensor]
    known: Tensor | None = None
    scale: Tensor | None = None  # (B, 1), if f is multiplied by a number of each point's own

    def __call__(self, z: Tensor, a: Tensor) -> Tensor:
        changes = self.changes(z, a) if self.known is None else self.known
        if self.scale is not None:
            changes = changes.where(changes >= BARRED / 2, self.scale * changes)
        return (self.jumps.rates(z, a, self.jumps.rule) * changes).sum(1)

    def at(self, rows: Tensor | slice) -> "SteeredJumps":
        known, scale = (None if part is None else part[rows] for part in (self.known, self.scale))
        return self._replace(known=known, scale=scale)


def steered_jumps(equation: Equation, function: Function, z: Tensor) -> SteeredJumps | None:
    """For f = `function` at the points z, or None if no action changes 𝓙f."""
    if (jumps := equation.jumps) is None or not jumps.steered:
        return None
    term = SteeredJumps(
        jumps, lambda z, a: jumps.changes(function, z, a, jumps.rule, barred=jumps.depends.size_on_action)
    )
    if jumps.depends.size_on_action:
        return term
    with torch.no_grad():
        known = [term.changes(part, equation.actions.center.expand(len(part), -1)) for part in z.split(jumps.block)]
    return term._replace(known=torch.cat(known))
