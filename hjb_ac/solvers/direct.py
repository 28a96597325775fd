"""For an equation with parts that the features do not know: the quadratic answer, or else the neural actor-critic."""

import torch
from torch import Tensor

from hjb_ac.model.equation import Policy
from hjb_ac.solvers import quadratic
from hjb_ac.solvers.descent.loop import Trainer
from hjb_ac.solvers.features import measure
from hjb_ac.solvers.features.settings import Settings
from hjb_ac.solvers.neural.start import PATHS
from hjb_ac.solvers.staged import Staged
from hjb_ac.verify.simulation import rough_step, visits


class Direct(Staged):
    advice = "Declare `state_space`, or narrow `actions`."

    def __init__(self, descent: Trainer, settings: Settings, seed: int, initial_policy: Policy | None = None):
        super().__init__(descent, settings, seed, initial_policy)
        self.first, self.total_steps, self.advice = 0, self.rounds, Direct.advice

    @property
    def _exact(self) -> bool:
        return isinstance(self.critic.expansion, quadratic.QuadraticCritic)

    def extend(self, factor: int) -> None:
        if not self._exact:
            super().extend(factor)

    @torch.no_grad()
    def training_points(self) -> Tensor:
        if not self._exact:
            return super().training_points()
        equation, rng = self.critic.equation, self.critic.equation.rng(0, "region")
        return visits(equation, self.actor, 8 * PATHS, dt=rough_step(equation, self.actor, rng, 4), steps=50, rng=rng)

    @torch.no_grad()
    def _round(self) -> Tensor:
        equation, settings, neural = self.iteration.equation, self.iteration.settings, self._new_networks()
        z = equation.starts(PATHS, rng := neural.rng)
        greedy = measure.first_actor(equation, measure.first_chart(equation, z, rng, logs=False), z, rng)
        if exact := quadratic.solved(equation, greedy.search):
            (self.critic.expansion, self.actor.greedy), self.total_steps = exact, self.step + 1
            return torch.zeros_like(self.loss_sums)
        if not neural.begin(self._given(z[:, -equation.state_dim :]), greedy, settings.uses("shooting")):
            return torch.full_like(self.loss_sums, torch.nan)
        self._take_up(neural)
        return torch.zeros_like(self.loss_sums)
