"""Exit time: steer a drifting boat to either bank of a channel, where the right bank costs less."""

import torch

import hjb_ac as hjb


class Channel(hjb.Problem):
    domain = hjb.Box([0.0], [2.0])
    actions = hjb.Reals(1)

    def drift(self, x, a):
        return a - 0.5 * x

    def diffusion(self, x, a):
        return hjb.Diagonal(0.6 + 0.2 * torch.sin(x))

    def running_cost(self, x, a):
        return 1 + 0.5 * a[:, 0] ** 2

    def terminal_cost(self, x):
        return 1 - x[:, 0] / 2  # any smooth function with the right values on the boundary


if __name__ == "__main__":
    solution = hjb.solve(Channel(), seed=0)
    print(solution.value([[0.5], [1.0]]), solution.policy([1.0]))
    print(solution.check())
