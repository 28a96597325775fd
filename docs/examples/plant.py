"""Switching: a power plant earns the price less 10 while it is on, and pays a fee to start or stop."""

import torch

import hjb_ac as hjb


class Plant(hjb.HorizonProblem):
    horizon, states = 2.0, torch.distributions.Normal(torch.tensor([10.0]), 1.0)
    regimes, switching_cost = 2, [[0, 0.3], [0.3, 0]]  # it is off in regime 0

    def drift(self, t, x, a):
        return 10 - x

    def diffusion(self, t, x, a):
        return hjb.Diagonal(2.0)

    def running_cost(self, t, x, a, regime):
        return regime * (10 - x[:, 0])

    def terminal_cost(self, x):
        return torch.zeros_like(x[:, 0])


if __name__ == "__main__":
    print(hjb.solve(Plant()).switch(0.0, [[9.0], [10.0], [12.0]], regime=0))
