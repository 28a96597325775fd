"""The neural actor-critic: simulate the actor, fit the critic to its values and costates, and improve the actor.

docs/fast-recipe.md describes it.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.core.autodiff import Function
from hjb_ac.core.equation import Equation
from hjb_ac.core.tensors import Rng, typical
from hjb_ac.expansion.actor import Greedy
from hjb_ac.expansion.greedy import Hamiltonian
from hjb_ac.expansion.storage import packed, stored, unpacked
from hjb_ac.iteration import measure
from hjb_ac.iteration.points import robust_spread
from hjb_ac.solvers.neural import start
from hjb_ac.solvers.neural.course import GROUPS, TOLERANCE, Course, lead
from hjb_ac.solvers.neural.evaluation import Plan, Walk, corrections, to_come, walk
from hjb_ac.solvers.neural.networks import Corrected, NeuralActor, NeuralCritic, new_network, smoothed, widened
from hjb_ac.solvers.neural.regression import Descent, Samples, fit_actor, fit_critic, levelled, remainder
from hjb_ac.solvers.neural.residuals import Generator
from hjb_ac.solvers.neural.sizes import Sizes, sizes_of
from hjb_ac.solvers.neural.stepping import mean_jacobians, point

CRITIC_RATE, ACTOR_RATE = 0.007, 0.005
ROOM = 4.0  # the network's unit, over what it has to fit: its weights then stay small, and its sines smooth
TAME = 7.0  # in units of the frame: a path that strays further begins anew
OUTLIER = 8.0  # a correction so many times the usual large one of its time is of a path that has gone wrong
RELAXATION = 0.7  # the share of a correction that is fitted: a whole one can overshoot
GROWN, MOST_STEPS = 1.6, 250  # if corrections grow by the first, a grid of fewer steps than the second is halved
ROUGH = 0.2  # a round does not count while the costates need to be corrected by this share
SHORTER = (0.4, 0.15)  # shares of a change of the actor, to try if the whole does worse
HEAT = 3  # rounds that each of two first policies gets at least, before the cheaper goes on
CORRECTIONS = 3  # Newton steps in the final policy


@stored
@dataclass
class State:
    """`costs` are those of the `champion`, the best actor in the race so far, and `size` is how much the value varies.

    The rates fall to zero from the round `first` to the round `last`. Both may yet be put off by `spare` rounds.
    """

    course: Course
    critic: NeuralCritic
    policy: Corrected
    champion: NeuralActor
    costs: Tensor
    size: float
    best: NeuralCritic | None = None  # the critic whose costates have needed the `least` correction
    least: float = math.inf
    round: int = 0
    first: int = 0
    last: int = 0
    spare: int = 0


class ActorCritic:
    """`equation` is in float64. After `begin` or `load_state_dict`, `step` may be called until it is `done`."""

    state: State

    def __init__(self, equation: Equation, effort: float, rng: Rng):
        self.equation, self.rng = equation, rng
        self.costate = self.correction = math.inf  # the usual sizes of the last costates, and of their correction
        self.sizes: Sizes = sizes_of(equation, effort)
        self.losses = torch.zeros(2, dtype=torch.float64, device=equation.device)

    @property
    def done(self) -> bool:
        return self.state.round >= self.state.last

    @property
    def answer(self) -> tuple[NeuralCritic, Corrected]:
        """In float64, so that it is smooth to all digits."""
        critic, policy = self.state.critic, self.state.policy
        actor = replace(policy.actor, network=policy.actor.network.to(torch.float64))
        return replace(critic, network=critic.network.to(torch.float64)), replace(policy, actor=actor)

    def _tame(self, z: Tensor) -> Tensor:
        return self.state.critic.frame.sizes(z) < TAME

    def _new_descents(self) -> None:
        self.descents = Descent(self.state.critic.network), Descent(self.state.policy.actor.network)

    @torch.no_grad()
    def begin(self, rivals: list[start.Teacher], greedy: Greedy, shoots: bool) -> bool:
        """Fit the networks to the best of the `rivals` and of the routes. False if every policy runs away."""
        entrants, leader = start.first_teachers(self.equation, greedy, rivals, shoots, self.rng), None
        for entrant in entrants:
            if self._taught(*entrant, greedy):
                if len(entrants) > 1:
                    self._heat(leader and leader[0].costs)
                if leader is None or lead(self.state.costs, leader[0].costs)[0] > 0:
                    leader = self.state, self.descents
        if leader is not None:
            self.state, self.descents = leader
            self.state.first, self.state.last = self.state.round, self.state.round + self.sizes.rounds
            self.state.spare = self.sizes.rounds
        return leader is not None

    def _heat(self, rival: Tensor | None) -> None:
        """A few rounds, and more while the policy is catching up with the costs of its `rival`."""
        history = [self.state.costs]
        while self.state.round < self.sizes.rounds - 1:
            self.step()
            history.append(costs := self.state.costs)
            if len(history) > HEAT and (
                rival is None or not 0 < lead(rival, costs)[0] < 2 * lead(costs, history[-1 - HEAT])[0]
            ):
                return

    def _taught(self, teacher: start.Teacher, course: Course, tame: Function, greedy: Greedy) -> bool:
        equation, rng, sizes, d = self.equation, self.rng, self.sizes, self.equation.state_dim
        if (found := start.explored(equation, teacher, course, tame)) is None:
            return False
        (course, paths), k = found, equation.actions.dim
        frame, z, a = start.frame_of(equation, course.grid, paths.z), paths.z.flatten(0, 1), paths.a.flatten(0, 1)
        basis, weight, terminal = frame(z)[1], torch.ones_like(z[:, 0]), equation.terminal(z)
        mean = smoothed(basis, a, weight)
        unit = (a - basis @ mean).std(0) + 1e-3 * greedy.search.unit
        network = new_network(d, frame.waves, sizes.actor_width, 2, k, False, rng)
        actor = NeuralActor(frame, pad(mean[:, None], (0, 0, 0, d)), unit, network)
        network = new_network(d + 1, frame.waves, sizes.width, 3, max(16, 2 * d), True, rng)
        units, knots = [float(terminal.median()), float(robust_spread(terminal)) or 1.0], len(frame.center)
        critic = NeuralCritic(frame, 0, units, z.new_zeros(knots), z.new_zeros(knots, d + 1, d), 1.0, network)
        policy = Corrected(actor, replace(greedy.search, scan=None, unit=unit + a.abs().mean(0)), greedy.steered, 0)
        self.state = state = State(course, critic, policy, actor, weight, 0.0, last=sizes.rounds)
        self._new_descents()
        rates = _falling(4 * sizes.actor_steps)
        actor = fit_actor(
            equation,
            actor,
            self.descents[1],
            z,
            a,
            [2 * ACTOR_RATE * r for r in rates],
            256,
            rng,
        )
        state.policy, state.costs = (
            replace(policy, actor=actor),
            course.costs(equation, partial(actor, equation), self._tame),
        )
        state.champion = actor
        if teacher.value_and_costate is None:
            samples = self._evaluated()
        else:
            value, costate = (part.nan_to_num(0, 0, 0) for part in teacher.value_and_costate(z))
            weight = _credible((costate * frame.unit).norm(dim=1).view(len(paths.z), -1)).flatten()
            samples = Samples(*(column[weight > 1e-3] for column in (z, value, costate, costate, weight)))
        state.critic, state.size = self._best_form(samples), typical(samples.value - samples.value.median())
        if teacher.value_and_costate is not None:  # the value of one route is a quadratic, but the true one is not
            state.critic = replace(
                state.critic, scale=max(state.critic.scale, self._best_form(self._evaluated()).scale)
            )
        rates = [CRITIC_RATE * rate for rate in _falling(sizes.steps)]
        state.critic = fit_critic(equation, state.critic, self.descents[0], samples, rates, sizes.batch, rng)
        return True

    def _best_form(self, samples: Samples) -> NeuralCritic:
        """The critic whose known part leaves least to the network, with the scale of what it leaves."""
        critic, few = self.state.critic, Samples(*(column[:: 1 + len(samples.z) // 6000] for column in samples))
        options = []
        for form in (replace(critic, fade=fade) for fade in ((0, 1, 2, 4) if self.equation.timed else (1,))):
            form, _, errors = levelled(form, remainder(self.equation, form, few), few.weight)
            options.append((typical(errors.norm(dim=1)) / errors.shape[1] ** 0.5, form))
        size, form = min(options, key=lambda option: option[0] if option[0] > 0 else math.inf)
        return replace(form, scale=ROOM * size + 1e-300)

    def paths(self, rng: Rng) -> tuple[Plan, Walk]:
        """Under the actor, about as many points as a round has."""
        equation, course, frame = self.equation, self.state.course, self.state.critic.frame
        n = max(2, self.sizes.points // len(course.calm) // GROUPS) * GROUPS
        starts = equation.starts(n, rng)[:, -equation.state_dim :]
        times = course.grid.even(starts)[1:]
        plan = course.exploring(
            equation, starts, rng, frame.sizes(point(equation, times, starts.mean(0).expand(len(times), -1))) < 2
        )
        return plan, walk(equation, partial(self.state.policy.actor, equation), plan, self._tame, rng)

    def _hamiltonians(self, z: Tensor, seen: Tensor) -> Iterator[tuple[Tensor, Hamiltonian, Hamiltonian]]:
        """Block by block: the actor's actions, the critic's Hamiltonian, and the same with the costates `seen`."""
        policy = self.state.policy
        for block, costate in zip(z.split(4096), seen.split(4096), strict=True):
            own = policy.hamiltonian(self.equation, self.state.critic, block)
            yield policy.actor(self.equation, block), own, own._replace(grad=costate)

    def _savings(self, z: Tensor, seen: Tensor) -> Tensor:
        """The rate (B,) at which the critic's best actions save on the actor's, or 0 if they do not on average.

        The costates `seen` judge that, as the critic would take its own errors for savings.
        """
        improve, limit = self.state.policy.search.improve, self.state.size / self.state.course.grid.span
        rates = torch.cat([true(a) - true(improve(own, a, 2)) for a, own, true in self._hamiltonians(z, seen)])
        rates = rates.nan_to_num(0, 0, 0).clamp(-limit, limit)
        return rates * (rates.mean() > 0)

    def _evaluated(self, share: float = 1.0) -> Samples:
        """Along fresh paths, the critic moved by this share towards the actor's value and costate."""
        equation, state = self.equation, self.state
        with torch.enable_grad():
            plan, paths = self.paths(self.rng)
        z, unit, span = paths.z.flatten(0, 1), state.critic.frame.unit, state.course.grid.span
        policy = partial(state.policy.actor, equation)
        critic, few = partial(state.critic.at, equation), z[self.rng.integers(len(z), 128)]
        found = Generator(equation, policy, unit, self.rng).frugal(critic, few)(critic, z)
        value, costate = corrections(equation, plan, paths, found, unit)
        seen = found.costate + costate.flatten(0, 1)
        if state.round:  # the answer's policy follows the critic, so it saves what the actor cannot express
            value = value - to_come(equation, plan, paths, self._savings(z, seen).view_as(value))
        if state.round % 8 == 0:
            state.course = replace(state.course, jacobians=mean_jacobians(equation, policy, paths.z[:-1, :4]))
        sizes = ((value - value.median(1, True).values).square() + (costate * unit).square().sum(2)).sqrt()
        weight, value, costate = _credible(sizes), share * value, share * costate
        self.correction = float((costate * unit).norm(dim=2).nanquantile(0.8)) / share
        self.costate = float((found.costate * unit).norm(dim=1).nanquantile(0.8))
        if not equation.timed:  # the last fifth has seen too little of its future
            times = plan.times[:, :1]
            weight = weight * (-equation.discount * times).exp() * (times < 0.8 * span)
            # An error of Q's level returns at the paths' end, so all of it is taken out at once.
            returns = (-equation.discount * (span - times)).exp()
            level = (weight * value).nansum() / share / (weight * (1 - returns)).nansum()
            value = value + level * (1 - share * (1 - returns))
        # A path counts up to the step in which it strays. At the horizon there is nothing to fit.
        sound = pad(paths.whole | plan.fresh, (0, 0, 1, 0), value=True).cumprod(0).bool() & pad(
            paths.whole, (0, 0, 0, 1)
        )
        samples = Samples(
            z,
            found.value + value.flatten(),
            found.costate + costate.flatten(0, 1),
            seen,
            weight.flatten(),
        )
        kept = sound.flatten() & (samples.weight > 1e-3) & (samples.value + samples.costate.sum(1)).isfinite()
        self.losses = torch.stack([found.error.square(), found.error + equation.discount * found.value])[:, kept].mean(
            1
        )
        return Samples(*(column[kept] for column in samples))

    def _improve(self, samples: Samples, pace: float) -> None:
        """Fit the actor to the best actions, and keep as much of the change as does no worse in the race.

        They are the best for the simulated costates: an unstable system would magnify what the critic misses of those.
        """
        equation, state, rng, old = self.equation, self.state, self.rng, self.state.policy.actor
        chance = (samples.weight * (0.5 + old.frame(samples.z)[0].square().mean(1).clamp_max(4))).cumsum(0)
        z = samples.z[rows := torch.bucketize(rng.uniform(self.sizes.points // 3) * chance[-1], chance[:-1])]
        hamiltonian, search = state.policy.hamiltonian(equation, state.critic, z[:512]), state.policy.search
        local = search.descend(hamiltonian, old(equation, z[:512]), 8)
        search = measure.tuned(measure.scanning(search, hamiltonian, local, 1 << 19, rng), hamiltonian, local)
        state.policy = replace(state.policy, search=search)
        pairs = [(a, search.improve(true, a, 4)) for a, _, true in self._hamiltonians(z, samples.seen[rows])]
        a, best = (torch.cat(column) for column in zip(*pairs, strict=True))
        # A few far steps are errors of the critic, unless they are to another well.
        size = ((best - a) / old.unit).norm(dim=1, keepdim=True)
        radius = (3 * size.nanquantile(0.75)).clamp_min(0.3 if search.scan is None else 10.0)
        best = best.where(size <= radius, (a + (best - a) * radius / size).where(size.isfinite(), a))
        rates = [ACTOR_RATE * max(0.1, pace) * rate for rate in _falling(self.sizes.actor_steps)]
        new = fit_actor(equation, old, self.descents[1], z, best, rates, 256, rng)
        for share in (1.0, *SHORTER):
            costs = state.course.costs(equation, partial(actor := old.towards(new, share), equation), self._tame)
            gain, doubt = lead(costs, state.costs)
            if gain > -doubt:
                state.policy = replace(state.policy, actor=actor)
                state.champion, state.costs = (actor, costs) if gain > 0 else (state.champion, state.costs)
                break

    @torch.no_grad()
    def step(self) -> None:
        state, sizes = self.state, self.sizes
        samples = self._evaluated(RELAXATION)
        if state.best is not None and not self.correction < GROWN * state.least:
            # The time steps are too long for the critic's own errors, which then feed on themselves.
            state.critic, state.best, state.least = state.best, None, math.inf
            if len(state.course.calm) < MOST_STEPS:
                state.course = state.course.finer()
                state.costs = state.course.costs(self.equation, partial(state.champion, self.equation), self._tame)
            samples = self._evaluated(RELAXATION)
        if self.correction < state.least and state.round:
            state.best, state.least = state.critic, self.correction
        if not self.losses.isfinite().all():
            return
        rounds, past = state.last - state.first, state.round - state.first
        paces = _falling(rounds * sizes.steps)[past * sizes.steps : (past + 1) * sizes.steps]
        rates = [CRITIC_RATE * pace for pace in paces]
        state.critic = fit_critic(self.equation, state.critic, self.descents[0], samples, rates, sizes.batch, self.rng)
        state.critic = state.critic.covering(samples.z)
        self._improve(samples, paces[-1])
        state.round += 1
        if state.spare and self.correction > ROUGH * self.costate:
            state.spare, state.first, state.last = state.spare - 1, state.first + 1, state.last + 1
        if self.done:
            self._settle()

    def _settle(self) -> None:
        """The final policy follows the critic, unless the champion does better. The steps are halved for this race."""
        equation, state, course = self.equation, self.state, self.state.course.finer()
        policy = replace(state.policy, corrections=CORRECTIONS)
        rivals = partial(policy.act, equation, state.critic), partial(state.champion, equation)
        greedy, champion = (course.costs(equation, rival, self._tame) for rival in rivals)
        gain, doubt = lead(greedy, champion, TOLERANCE / 8)
        doubt = min(doubt, TOLERANCE * float(champion.abs().median()))  # a few runaway paths are no matter of chance
        state.policy = policy if gain > -doubt else replace(policy, actor=state.champion, corrections=0)

    @torch.no_grad()
    def extend(self, effort: float) -> None:
        """Go on with the networks and the rounds of a higher effort."""
        state, self.sizes = self.state, sizes_of(self.equation, effort)
        actor = state.policy.actor
        actor = replace(actor, network=widened(actor.network, self.sizes.actor_width, self.rng))
        state.critic = replace(state.critic, network=widened(state.critic.network, self.sizes.width, self.rng))
        state.best, state.least = None, math.inf
        state.policy, state.first, state.last = (
            replace(state.policy, actor=actor),
            state.round,
            state.round + self.sizes.rounds,
        )
        self._new_descents()

    def state_dict(self) -> dict[str, Any]:
        optimizers = [descent.optimizer.state_dict() for descent in self.descents]
        return {"state": packed(self.state), "optimizers": optimizers, "rng": self.rng.state_dict()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.state = unpacked(saved["state"], self.equation.device)
        self._new_descents()
        for descent, optimizer in zip(self.descents, saved["optimizers"], strict=True):
            descent.optimizer.load_state_dict(copy.deepcopy(optimizer))
        self.rng.load_state_dict(saved["rng"])


def _credible(sizes: Tensor) -> Tensor:
    """Weights (N, B) that shut out the outliers among the `sizes` of each time."""
    return 1 / (1 + (sizes / (OUTLIER * sizes.nanquantile(0.8, 1, keepdim=True) + 1e-300)) ** 4)


def _falling(steps: int) -> list[float]:
    """Shares of a rate: a short rise, a hold for a fifth of the steps, and a fall to zero."""
    return [min(1.0, (step + 1) / min(30, steps / 5), (1 - step / steps) / 0.8) for step in range(steps)]
