"""ḡ with its kinks rounded, and the coordinates that tell how near they are."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.jet import Jet
from hjb_ac.calculus.kinks import Rounder
from hjb_ac.calculus.trace import as_jet, traced_jets, untraced_jet
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.features.expansion.coordinates import SOONEST

MOST_MARKS, NUDGE = 8, 1e-4


@dataclass(frozen=True)
class Mollifier:
    """The i-th kink is rounded over m·`widths[i]`, where the critic's factor m is 0 wherever Q must equal ḡ.

    `lead` is the kink whose argument is a coordinate too, or −1.
    """

    widths: list[Tensor]
    lead: int

    def lift(self, equation: Equation, x: Any, factor: Tensor) -> list[Any]:
        """The rounded ḡ and then the coordinates, each (B,)."""
        rounder = Rounder(self.widths, factor.clamp_min(SOONEST))
        payoff = rounder(equation.payoff, x)
        lead = [kink.argument for kink in rounder.kinks[self.lead : self.lead + 1] if self.lead >= 0]
        return [payoff, *(y if y.ndim == 1 else y.sum(1) for y in lead), *rounder.marks[:MOST_MARKS]]

    def jets(
        self, equation: Equation, z: Tensor, diffusion: Diffusion, factor_of: Callable[[Tensor], Tensor]
    ) -> list[Jet]:
        """Those of `lift`, at z (B, D). Tracing costs O(d) a point, but needs a factor that no noise moves."""
        x, factor = equation.arguments(z)[-1], factor_of(z).clamp_min(SOONEST)
        if equation.path_sampled and (jets := self._traced(equation, z, diffusion, factor)) is not None:
            if not equation.timed:
                return jets
            # The widths go as √(T − t). A central difference in float64 has eight digits, and serves all outputs.
            wider, narrower = (torch.stack(self.lift(equation, x, factor * (1 + h))) for h in (NUDGE, -NUDGE))
            rates = (narrower - wider) / (4 * NUDGE * equation.span * factor**2)
            grads = [jet.grad + pad(rate[:, None], (0, x.shape[1])) for jet, rate in zip(jets, rates, strict=True)]
            return [Jet(jet.value, grad, jet.curvature, diffusion) for jet, grad in zip(jets, grads, strict=True)]

        def output(i: int) -> Callable[[Tensor], Tensor]:
            return lambda z: self.lift(equation, equation.arguments(z)[-1], factor_of(z))[i]

        with torch.no_grad():
            return [untraced_jet(output(i), z, diffusion) for i in range(len(self.lift(equation, x[:1], factor[:1])))]

    def _traced(self, equation: Equation, z: Tensor, diffusion: Diffusion, factor: Tensor) -> list[Jet] | None:
        outputs = traced_jets(lambda z: self.lift(equation, z[:, equation.first_state :], factor), z, diffusion)
        return None if outputs is None else [as_jet(output, z, diffusion) for output in outputs]
