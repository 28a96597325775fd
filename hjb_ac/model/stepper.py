"""One step of a path: z′ = z + jumps + b·h + ΦΔW, and then what the boundaries do to it."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.stiffness import rosenbrock
from hjb_ac.common.tensors import Rng
from hjb_ac.model.criteria.base import Equation
from hjb_ac.model.terms.interventions import intervened

Time = Tensor | float  # (B,), or one for all paths


def _column(h: Time) -> Time:
    return h[:, None] if isinstance(h, Tensor) else h


class Step:
    """From the points z (B, D) under the actions a (B, k). Its length may be chosen from `drift` and `diffusion`."""

    ahead: Tensor  # z′, once a caller has kept it

    def __init__(self, equation: Equation, z: Tensor, a: Tensor):
        self.equation, self.z, self.a = equation, z, a
        self.drift, self.diffusion = equation.dynamics(z, a)
        self.pushes: Tensor | None = None  # (B, F)

    def _drift_after(self, drift: Tensor, h: Tensor) -> Tensor:
        return self.equation.dynamics(self.equation.confine(self.z + drift * h[:, None]), self.a)[0]

    def steady(self, h: Tensor, *, heun: bool) -> None:
        """Take stiff modes implicitly. Or else with `heun` the mean drift, as Euler's would feed an oscillation."""
        if stiff := self.equation.stiff:

            def later(mean: Tensor) -> Tensor:
                return self._drift_after(pad(mean, (1, 0), value=1.0), h)[:, 1:]

            self.drift = pad(rosenbrock(self.drift[:, 1:], later, stiff.resolvent(h)), (1, 0), value=1.0)
        elif heun:
            self.drift = (self.drift + self._drift_after(self.drift, h).nan_to_num()) / 2

    def noise(self, h: Time, rng: Rng) -> Tensor:
        """ΦΔW, (B, D)."""
        return self.diffusion.apply(rng.normal(len(self.z), self.diffusion.noise_dim)) * _column(h) ** 0.5

    def jump(self, h: Time, rng: Rng, critic: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """Add the jumps that come in that time. Returns the surprise (B,) that they bring in the `critic`."""
        if self.equation.jumps is None:
            return torch.zeros_like(self.z[:, 0])
        move, surprise = self.equation.jumps.moves(self.z, self.a, h, rng, critic)
        self.z = self.z + move
        return surprise

    def end(self, h: Time, noise: Tensor, rng: Rng | None = None) -> Tensor:
        """z′, (B, D). It may lie beyond a boundary that ends the process. Reflecting walls leave their `pushes`."""
        equation, ahead = self.equation, self.z + self.drift * _column(h) + noise
        if (walls := equation.reflection) is not None:
            time, x = ahead.split([equation.first_state, equation.state_dim], 1)
            variance = equation.states(self.diffusion.variance) * _column(h)
            bridge = 0.0 if rng is None else walls.bridge(variance, rng.uniform(len(x), len(walls.faces)))
            self.pushes = walls.pushes(equation.states(self.z), x, bridge)
            ahead = torch.cat([time, walls.pushed(x, self.pushes)], 1)
        return equation.wrapped(equation.confine(ahead))

    def unmoved(self, h: Time, rng: Rng) -> Tensor:
        """`end`, with fresh noise and jumps."""
        noise = self.noise(h, rng)
        self.jump(h, rng)
        return self.end(h, noise, rng)

    def taken(self, h: Time, rng: Rng) -> Tensor:
        """That, and then any switch or impulse."""
        return intervened(self.equation, self.unmoved(h, rng))[0]
