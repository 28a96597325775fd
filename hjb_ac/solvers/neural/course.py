"""Where training looks: a tube around the policy's paths, and the race that policies run in it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hjb_ac.core.autodiff import Function
from hjb_ac.core.equation import Equation, Policy
from hjb_ac.core.tensors import Rng
from hjb_ac.expansion.storage import stored
from hjb_ac.solvers.neural.evaluation import Plan, cost_of, walk
from hjb_ac.solvers.neural.stepping import Grid, stiff_part

GROUPS = 16  # of paths, each on a time grid of its own, so that the critic is fitted between any one's times too
RESTARTS = 0.25  # the share of paths that begin again on the way, as users ask about the starts at later times too
RUNNERS = 128  # paths in a race
TOLERANCE = 0.002  # of the cost: rough time steps cannot tell policies apart by less


@stored
@dataclass(frozen=True)
class Course:
    """Exploring paths start up to twice the `tube` (d,) off the start law, and noise moves them as far again.

    That noise is tempered by `calm` (N, d) where the value bends sharply. `jacobians` is as in `Plan`.
    """

    grid: Grid
    tube: Tensor
    calm: Tensor
    jacobians: Tensor

    def exploring(self, equation: Equation, starts: Tensor, rng: Rng, near: Tensor | None = None) -> Plan:
        """From the states `starts` (B, d). Paths may begin again after the steps at which those are `near` (N,)."""
        (n, d), steps = starts.shape, len(self.calm)
        times = self.grid.times((torch.arange(GROUPS, device=starts.device) + rng.uniform(1)) / GROUPS - 0.5)
        loud = 2 * (1.15 * rng.uniform(n, 1) - 0.15).relu() * self.tube  # an eighth are the process itself
        shaken = equation.confine(equation.at(0.0, starts + 0.7 * loud * rng.normal(n, d)))[:, -d:]
        fresh = (rng.integers(steps, n) == torch.arange(steps, device=starts.device)[:, None]) & (
            rng.uniform(n) < RESTARTS
        )
        # Only the first steps are short enough for stiff modes.
        allowed = near is not None and stiff_part(self.jacobians, times.diff(dim=0)[:, 0]) is None
        fresh = fresh & near[:, None] if near is not None and allowed else torch.zeros_like(fresh)
        shaking = self.calm[:, None] * loud * (2 / self.grid.span) ** 0.5
        return Plan(times, shaken, shaking, fresh, starts.roll(1, 0), self.jacobians)

    def finer(self) -> "Course":
        """With half the time step."""
        return self.on(replace(self.grid, density=2 * self.grid.density))

    def on(self, grid: Grid) -> "Course":
        rows = torch.bucketize(grid.even(self.tube)[:-1], self.grid.even(self.tube)[1:-1], right=True)
        return replace(self, grid=grid, calm=self.calm[rows], jacobians=self.jacobians[rows])

    def plain(self, starts: Tensor) -> Plan:
        """The process itself."""
        none = starts.new_zeros(len(self.calm), len(starts), 1)
        return Plan(self.grid.even(starts)[:, None], starts, none, none[..., 0] > 0, starts, self.jacobians)

    def costs(self, equation: Equation, policy: Policy, tame: Function, starts: Tensor | None = None) -> Tensor:
        """(B,), under the same noise at every call, and by default from the same starts."""
        rng = equation.rng(0, "race")
        plan = self.plain(equation.starts(RUNNERS, rng)[:, -len(self.tube) :] if starts is None else starts)
        return cost_of(equation, plan, walk(equation, policy, plan, tame, rng))


def lead(costs: Tensor, rival: Tensor, tolerance: float = TOLERANCE) -> tuple[float, float]:
    """By how much the `costs` (B,) lie below the rival's on average, and how much of that may be chance.

    A path that has run away counts as thrice the dearest of the cheaper policy.
    """
    cheaper = torch.minimum(costs, rival).nan_to_num(0, 0, 0)
    top = cheaper.max() + 2 * cheaper.abs().max()
    saved = rival.clamp_max(top) - costs.clamp_max(top)
    return float(saved.mean()), float(2 * saved.std() / len(saved) ** 0.5 + tolerance * cheaper.abs().mean())
