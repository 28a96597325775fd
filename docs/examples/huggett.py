"""A Huggett economy: the interest rate at which households that save against a low income hold no net assets."""

import torch
from scipy.optimize import brentq

import hjb_ac as hjb


class Household(hjb.Problem):
    domain, actions, discount, maximize = hjb.Reals(1), hjb.Orthant(1), 0.05, True
    boundaries = (hjb.Constrain(0, low=-0.15),)
    states = torch.distributions.Uniform(torch.tensor([-0.15]), torch.tensor([0.5]))
    regimes, regime_rates = 2, [[0, 1.2], [1.2, 0]]
    income = torch.tensor([0.1, 0.2])

    def __init__(self, interest):
        self.interest = interest

    def drift(self, x, a, regime):
        return self.income[regime, None] + self.interest * x - a

    def diffusion(self, x, a):
        return hjb.Diagonal(torch.zeros_like(x))

    def running_cost(self, x, a):
        return -1 / a[:, 0]


def net_assets(interest):
    solution = hjb.solve(Household(interest), "evaluation.check=false")
    assets, _ = solution.stationary(100_000)
    return float(assets.mean())


if __name__ == "__main__":
    rate = brentq(net_assets, 0.01, 0.045, xtol=1e-5)
    print(rate, hjb.solve(Household(rate)).check().ok)
