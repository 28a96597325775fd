"""Finite horizon, bounded action: bring a room from about 15 degrees to 20 with a limited heater."""

import torch

import hjb_ac as hjb


class Heater(hjb.HorizonProblem):
    horizon = 2.0
    states = torch.distributions.Normal(torch.tensor([15.0]), 1.0)
    actions = hjb.Box([0.0], [5.0])

    def drift(self, t, x, a):
        return a - 0.2 * (x - 10)

    def diffusion(self, t, x, a):
        return hjb.Diagonal(torch.ones_like(x))

    def running_cost(self, t, x, a):
        return (x[:, 0] - 20) ** 2 + 0.5 * a[:, 0] ** 2

    def terminal_cost(self, x):
        return (x[:, 0] - 20) ** 2


if __name__ == "__main__":
    solution = hjb.solve(Heater(), seed=0)
    print(solution.value(0.0, [15.0]), solution.policy(0.0, [[13.0], [19.0]]))
    print(solution.check())
