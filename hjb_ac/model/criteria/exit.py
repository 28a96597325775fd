"""A process that runs until it leaves a bounded domain."""

import math
from functools import cached_property

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.common.tensors import Rng
from hjb_ac.model.criteria.base import LENGTHENING, Equation, Policy
from hjb_ac.model.problem import Problem


class ExitEquation(Equation):
    kind = "exit-time"

    def __init__(self, problem: Problem, dtype: torch.dtype, device: torch.device):
        super().__init__(problem, dtype, device)
        self.region = self.domain

    def eta(self, z: Tensor) -> Tensor:
        return self.domain.eta(z)

    def sample(self, n: int, rng: Rng) -> Tensor:
        return self.domain.sample(n, rng)

    def boundary(self, n: int, rng: Rng) -> Tensor:
        return self.domain.boundary(n, rng)

    def narrow_starts(self, n: int, rng: Rng, scale: float) -> Tensor:
        x = self.sample(n, rng)
        inner = torch.lerp(self.domain.center, x, scale)
        return torch.where(self.domain.contains(inner)[:, None], inner, x)

    def interior(self, n: int, rng: Rng) -> Tensor:
        return self.domain.interior(n, rng)

    @cached_property
    def span(self) -> float:  # type: ignore[override]
        return 200 * self.usual_step(self.at_rest, self.rng(0, "span"))

    def _pace(self, drift: Tensor, diffusion: Diffusion) -> Tensor:
        """The rate at which drift and noise carry a path across the domain, (B,)."""
        size = self.domain.half_width
        return (diffusion.variance / size**2).sum(1) + (drift / size).norm(dim=1)

    def usual_step(self, policy: Policy, rng: Rng) -> float:
        z = self.sample(256, rng)
        pace = float(self._pace(*self.dynamics(z, policy(z))).double().median())
        return 1 / (200 * (pace + self.discount)) if 0 < pace < math.inf else 1e-3

    def local_steps(
        self, z: Tensor, drift: Tensor, diffusion: Diffusion, dt: float, stretch: Tensor
    ) -> tuple[Tensor, Tensor]:
        longest = stretch * (1 / (50 * self._pace(drift, diffusion))).nan_to_num(dt).clamp(dt / 1024, dt)
        return self._near_exit(z, drift, diffusion, longest)

    def lifetime(self, policy: Policy) -> float:
        return 200 * self.usual_step(policy, self.rng(0, ""))

    def lengthening(self, discount: Tensor, paths: int | None) -> Tensor:
        return torch.ones_like(discount) if paths is None else (paths / discount.sum()).sqrt().clamp_max(LENGTHENING)

    def running(self, z: Tensor) -> Tensor:
        return self.domain.contains(z)

    def ended(self, z: Tensor, diffusion: Diffusion, margin: float | Tensor) -> Tensor:
        return self.absorbed(z, diffusion, margin)

    def segments(self, n: int, rng: Rng) -> tuple[Tensor, Tensor]:
        start, end = self.sample(n, rng), self.sample(n, rng)
        end[:4] = torch.lerp(start[:4], self.domain.center, 1.9)  # random segments would miss a cone's tip
        return start, end

    def input_units(self, reference: Tensor, covering: Tensor) -> tuple[Tensor, Tensor]:
        size = self.domain.half_width
        return self.domain.center, size * (reference.std(0) / size).mean()

    def slices(self, s: Tensor) -> list[tuple[str, Tensor, Tensor]]:
        domain = self.domain
        axis = domain.center.repeat(len(s), 1)
        axis[:, :1] = torch.lerp(domain.low[:1], domain.high[:1], s)
        inside = domain.contains(domain.center + s * domain.half_width)
        diagonal = domain.center + (2 * s - 1) * (float(s[inside].max()) if inside.any() else 1.0) * domain.half_width
        lines = {"$x_1$, others at the centre": axis, "$x_1$, along the diagonal": diagonal}
        return [(label, x[:, 0].where(self.eta(x) >= 0, torch.nan), x) for label, x in lines.items()]
