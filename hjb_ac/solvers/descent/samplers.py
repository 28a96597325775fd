"""Samplers: where the training points come from."""

import math
from typing import Any

import torch
from torch import Tensor

from hjb_ac.common.registry import Count, Positive, Share, register
from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.model.stepper import Step


@register("sampler", "uniform")
class Sampler:
    """Fresh points of the reference measure: uniform on the domain, or Unif[0, T] × `states`.

    A subclass overrides `draw`, and keeps whatever must survive a resume in `memory`.
    """

    def __init__(self, equation: Equation, policy: Policy, rng: Rng):
        self.equation, self.policy, self.rng = equation, policy, rng
        self.memory: dict[str, Any] = {}

    def draw(self, n: int) -> Tensor:
        """(n, D) points."""
        return self.equation.sample(n, self.rng)


@torch.no_grad()
def visited(equation: Equation, policy: Policy, rng: Rng, paths: int, spread: float, steps: int = 24) -> Tensor:
    """(steps·paths, D) states along Euler paths from t = 0, with their noise multiplied by `spread`.

    Each state is given a fresh time, so that the region reached by T is covered at all times.
    """
    z, dt, states = equation.starts(paths, rng), equation.span / steps, []
    first = equation.first_state
    for _ in range(steps):
        drift, diffusion = equation.dynamics(z, a := policy(z))
        noise = diffusion.apply(rng.normal(paths, diffusion.noise_dim))
        # Where the drift is stiff, an Euler step would overshoot and explode: shorten it by the drift's own change.
        probe = equation.confine(torch.cat([z[:, :first], (z + dt * drift)[:, first:]], 1))
        change = equation.dynamics(probe, policy(probe))[0] - drift
        stiffness = (change.norm(dim=1) / drift[:, first:].norm(dim=1)).nan_to_num(1).clamp_min(1)[:, None]
        ahead = (
            equation.jumped(z, a, dt, rng) + dt * drift / stiffness + spread * math.sqrt(dt) * noise / stiffness.sqrt()
        )
        ahead[:, :first] = z[:, :first] + dt
        # No step leaves the state space. Reflection would pile points on an edge, where ḡ may be singular.
        z = ahead.where(equation.confine(ahead) == ahead, z).where(ahead.isfinite(), z)
        states.append(z)
    points = torch.cat(states)
    points[:, :first] = equation.span * rng.uniform(len(points))[:, None]
    return points


@register("sampler", "mixed")
class Mixed(Sampler):
    """The reference measure, with a `share` of each batch from where it has little mass.

    On a domain those are interior points. With a horizon they are states that the current actor
    visits under `spread` times the noise, simulated anew every `refresh` batches.
    """

    def __init__(self, equation: Equation, policy: Policy, rng: Rng, *, share: Share, spread: Positive, refresh: Count):
        super().__init__(equation, policy, rng)
        self.share, self.spread, self.refresh = share, spread, refresh

    def draw(self, n: int) -> Tensor:
        equation, extra = self.equation, round(self.share * n)
        if (points := equation.interior(extra, self.rng)) is None:
            age = self.memory.get("age", 0)
            if age % self.refresh == 0:
                self.memory["pool"] = visited(equation, self.policy, self.rng, equation.fewer(512, 32), self.spread)
            self.memory["age"] = age + 1
            pool = self.memory["pool"].to(equation.device)
            points = pool[self.rng.integers(len(pool), extra)]
        return torch.cat([points, equation.sample(n - extra, self.rng)]) if extra < n else points


@register("sampler", "pathwise")
class Pathwise(Sampler):
    """Particles that take one Euler step `dt` under the current actor per batch, and restart on exit.

    On a domain they start in its copy shrunk by `start_scale`; with a horizon, from `states` at t = 0.
    """

    def __init__(self, equation: Equation, policy: Policy, rng: Rng, *, dt: Positive, start_scale: Share):
        super().__init__(equation, policy, rng)
        self.dt, self.start_scale = dt, start_scale

    def _starts(self, n: int) -> Tensor:
        return self.equation.narrow_starts(n, self.rng, self.start_scale)

    @torch.no_grad()
    def draw(self, n: int) -> Tensor:
        equation = self.equation
        particles = self.memory.get("particles")
        if particles is None or len(particles) < n:
            # Spread over [0, T] at first, or all particles would share one time for ever.
            particles = equation.sample(n, self.rng) if equation.timed else self._starts(n)
        particles = particles.to(equation.device)
        z = particles[:n]
        step = Step(equation, z, self.policy(z))
        step.jump(self.dt, self.rng)
        ahead = step.end(self.dt, step.noise(self.dt, self.rng))
        z = torch.where(equation.running(ahead)[:, None], ahead, self._starts(n))
        self.memory["particles"] = torch.cat([z, particles[n:]])
        return z
