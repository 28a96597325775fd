"""Growth: consume out of capital, whose return is uncertain, for ever."""

import torch

import hjb_ac as hjb


class Growth(hjb.Problem):
    domain, actions, discount, maximize = hjb.Orthant(1), hjb.Orthant(1), 0.05, True
    states = torch.distributions.LogNormal(torch.tensor([2.0]), 0.5)

    def drift(self, x, a):
        return x**0.4 - 0.08 * x - a

    def diffusion(self, x, a):
        return hjb.Diagonal(0.1 * x)

    def running_cost(self, x, a):
        return a[:, 0] ** 0.6 / 0.6


if __name__ == "__main__":
    solution = hjb.solve(Growth())
    print(solution.policy([[4.0], [8.0]]), solution.stationary(10_000).mean())
