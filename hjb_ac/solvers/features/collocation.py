"""The current critic, the actor that is greedy against it, and the points where that actor goes."""

from dataclasses import replace

import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng, in_blocks, robust_spread, typical
from hjb_ac.model.equation import Equation, HorizonEquation
from hjb_ac.solvers.features import measure, points, work
from hjb_ac.solvers.features.expansion.actor import Greedy
from hjb_ac.solvers.features.expansion.critic import Expansion
from hjb_ac.solvers.features.newton import Batch
from hjb_ac.solvers.features.settings import Settings

PATHS, MOST_CORRECTIONS = 768, 6
RUNAWAY = 10.0  # times the size of the starts
SURVEYED = 1 << 19  # numbers in the survey of H at each refit; the last has eight times as many


class CollocationSampler:
    """`first_critic` sets `critic` and `actor`. Off a bounded domain, `pool` holds states along the actor's paths."""

    critic: Expansion
    actor: Greedy

    def __init__(self, equation: Equation, settings: Settings, rng: Rng):
        self.equation, self.settings, self.rng = equation, settings, rng
        self.pool: Tensor | None = None
        self.pace = 0.0  # of the dynamics, if there is a horizon
        self.work, self.entries = 0.0, work.noise_entries(equation)

    def policy(self, z: Tensor, corrections: int | None = None) -> Tensor:
        actor = self.actor if corrections is None else replace(self.actor, corrections=corrections)
        self.work += work.acting(self.equation, self.critic, len(z), min(3, actor.corrections), len(actor.steered))
        self.work += work.scanning(self.equation, actor.search.scan, len(z))
        return in_blocks(lambda part: actor.act(self.equation, self.critic, part), z, 2048)

    def rows(self, n: int, times: int, rng: Rng) -> Tensor:
        """About n points (J, M, D), which share their time by row."""
        if self.pool is None:
            return points.across_domain(self.equation, n, rng)
        if self.equation.infinite_horizon:
            return points.along_endless_paths(self.equation, self.critic.chart, self.pool, n, rng)
        return points.along_paths(self.equation, self.critic.chart, self.pool, times, -(-n // times), rng)

    def draw(self, n: int) -> Tensor:
        return self.rows(self.equation.fewer(n, 384), 64, self.rng).flatten(0, 1)

    def batch(self, critic: Expansion, n: int) -> Batch:
        """About n fresh points under the current policy, for the residual of `critic`."""
        # With fewer times, a feature that paths pass quickly could fit its few rows through its slope in time alone.
        z = self.rows(n, 8 * len(critic.linear), self.rng)
        self.work += work.framing(self.equation, critic, n) + 1.5e-8 * n * self.entries
        return Batch(self.equation, z, self.policy(z.flatten(0, 1)))

    def refit(self, z: Tensor, tolerance: float = 0.02, surveyed: int = SURVEYED) -> int:
        """Fit the actor's guess to the greedy actions at z. Returns the corrections it needs for `tolerance`."""
        equation, actor = self.equation, self.actor
        if not equation.actions.dim:
            self.actor = replace(actor, chart=self.critic.chart)  # the sweep works in the actor's chart
            return 0
        hamiltonian = actor.hamiltonian(equation, self.critic, z)
        search, steps = replace(actor.search, edges=True), max(actor.corrections, 2 * MOST_CORRECTIONS)
        best = search.descend(hamiltonian, actor.guess(equation, z), steps)
        search = measure.scanning(search, hamiltonian, best, surveyed, equation.rng(round(1e3 * self.work), "survey"))
        best = best if search.scan is None else search.improve(hamiltonian, best, steps)
        search = measure.tuned(search, hamiltonian, best)
        actor = measure.fitted(equation, replace(actor, search=search), self.critic.chart, z, best)
        a, needed = actor.guess(equation, z), 0
        while needed < MOST_CORRECTIONS and not typical((a - best) / search.unit) <= tolerance:
            a, needed = search.improve(hamiltonian, a, 1), needed + 1
        needed = max(needed, int(search.scan is not None))  # no regression follows a jump between wells
        self.actor = replace(actor, corrections=MOST_CORRECTIONS)
        self.work += work.acting(equation, self.critic, len(z), 4 + needed, len(actor.steered))
        self.work += work.scanning(equation, search.scan, len(z) * (1 + needed))
        return needed

    def explore(self, z: Tensor | None = None, *, replay: bool = True, reach: float = 1.0) -> None:
        """Refit the actor at z, and follow it. A quarter of the new pool are older paths, in case it has got worse.

        `reach` is the share of the usual margin to keep around them.
        """
        later = z is None
        rough, equation = min(3, self.refit(z := self.draw(1024) if z is None else z)), self.equation
        if not equation.path_sampled:
            return
        spread = self.settings.spread**reach if self.settings.uses("margin") else 1.0
        paths = equation.fewer(PATHS, 48)
        pace = self._pace_along(z, rough) if later else self.pace
        pool = points.simulate_pool(
            equation, self.critic.chart, lambda z: self.policy(z, rough), paths, spread, self.rng, pace
        )
        pool = equation.dimension.stored(pool)
        self.work += 6e-9 * pool[:, :, 0].numel() * self.entries
        if self.pool is not None and replay and self.settings.uses("replay"):
            pool = torch.cat([pool, self.pool[:, self.rng.integers(self.pool.shape[1], paths // 3)]], 1)
        self.pool = pool

    def _pace_along(self, z: Tensor, corrections: int) -> float:
        """A fast start may calm down, and paths whose clock skipped ahead would then fall short of the process."""
        equation, actor = self.equation, replace(self.actor, corrections=corrections)
        if not isinstance(equation, HorizonEquation) or equation.stiff:
            return self.pace
        return min(self.pace, equation.pace(lambda z: actor.act(equation, self.critic, z), z))

    def quiet(self, share: float) -> bool:
        """Whether noise moves no state by more than this share of its range over the pool."""
        assert self.pool is not None
        equation, z = self.equation, self.equation.starts(16, self.equation.rng(0, "quiet"))
        variance = equation.diffusion(z, self.actor.guess(equation, z)).variance.median(0).values
        noise = (variance * equation.span).sqrt()
        return not len(self.actor.steered) and bool((noise <= share * robust_spread(self.pool.flatten(0, 1))).all())

    def meets_undefined(self) -> bool:
        """Whether a coefficient is NaN, even at rest, at points of the paths that have not run away."""
        equation = self.equation
        z = self.rows(1024, 64, equation.rng(0, "undefined")).flatten(0, 1)
        a = equation.at_rest(z)
        drift, diffusion = equation.dynamics(z, a)
        undefined = ((drift + diffusion.variance).sum(1) + equation.cost(z, a)).isnan()
        starts = equation.starts(256, equation.rng(0, "undefined"))
        near = (z - starts.mean(0)).abs() < RUNAWAY * (starts.abs().mean(0) + 1)
        return bool((undefined & near[:, -equation.state_dim :].all(1)).any())

    def settle(self) -> None:
        """The final actor: its guess alone if that is exact, or else one correction more than it was seen to need."""
        needed = self.refit(self.draw(4096), 3e-6, 8 * SURVEYED)
        self.actor = replace(self.actor, corrections=needed and min(MOST_CORRECTIONS, needed + 1))
