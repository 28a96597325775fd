"""The critic's and the actor's gradients on a batch of points."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Literal

import torch
from annotated_types import Le
from torch import Tensor, nn

from hjb_ac.calculus.probes import Probes
from hjb_ac.common.registry import Count, Positive
from hjb_ac.common.tensors import Rng
from hjb_ac.model.terms.jumps import Marks
from hjb_ac.networks.operator import Derivatives, block_size, floats_per_point, is_estimated, residual
from hjb_ac.networks.pair import ActionMap, Actor, Critic
from hjb_ac.solvers.descent import truncation

__all__ = ["Derivatives", "Method", "Objective", "block_size", "floats_per_point", "residual"]

PROBES, OTHER_PROBES = Probes(64), Probes(64, draw=1)  # a batch is noisy anyway, so an exact trace stops paying early


@dataclass(frozen=True, kw_only=True)
class Method:
    """The `method` section of the config; conf/method/qpde.yaml explains each setting."""

    gradient: Literal["qpde", "residual", "vr_lstd", "jia_zhou"]
    boundary: Literal["hard", "penalty"]
    penalty: Positive
    derivatives: Derivatives
    truncation: bool
    floor: Annotated[float, Le(0)] | None
    clip: Positive | None
    ansatz: Literal["additive", "multiplicative", "auto"]
    scaling: Literal["none", "time", "samples"]
    action_map: ActionMap
    marks: Count | None = None
    path_steps: Count = 50
    look_ahead: Positive = 0.2
    temperature: Positive = 0.1


def _level(network: nn.Module) -> float:
    return truncation.level(network.width, network.beta)  # type: ignore[arg-type]


def _clipped(rows: Tensor, factor: float) -> Tensor:
    """Shorten the rows of (B, k) that are longer than `factor` times the typical length, (mean √length)².

    A plain mean would be set by the very outliers to be clipped, and a median is zero if most rows are.
    """
    length = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
    return rows * (factor * length.sqrt().mean().square() / (length + 1e-30)).clamp_max(1)


@contextmanager
def _frozen(weights: Sequence[Tensor]) -> Iterator[None]:
    """Nothing is kept for the gradient of these weights."""
    for weight in weights:
        weight.requires_grad_(False)
    try:
        yield
    finally:
        for weight in weights:
            weight.requires_grad_(True)


class Objective:
    """Writes into `.grad` the Monte Carlo estimates of

    critic   −∫ F(𝓛Q) ∇Q dμ (Q-PDE), or ∫ F(𝓛Q) ∇𝓛Q dμ (the residual's true gradient)
    actor     ∫ ψ(∂ᵤH) ∇U dμ, leaving out the points where 𝓛Q is below the floor
    """

    def __init__(self, actor: Actor, critic: Critic, method: Method, unit: float, rng: Rng):
        self.actor, self.critic, self.method, self.unit, self.rng = actor, critic, method, unit, rng
        self.weights = [p for p in critic.parameters() if p.requires_grad]
        self.block = block_size(critic, method.derivatives, few_marks=method.gradient == "qpde", probes=PROBES)
        self.estimated = method.derivatives == "closed_form" and is_estimated(critic, PROBES)

    def backward(self, z: Tensor, *, critic: bool, actor: bool) -> Tensor:
        """Accumulate the chosen gradients. Returns the float64 means of (𝓛Q)² and of H, (2,)."""
        with _frozen([] if critic else self.weights):
            losses = [self._block(part, 1 / len(z), critic, actor) for part in z.chunk(-(-len(z) // self.block))]
        if critic:
            self._penalise(z)
        return sum(losses[1:], losses[0]) / len(z)

    def _penalise(self, z: Tensor) -> None:
        """Add the gradient of the boundary's loss, if it has one. With a horizon it is taken at the states of z."""
        equation, n = self.critic.equation, len(z)
        if self.method.boundary == "penalty":
            edge = equation.at(equation.span, z[:, 1:].detach()) if equation.timed else equation.boundary(n, self.rng)
            for part in edge.split(self.block):
                gap = self.critic(part) - self.critic.equation.terminal(part)
                (self.method.penalty / (2 * n) * gap.square().sum()).backward(inputs=self.weights)

    def _marks(self, n: int) -> Marks | None:
        """Q-PDE is linear in the residual, so one random mark leaves it unbiased. A square needs the whole mean."""
        jumps, count = self.critic.equation.jumps, self.method.marks or int(self.method.gradient == "qpde")
        return None if jumps is None else jumps.random(n, count, self.rng) if count else jumps.rule

    def _block(self, z: Tensor, share: float, critic: bool, actor: bool) -> Tensor:
        method = self.method
        with torch.set_grad_enabled(actor):
            raw = self.actor.raw(z)
            a = self.actor.act(z, raw)
        whole = critic and method.gradient == "residual"
        marks = self._marks(len(z))
        q, operator = residual(self.critic, z, a, method.derivatives, full_graph=whole, marks=marks, probes=PROBES)
        value, error = q.detach(), operator.detach()
        if whole and self.estimated:  # the two factors of 𝓛Q·∇𝓛Q need independent traces, or their noise is a bias
            with torch.no_grad():
                error = residual(self.critic, z, a, marks=marks, probes=OTHER_PROBES)[1]
        # A multiplicative critic is judged by its relative residual.
        weight = 1 / (self.unit * value.abs() + 1e-30) if self.critic.multiplicative else 1 / self.unit

        if critic:
            force = error * weight
            if method.truncation:
                force = truncation.psi_times_slope(force, _level(self.critic.network))
            if method.clip is not None:
                force = _clipped(force[:, None], method.clip)[:, 0]
            target, sign = (q, -share) if method.gradient == "qpde" else (operator, share)
            target.backward(force * (weight * sign), retain_graph=actor, inputs=self.weights)
        if actor:
            counted = torch.ones_like(error) if method.floor is None else (error > method.floor).to(error.dtype)
            (slope,) = torch.autograd.grad(operator, raw, counted * weight, materialize_grads=True)
            if method.truncation:
                slope = truncation.psi(slope, _level(self.actor.network))
            if method.clip is not None:
                slope = _clipped(slope, method.clip)
            raw.backward(slope * share)

        error = error.double()
        return torch.stack([error @ error, error.sum() + self.critic.equation.discount * value.sum()])
