"""The fast recipe's training: policy iteration on features, and the neural actor-critic where those fail.

On a bounded domain with smooth costs, descent comes first.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hjb_ac.model.equation import Policy
from hjb_ac.networks.pair import Actor
from hjb_ac.solvers.descent.loop import Trainer
from hjb_ac.solvers.features.expansion.actor import Greedy
from hjb_ac.solvers.features.loop import NEARLY, PolicyIteration
from hjb_ac.solvers.features.settings import Settings, suits_networks
from hjb_ac.solvers.learner import method_of
from hjb_ac.solvers.neural.course import lead
from hjb_ac.solvers.neural.loop import ActorCritic
from hjb_ac.solvers.neural.start import PATHS, QUIET, Teacher
from hjb_ac.solvers.pair import EXTRA, IteratedActor, IteratedCritic
from hjb_ac.solvers.parts import packed, unpacked
from hjb_ac.verify.check import check, equation_findings, region_of

ROUNDS = 40  # at effort 1
ENOUGH = {"residual": 2e-3, "interior_residual": 2e-3, "hamiltonian_gain": 5e-3}  # what descent should reach
PATIENCE, HOPELESS = 0.25, 10.0  # after this share of its budget, an iteration this many times worse is dropped
TRIAL = 4.0  # units of work after which features that are still far off give way to the networks
# On a noisy problem, the networks take over from an estimated error above the first after the share MIDWAY of the usual
# budget, or above the second at its end. Both fall steeply with the effort, as the features gain little from that.
MIDWAY, LOST = 0.4, (0.04, 0.01)
HASTY = 0.1  # below this effort descent's answer stays: it is so rough that its estimated error can be of any size
FEW_STATES = 3  # up to here, and with kinks, the features' own hidden layers beat the networks under loud noise
CLEARLY = 5.0  # an answer whose residual is so many times the other's needs no check to lose
NEAR = 0.3  # a relative residual below which the features' answer may yet be the better one
QUICK = "such an answer is found in a few steps anyway"


class Staged:
    """A step is one of `descent`'s, and after those a round: the iteration's steps for a share of its budget.

    `total_steps` grows when the iteration turns out to be needed, and shrinks when it ends early.
    """

    advice = "Declare `state_space`, narrow `actions`, or try iteration.enabled=false."

    def __init__(self, descent: Trainer, settings: Settings, seed: int, initial_policy: Policy | None = None):
        assert isinstance(descent.actor, IteratedActor) and isinstance(descent.critic, IteratedCritic)
        self.descent, self.actor, self.critic, self.seed = descent, descent.actor, descent.critic, seed
        self.iteration, self.initial_policy = self._fresh(settings), initial_policy
        self.neural: ActorCritic | None = None
        self.reason = ""  # why no grid is used
        self.earlier: list[Any] | None = None  # the features' critic and actor, if they were not lost
        self.tried = self.looked = False  # whether the networks have had their turn, and the features their look
        self.error = math.inf  # the features' estimated error at their last look
        equation = self.critic.equation
        self.first = (
            descent.total_steps
            if equation.smooth and not equation.path_sampled and not equation.high_dimensional
            else 0
        )
        self.step, self.total_steps, self.seconds = 0, self.first or self.rounds, 0.0
        self.loss_sums, self.steps_per_round = descent.loss_sums, 1
        self.rival = math.inf  # the shortfall of descent's answer, or of the `earlier`
        if self.first:
            self.advice = descent.advice

    def _fresh(self, settings: Settings) -> PolicyIteration:
        return PolicyIteration(self.critic.precise, settings, self.critic.precise.rng(self.seed, "iteration"))

    @property
    def rounds(self) -> int:
        return max(1, round(ROUNDS * self.iteration.settings.effort))

    def begin_from(self, earlier: dict[str, Any]) -> str:
        """By the method that gave that answer."""
        method, explorer = method_of(earlier), self.iteration.explorer
        if method == "descent" and self.first:
            self.descent.begin_from(earlier)
            self.first = self.total_steps = self.descent.total_steps
        elif method == "networks" and (suits_networks(explorer.equation, explorer.settings) or explorer.equation.parts):
            if not (neural := self._new_networks()).begin_from(earlier["neural"]):
                return "its policy does too poorly on this problem"
            self.first, self.tried = 0, True
            self._take_up(neural)
        elif method == "features":
            parts = unpacked([earlier[role][EXTRA] for role in ("critic", "actor")], explorer.equation.device)
            if not self.iteration.begin_from(earlier["iteration"], *parts):
                return QUICK
            self.first, self.total_steps, self.looked, self.tried = 0, self.rounds, True, earlier.get("tried", False)
            self.critic.expansion, self.actor.greedy = explorer.critic, explorer.actor
        else:
            return f"its method was another ({method})"
        return ""

    def _new_networks(self) -> ActorCritic:
        precise = self.critic.precise
        return ActorCritic(precise, self.iteration.settings.effort, precise.rng(self.seed, "neural"))

    def extend(self, factor: int) -> None:
        """Whichever method gave the answer goes on."""
        settings = replace(self.iteration.settings, effort=factor * self.iteration.settings.effort)
        if self.neural is not None:
            self.iteration.settings = settings
            self.neural.extend(settings.effort)
            self.total_steps = self.step + self.neural.rounds_left
        elif self.critic.expansion is None:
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
        elif self.neural is not None:
            self.neural.step()
            (self.critic.expansion, self.actor.greedy), losses = self.neural.answer, self.neural.losses
            self.total_steps = self.step + 1 + self.neural.rounds_left
            if self.neural.done and self.earlier and self._features_win(*self.earlier):
                self._go_back(*self.earlier)
        else:
            losses = self._round()
        self.step, self.loss_sums = self.step + 1, self.loss_sums + losses
        if self.step == self.first:
            self.rival = self.shortfall()
            self.total_steps += self.rounds * (self.rival > 1 or self.initial_policy is not None)

    def _round(self) -> Tensor:
        iteration, share = self.iteration, (self.step - self.first + 1) / self.rounds
        iteration.step()
        while not (fails := self._features_fail()) and iteration.spent < share and not iteration.progress.done:
            if not iteration.losses.isfinite().all():
                break
            iteration.step()
        if fails and self._hand_over():
            return iteration.losses.nan_to_num(0, 0, 0)
        self.critic.expansion, self.actor.greedy = iteration.explorer.critic, iteration.explorer.actor
        done, failed = iteration.progress.done, not iteration.losses.isfinite().all()
        on_trial = share - 1 / self.rounds < PATIENCE <= share
        hopeless = self.first and not (failed or done) and on_trial and self.shortfall() > HOPELESS * self.rival
        losses = iteration.losses
        if self.first and (failed or hopeless or done and self._was_better(None, None)):
            self.critic.expansion, self.actor.greedy, losses, done = None, None, self.descent.losses, True
        if done:
            self.total_steps = self.step + 1
        waiting = done and self._may_hand_over and not iteration.equation.path_sampled
        hasty = self.critic.expansion is None and iteration.settings.effort < HASTY
        if waiting and (self.initial_policy is not None or not hasty and self._is_off(LOST[1], 0.0)):
            self._hand_over()
        return losses

    def _hand_over(self) -> bool:
        if (neural := self.handed_over()) is not None:
            self._take_up(neural)
        return neural is not None

    def _take_up(self, neural: ActorCritic) -> None:
        self.neural, self.total_steps = neural, self.step + 1 + neural.rounds_left
        self.critic.expansion, self.actor.greedy = neural.answer

    def _given(self, starts: Tensor) -> list[Teacher]:
        """The user's first policy, if there is one."""
        equation, policy = self.iteration.equation, self.initial_policy
        return [] if policy is None else [Teacher(lambda z: equation.admissible(z, policy(z)), None, starts)]

    @property
    def _may_hand_over(self) -> bool:
        return not self.tried and suits_networks(self.iteration.equation, self.iteration.settings)

    def _features_fail(self) -> bool:
        """With little noise the networks soon take over. With much, only from a poor answer."""
        iteration, progress, explorer = self.iteration, self.iteration.progress, self.iteration.explorer
        if not self._may_hand_over or not iteration.equation.path_sampled:  # there descent's answer is waiting too
            return False
        if not iteration.losses.isfinite().all():  # the networks would avoid such states, and so solve another problem
            return not explorer.meets_undefined()
        if self.initial_policy is not None and progress.done:
            return True
        if explorer.critic.multiplicative or progress.share < 1 and not progress.done:
            return False
        stalled = not progress.error < NEARLY and (explorer.work > TRIAL or progress.done)
        layered = explorer.critic.hidden is not None
        many = iteration.equation.state_dim > FEW_STATES and not iteration.equation.kinked
        outdone = layered and many and not progress.error < NEAR / iteration.settings.effort
        if (stalled or layered) and explorer.quiet(QUIET) or outdone:
            return True
        # With no horizon, paths that run away can make any residual look small.
        midway = not self.looked and explorer.work > MIDWAY * iteration.budget / iteration.settings.effort
        if iteration.converged and iteration.equation.timed or not (midway or progress.done):
            return False
        self.critic.expansion, self.actor.greedy = explorer.critic, explorer.actor
        return self._is_off(LOST[progress.done], progress.error)

    def _is_off(self, limit: float, residual: float) -> bool:
        """Whether the answer in place has an error above the `limit`. With a small relative `residual` it has not."""
        limit, self.looked = limit / self.iteration.settings.effort**3, True
        doubtful = residual > limit / CLEARLY or self.shortfall() * ENOUGH["residual"] > limit
        if doubtful and not self.error < limit:
            self.error = self.estimate()[1]
        return doubtful and not self.error < limit

    @torch.no_grad()
    def handed_over(self) -> ActorCritic | None:
        """The networks, begun from the best policy so far; None if every policy runs away."""
        iteration, self.tried = self.iteration, True
        equation, explorer, settings = iteration.equation, iteration.explorer, iteration.settings
        critic, greedy = explorer.critic, replace(explorer.actor, corrections=3)
        descended = bool(self.first) and self.critic.expansion is None
        neural = self._new_networks()
        starts = equation.starts(PATHS, neural.rng)[:, -equation.state_dim :]
        rivals = self._given(starts)
        if descended:
            rivals.append(Teacher(partial(self._act, None, None), None, starts))
        else:
            rivals.append(Teacher(lambda z: greedy.act(equation, critic, z.detach()), None, starts))
        if iteration.progress.error < NEAR or self.looked:
            self.earlier = [None, None] if descended else [explorer.critic, explorer.actor]
            self.critic.expansion, self.actor.greedy = self.earlier
            self.rival = self.shortfall()
        return neural if neural.begin(rivals, greedy, settings.uses("shooting")) else None

    def _act(self, critic: Any, actor: Any, z: Tensor) -> Tensor:
        """The actions of the features' answer, or with None of descent's."""
        if actor is None:
            return Actor.forward(self.actor, z.to(self.actor.equation.dtype)).to(z)
        return actor.act(self.critic.precise, critic, z)

    @torch.no_grad()
    def _features_win(self, critic: Any, actor: Any) -> bool:
        """By a race, as the check sees no further than a policy's own route; and if that is close, by the check."""
        assert self.neural is not None
        equation, course = self.neural.equation, self.neural.state.course.finer()
        race = partial(course.costs, equation, tame=lambda z: z.isfinite().all(1), critic=self.critic.continuation)
        earlier, latest = race(partial(self._act, critic, actor)), race(self.actor)
        gain, doubt = lead(earlier, latest, course.tolerance)
        if abs(gain) > doubt:
            return gain > 0
        return self.rival < CLEARLY * self.shortfall() and self._was_better(critic, actor)

    def _go_back(self, critic: Any, actor: Any) -> None:
        """To descent's answer, or to the features, which go on if they have budget left."""
        explorer, self.neural, self.earlier = self.iteration.explorer, None, None
        self.critic.expansion, self.actor.greedy = critic, actor
        if critic is None:
            return
        explorer.critic, explorer.actor = critic, actor
        if not self.iteration.progress.done:
            self.total_steps = max(self.total_steps + 1, self.rounds)

    def estimate(self) -> tuple[bool, float]:
        """Whether the answer in place fails its check, and its estimated error."""
        region = region_of(self.critic.equation, self.training_points())
        verdict = check(self.actor, self.critic, region, self.seed + 1)  # not the run's own, which would be biased
        return not verdict.ok, math.inf if math.isnan(verdict.value_error) else verdict.value_error

    def _was_better(self, critic: Any, actor: Any) -> bool:
        """Whether that answer, or with None descent's, beats the one in place. A small residual would not tell."""
        errors, answers = [], ((critic, actor), (self.critic.expansion, self.actor.greedy))
        for answer in answers:
            self.critic.expansion, self.actor.greedy = answer
            errors.append(self.estimate())
        return errors[0] < errors[1]

    def shortfall(self) -> float:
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
        if self.neural is not None:
            return self.neural.points(rng).to(self.critic.equation.dtype)
        return (
            self.iteration.explorer.rows(self.critic.equation.fewer(8192), 256, rng)
            .flatten(0, 1)
            .to(self.critic.equation.dtype)
        )

    def state_dict(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("step", "total_steps", "seconds", "loss_sums", "rival", "first")}
        own |= {"descended": self.descent.step, "effort": self.iteration.settings.effort}
        own |= {
            "tried": self.tried,
            "looked": self.looked,
            "error": self.error,
            "earlier": packed(self.earlier),
            "neural": self.neural and self.neural.state_dict(),
        }
        name = "descent" if self.critic.expansion is None else "features" if self.neural is None else "networks"
        own["method"] = {"name": name, "reason": self.reason}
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
        self.tried, self.looked, self.neural = state.get("tried", False), state.get("looked", False), None
        self.earlier, self.error = (
            unpacked(state.get("earlier"), self.critic.equation.device),
            state.get("error", math.inf),
        )
        if state.get("neural"):
            self.neural = self._new_networks()
            self.neural.load_state_dict(state["neural"])
        elif isinstance(self.actor.greedy, Greedy):
            self.iteration.explorer.critic, self.iteration.explorer.actor = self.critic.expansion, self.actor.greedy
