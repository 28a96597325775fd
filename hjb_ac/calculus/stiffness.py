"""Modes of a drift that decay far faster than anything else happens, and a step that need not follow them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

GAMMA = 1 + 0.5**0.5  # makes the step L-stable, with a first stage that does not overshoot
STIFF, FAST = 400, 40  # decays within the horizon: of the fastest mode of a stiff drift, and of every mode that counts

Linear = Callable[[Tensor], Tensor]


def rosenbrock(drift: Tensor, later: Linear, resolvent: Linear) -> Tensor:
    """The mean drift (B, d) over a step, by the method ROS2. `later` maps a first guess of it to the drift at the end.

    `resolvent` applies (I − GAMMA·hA)⁻¹. The step is of second order whatever A is, and with A = 0 it is Heun's.
    """
    first = resolvent(drift)
    return 1.5 * first + 0.5 * resolvent(later(first) - 2 * first)


class Modes(NamedTuple):
    """The eigenvalues `rates` (n,) of a Jacobian, with their `right` (d, n) and `left` (n, d) vectors, all complex."""

    rates: Tensor
    right: Tensor
    left: Tensor

    @property
    def fastest(self) -> float:
        return float(self.rates.abs().max())

    def scaled(self, vectors: Tensor, factors: Tensor | float) -> Tensor:
        """The vectors (B, d), with their part in each mode multiplied by the `factors` (B, n)."""
        parts = vectors.to(self.left.dtype) @ self.left.T
        return vectors + ((parts * (factors - 1)) @ self.right.T).real.to(vectors.dtype)

    def resolvent(self, steps: Tensor) -> Linear:
        """For `rosenbrock`, with each point's own step (B,)."""
        return lambda vectors: self.scaled(vectors, 1 / (1 - GAMMA * steps[:, None] * self.rates))


def stiff_modes(jacobian: Tensor, horizon: float) -> Modes | None:
    """Of the Jacobian (d, d), or None if it is not stiff or its eigenvectors are nearly parallel."""
    rates, right = torch.linalg.eig(jacobian.double().nan_to_num(0, 0, 0))
    if -rates.real.min() * horizon < STIFF or not torch.linalg.cond(right) < 1e6:
        return None
    fast = -rates.real * horizon > FAST
    return Modes(rates[fast], right[:, fast], torch.linalg.inv(right)[fast])
