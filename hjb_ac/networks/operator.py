"""The operator of the HJB equation, applied to a critic."""

from typing import Literal

import torch
from torch import Tensor

from hjb_ac.core.autodiff import autodiff_jet, hessian_generator, psi_generator
from hjb_ac.core.diffusion import Diffusion
from hjb_ac.networks.pair import Critic

Derivatives = Literal["closed_form", "autodiff", "psi", "hessian"]


def residual(
    critic: Critic, z: Tensor, a: Tensor, derivatives: Derivatives = "closed_form", *, full_graph: bool = False
) -> tuple[Tensor, Tensor]:
    """Q and 𝓛ᵃQ = b·∇Q + ½tr(ΦΦᵀ∇²Q) + c − γQ, both (B,). See `Critic.jet` for `full_graph`."""
    equation = critic.equation
    drift, diffusion = equation.dynamics(z, a)
    if derivatives in ("closed_form", "autodiff"):
        jet = (
            critic.jet(z, diffusion, full_graph=full_graph)
            if derivatives == "closed_form"
            else autodiff_jet(critic, z, diffusion)
        )
        q, generator = jet.value, jet.generator(drift)
    else:
        q, generator = (psi_generator if derivatives == "psi" else hessian_generator)(critic, z, drift, diffusion)
    return q, torch.add(generator + equation.cost(z, a), q, alpha=-equation.discount)


def floats_per_point(critic: Critic, diffusion: Diffusion, derivatives: Derivatives = "closed_form") -> int:
    """The size, per point, of the largest temporary in `residual`."""
    dim, floats = critic.equation.dim, getattr(critic.network, "floats_per_point", 256)
    if derivatives != "closed_form" or not hasattr(critic.network, "jet"):
        return max(floats, dim) * max(dim, diffusion.noise_dim if derivatives == "psi" else 1) // 4
    return floats if diffusion.is_diagonal else max(floats, dim) * diffusion.noise_dim


def block_size(critic: Critic, derivatives: Derivatives = "closed_form") -> int:
    """Points to work on at once: enough to hide Python's overhead, few enough to stay in cache."""
    equation = critic.equation
    z = equation.sample(2, equation.rng(0, "block"))
    _, diffusion = equation.dynamics(z, equation.actions.center.expand(2, -1))
    budget = 1 << (21 if equation.device.type == "cpu" else 26)
    return max(8, budget // max(1, floats_per_point(critic, diffusion, derivatives)))
