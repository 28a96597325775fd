"""A process that runs until a fixed time."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import jacobian
from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.stiffness import Modes, stiff_modes
from hjb_ac.common.tensors import Rng, pin
from hjb_ac.model.criteria import seasons
from hjb_ac.model.criteria.along_paths import PathSampledEquation
from hjb_ac.model.criteria.base import SHORTENING, Policy
from hjb_ac.model.optional import exercise_times_of
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Domain
from hjb_ac.model.terms.dates import Dates
from hjb_ac.model.terms.jumps import MOST_PARTS

LAST_SHORTENING = 1024  # of a simulation's step, at the horizon
ROUGH = 0.1  # over the pace: a step that is stable even when it is stretched four times
TICK = 1e-5  # of the horizon: the time over which a change of the coefficients is measured
SEASONAL = 0.2  # the weight of that change: Heun's steps follow it better than they do a feedback
WATCHED_STATES = 12  # in more, a look at all times for short events would take long


class HorizonEquation(PathSampledEquation):
    """Time is the first coordinate, with drift 1 and no noise, and η = T − t."""

    kind = "finite-horizon"

    def __init__(self, problem: HorizonProblem, dtype: torch.dtype, device: torch.device):
        super().__init__(problem, dtype, device)
        self.span = self.to_cross = self.horizon = float(problem.horizon)
        pin(self.problem, "horizon", self.horizon)
        self.state_space: Domain | None = self.problem.state_space
        if (times := exercise_times_of(problem)) is not None:
            self.dates = Dates(times, self.horizon, dtype, device)

    def arguments(self, z: Tensor) -> tuple[Tensor, ...]:
        return z[:, 0], z[:, 1:]

    def joined(self, *arguments: Tensor) -> Tensor:
        return torch.cat([arguments[0][:, None], arguments[1]], 1)

    def at(self, t: float, x: Tensor) -> Tensor:
        return pad(x, (1, 0), value=t)

    def last_arguments(self, x: Tensor) -> tuple[Tensor, ...]:
        return torch.full_like(x[:, 0], self.horizon), x

    def eta(self, z: Tensor) -> Tensor:
        return self.horizon - z[:, 0]

    def dynamics(self, z: Tensor, a: Tensor) -> tuple[Tensor, Diffusion]:
        drift, diffusion = super().dynamics(z, a)
        return pad(drift, (1, 0), value=1.0), diffusion.with_time()

    def nearly_over(self, z: Tensor) -> Tensor:
        return z[:, 0] >= 0.95 * self.horizon

    def sample(self, n: int, rng: Rng) -> Tensor:
        z = self.starts(n, rng)
        z[:, 0] = self.horizon * rng.uniform(n)
        return z

    def boundary(self, n: int, rng: Rng) -> Tensor:
        z = self.starts(n, rng)
        z[:, 0] = self.horizon
        return z

    @cached_property
    def stiff(self) -> Modes | None:
        """Only without noise, whose spread in such a mode a long step would miss."""
        if self.high_dimensional or self.jumps or self.device.type == "meta":
            return None
        z = self.starts(16, self.rng(0, "stiff"))
        a = self.at_rest(z)
        if self.diffusion(z, a).variance.any():
            return None
        with torch.enable_grad():
            drift = self.problem.drift(z[:, 0], x := z[:, 1:].clone().requires_grad_(), a)
            return stiff_modes(jacobian(drift, x).mean(0), self.horizon)

    @cached_property
    def _longest_steps(self) -> Tensor | None:
        return None if self.state_dim > WATCHED_STATES or self.device.type == "meta" else seasons.longest_steps(self)

    def pace(self, policy: Policy, z: Tensor | None = None) -> float:
        """The rate at which things happen: by the steered dynamics, the discount, jumps, or changes in time.

        It is measured at a few of the points z (B, D), or of the start law.
        """
        rng, n = self.rng(0, "pace"), self.fewer(64, 8)
        z = self.sample(n, rng) if z is None else z[rng.integers(len(z), n)]
        a, later = policy(z), z.clone()
        later[:, 0] += TICK * self.horizon * (1 - 2 * (z[:, 0] > self.horizon / 2).to(z))
        now, then = (torch.cat([self.dynamics(p, a)[0][:, 1:], self.cost(p, a)[:, None]], 1) for p in (z, later))
        change = ((then - now).square().mean(0) / now.square().mean(0)).nan_to_num(0, 0, 0).sqrt().max()
        rate = self.steered_rate(policy, z, rng) + abs(self.discount) + SEASONAL * change / (TICK * self.horizon)
        if self.jumps:
            rate = rate + self.jumps.rates(z, a, self.jumps.rule).sum(1).nan_to_num(0, 0, 0).quantile(0.8) / MOST_PARTS
        return float(rate)

    def usual_step(self, policy: Policy, rng: Rng) -> float:
        return min(self.horizon / 200, 1 / (50 * self.pace(policy) + 1e-300))

    def rough_step(self, policy: Policy, rng: Rng, stretch: float) -> float:
        return min(stretch * self.horizon / 200, ROUGH / (self.pace(policy) + 1e-300))

    def step_from(self, z: Tensor, dt: float | Tensor) -> Tensor:
        return (self.eta(z) if self.dates is None else self.dates.left(z[:, 0])).clamp_min(0).clamp_max(dt)

    def local_steps(
        self, z: Tensor, drift: Tensor, diffusion: Diffusion, dt: float, stretch: Tensor
    ) -> tuple[Tensor, Tensor]:
        shortest = stretch * dt / LAST_SHORTENING
        step = self.step_from(z, (self.eta(z) / 2).clamp(shortest, stretch * dt))
        if self.stiff:  # a start may be far from where those modes settle
            step = step.minimum(stretch * (z[:, 0] + 1 / self.stiff.fastest) / 8)
        if self._longest_steps is not None:
            moment = (z[:, 0] * (seasons.SAMPLES / self.horizon)).round().long().clamp(0, seasons.SAMPLES)
            step = step.minimum(stretch * self._longest_steps[moment])
        if self.dates is not None:
            step = step.minimum((self.dates.left(z[:, 0]) / 2).clamp_min(stretch * dt / SHORTENING))
        if self.exit is not None:
            near, shortest = self._near_exit(z, drift, diffusion, stretch * dt)
            step, shortest = step.minimum(near), step.minimum(shortest)
        if 1000 * dt < self.horizon:  # or the clock's rounding, which would be a part of each step, adds up
            step = ((z[:, 0] + step) - z[:, 0]).maximum(torch.finfo(z.dtype).eps * z[:, 0])
        return step, shortest

    def running(self, z: Tensor) -> Tensor:
        return (self.eta(z) > 0) & z.isfinite().all(1) & ~self.has_left(z)

    def ended(self, z: Tensor, diffusion: Diffusion, margin: float | Tensor) -> Tensor:
        return self._is_over(z) | self.absorbed(z, diffusion, margin)

    def _is_over(self, z: Tensor) -> Tensor:
        return self.eta(z) <= 1e-5 * self.horizon

    def paid(self, z: Tensor) -> Tensor:
        terminal = self.terminal(z)
        return (
            terminal if self.exit is None else terminal.where(self._is_over(z) & ~self.has_left(z), self.exit_cost(z))
        )

    def slices(self, s: Tensor) -> list[tuple[str, Tensor, Tensor]]:
        sample = self.sample(1024, self.rng(0, "slices"))
        middle, (low, high) = sample.median(0).values, sample.quantile(sample.new_tensor([0.01, 0.99]), 0)
        across, onward = middle.repeat(len(s), 1), middle.repeat(len(s), 1)
        d = self.columns.states
        across[:, 0], across[:, d] = 0, torch.lerp(low[d], high[d], s[:, 0])
        onward[:, :1] = s * self.horizon
        last = f"$x_{{{d}}}$"
        return [(f"{last}, at $t = 0$", across[:, d], across), ("$t$, at the median start", onward[:, 0], onward)]
