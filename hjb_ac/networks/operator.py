"""The operator of the HJB equation, applied to a critic."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import autodiff_jet, hessian_generator, psi_generator, value_and_gradient
from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.probes import COUNT, USUAL, Probes
from hjb_ac.calculus.trace import traced_jet
from hjb_ac.common.tensors import in_blocks
from hjb_ac.model.terms.jumps import Marks
from hjb_ac.model.terms.stopping import LOSS, obstacle
from hjb_ac.networks.pair import Actor, Critic

Derivatives = Literal["closed_form", "autodiff", "psi", "hessian"]
IDLE = 0.02  # of the usual cost of stopping


def residual(
    critic: Critic,
    z: Tensor,
    a: Tensor,
    derivatives: Derivatives = "closed_form",
    *,
    full_graph: bool = False,
    marks: Marks | None = None,
    probes: Probes = USUAL,
) -> tuple[Tensor, Tensor]:
    """Q and 𝓛ᵃQ = b·∇Q + ½tr(ΦΦᵀ∇²Q) + 𝓙Q + c − γQ, both (B,). See `Critic.jet` for `full_graph`."""
    equation = critic.equation
    drift, diffusion = equation.dynamics(z, a)
    if derivatives in ("closed_form", "autodiff"):
        jet = (
            critic.jet(z, diffusion, full_graph=full_graph, probes=probes)
            if derivatives == "closed_form"
            else autodiff_jet(critic, z, diffusion)
        )
        q, generator = jet.value, jet.generator(drift)
    else:
        q, generator = (psi_generator if derivatives == "psi" else hessian_generator)(critic, z, drift, diffusion)
    if equation.jumps:
        generator = generator + equation.jumps.term(critic, z, a, marks)
    if equation.discount_varies:
        return q, generator + equation.cost(z, a) - equation.rate(z, a) * q
    return q, torch.add(generator + equation.cost(z, a), q, alpha=-equation.discount)


def residual_in_blocks(critic: Critic, z: Tensor, a: Tensor) -> Tensor:
    """𝓛ᵃQ, (B,), for any number of points."""
    size = block_size(critic)
    return torch.cat([residual(critic, *pair)[1] for pair in zip(z.split(size), a.split(size), strict=True)])


def jump_term(critic: Critic, z: Tensor, a: Tensor) -> Tensor | float:
    return critic.equation.jumps.term(critic, z, a) if critic.equation.jumps else 0.0


class Stopping(NamedTuple):
    """ψ − Q, the stopping term that training adds to 𝓛Q, whether to stop, and what that loses; each (B,)."""

    gap: Tensor
    term: Tensor
    stops: Tensor
    loss: Tensor


def _on_dates(critic: Critic, z: Tensor, a: Tensor) -> Stopping:
    """An option out of the money is worth so little that an error of Q would stop it. So it must err by more."""
    equation = critic.equation
    gap, (cost, slope) = equation.stopping(z) - critic.continuation(z), value_and_gradient(equation.stopping_cost, z)
    idle = (cost == 0) & (equation.cost(z, a) == 0) & (slope == 0).all(1)
    return Stopping(gap, torch.zeros_like(gap), gap <= -IDLE * equation.stakes * idle, gap.clamp_max(0))


def stopping(critic: Critic, z: Tensor, a: Tensor) -> Stopping:
    """Stop where Q has reached ψ, unless waiting is free, as for an option out of the money."""
    if (equation := critic.equation).dates is not None:
        return _on_dates(critic, z, a)
    q, delay, cost = critic.continuation(z), critic.delays(z), equation.cost(z, a) + jump_term(critic, z, a)
    bound = obstacle(equation, z, *equation.dynamics(z, a), cost, equation.rate(z, a))
    gap = bound.cost - q
    term = bound.push(q, delay).clamp_max(0).where(gap > 0, 0)
    return Stopping(gap, term, (gap <= 0) & (bound.waiting > 0), LOSS * delay * bound.waiting)


def stops(critic: Critic, z: Tensor, a: Tensor) -> Tensor:
    """(B,) booleans. Only the points at which Q has reached ψ need derivatives."""
    reached = critic.continuation(z) >= critic.equation.stopping(z)
    rows = reached.nonzero()[:, 0]
    return reached.index_put((rows,), stopping(critic, z[rows], a[rows]).stops) if len(rows) else reached


def violation(critic: Critic, z: Tensor, a: Tensor) -> Tensor:
    """What the equation leaves over, (B,): 𝓛ᵃQ, of which only a gain from going on counts where the process stops."""
    error = residual(critic, z, a)[1]
    if critic.equation.interventions is not None:
        return error.where(critic.continuation(z) < critic.move(z).value, error.clamp_max(0))
    if not critic.equation.stops_anytime:
        return error
    state = stopping(critic, z, a)
    return (error + state.term).where(state.gap > 0, error.clamp_max(0))


def violations(actor: Actor, critic: Critic, z: Tensor) -> Tensor:
    """`violation` under the actor's actions, for any number of points."""
    return in_blocks(lambda part: violation(critic, part, actor(part)), z, block_size(critic))


def floats_per_point(
    critic: Critic, diffusion: Diffusion, derivatives: Derivatives = "closed_form", probes: Probes = USUAL
) -> int:
    """The size, per point, of the largest temporary in `residual`."""
    dim, floats = critic.equation.dim, getattr(critic.network, "floats_per_point", 256)
    if derivatives == "closed_form" and probes.needed(diffusion):
        if not diffusion.is_diagonal and len(diffusion.columns) > 1:
            return max(floats * COUNT, dim * diffusion.noise_dim)
        if not diffusion.is_diagonal or not hasattr(critic.network, "jet"):
            return max(floats, dim) * COUNT
    if derivatives != "closed_form" or not hasattr(critic.network, "jet"):
        return max(floats, dim) * max(dim, diffusion.noise_dim if derivatives == "psi" else 1) // 4
    return max(floats, dim) * (1 if diffusion.is_diagonal else diffusion.noise_dim)


def _example(critic: Critic) -> tuple[Tensor, Diffusion]:
    equation = critic.equation
    z = equation.sample(2, equation.rng(0, "block"))
    return z, equation.dynamics(z, equation.actions.center.expand(2, -1))[1]


def is_estimated(critic: Critic, probes: Probes) -> bool:
    """Whether any part of the trace in `residual` is stochastic."""
    (z, diffusion), equation = _example(critic), critic.equation
    return probes.needed(diffusion) and not (
        diffusion.is_diagonal
        and hasattr(critic.network, "jet")
        and all(traced_jet(function, z, diffusion) is not None for function in (equation.eta, equation.terminal))
    )


def block_size(
    critic: Critic, derivatives: Derivatives = "closed_form", *, few_marks: bool = False, probes: Probes = USUAL
) -> int:
    """Points to work on at once: enough to hide Python's overhead, few enough to stay in cache."""
    equation = critic.equation
    budget = 1 << (
        (19 if equation.high_dimensional and hasattr(critic, "expansion") else 21)
        if equation.device.type == "cpu"
        else 26
    )
    most = max(32, 4 * equation.jumps.block) if equation.jumps and not few_marks else budget
    return min(most, max(8, budget // max(1, floats_per_point(critic, _example(critic)[1], derivatives, probes))))
