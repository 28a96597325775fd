"""The paper's smooth truncation, with level L = N^δ and δ = (1 − β)/5."""

import math

import torch
from torch import Tensor


def level(width: int, beta: float) -> float:
    return width ** ((1 - beta) / 5)


def psi(x: Tensor, level: float) -> Tensor:
    """ψ(x) = ∫₀ˣ exp(−(|y| − L)₊²) dy: the identity on [−L, L], bounded by L + √π/2."""
    inside = x.clamp(-level, level)
    return inside + math.sqrt(math.pi) / 2 * torch.erf(x - inside)


def psi_times_slope(x: Tensor, level: float) -> Tensor:
    """F = ψψ′, which falls to zero beyond L."""
    return psi(x, level) * torch.exp(-(x.abs() - level).relu().square())
