"""A crane: move a hanging load by one metre in three seconds, and leave it at rest."""

import torch

import hjb_ac as hjb


class Crane(hjb.HorizonProblem):
    horizon, actions = 3.0, hjb.Box([-2.0], [2.0])  # the trolley's acceleration
    states = torch.distributions.Normal(torch.tensor([-1.0, 0.0, 0.0, 0.0]), 0.2)

    def drift(self, t, x, a):
        _, speed, angle, spin = x.unbind(1)
        return torch.stack([speed, a[:, 0], spin, -9.81 * angle.sin() - a[:, 0] * angle.cos()], 1)

    def diffusion(self, t, x, a):
        return hjb.Diagonal(0.0)

    def running_cost(self, t, x, a):
        return (x[:, 0] + x[:, 2].sin()) ** 2 + 0.2 * a[:, 0] ** 2

    def terminal_cost(self, x):
        return 2 * x.square().sum(1)


if __name__ == "__main__":
    solution = hjb.solve(Crane())
    print(solution.value(0.0, [-1.0, 0.0, 0.0, 0.0]), solution.check().value_error)
