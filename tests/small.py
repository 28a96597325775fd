"""Small problems with known values, each of which stands for a kind of fault."""

import math

import torch
from scipy.stats import norm
from torch.distributions import Normal

import hjb_ac as hjb


def around(*point, spread=0.5):
    return Normal(torch.tensor(point), spread)


class Walk(hjb.HorizonProblem):
    """dX = dW for a year, and then X² is paid: V = x² + T − t."""

    horizon, states, sigma = 1.0, around(0.0), 1.0

    def drift(self, t, x, a):
        return torch.zeros_like(x)

    def diffusion(self, t, x, a):
        return hjb.Diagonal(torch.full_like(x, self.sigma))

    def running_cost(self, t, x, a):
        return a.square().sum(1)

    def terminal_cost(self, x):
        return x.square().sum(1)


class Steered(Walk):
    """V = x²/(1 + τ) + log(1 + τ) with τ left, and a = −x/(1 + τ)."""

    actions = hjb.Reals(1)

    def drift(self, t, x, a):
        return a


class Option(Walk):
    """A European call."""

    states, maximize, discount, sigma, strike = around(50.0, spread=3.0), True, 0.04, 0.3, 52.0

    def drift(self, t, x, a):
        return self.discount * x

    def diffusion(self, t, x, a):
        return hjb.Diagonal(self.sigma * x)

    def terminal_cost(self, x):
        return (x[:, 0] - self.strike).clamp_min(0)

    def price(self, spot):
        upper = (math.log(spot / self.strike) + self.discount) / self.sigma + self.sigma / 2
        return spot * norm.cdf(upper) - self.strike * math.exp(-self.discount) * norm.cdf(upper - self.sigma)


def with_cost(cost, actions):
    """The action costs `cost` and moves nothing, so V = x² + (T − t)·(1 + its least value)."""
    return type("Choice", (Walk,), {"actions": actions, "running_cost": lambda self, t, x, a: cost(a)})()


class Regulated(Steered):
    """The cost x² + a² for a long time τ: V = x²·tanh τ + log cosh τ."""

    horizon = 200.0

    def running_cost(self, t, x, a):
        return x[:, 0] ** 2 + a[:, 0] ** 2

    def terminal_cost(self, x):
        return torch.zeros_like(x[:, 0])


class Queue(hjb.Problem):
    """Noise and service drive the length below 0, where nothing says what happens."""

    domain, actions, discount = hjb.Orthant(1), hjb.Reals(1), 0.1
    states = torch.distributions.Uniform(torch.tensor([0.1]), torch.tensor([2.0]))

    def drift(self, x, a):
        return -a

    def diffusion(self, x, a):
        return hjb.Diagonal(torch.ones_like(x))

    def running_cost(self, x, a):
        return 2 * x[:, 0] + (a[:, 0] - 1) ** 2
