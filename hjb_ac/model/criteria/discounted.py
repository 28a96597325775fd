"""A process that runs for ever, with a discount or judged by its long-run average."""

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.common.tensors import Rng
from hjb_ac.model.criteria.along_paths import PathSampledEquation
from hjb_ac.model.criteria.base import LENGTHENING, Policy
from hjb_ac.model.terms.jumps import MOST_PARTS
from hjb_ac.model.validation.declared import POINT_SPREAD

CROSSINGS = 20.0  # of the start law, in which a process is first taken to forget it


class InfiniteHorizonEquation(PathSampledEquation):
    """η = 1. ḡ is the least cost of stopping and of being absorbed, or else 0."""

    kind, infinite_horizon = "endless", True

    @property
    def span(self) -> float:  # type: ignore[override]
        return 1 / (self.discount + self.forgetting)

    def pace(self, z: Tensor, a: Tensor, spread: Tensor) -> float:
        """The rate at which drift, noise or jumps move the points z (B, d) by their `spread` (d,), under a (B, k)."""
        drift, diffusion = self.dynamics(z, a)
        rates = (drift.abs() / spread + diffusion.variance / spread.square()).nan_to_num(0, 0, 0).quantile(0.7, 0)
        jumping = self.jumps.rates(z, a, self.jumps.rule).sum(1).nan_to_num(0, 0, 0).mean() if self.jumps else 0
        return float(rates.max() + jumping)

    def first_forgetting(self) -> float:
        """A guess, before any policy shows how fast the process forgets its start."""
        rng, actions = self.rng(0, "forgetting"), self.actions
        z = self.starts(256, rng)
        a = self.admissible(z, actions.center + actions.half_width.clamp_max(1) * rng.normal(len(z), actions.dim) / 2)
        spread = z.std(0) + z.abs().mean(0) / 10
        return self.pace(z, a, spread.where(spread > POINT_SPREAD * 2, 1)) / CROSSINGS or 1.0

    def eta(self, z: Tensor) -> Tensor:
        return torch.ones_like(z[:, 0])

    def sample(self, n: int, rng: Rng) -> Tensor:
        return self.starts(n, rng)

    def boundary(self, n: int, rng: Rng) -> Tensor:
        return self.starts(n, rng)

    def usual_step(self, policy: Policy, rng: Rng) -> float:
        """A 50th of the time in which the discount, the steered drift or the noise near a bound acts."""
        rate = float(self.steered_rate(policy, z := self.sample(64, rng), rng))
        if self.regimes and self.jumps:
            rate += (
                float(self.jumps.rates(z, policy(z), self.jumps.rule).sum(1).nan_to_num(0, 0, 0).mean()) / MOST_PARTS
            )
        return 1 / (50 * (self.discount + self.forgetting + rate))

    def local_steps(
        self, z: Tensor, drift: Tensor, diffusion: Diffusion, dt: float, stretch: Tensor
    ) -> tuple[Tensor, Tensor]:
        return (stretch * dt,) * 2 if self.exit is None else self._near_exit(z, drift, diffusion, stretch * dt)

    def lengthening(self, discount: Tensor, paths: int | None) -> Tensor:
        return discount.rsqrt().clamp_max(LENGTHENING)

    def faded(self, discount: Tensor, least: float) -> Tensor:
        return discount < least

    def running(self, z: Tensor) -> Tensor:
        return z.isfinite().all(1) & ~self.has_left(z)

    def ended(self, z: Tensor, diffusion: Diffusion, margin: float | Tensor) -> Tensor:
        return ~z.isfinite().all(1) | self.absorbed(z, diffusion, margin)

    def slices(self, s: Tensor) -> list[tuple[str, Tensor, Tensor]]:
        sample = self.sample(1024, self.rng(0, "slices"))
        low, middle, high = sample.quantile(sample.new_tensor([0.01, 0.5, 0.99]), 0)
        axis, diagonal = middle.repeat(len(s), 1), torch.lerp(low, high, s)
        axis[:, 0] = diagonal[:, 0]
        return [("$x_1$, others at the median", axis[:, 0], axis), ("$x_1$, along the diagonal", axis[:, 0], diagonal)]
