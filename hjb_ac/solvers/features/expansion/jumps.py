"""The jump term of the critic's residual, and its derivative in the weights."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from hjb_ac.model.equation import Equation
from hjb_ac.model.terms.jumps import Jumps
from hjb_ac.solvers.features.expansion.basis import Features, Hidden


class Landed(Protocol):
    """What the jumps need of an `Expansion`."""

    @property
    def multiplicative(self) -> bool: ...
    @property
    def timed(self) -> bool: ...
    @property
    def offset(self) -> float: ...
    @property
    def scale(self) -> float: ...
    @property
    def delay(self) -> float: ...
    @property
    def features(self) -> Features: ...
    @property
    def hidden(self) -> Hidden | None: ...
    def lift(self, equation: Equation, *arguments: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]: ...
    def combined(self, terminal: Tensor, known: Tensor, factor: Tensor, u: Tensor) -> Tensor: ...


class Landings(NamedTuple):
    """Where the M jumps from each of B points land. `rates` is (B, M); the rest is `Expansion.lift` there, and ψ."""

    rates: Tensor
    terminal: Tensor
    known: Tensor
    factor: Tensor
    u: Tensor
    stopping: Tensor | None

    def values(self, critic: Landed) -> tuple[Tensor, Tensor]:
        """The value after each jump, and its derivative in N, both (B, M)."""
        value = critic.combined(self.terminal, self.known, self.factor, self.u)
        slope = self.factor * (value - critic.offset if critic.multiplicative else critic.scale)
        if self.stopping is not None:
            value, slope = value.minimum(self.stopping), slope * (value < self.stopping)
        return value.view_as(self.rates), slope.view_as(self.rates)

    def term(self, values: Tensor, here: Tensor) -> Tensor:
        """𝓙Q, (B,)."""
        return (self.rates * (values - here[:, None])).where(self.rates > 0, 0).sum(1)

    def rows(self, critic: Landed, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        """The sums over the jumps of `weights` (B, M) times the features, and times the hidden layers' gradient."""
        weights = weights.nan_to_num(0, 0, 0)
        features = critic.features(self.u[:, :-1] if critic.timed else self.u).unflatten(0, weights.shape)
        layers = critic.hidden.summed_gradient(self.u, weights) if critic.hidden else None
        return (weights[:, None] @ features)[:, 0], layers


def landings_of(critic: Landed, equation: Equation, jumps: Jumps, z: Tensor, a: Tensor) -> Landings:
    rates, points = jumps.rates(z, a, jumps.rule), jumps.landings(z, a, jumps.rule)
    jumps.require_sound(z, a, rates, points if not jumps.depends.size_on_action else None)
    points = equation.confine(points)
    terminal, known, factor, u = critic.lift(equation, *equation.arguments(points))
    stopping = equation.stopping(points) if critic.delay else None
    if not equation.path_sampled:  # beyond the domain Q = ḡ
        out = jumps.escaped(points)
        terminal = known = equation.terminal(points).where(out, terminal)
        factor, u = factor * ~out, u.where(~out[:, None], 0)
        stopping = None if stopping is None else stopping.where(~out, torch.inf)
    return Landings(rates, terminal, known, factor, u, stopping)
