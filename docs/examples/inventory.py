"""Impulses: a stock that demand drains, and that may be refilled at once for a fee."""

import torch

import hjb_ac as hjb


class Inventory(hjb.Problem):
    domain, discount, impulses = hjb.Reals(1), 0.1, hjb.Orthant(1)
    states = torch.distributions.Uniform(torch.tensor([-2.0]), torch.tensor([2.0]))

    def drift(self, x, a):
        return -torch.ones_like(x)

    def diffusion(self, x, a):
        return hjb.Diagonal(0.5)

    def running_cost(self, x, a):
        return x[:, 0] ** 2

    def impulse(self, x, z):
        return z

    def impulse_cost(self, x, z):
        return 1 + 0.2 * z[:, 0]


if __name__ == "__main__":
    solution = hjb.solve(Inventory())
    print(solution.impulse([[-1.5], [0.0]]))
