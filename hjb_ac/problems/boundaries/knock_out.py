"""Calls that die when the price touches a barrier."""

import math
from typing import Annotated

import numpy as np
import torch
from annotated_types import Ge
from scipy.special import ndtr
from torch import Tensor
from torch.distributions import Uniform

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Natural, register
from hjb_ac.model.boundaries.absorbing import Absorb
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Box, Orthant
from hjb_ac.problems.field.instance import Draws, array, like

IMAGES = 6  # on each side: further ones add less than rounding


class Call(HorizonProblem):
    """On the first state, with the `rebate` paid at the touch."""

    maximize, strike, rebate = True, 100.0, 0.0

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x[:, 0] - self.strike).relu()

    def exit_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.full_like(t, self.rebate)


class BlackScholesCall(Call):
    """dS = (r − q)S dt + σS dW, between the barriers `low` and `high`."""

    def __init__(self, draws: Draws, low: float, high: float):
        self.strike, self.sigma, self.horizon = draws.near(100, 30), draws.near(0.25, 1.4), draws.near(0.5, 1.5)
        self.discount, self.dividend = draws.near(0.08, 1.5), draws.near(0.04, 1.5)
        self.low, self.high = (self.strike * ratio ** draws.near(1, 1.4) for ratio in (low, high))
        self.domain = Box([self.low], [self.high])
        self.states = Uniform(torch.tensor([0.975 * self.strike]), torch.tensor([1.025 * self.strike]))

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (self.discount - self.dividend) * x

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(self.sigma * x)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        """By the method of images in y = log(S/K). The rebate is that of a lower barrier alone."""
        left, y = (self.horizon - array(t)).clip(1e-14), np.log(array(x)[:, 0].clip(self.low, self.high) / self.strike)
        low, high = math.log(self.low / self.strike), math.log(self.high / self.strike)
        tilt, v = (self.discount - self.dividend) / self.sigma**2 - 0.5, self.sigma**2 * left

        def moment(power: float, center: np.ndarray) -> np.ndarray:
            upper, lower = ((end - center - power * v) / np.sqrt(v) for end in (high, 0.0))
            return np.exp(power * center + power**2 * v / 2) * (ndtr(upper) - ndtr(lower))

        shifts = [0.0] if math.isinf(high) else 2 * (high - low) * np.arange(-IMAGES, IMAGES + 1)
        images = [(sign, center + shift) for shift in shifts for sign, center in ((1, y), (-1, 2 * low - y))]
        total = sum(sign * (moment(tilt + 1, center) - moment(tilt, center)) for sign, center in images)
        price = self.strike * np.exp(-self.discount * left - tilt * y - tilt**2 * v / 2) * total
        root, gap = math.sqrt(tilt**2 + 2 * self.discount / self.sigma**2), low - y
        touch = sum(np.exp((tilt + k) * gap) * ndtr((gap + k * v) / np.sqrt(v)) for k in (root, -root))
        return like(price + self.rebate * touch, x)


@register("problem", "knock_out")
class KnockOut(BlackScholesCall):
    """Down and out. The `rebate` is a share of the strike."""

    def __init__(self, *, rebate: Annotated[float, Ge(0)] = 0.03, instance: Natural = 0):
        super().__init__(Draws("knock_out", instance), 0.95, math.inf)
        self.rebate = rebate * self.strike


@register("problem", "double_knock_out")
class DoubleKnockOut(BlackScholesCall):
    """At expiry the payoff jumps to 0 at the upper barrier."""

    def __init__(self, *, instance: Natural = 0):
        super().__init__(Draws("double_knock_out", instance), 0.8, 1.3)


@register("problem", "heston_knock_out")
class HestonKnockOut(Call):
    """Up and out, with dS = rS dt + √v·S dW, dv = κ(θ − v) dt + ξ√v dB and dW dB = ρ dt."""

    state_space = Orthant(2)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("heston_knock_out", instance)
        self.strike, self.horizon, self.discount = draws.near(100, 30), draws.near(0.5, 1.5), draws.near(0.03, 1.5)
        self.pull, self.level, self.wobble = draws.near(2.5, 1.2), draws.near(0.05, 1.2), draws.near(0.35, 1.15)
        self.rho, self.barrier = draws.between(-0.5, -0.7, 0.0), self.strike * 1.3 ** draws.near(1, 1.3)
        self.states = Uniform(torch.tensor([0.9 * self.strike, 0.03]), torch.tensor([1.1 * self.strike, 0.07]))
        self.boundaries = [Absorb(0, high=self.barrier)]

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.stack([self.discount * x[:, 0], self.pull * (self.level - x[:, 1])], 1)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        sizes = x[:, 1:].clamp_min(0).sqrt() * torch.stack([x[:, 0], torch.full_like(t, self.wobble)], 1)
        return sizes[:, :, None] * x.new_tensor([[1, 0], [self.rho, math.sqrt(1 - self.rho**2)]])
