"""The neural actor-critic: simulate the policy, fit the critic to its values and costates, and improve the actor.

docs/fast-recipe.md describes it.
"""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.features.expansion.actor import Greedy
from hjb_ac.solvers.learner import REPEATED
from hjb_ac.solvers.long_run import TINY, forgetting_of, relative
from hjb_ac.solvers.neural.actor import Corrected
from hjb_ac.solvers.neural.course import lead
from hjb_ac.solvers.neural.critic import NeuralCritic
from hjb_ac.solvers.neural.improvement import improve, settle
from hjb_ac.solvers.neural.long_run import centred
from hjb_ac.solvers.neural.networks import widened
from hjb_ac.solvers.neural.regression import Descent, Samples, falling, fit_critic, levelled, remainder
from hjb_ac.solvers.neural.sizes import Sizes, is_singular, sizes_of
from hjb_ac.solvers.neural.start import PATHS, Teacher, first_teacher
from hjb_ac.solvers.neural.state import State, with_horizon
from hjb_ac.solvers.neural.targets import FEW_STATES, Targets, explore, targets_of, unbiased_targets
from hjb_ac.solvers.neural.teaching import CRITIC_RATE, taught
from hjb_ac.solvers.parts import packed, unpacked
from hjb_ac.verify.settling import settled

RELAXATION = 0.7  # the share of a correction that is fitted: a whole one can overshoot
GAIN = 3.0  # from an earlier answer, a round may be expected to shrink the correction by so many times
GENTLER = 0.5  # of the usual rate, for networks that begin from an earlier answer
GROWN, MOST_STEPS = 1.6, 250  # if corrections grow by the first, a grid of fewer steps than the second is halved
ROUGH = 0.2  # a round does not count while the costates need to be corrected by this share
COOLING = 0.15, 0.55  # the share of the rounds in which the noise falls to the true one: with no ridge, and with one
LEVELLING = 6  # rounds' worth of points for the last level, with exercise dates, before which the residual is noisy
SETTLING = 0.4  # the share of the rounds after which the form of the critic stands
FIRST_WAIT = 4.0  # times the first guess of the span, for which the first policy is given to settle
OUTGROWN = 3.0  # the networks begin again once the cost has fallen by so many times its spread over the paths


class ActorCritic:
    """`equation` is in float64. After `begin` or `load_state_dict`, `step` may be called until it is `done`."""

    state: State

    def __init__(self, equation: Equation, effort: float, rng: Rng):
        self.equation, self.effort, self.rng = equation, effort, rng
        self.losses = torch.zeros(2, dtype=torch.float64, device=equation.device)

    @property
    def sizes(self) -> Sizes:
        return sizes_of(self.equation, self.effort, self.state.course.loud)

    @property
    def rounds_left(self) -> int:
        return self.state.last - self.state.round

    @property
    def done(self) -> bool:
        return self.rounds_left <= 0

    @property
    def answer(self) -> tuple[NeuralCritic, Corrected]:
        """In float64, so that it is smooth to all digits."""
        critic, policy = self.state.critic, self.state.policy
        actor = replace(policy.actor, network=policy.actor.network.to(torch.float64))
        return replace(critic, network=critic.network.to(torch.float64)), replace(policy, actor=actor)

    @torch.no_grad()
    def begin(self, rivals: list[Teacher], greedy: Greedy, shoots: bool) -> bool:
        """Fit the networks to the best of the `rivals` and of the routes. False if every policy runs away."""
        # Steps that cross all of a discount's time would be too long for the layer at a reflecting wall.
        if (
            self.equation.parts
            and (equation := relative(self.equation, 1.0 if self.equation.reflection else TINY)).forgetting
        ):
            policy = first_teacher(equation, greedy, rivals, shoots, self.rng)[0].policy  # one at rest may be unstable
            found = settled(equation, policy, self.rng, FIRST_WAIT * equation.span)
            self.equation = equation if found is None else equation.about(0.0, forgetting_of(found))
        teacher, course, tame = first_teacher(self.equation, greedy, rivals, shoots, self.rng)
        sizes = sizes_of(self.equation, self.effort, course.loud)
        if (begun := taught(self.equation, teacher, course, tame, greedy, sizes, self.rng)) is not None:
            self.state, self.descents = begun
        return begun is not None

    @torch.no_grad()
    def begin_from(self, earlier: dict[str, Any]) -> bool:
        """A few rounds, after as many spare ones as it takes to be as good. False if that policy is lost here."""
        equation, rng = self.equation, self.rng.state_dict()
        self.load_state_dict(earlier | {"rng": rng})
        state, rounds = with_horizon(self.state, equation), self.sizes.rounds
        state.champion, state.best, state.least, state.aim = state.policy.actor, None, math.inf, state.roughness
        state.first, state.last, state.spare = state.round, state.round + max(2, round(REPEATED * rounds)), rounds
        state.policy, state.course = replace(state.policy, corrections=0), replace(state.course, heat=0.0)
        state.costs = state.opening = state.raced(self.equation, state.champion)
        trial = targets_of(self.equation, state, self.sizes.points // 8, self.rng)
        return (
            bool(state.costs.isfinite().double().mean() > 0.9)
            and trial.correction < max(ROUGH, GAIN * state.aim) * trial.costate
        )

    @torch.no_grad()
    def step(self) -> None:
        state, sizes, rng = self.state, self.sizes, self.rng
        targets = self._targets(equation := state.course.heated(self.equation))
        self.losses = targets.losses
        if not self.losses.isfinite().all():
            return
        first = (state.round - state.first) * sizes.steps
        rates = falling(CRITIC_RATE * (GENTLER if state.aim else 1), (state.last - state.first) * sizes.steps)[
            first : first + sizes.steps
        ]
        fit = partial(fit_critic, equation, state.critic, self.descents[0], ridged=state.course.ridged)
        critic = fit(targets.samples, rates, sizes.batch, rng)
        state.critic = critic.covering(equation, z := targets.samples.z)
        if critic.exercise is not None and state.round < SETTLING * state.last:
            exercise = critic.exercise.measured(equation, partial(critic.at, equation), z, state.actor(equation)(z))
            state.critic = replace(state.critic, exercise=exercise)
        if equation.actions.dim:
            improve(equation, state, self.descents[1], targets.samples, sizes, rates[-1] / CRITIC_RATE, rng)
        state.round += 1
        state.roughness = targets.correction / (targets.costate + 1e-300)
        if waits := state.spare and state.roughness > (GAIN ** (1 + self.rounds_left) * state.aim or ROUGH):
            state.spare, state.first, state.last = state.spare - 1, state.first + 1, state.last + 1
        if state.course.heat and not (waits and state.course.ridged):
            self._cool()
        if self.done:
            self._level()
            if equation.actions.dim:
                settle(self.equation, state)
            if equation.forgetting:
                state.critic = centred(self.equation, state, rng)
        elif state.course.loud and state.spare and lead(state.costs, state.opening)[0] > OUTGROWN * state.costs.std():
            self._renew()

    def _level(self) -> None:
        """Take out the critic's mean error at each time along the process itself, which exploring paths misjudge."""
        state = self.state
        if (
            is_singular(self.equation) and self.equation.dates is None
        ):  # at a corner its noise would outweigh that error
            return
        if dated := self.equation.dates is not None:
            draws = [unbiased_targets(self.equation, state, self.sizes.points, self.rng)[:5] for _ in range(LEVELLING)]
            samples = Samples._make([*map(torch.cat, zip(*draws, strict=True)), None])
        else:
            samples = targets_of(self.equation, state, self.sizes.points, self.rng, plain=True).samples
        left = remainder(self.equation, state.critic, samples)
        state.critic = levelled(state.critic, left, samples.weight, quadratic=False, robust=not dated)[0]

    def _cool(self) -> None:
        """Slowly where there are ridges, so that the policy keeps to the right side of each."""
        state, course = self.state, self.state.course
        rounds = max(COOLING[0], course.ridged * COOLING[1]) * (state.last - state.first)
        state.course = replace(course, heat=max(0.0, course.heat - 1 / rounds))
        costs = state.raced(state.course.heated(self.equation), state.champion)
        state.opening = state.opening + (costs - state.costs).nan_to_num(0, 0, 0)
        state.costs, state.best, state.least = costs, None, math.inf

    def _targets(self, equation: Equation) -> Targets:
        """Without a strong balance, long steps let the critic's errors feed on themselves. They are then halved."""
        state = self.state
        late = min(1.0, 2 * self.rounds_left / (state.last - state.first)) if is_singular(equation) else 1.0
        share = 1.0 if state.aim and state.round == state.first else RELAXATION * late  # which averages noise
        draw = partial(targets_of, equation, state, self.sizes.points, self.rng, share)
        targets = draw()
        if state.best is not None and not targets.correction < GROWN * state.least:
            state.critic, state.best, state.least = state.best, None, math.inf
            if len(state.course.calm) < MOST_STEPS:
                state.course = state.course.finer()
                state.costs = state.raced(equation, state.champion)
            targets = draw()
        balanced = state.course.loud and equation.state_dim <= 2 * FEW_STATES or is_singular(equation)
        if targets.correction < state.least and state.round and not balanced:
            state.best, state.least = state.critic, targets.correction
        return targets

    def _renew(self) -> None:
        """Begin again from the champion, as the networks' units are those of a policy that it has left far behind."""
        equation, old = self.equation, self.state
        starts = equation.starts(PATHS, self.rng)[:, -equation.state_dim :]
        teacher = Teacher(partial(old.champion, equation), None, starts, old.stopped(equation))
        if equation.interventions:
            teacher = teacher.judging(equation, partial(old.critic.at, equation), old.deciding(equation).decide)
        if (begun := taught(equation, teacher, old.course, old.tame, old.policy, self.sizes, self.rng)) is not None:
            state, self.descents = begun
            self.state = replace(
                state, round=old.round, first=old.round, last=old.round + state.last, spare=old.spare - 1
            )

    @torch.no_grad()
    def points(self, rng: Rng) -> Tensor:
        """Like those that a round trains on, (B, D)."""
        return explore(self.equation, self.state, self.sizes.points, rng)[1].z.flatten(0, 1)

    def _new_descents(self) -> None:
        self.descents = Descent(self.state.critic.network), Descent(self.state.policy.actor.network)

    @torch.no_grad()
    def extend(self, effort: float) -> None:
        """Go on with the networks and the rounds of a higher effort."""
        self.effort, state = effort, self.state
        actor, sizes = state.policy.actor, self.sizes
        actor = replace(actor, network=widened(actor.network, sizes.actor_width, self.rng))
        state.critic = replace(state.critic, network=widened(state.critic.network, sizes.width, self.rng))
        state.policy, state.best, state.least = replace(state.policy, actor=actor), None, math.inf
        state.first, state.last = state.round, state.round + sizes.rounds
        self._new_descents()

    def state_dict(self) -> dict[str, Any]:
        optimizers = [descent.optimizer.state_dict() for descent in self.descents]
        return {"state": packed(self.state), "optimizers": optimizers, "rng": self.rng.state_dict()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.state = unpacked(saved["state"], self.equation.device)
        if (long_run := self.state.critic.long_run) is not None:
            self.equation = self.equation.about(0.0, long_run.forgetting)
        self._new_descents()
        for descent, optimizer in zip(self.descents, saved["optimizers"], strict=True):
            descent.optimizer.load_state_dict(copy.deepcopy(optimizer))
        self.rng.load_state_dict(saved["rng"])
