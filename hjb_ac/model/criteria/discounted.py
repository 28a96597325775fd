"""A discounted process that runs for ever."""

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.common.tensors import Rng
from hjb_ac.model.criteria.along_paths import RoamingEquation
from hjb_ac.model.criteria.base import Policy
from hjb_ac.model.problem import Problem


class EndlessEquation(RoamingEquation):
    """There is no boundary, so η = 1. ḡ is the cost of stopping, or else 0, and is only a start for the critic."""

    kind, endless = "endless", True

    def __init__(self, problem: Problem, dtype: torch.dtype, device: torch.device):
        super().__init__(problem, dtype, device)
        domain = self.problem.domain
        self.dim = self.state_dim = domain.dim
        self.region, self.span = None if domain.free else domain, 1 / self.discount

    def eta(self, z: Tensor) -> Tensor:
        return torch.ones_like(z[:, 0])

    def sample(self, n: int, rng: Rng) -> Tensor:
        return self.starts(n, rng)

    def boundary(self, n: int, rng: Rng) -> Tensor:
        return self.starts(n, rng)

    def usual_step(self, policy: Policy, rng: Rng) -> float:
        """A 50th of the time in which the discount, the steered drift or the noise near a bound acts."""
        return 1 / (50 * (self.discount + float(self.steered_rate(policy, self.sample(64, rng), rng))))

    def local_steps(
        self, z: Tensor, drift: Tensor, diffusion: Diffusion, dt: float, stretch: Tensor
    ) -> tuple[Tensor, Tensor]:
        return stretch * dt, stretch * dt

    def running(self, z: Tensor) -> Tensor:
        return z.isfinite().all(1)

    def ended(self, z: Tensor, diffusion: Diffusion, margin: float | Tensor) -> Tensor:
        return ~self.running(z)

    def slices(self, s: Tensor) -> list[tuple[str, Tensor, Tensor]]:
        sample = self.sample(1024, self.rng(0, "slices"))
        low, middle, high = sample.quantile(sample.new_tensor([0.01, 0.5, 0.99]), 0)
        axis, diagonal = middle.repeat(len(s), 1), torch.lerp(low, high, s)
        axis[:, 0] = diagonal[:, 0]
        return [("$x_1$, others at the median", axis[:, 0], axis), ("$x_1$, along the diagonal", axis[:, 0], diagonal)]
