"""Policy iteration: follow the greedy policy, move the critic towards its cost, and grow the critic when it must."""

import copy
import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import torch

from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.features import growth, work
from hjb_ac.solvers.features.collocation import CollocationSampler
from hjb_ac.solvers.features.expansion.critic import Expansion
from hjb_ac.solvers.features.level import levelled
from hjb_ac.solvers.features.newton import System, ValidationLoss
from hjb_ac.solvers.features.settings import Settings
from hjb_ac.solvers.features.start import first_critic
from hjb_ac.solvers.learner import REPEATED

TOLERANCE = 3e-6  # the relative residual at which there is nothing left to gain
GOOD_ENOUGH = 3e-3  # below it, the bumps stay where they are, and a critic that stalls gets no hidden layers
NEARLY = 0.03  # below it, a basis that stalls is offered every larger one again
INERTIA = 30.0  # over the horizon, at the end of the budget. It starts small, as it slows the steps
STALL, STALLS = 0.8, 2  # the basis is final once that many steps in a row leave more than this share of the loss
PAYS, PAYS_A_LITTLE = 0.7, 0.9  # the share of the loss that a larger basis may leave, and a slightly larger one
SHAPING_STEPS = 20  # hidden layers are added only if the budget has room for this many steps of theirs


@dataclass
class Progress:
    """What the iteration remembers from one step to the next, beside the critic and the explorer."""

    steps: int = 0
    hidden_steps: int = 0
    stalls: int = 0
    age: int = 0  # of the paths, in steps
    damping: float = 2e-4  # of the hidden layers
    error: float = math.inf  # the residual, as a share of the spread of Q
    settled: bool = False  # whether the basis is final
    done: bool = False
    share: float = 1.0  # of the usual budget
    refused: dict[str, float] = field(default_factory=dict)  # the loss when each was last tried


class Step(NamedTuple):
    """A critic, its loss on the judge's points, and the share of the residual that lies beyond its basis."""

    critic: Expansion
    loss: float
    left: float


class PolicyIteration:
    """`equation` is in float64. `step` may be called until `progress.done`."""

    def __init__(self, equation: Equation, settings: Settings, rng: Rng):
        self.equation, self.settings, self.rng = equation, settings, rng
        self.explorer, self.progress = CollocationSampler(equation, settings, rng), Progress()
        self.losses = torch.zeros(2, dtype=torch.float64, device=equation.device)

    @property
    def budget(self) -> float:
        return work.budget(self.equation) * self.settings.effort * self.progress.share

    @property
    def spent(self) -> float:
        """The share of the budget."""
        return self.explorer.work / self.budget

    @property
    def converged(self) -> bool:
        return self.progress.error < TOLERANCE / self.settings.effort

    def state_dict(self) -> dict[str, Any]:
        """Without the explorer's critic and actor, which their modules store."""
        explorer = {"pool": self.explorer.pool, "work": self.explorer.work, "pace": self.explorer.pace}
        return explorer | {"progress": asdict(self.progress), "rng": self.rng.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.explorer.pool = None if state["pool"] is None else state["pool"].to(self.equation.device)
        self.explorer.work, self.progress = state["work"], Progress(**copy.deepcopy(state["progress"]))
        self.explorer.pace = state.get("pace", 0.0)
        self.rng.load_state_dict(state["rng"])

    @torch.no_grad()
    def begin_from(self, earlier: dict[str, Any], critic: Any, actor: Any) -> bool:
        """False for an answer with no hidden layers, which is found again in a few steps."""
        if getattr(critic, "hidden", None) is None:
            return False
        explorer, rng = self.explorer, self.rng.state_dict()
        self.load_state_dict(earlier | {"rng": rng})
        if critic.timed:
            critic = replace(
                critic, chart=replace(critic.chart, horizon=self.equation.span), duration=self.equation.span
            )
        explorer.critic, explorer.actor = critic, replace(actor, chart=critic.chart)
        explorer.work, self.progress = 0.0, replace(self.progress, done=False, age=0, hidden_steps=0, share=REPEATED)
        explorer.explore(replay=False, reach=0.3)
        return True

    @torch.no_grad()
    def extend(self, settings: Settings) -> None:
        """Go on under a higher effort, with wider hidden layers, or else with every larger basis on offer again."""
        explorer, progress = self.explorer, self.progress
        self.settings = explorer.settings = settings
        progress.done, progress.share = False, 1.0
        if explorer.critic.hidden is None:
            progress.settled, progress.stalls, progress.refused = False, 0, {}
        else:
            explorer.critic = growth.widened(explorer, explorer.critic)

    @torch.no_grad()
    def step(self) -> None:
        explorer, progress = self.explorer, self.progress
        if not progress.steps:
            first_critic(explorer)
        elif progress.age >= (1 if explorer.critic.hidden is None else 5 + progress.hidden_steps // 4):
            # Hidden layers change the policy slowly, so their paths last longer. They have too few weights to spare
            # for a wide margin once the policy is found.
            explorer.explore(reach=1.0 if explorer.critic.hidden is None else max(0.3, 1 - 1.2 * self.spent))
            progress.age = 0
        progress.steps, progress.age = progress.steps + 1, progress.age + 1

        critic = explorer.critic
        judge = ValidationLoss(
            critic, explorer.batch(critic, max(self.equation.fewer(1024, 512), critic.linear.numel() // 2))
        )
        self.losses, progress.error = judge.means, judge.relative_error
        if not self.losses.isfinite().all():
            return
        if self.converged:
            progress.done = True
        elif progress.settled:
            explorer.critic = self._descend(critic, judge, judge.loss).critic
            progress.hidden_steps += critic.hidden is not None
        else:
            moved = critic if self._good_enough() else growth.following(explorer, critic)
            step = self._descend(moved, judge, judge.loss)
            if step.critic is moved is not critic:  # the new layout of the bumps did not pay
                step = self._descend(critic, judge, judge.loss)
            explorer.critic = self._review(judge, self._grow(judge, step))
        progress.done |= self.spent >= 1
        if progress.done:
            explorer.settle()
            if critic.rounding and critic.hidden and critic.timed and not critic.delay and self.settings.uses("level"):
                explorer.critic = levelled(explorer)

    def _good_enough(self) -> bool:
        return self.progress.error < GOOD_ENOUGH / self.settings.effort**2

    def _points(self, critic: Expansion) -> int:
        """At least four for each weight, and more if they are cheap or noise could hide what a larger basis gains.

        Hidden layers find their shape in many rough steps, and are then refined on ever more points.
        """
        if critic.hidden is not None:
            cheap = self.budget / self.progress.share / 80 / (work.framing(self.equation, critic, 10**6) / 10**6)
            return round(max(2048, 3 * critic.size, min(cheap, (3 + 12 * self.spent) * critic.size)))
        cheap = max(8192 * (self.progress.error < NEARLY), 120_000 // (self.equation.dim + 10))
        return max(self.equation.fewer(2048, 512), 4 * critic.size, min(16 * critic.size, self.equation.fewer(cheap)))

    def _descend(self, critic: Expansion, judge: ValidationLoss, loss: float) -> Step:
        """One Gauss-Newton step on fresh points, or `critic` itself if none does as well as `loss`.

        With hidden layers the step is implicit in a pseudo-time: it solves 𝓛δQ − inertia·δQ = −𝓛Q. Near its fixed
        point the residual is then orthogonal to the critic's own changes, as in Galerkin's method, which leaves far
        less error in Q over long times than the least residual does.
        """
        progress, shaping = self.progress, critic.hidden is not None
        inertia = INERTIA * self.spent / critic.duration * (shaping and critic.timed and self.settings.uses("inertia"))
        system = System(critic, self.explorer.batch(critic, self._points(critic)), inertia)
        # Steps shrink in the last quarter of the budget, which averages the noise of the last batches.
        pace = min(1.0, max(0.05, 4 * (1 - self.spent)))
        steady, damping = min(3e-4, max(1e-9, progress.error / 100)), progress.damping * shaping
        for _ in range(3):
            self.explorer.work += work.solving(critic)
            if (step := system.solve(steady, damping)) is not None:
                for length, change in ((1, 0.4 if pace == 1 else 1), (0.5, 2), (0.25, 4)):
                    trial = critic.moved(pace * length * step)
                    if (after := judge.loss_of(trial, inertia)) < 1.03 * loss:  # the judge's points are few
                        progress.damping = min(1e3, max(1e-8, damping * change)) if shaping else progress.damping
                        return Step(trial, after, system.left(step))
            steady, damping = 10 * steady, 10 * damping
        progress.damping = min(1e3, damping) if shaping else progress.damping
        return Step(critic, loss, 1.0)

    def _grow(self, judge: ValidationLoss, step: Step) -> Step:
        """If the basis held the step back, try each larger one under the same policy, and keep those that pay."""
        progress, stalled = self.progress, step.loss > STALL * judge.loss
        nearly = progress.error < NEARLY
        last_call = stalled and progress.stalls == STALLS - 1 and (nearly or step.critic.multiplicative)
        for name, offer in growth.OFFERS.items() if step.left > 0.3 or stalled and nearly else ():
            if name in progress.refused and not (last_call or stalled and step.loss < progress.refused[name] / 2):
                continue
            progress.refused[name] = step.loss
            larger = offer(self.explorer, step.critic) if self.settings.uses(name) else None
            if larger is None or larger.linear.numel() > self.settings.most_weights:
                continue
            trial = self._descend(larger, judge, step.loss)
            modest = last_call and larger.size <= max(1000, 1.6 * step.critic.size)
            if trial.loss < (PAYS_A_LITTLE if modest else PAYS) * step.loss:
                step, stalled = trial, False
                progress.stalls = -1  # whatever `_review` finds, this step was no stall
                del progress.refused[name]
                if step.loss < judge.loss / 5:
                    break
        return step

    def _review(self, judge: ValidationLoss, step: Step) -> Expansion:
        """When the steps have stalled, stop if the error is small enough, and otherwise add the hidden layers."""
        progress, explorer, critic = self.progress, self.explorer, step.critic
        values = critic.value(self.equation, *self.equation.arguments(judge.batch.z.flatten(0, 1)))
        change = (values - judge.value) / judge.unit
        # A better policy lowers the values everywhere, which noise does not.
        improving = -change.nanmean() > 0.7 * change.abs().nanmean() > 0.01 * judge.loss * critic.scale
        progress.stalls = progress.stalls + 1 if step.loss > STALL * judge.loss and not improving else 0
        if progress.stalls < STALLS and progress.steps < 30:
            return critic
        progress.settled, progress.done = True, self._good_enough()
        if progress.done or not self.settings.uses("hidden"):
            return critic
        larger = growth.with_hidden(explorer, critic)
        cost = work.framing(self.equation, larger, 4 * larger.size) + work.solving(larger)
        affordable = (self.budget - explorer.work) / cost
        # From a small residual, hidden layers need many steps to do better.
        progress.done = progress.error < 3 * GOOD_ENOUGH and affordable < 3 * SHAPING_STEPS
        return larger if affordable > SHAPING_STEPS and not progress.done else critic
