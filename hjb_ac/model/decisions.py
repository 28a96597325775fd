"""All that a policy decides, by name."""

import torch
from torch import Tensor

from hjb_ac.model.columns import regime_of
from hjb_ac.model.equation import Equation
from hjb_ac.model.terms.interventions import Rule


def moves(equation: Equation, z: Tensor, rule: Rule | None) -> dict[str, Tensor]:
    """The regime to be in (B,); whether to take an impulse (B,), and that impulse (B, m), or else 0."""
    if (own := equation.interventions) is None or rule is None:
        return {}
    (acts, move), found = rule(z), {}
    if own.switches:
        here = regime_of(z, equation.regimes)
        found["switch"] = regime_of(move.landing, equation.regimes).where(acts, here)
        acts = acts & (found["switch"] == here)
    if own.impulses is not None:
        found |= {"act": acts, "impulse": torch.where(acts[:, None], move.impulse, 0)}
    return found


def decisions(equation: Equation, z: Tensor, a: Tensor, stops: Tensor | None, rule: Rule | None) -> dict[str, Tensor]:
    """The outputs of an exported policy, in their order, for the actions a (B, k) of all players."""
    found = {"action": a[:, : equation.own_actions] if equation.game else a} | (
        {} if stops is None else {"stop": stops}
    )
    found |= {"opponent": a[:, equation.own_actions :]} if equation.game else {}
    return found | moves(equation, z, rule)
