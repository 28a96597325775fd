"""Jumps: a call on a price that falls by about a tenth once in two years."""

import math

import torch

import hjb_ac as hjb


class CallWithCrashes(hjb.HorizonProblem):
    horizon, discount, maximize, states = 1.0, 0.05, True, [100.0]
    jumps = torch.distributions.Normal(-0.1, 0.15)  # the law of the marks z, which arrive as (B, 1)

    def drift(self, t, x, a):
        return (0.05 - 0.5 * math.expm1(-0.1 + 0.15**2 / 2)) * x  # less the jumps' mean

    def diffusion(self, t, x, a):
        return hjb.Diagonal(0.2 * x)

    def jump_rate(self, t, x, a, z):
        return torch.full_like(t, 0.5)

    def jump(self, t, x, a, z):
        return x * (z.exp() - 1)

    def running_cost(self, t, x, a):
        return torch.zeros_like(t)

    def terminal_cost(self, x):
        return (x[:, 0] - 100).relu()


if __name__ == "__main__":
    print(hjb.solve(CallWithCrashes()).value(0.0, [100.0]))
