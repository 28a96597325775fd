"""Bergman's market, in which money is borrowed at a higher rate than it is lent at."""

import math

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor
from torch.distributions import Uniform
from torch.nn.functional import pad
from torch.special import ndtr

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, register
from hjb_ac.common.tensors import Rng
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Box


@register("problem", "funded_spread")
class FundedSpread(HorizonProblem):
    """The cost of hedging (M − 120)⁺ − 2(M − 150)⁺, for the largest M of `dim` independent assets that start at 100.

    It is the highest price over the rates a between the two: dSᵢ = aSᵢ dt + σSᵢ dWᵢ. The last state is the
    integral of the rate, which discounts the payoff.
    """

    maximize, horizon, sigma, actions = True, 0.5, 0.2, Box([0.04], [0.06])

    def __init__(self, *, dim: Count = 100):
        middle, spread = torch.tensor([100.0] * dim + [0.0]), torch.tensor([1.0] * dim + [0.01])
        self.states = Uniform(middle - spread, middle + spread)
        self.state_space = Box([0.0] * dim + [-torch.inf], torch.inf)

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return a * pad(x[:, :-1], (0, 1), value=1.0)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(pad(self.sigma * x[:, :-1], (0, 1)))

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def terminal_cost(self, x: Tensor) -> Tensor:
        largest = x[:, :-1].amax(1)
        return (-x[:, -1]).exp() * ((largest - 120).relu() - 2 * (largest - 150).relu())

    def _at_the_upper_rate(self, t: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """The price U under that rate alone, and S·∇U, both (B,), by quadrature over the law of M."""
        nodes, weights = (torch.from_numpy(part).to(s) for part in leggauss(24))
        levels, weights = torch.cat([135 + 15 * nodes, 210 + 60 * nodes]), torch.cat([15 * weights, -60 * weights])
        rate, left = float(self.actions.high), (self.horizon - t)[:, None, None]
        spread = self.sigma * left.sqrt()
        y = (levels.log()[:, None] - s.log()[:, None] - (rate - self.sigma**2 / 2) * left) / spread
        below = ndtr(y).clamp_min(1e-30)
        density = (y.square().clamp_max(100) / -2).exp() / (math.sqrt(2 * math.pi) * spread)
        law, discount = below.prod(2), (-rate * left[:, 0, 0]).exp()
        return discount * ((1 - law) @ weights), discount * ((law * (density / below).sum(2)) @ weights)

    def bounds(self, samples: int) -> tuple[float, float]:
        """A lower and an upper bound of the price at the start, each with a margin of two standard errors.

        By Dynkin's formula, any rates a earn U + E∫e^(−I)(high − a)(U − S·∇U) dt. The integral I of the rates
        lies between low·t and high·t, so the worse and the better of those two ends bound what the best rates earn.
        """
        rng, (low, high) = Rng(0, "bounds"), (float(self.actions.low), float(self.actions.high))
        dim, gains = len(self.states.mean) - 1, []
        for t in (self.horizon * (torch.arange(samples) + 0.5) / samples).split(100):
            logs = self.sigma * t[:, None].sqrt() * rng.normal(len(t), dim) - self.sigma**2 * t[:, None] / 2
            prices = [self._at_the_upper_rate(t, 100 * (logs + rate * t[:, None]).exp()) for rate in (low, high)]
            ends = [(-rate * t).exp() * (u - held).relu() for rate, (u, held) in zip((low, high), prices, strict=True)]
            gains.append(torch.stack(torch.stack(ends).aminmax(dim=0)))
        gain = (high - low) * self.horizon * torch.cat(gains, 1)
        (least, most), error = gain.mean(1).tolist(), float(gain.std(1).max()) / samples**0.5
        start = float(self._at_the_upper_rate(torch.zeros(1), torch.full((1, dim), 100.0))[0])
        return start + least - 2 * error, start + most + 2 * error
