"""Policy iteration: follow the greedy policy, move the critic towards its cost, and grow the critic when it must."""

import copy
import math
from dataclasses import asdict, dataclass, field
from typing import Any

import torch

from hjb_ac.core.equation import Equation
from hjb_ac.core.tensors import Rng
from hjb_ac.expansion.critic import Expansion
from hjb_ac.iteration import growth, work
from hjb_ac.iteration.explorer import Explorer
from hjb_ac.iteration.knobs import K
from hjb_ac.iteration.newton import Judge, System
from hjb_ac.iteration.settings import Settings
from hjb_ac.iteration.start import first_critic

TOLERANCE = 3e-6  # the estimated relative error at which there is nothing left to gain
GOOD_ENOUGH = 5e-4  # below it, the bumps stay where they are, and a critic that stalls gets no hidden layers


@dataclass
class Progress:
    """What the iteration remembers from one step to the next, beside the critic and the explorer."""

    steps: int = 0
    hidden_steps: int = 0
    stalls: int = 0
    age: int = 0  # of the paths, in steps
    damping: float = 1e-3  # of the hidden layers
    error: float = math.inf  # the residual, as a share of the spread of Q
    settled: bool = False  # whether the basis is final
    done: bool = False
    refused: dict[str, float] = field(default_factory=dict)  # the loss when each was last tried


class PolicyIteration:
    """`equation` is in float64. `step` may be called until `progress.done`."""

    def __init__(self, equation: Equation, settings: Settings, rng: Rng):
        self.equation, self.settings, self.rng = equation, settings, rng
        self.explorer, self.progress = Explorer(equation, settings, rng), Progress()
        self.budget = work.budget(equation) * settings.effort * K.budget
        self.losses = torch.zeros(2, dtype=torch.float64, device=equation.device)

    @property
    def spent(self) -> float:
        """The share of the budget."""
        return self.explorer.work / self.budget

    def state_dict(self) -> dict[str, Any]:
        """Without the explorer's critic and actor, which their modules store."""
        explorer = {"pool": self.explorer.pool, "work": self.explorer.work}
        return explorer | {"progress": asdict(self.progress), "rng": self.rng.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.explorer.pool = None if state["pool"] is None else state["pool"].to(self.equation.device)
        self.explorer.work, self.progress = state["work"], Progress(**copy.deepcopy(state["progress"]))
        self.rng.load_state_dict(state["rng"])

    @torch.no_grad()
    def step(self) -> None:
        explorer, progress = self.explorer, self.progress
        self.info = ""
        if not progress.steps:
            first_critic(explorer)
        elif progress.age >= (1 if explorer.critic.hidden is None else K.refresh + progress.hidden_steps // K.slow):
            explorer.explore()
            progress.age = 0
        progress.steps, progress.age = progress.steps + 1, progress.age + 1

        critic = explorer.critic
        judge = Judge(critic, explorer.batch(critic, max(1024, critic.linear.numel() // 2)))
        self.losses, progress.error = judge.means, judge.relative_error
        if progress.error < TOLERANCE / self.settings.effort:
            progress.done = True
        elif not progress.settled:
            moved = critic if self._good_enough() else growth.following(explorer, critic)
            self.info += " follow" * (moved is not critic) + f" {judge.loss_of(moved, 0):.1e}"
            stepped, loss, left = self._descend(moved, judge, judge.loss)
            if stepped is moved is not critic:  # the new layout did not pay
                stepped, loss, left = self._descend(critic, judge, judge.loss)
            explorer.critic = self._grow(judge, stepped, loss, left)
        else:
            explorer.critic = self._descend(critic, judge, judge.loss)[0]
            progress.hidden_steps += critic.hidden is not None
        progress.done |= self.spent >= 1
        if progress.done:
            explorer.settle()
        self.info = f"w{explorer.work:.1f} {judge.loss:.2e} rel {progress.error:.1e} lam {progress.damping:.0e}" + self.info

    def _good_enough(self) -> bool:
        return self.progress.error < GOOD_ENOUGH / self.settings.effort**2

    def _descend(self, critic: Expansion, judge: Judge, loss: float) -> tuple[Expansion, float, float]:
        """One Gauss-Newton step on fresh points. Returns the critic, its loss on the judge's points, and the share
        of the residual that lies beyond its reach.

        With hidden layers the step is implicit in a pseudo-time: it solves 𝓛δQ − inertia·δQ = −𝓛Q. Near its fixed
        point the residual is then orthogonal to the critic's own changes, as in Galerkin's method, which leaves far
        less error in Q over long times than the least residual does.
        """
        progress, shaping = self.progress, critic.hidden is not None
        batch = self.explorer.batch(critic, max(K.least, round((3 * (1 + K.grow * self.spent) if shaping else K.ppw) * critic.size)))
        inertia = (K.kappa if shaping else K.kappal) / critic.duration * (critic.timed and self.settings.uses("inertia"))
        system = System(critic, batch, inertia)
        # Steps shrink as the budget ends, which averages the noise of the last batches.
        pace = min(1.0, max(0.05, (1 - self.spent) / K.anneal))
        damping = progress.damping if shaping else 0.0
        steady = min(K.maxlin, max(1e-9, K.lin * progress.error))
        for _ in range(3):
            self.explorer.work += work.solving(critic, batch.z.shape[:2].numel())
            step = system.solve(steady, damping)
            for length, change in ((1, K.down if pace == 1 else 1), (0.5, 2), (0.25, 4)) if step is not None else ():
                trial = critic.moved(pace * length * step)
                if (after := judge.loss_of(trial, inertia)) < K.slack * loss:
                    if shaping:
                        progress.damping = min(1e3, max(K.floor, damping * change))
                    self.info += f" [P={critic.size} {after:.2e} left {system.left(step):.2f} len {length}]"
                    return trial, after, system.left(step)
            steady, damping = 10 * steady, 10 * damping
        self.info += f" [P={critic.size} fail]"
        progress.damping = min(1e3, damping) if shaping else progress.damping
        return critic, loss, 1.0

    def _grow(self, judge: Judge, critic: Expansion, loss: float, left: float) -> Expansion:
        """If the basis held the step back, try each larger one under the same policy, and keep those that pay.

        When none does and the steps have stalled, add the hidden layers, or stop if the error is small enough.
        """
        progress, explorer, stalled = self.progress, self.explorer, loss > K.stall * judge.loss
        for offer in growth.OFFERS if left > K.left else ():
            if offer in progress.refused and not (stalled and loss < progress.refused[offer] / 2):
                continue
            progress.refused[offer] = loss
            larger = growth.OFFERS[offer](explorer, critic) if self.settings.uses(offer) else None
            if larger is None or larger.linear.numel() > self.settings.most_weights:
                continue
            self.info += " " + offer
            larger, after, _ = self._descend(larger, judge, loss)
            if after < K.keepg * loss:
                critic, loss, stalled = larger, after, False
                del progress.refused[offer]
                if loss < judge.loss / 5:
                    break
        # A better policy lowers the values everywhere, which noise does not.
        change = (critic.value(self.equation, *self.equation.arguments(judge.batch.z.flatten(0, 1))) - judge.value) / judge.unit
        improving = bool(-change.nanmean() > 0.7 * change.abs().nanmean() > K.moving * judge.loss * critic.scale)
        self.info += f" ch {change.nanmean() / critic.scale:.1e} {change.abs().nanmean() / critic.scale:.1e}"
        progress.stalls = progress.stalls + 1 if stalled and not improving else 0
        if progress.stalls < K.stalls and progress.steps < 30:
            return critic
        progress.settled = True
        progress.done = self._good_enough()
        if progress.done or not self.settings.uses("hidden"):
            return critic
        larger = growth.with_hidden(explorer, critic)
        cost = work.framing(self.equation, larger, K.ppw * larger.size) + work.solving(larger, 0)
        self.info += f" hidden {cost:.2f}"
        return larger if self.budget - explorer.work > K.afford * cost else critic
