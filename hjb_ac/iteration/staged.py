"""The fast recipe's training: policy iteration, but on a bounded domain with smooth costs first descent."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from hjb_ac.evaluation.check import check, equation_findings, region_of
from hjb_ac.expansion.pair import IteratedActor, IteratedCritic
from hjb_ac.iteration.loop import PolicyIteration
from hjb_ac.iteration.settings import Settings
from hjb_ac.training.loop import Trainer

ROUNDS = 40  # at effort 1
ENOUGH = {"residual": 2e-3, "interior_residual": 2e-3, "hamiltonian_gain": 5e-3}  # what descent should reach
PATIENCE, HOPELESS = 0.25, 10.0  # after this share of its budget, an iteration this many times worse is dropped


class Staged:
    """A step is one of `descent`'s, and after those a round: the iteration's steps for a share of its budget.

    `total_steps` grows when the iteration turns out to be needed, and shrinks when it ends early.
    """

    advice = "Declare `state_space`, narrow `actions`, or try iteration.enabled=false."

    def __init__(self, descent: Trainer, settings: Settings, seed: int):
        assert isinstance(descent.actor, IteratedActor) and isinstance(descent.critic, IteratedCritic)
        self.descent, self.actor, self.critic, self.seed = descent, descent.actor, descent.critic, seed
        self.iteration = self._fresh(settings)
        equation = self.critic.equation
        self.first = descent.total_steps if equation.smooth and not equation.roams and not equation.wide else 0
        self.step, self.total_steps, self.seconds = 0, self.first or self.rounds, 0.0
        self.loss_sums, self.steps_per_round = descent.loss_sums, 1
        self.rival = math.inf  # the shortfall of descent's answer
        if self.first:
            self.advice = descent.advice

    def _fresh(self, settings: Settings) -> PolicyIteration:
        return PolicyIteration(self.critic.precise, settings, self.critic.precise.rng(self.seed, "iteration"))

    @property
    def rounds(self) -> int:
        return max(1, round(ROUNDS * self.iteration.settings.effort))

    def extend(self, factor: int) -> None:
        """Whichever method gave the answer goes on."""
        settings = replace(self.iteration.settings, effort=factor * self.iteration.settings.effort)
        if self.critic.expansion is None:
            self.descent.extend(factor)
            self.iteration = self._fresh(settings)
            self.first = self.total_steps = self.step + self.descent.total_steps - self.descent.step
        else:
            self.iteration.extend(settings)
            self.critic.expansion = self.iteration.explorer.critic
            self.total_steps = max(self.step + 1, self.first + self.rounds)

    def update(self) -> None:
        if self.step < self.first:
            self.descent.update()
            losses = self.descent.losses
        else:
            losses = self._round()
        self.step, self.loss_sums = self.step + 1, self.loss_sums + losses
        if self.step == self.first:
            self.rival = self._shortfall()
            self.total_steps += self.rounds * (self.rival > 1)

    def _round(self) -> Tensor:
        iteration, share = self.iteration, (self.step - self.first + 1) / self.rounds
        iteration.step()
        while iteration.spent < share and not iteration.progress.done and iteration.losses.isfinite().all():
            iteration.step()
        self.critic.expansion, self.actor.greedy = iteration.explorer.critic, iteration.explorer.actor
        done, failed = iteration.progress.done, not iteration.losses.isfinite().all()
        on_trial = share - 1 / self.rounds < PATIENCE <= share
        hopeless = self.first and not (failed or done) and on_trial and self._shortfall() > HOPELESS * self.rival
        if self.first and (failed or hopeless or done and self._descent_was_better()):
            self.critic.expansion, self.actor.greedy, self.total_steps = None, None, self.step + 1
            return self.descent.losses
        if done:
            self.total_steps = self.step + 1
        return iteration.losses

    def _descent_was_better(self) -> bool:
        """By the check's estimate of each answer's error, as a small residual need not mean a small error."""
        answer, errors = (self.critic.expansion, self.actor.greedy), []
        for self.critic.expansion, self.actor.greedy in ((None, None), answer):
            region = region_of(self.critic.equation, self.training_points())
            verdict = check(self.actor, self.critic, region, self.seed + 1)  # not the run's own, which would be biased
            errors.append((not verdict.ok, math.inf if math.isnan(verdict.value_error) else verdict.value_error))
        return errors[0] < errors[1]

    def _shortfall(self) -> float:
        """How many times the answer misses `ENOUGH`."""
        findings = equation_findings(self.actor, self.critic, self.critic.equation.rng(self.seed, "stages"))[0]
        return max(f.value / ENOUGH[f.name] if math.isfinite(f.value) else math.inf for f in findings)

    def row_interval(self, step: int) -> int:
        return self.descent.row_interval(step) if step < self.first else 1

    def non_finite(self) -> str | None:
        if not self.loss_sums.isfinite().all():
            return "residual"
        return self.descent.non_finite() if self.step <= self.first else None

    def blown_up(self, loss: float) -> bool:
        return self.step <= self.first and self.descent.blown_up(loss)

    def training_points(self) -> Tensor:
        if self.critic.expansion is None:
            return self.descent.training_points()
        rng = self.critic.precise.rng(0, "region")
        return (
            self.iteration.explorer.rows(self.critic.equation.fewer(8192), 256, rng)
            .flatten(0, 1)
            .to(self.critic.equation.dtype)
        )

    def state_dict(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("step", "total_steps", "seconds", "loss_sums", "rival", "first")}
        own |= {"descended": self.descent.step, "effort": self.iteration.settings.effort}
        return self.descent.state_dict() | own | {"iteration": self.iteration.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.first = state.get("first", self.first)
        self.descent.load_state_dict(state | {"step": state.get("descended", min(state["step"], self.first))})
        self.iteration = self._fresh(
            replace(self.iteration.settings, effort=state.get("effort", self.iteration.settings.effort))
        )
        self.step, self.total_steps, self.seconds, self.rival = (
            state[name] for name in ("step", "total_steps", "seconds", "rival")
        )
        self.loss_sums = self.descent.loss_sums
        self.iteration.load_state_dict(state["iteration"])
        if self.critic.expansion is not None and self.actor.greedy is not None:
            self.iteration.explorer.critic, self.iteration.explorer.actor = self.critic.expansion, self.actor.greedy
