"""The neural actor-critic from the first step on, for an equation with parts that the features do not know."""

import torch

from hjb_ac.model.equation import Policy
from hjb_ac.solvers.descent.loop import Trainer
from hjb_ac.solvers.features import measure
from hjb_ac.solvers.features.settings import Settings
from hjb_ac.solvers.neural.loop import ActorCritic
from hjb_ac.solvers.neural.start import PATHS
from hjb_ac.solvers.staged import Staged


class Direct(Staged):
    advice = "Declare `state_space`, or narrow `actions`."

    def __init__(self, descent: Trainer, settings: Settings, seed: int, initial_policy: Policy | None = None):
        super().__init__(descent, settings, seed, initial_policy)
        self.first, self.total_steps, self.advice = 0, self.rounds, Direct.advice

    @torch.no_grad()
    def _round(self) -> torch.Tensor:
        equation, settings = self.iteration.equation, self.iteration.settings
        neural = ActorCritic(equation, settings.effort, rng := equation.rng(self.seed, "neural"))
        z = equation.starts(PATHS, rng)
        greedy = measure.first_actor(equation, measure.first_chart(equation, z, rng, logs=False), z, rng)
        if not neural.begin(self._given(z[:, -equation.state_dim :]), greedy, settings.uses("shooting")):
            return torch.full_like(self.loss_sums, torch.nan)
        self._take_up(neural)
        return torch.zeros_like(self.loss_sums)
