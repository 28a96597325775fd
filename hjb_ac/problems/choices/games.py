"""Zero-sum games."""

import math
from functools import cache

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor
from torch.distributions import Normal, Uniform

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, Natural, Positive, register
from hjb_ac.model.boundaries.periodic import Periodic
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Ball, Box, Reals
from hjb_ac.problems.field.instance import Draws, array, like
from hjb_ac.problems.walls.regulators import dense_matrices

# mypy: disable-error-code="override"


@register("problem", "lq_game")
class QuadraticGame(HorizonProblem):
    """dX = (AX + Ba + Cw) dt + Φ dW at the cost ‖X‖² + ‖a‖² − g²‖w‖², and ‖X‖² at the end; g is the `attenuation`.

    V = xᵀPx + c, with ∂P/∂τ = I + PA + AᵀP − P(BBᵀ − CCᵀ/g²)P and ∂c/∂τ = tr ΦᵀPΦ.
    """

    horizon = 1.0

    def __init__(self, *, dim: Count = 4, attenuation: Positive = 2.0, instance: Natural = 0):
        draws = Draws("quadratic game", instance)
        self.flow, self.lever, self.noise, _ = dense_matrices(draws, dim)
        self.push, self.attenuation = dense_matrices(draws, dim)[1], attenuation
        self.actions, self.opponent, self.states = Reals(dim), Reals(dim), Normal(torch.zeros(dim), torch.ones(dim))
        self._riccati = cache(self._integrated)  # copies of the problem share it

    def _integrated(self) -> object:
        a, b, c, phi = map(array, (self.flow, self.lever, self.push, self.noise))
        net, eye = b @ b.T - c @ c.T / self.attenuation**2, np.eye(len(a))

        def slope(_: float, y: np.ndarray) -> np.ndarray:
            p = y[:-1].reshape(a.shape)
            return np.append(eye + p @ a + a.T @ p - p @ net @ p, (p @ phi * phi).sum())

        return solve_ivp(
            slope, (0, self.horizon), np.append(eye, 0), "DOP853", dense_output=True, rtol=1e-11, atol=1e-12
        ).sol

    def drift(self, t: Tensor, x: Tensor, a: Tensor, w: Tensor) -> Tensor:
        return x @ self.flow.T + a @ self.lever.T + w @ self.push.T

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.noise

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor, w: Tensor) -> Tensor:
        return x.square().sum(1) + a.square().sum(1) - self.attenuation**2 * w.square().sum(1)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return x.square().sum(1)

    def _solution(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Px (B, d), and c (B,)."""
        y = like(self._riccati()((self.horizon - array(t)).clip(0)).T, x)  # type: ignore[operator]
        return (y[:, :-1].view(len(x), x.shape[1], -1) @ x[:, :, None])[:, :, 0], y[:, -1]

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        slope, constant = self._solution(t, x)
        return (slope * x).sum(1) + constant

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        return -self._solution(t, x)[0] @ self.lever.to(x)


@register("problem", "h_infinity")
class HInfinity(HorizonProblem):
    """With G = cos 2x₁ + 2 and K = sin 4x₁ + 2, the drift is such that V = x₁⁴/4 + x₂²/2 with no horizon.

    With that for ḡ, it is the value at every time. So this tests the search and the scheme, and not what is learnt.
    """

    actions, opponent = Reals(1), Reals(1)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("h infinity", instance)
        self.attenuation, self.horizon, reach = draws.near(8, 1.5), draws.near(1, 1.5), draws.near(1, 1.2)
        self.states = Uniform(torch.full((2,), -reach), torch.full((2,), reach))

    def _gains(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return (2 * x[:, 0]).cos() + 2, (4 * x[:, 0]).sin() + 2

    def drift(self, t: Tensor, x: Tensor, a: Tensor, w: Tensor) -> Tensor:
        (first, second), (ours, theirs) = x.unbind(1), self._gains(x)
        free = second * (ours**2 - (theirs / self.attenuation) ** 2) / 4 - first**3 - second**3
        return torch.stack([second - first, free + ours * a[:, 0] + theirs * w[:, 0]], 1)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(x.new_zeros(2))

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor, w: Tensor) -> Tensor:
        return x.pow(4).sum(1) + a[:, 0] ** 2 - (self.attenuation * w[:, 0]) ** 2

    def terminal_cost(self, x: Tensor) -> Tensor:
        return x[:, 0] ** 4 / 4 + x[:, 1] ** 2 / 2

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.terminal_cost(x)

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        return -(self._gains(x)[0] * x[:, 1] / 2)[:, None]


@register("problem", "pursuit")
class Pursuit(HorizonProblem):
    """ẋ = a + w with ‖a‖ ≤ u and ‖w‖ ≤ v < u, and ‖x‖² at the end: V = ((‖x‖ − (u − v)(T − t))⁺)²."""

    def __init__(self, *, dim: Count = 10, instance: Natural = 0):
        draws = Draws("pursuit", instance)
        self.horizon, self.speed = draws.near(1, 1.3), draws.near(1, 1.3)
        self.actions, self.opponent = Ball(dim, self.speed), Ball(dim, self.speed * draws.between(0.4, 0.3, 0.6))
        self.states = Normal(torch.zeros(dim), draws.near(1.5, 1.3) / dim**0.5)

    def drift(self, t: Tensor, x: Tensor, a: Tensor, w: Tensor) -> Tensor:
        return a + w

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(x.new_zeros(x.shape[1:]))

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return x.square().sum(1)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return (x.norm(dim=1) - (self.speed - self.opponent.radius) * (self.horizon - t)).relu().square()


@register("problem", "aircraft")
class Aircraft(HorizonProblem):
    """A pursuer's place and heading as the evader sees them. Both turn at a bounded rate, and the evader wants to be
    far from the other at the horizon. Instance 0 has the numbers of hj_reachability's example Air3D.
    """

    maximize, radius, boundaries = True, 5.0, (Periodic(2, 0.0, 2 * math.pi),)
    states = Uniform(torch.tensor([-6.0, -10.0, 0.0]), torch.tensor([20.0, 10.0, 2 * math.pi]))

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("aircraft", instance)
        self.horizon, self.speed = draws.near(2.8, 1.15), draws.near(5, 1.15)
        self.evader_rate, self.pursuer_rate = draws.near(1, 1.15), draws.near(1, 1.15)
        self.actions, self.opponent = (Box([-rate], [rate]) for rate in (self.evader_rate, self.pursuer_rate))

    def drift(self, t: Tensor, x: Tensor, a: Tensor, w: Tensor) -> Tensor:
        (ahead, aside, angle), turn = x.unbind(1), a[:, 0]
        moves = self.speed * (angle.cos() - 1) + turn * aside, self.speed * angle.sin() - turn * ahead, w[:, 0] - turn
        return torch.stack(moves, 1)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(x.new_zeros(3))

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return x[:, :2].square().sum(1).clamp_min(1e-30).sqrt() - self.radius
