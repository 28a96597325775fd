"""Rewards that the paths of a cautious policy never meet."""

import math

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor
from torch.distributions import Normal

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Natural, register
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Reals
from hjb_ac.problems.field.instance import Draws, array, like


@register("problem", "far_reward")
class FarReward(HorizonProblem):
    """dX = a dt + σ dW at the cost 1 + a²/2, and at the horizon a shallow bowl with a narrow well far from the start.

    By Hopf and Cole's formula, V = τ − σ² log E exp(−g(x + σW_τ)/σ²).
    """

    horizon, actions, states = 1.0, Reals(1), Normal(torch.zeros(1), 0.1)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("far_reward", instance)
        self.noise, self.depth, self.width = draws.near(0.2, 1.3), draws.near(8, 1.2), draws.near(0.3, 1.3)
        self.place = math.copysign(draws.near(2.5, 1.15), draws.between(1, -1, 1))

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return a

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(self.noise)

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return 1 + a[:, 0] ** 2 / 2

    def terminal_cost(self, x: Tensor) -> Tensor:
        return 0.2 * x[:, 0] ** 2 - self.depth * (-(((x[:, 0] - self.place) / self.width) ** 2) / 2).exp()

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        left, parts = (self.horizon - array(t)).clip(0), []
        shocks = np.linspace(-30, 30, 3001)  # the best route lies many standard deviations out
        for rows in np.array_split(np.arange(len(x)), 1 + len(x) // 256):
            ends = array(x)[rows] + self.noise * np.sqrt(left[rows, None]) * shocks
            paid = self.terminal_cost(torch.from_numpy(ends).view(-1, 1)).numpy().reshape(ends.shape)
            parts.append(logsumexp(-paid / self.noise**2 - shocks**2 / 2, 1) - logsumexp(-(shocks**2) / 2))
        return like(left - self.noise**2 * np.concatenate(parts), x)


@register("problem", "short_window")
class ShortWindow(HorizonProblem):
    """dX = dW. The horizon pays 1, and stopping pays more for a moment, whatever the state."""

    maximize, horizon, states = True, 1.0, Normal(torch.zeros(1), 0.5)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("short_window", instance)
        self.moment, self.width, self.prize = draws.between(0.43, 0.2, 0.8), draws.near(0.002, 1.5), draws.near(2, 1.4)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(1.0)

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return torch.ones_like(x[:, 0])

    def stopping_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return self.prize * (-(((t - self.moment) / self.width) ** 2) / 2).exp()

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.stopping_cost(t.clamp_min(self.moment), x).clamp_min(1)
