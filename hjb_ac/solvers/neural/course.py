"""Where training looks: a tube around the policy's paths, and the race that policies run in it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import Function
from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.solvers.neural.evaluation import cost_of
from hjb_ac.solvers.neural.layers import Layers
from hjb_ac.solvers.neural.paths import Better, Plan, walk
from hjb_ac.solvers.neural.stepping import Grid, stiff_part
from hjb_ac.solvers.parts import stored

GROUPS = 16  # of paths, each on a time grid of its own, so that the critic is fitted between any one's times too
RESTARTS = 0.25  # the share of paths that begin again on the way, as users ask about the starts at later times too
RUNNERS = 128  # paths in a race
LIVES = 20  # with no horizon, a path begins again up to so many times
HOTTEST = 2.0  # times the true noise, in the first problem that is solved: enough to carry paths over a barrier
LOUDEST = 2.2  # times that again, for the loudest paths at a ridge, and else its root: they keep other routes in view
ROOMY = 10  # in more states, loud paths would lie far from all others, so both are tempered
TOLERANCE = 0.002  # of the cost: rough time steps cannot tell policies apart by less


@stored
@dataclass(frozen=True)
class Course:
    """Exploring paths start up to twice the `tube` (d,) off the start law, and noise moves them as far again.

    That noise is tempered by `calm` (N, d) where the value bends sharply. `jacobians` is as in `Plan`.
    The problem's own noise is `loud` if its value is far from that of the same problem without noise. It is then
    raised at first, while the `heat` falls from 1 to 0. `ridged`, from 0 to 1, is how sharply its paths part.
    A boundary that ends the process has `layers`. The `cycle` is the usual time between switches or impulses.
    """

    grid: Grid
    tube: Tensor
    calm: Tensor
    jacobians: Tensor
    loud: bool = False
    heat: float = 0.0
    ridged: float = 0.0
    layers: Layers | None = None
    cycle: float = math.inf

    @property
    def tolerance(self) -> float:
        """Of a race, as a share of the cost. Loud noise has longer steps."""
        return TOLERANCE * (10 if self.loud else 1)

    @property
    def _room(self) -> float:
        return min(1.0, ROOMY / len(self.tube)) ** 2

    def heated(self, equation: Equation) -> Equation:
        """The problem that is being solved."""
        return equation.louder(HOTTEST ** (self.heat * self._room))

    def exploring(self, equation: Equation, starts: Tensor, n: int, rng: Rng, near: Tensor | None = None) -> Plan:
        """n paths from among the states `starts` (B, d). They may begin again after the steps (N,) that are `near`."""
        d, steps = starts.shape[1], len(self.calm)
        times = self.grid.times((torch.arange(GROUPS, device=starts.device) + rng.uniform(1)) / GROUPS - 0.5)
        far = ((starts - starts.mean(0)) / starts.std(0)).nan_to_num(0, 0, 0).square().mean(1).clamp_max(6).square()
        starts = starts[rng.choice(far + far.mean() / 2 + 1e-9, steps + 1, n)]  # errors grow towards the rim
        tubes = 2 * (1.15 * rng.uniform(n, 1) - 0.15).relu() * self.tube  # an eighth are the process itself
        shaken = equation.confine(equation.at(0.0, starts[0] + 0.7 * tubes * rng.normal(n, d)))[:, -d:]
        shaken = starts[0].where(equation.has_left(shaken)[:, None], shaken)
        lengths = times.diff(dim=0)[:, :1]
        fresh = torch.zeros_like(starts[1:, :, 0], dtype=torch.bool)
        # Only the first steps are short enough for stiff modes.
        if near is not None and (self.loud or stiff_part(self.jacobians, lengths[:, 0]) is None):
            rates = RESTARTS * near[:, None] / steps
            if not equation.timed:  # or nearly all points would lie where the paths come to rest
                rates = lengths / self.grid.span * LIVES * (1.3 * rng.uniform(n) - 0.3).relu() ** 2
            fresh = rng.uniform(steps, n) < rates
        shaking = self.calm[:, None] * tubes * (2 / self.grid.span) ** 0.5
        margin = self.loud * (1 + self.ridged) / 2 * self._room * (self.layers is None)
        loudness = LOUDEST ** (margin * (2 * rng.uniform(n, 1) - 1).relu()) if margin else 1.0  # half are louder
        return Plan(times, shaken, shaking, fresh, starts[1:], self.jacobians, loudness, self.layers)

    def finer(self) -> "Course":
        """With half the time step."""
        return self.on(replace(self.grid, density=2 * self.grid.density))

    def on(self, grid: Grid) -> "Course":
        rows = torch.bucketize(grid.even(self.tube)[:-1], self.grid.even(self.tube)[1:-1], right=True)
        return replace(self, grid=grid, calm=self.calm[rows], jacobians=self.jacobians[rows])

    def plain(self, starts: Tensor) -> Plan:
        """The process itself."""
        none = starts.new_zeros(len(self.calm), len(starts), 1)
        return Plan(
            self.grid.even(starts)[:, None],
            starts,
            none,
            none[..., 0] > 0,
            starts.expand(len(none), -1, -1),
            self.jacobians,
            layers=self.layers,
        )

    def costs(
        self,
        equation: Equation,
        policy: Policy,
        tame: Function,
        starts: Tensor | None = None,
        better: Better | None = None,
        critic: Function | None = None,
    ) -> Tensor:
        """(B,), under the same noise at every call, and by default from the same starts. See `cost_of`."""
        rng = equation.rng(0, "race")
        plan = self.plain(equation.starts(RUNNERS, rng)[:, -len(self.tube) :] if starts is None else starts)
        costs = cost_of(equation, walk(equation, policy, plan, tame, rng, better), critic)
        return costs.where(costs.isinf(), 1) if equation.game else costs  # two players' cost ranks neither's policy


def lead(costs: Tensor, rival: Tensor, tolerance: float = TOLERANCE) -> tuple[float, float]:
    """By how much the `costs` (B,) lie below the rival's on average, and how much of that may be chance.

    A path that has run away counts as thrice the dearest of the cheaper policy.
    """
    cheaper = torch.minimum(costs, rival).nan_to_num(0, 0, 0)
    top = cheaper.max() + 2 * cheaper.abs().max()
    saved = rival.clamp_max(top) - costs.clamp_max(top)
    return float(saved.mean()), float(2 * saved.std() / len(saved) ** 0.5 + tolerance * cheaper.abs().mean())
