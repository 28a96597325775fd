"""A queue: choose the speed of service, at the long-run average cost of waiting and of serving."""

import torch

import hjb_ac as hjb


class Queue(hjb.Problem):
    domain, actions, ergodic = hjb.Reals(1), hjb.Box([0.0], [2.0]), True
    boundaries = (hjb.Reflect(0, low=0.0),)

    def drift(self, x, a):
        return -a

    def diffusion(self, x, a):
        return hjb.Diagonal(torch.ones_like(x))

    def running_cost(self, x, a):
        return 2 * x[:, 0] + a[:, 0]


if __name__ == "__main__":
    solution = hjb.solve(Queue())
    print(solution.average_cost, solution.average_cost_error, solution.stationary(10_000).mean())
