"""A barrier: a call dies, and pays a rebate of 3, if the price falls to 95 within half a year."""

import torch

import hjb_ac as hjb


class DownAndOut(hjb.HorizonProblem):
    horizon, discount, maximize, states = 0.5, 0.08, True, [100.0]
    boundaries = (hjb.Absorb(0, low=95.0),)

    def drift(self, t, x, a):
        return 0.04 * x

    def diffusion(self, t, x, a):
        return hjb.Diagonal(0.25 * x)

    def running_cost(self, t, x, a):
        return torch.zeros_like(t)

    def terminal_cost(self, x):
        return (x[:, 0] - 100).relu()

    def exit_cost(self, t, x):
        return torch.full_like(t, 3.0)


if __name__ == "__main__":
    print(hjb.solve(DownAndOut()).value(0.0, [100.0]))
