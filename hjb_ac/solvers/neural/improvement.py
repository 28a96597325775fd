"""Policy improvement: the actor is fitted to the best actions, and kept as far as it does no worse in a race."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng
from hjb_ac.model.controls.newton import Hamiltonian, Search
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.features import measure
from hjb_ac.solvers.neural.course import TOLERANCE, lead
from hjb_ac.solvers.neural.regression import Descent, Samples, falling, fit_actor
from hjb_ac.solvers.neural.sizes import Sizes, block_of
from hjb_ac.solvers.neural.state import State

ACTOR_RATE = 0.005
SHARES = (1.0, 0.4, 0.15, 0.05, 0.01)  # of a change of the actor, tried in turn: from a poor policy it overshoots
UNSURE = 3  # rounds before the critic is good enough to be followed in full
CORRECTIONS = 3  # Newton steps in the final policy
SURVEYED, SURVEYS = 512, 4  # points at which the Hamiltonian is searched for other wells, in every so many rounds
DEAREST = 1 << 14  # values of the critic per point: a search for wells that needs more takes hours


def hamiltonians(
    equation: Equation, state: State, z: Tensor, seen: Tensor
) -> Iterator[tuple[Tensor, Hamiltonian, Hamiltonian]]:
    """Block by block: the actor's actions, the critic's Hamiltonian, and the same with the costates `seen` (B, d)."""
    for block, costate in zip(z.split(size := block_of(equation)), seen.split(size), strict=True):
        own = state.policy.hamiltonian(equation, state.critic, block)
        yield state.policy.actor(equation, block), own, own._replace(grad=costate)


def _trusted(state: State, a: Tensor, best: Tensor) -> Tensor:
    """A few far steps from a to `best` (B, k) are errors of the critic, unless they are to another well."""
    size = ((best - a) / state.policy.actor.unit).norm(dim=1, keepdim=True)
    radius = (3 * size.nanquantile(0.75)).clamp_min(0.3 if state.policy.search.scan is None else 10.0)
    return best.where(size <= radius, (a + (best - a) * radius / size).where(size.isfinite(), a))


def corrected(equation: Equation, state: State, z: Tensor, a: Tensor) -> Tensor:
    """The actions a (B, k) after a Newton step on the critic's Hamiltonian."""
    best = state.policy.search.improve(state.policy.hamiltonian(equation, state.critic, z), a, 1)
    return best if _cornered(equation, state) else _trusted(state, a, best)


def _cornered(equation: Equation, state: State) -> bool:
    """Whether no actor can follow the best action: it jumps, or has no bound where a boundary meets the horizon.

    Within a bounded set, an actor that lags is taken for a sign of jumps.
    """
    jumps = equation.actions.discrete or state.lagging and equation.actions.bounded
    return jumps or equation.timed and equation.exit is not None and state.round >= UNSURE


def _affordable(search: Search, hamiltonian: Hamiltonian) -> Search:
    """If actions set the size of a jump, each trial needs the critic at every mark. The check still looks for wells."""
    if search.scan is None or (jumps := hamiltonian.jumps) is None or jumps.known is not None:
        return search
    return search if search.scan.cost * len(jumps.jumps.rule.weights) <= DEAREST else replace(search, scan=None)


def improve(
    equation: Equation, state: State, descent: Descent, samples: Samples, sizes: Sizes, pace: float, rng: Rng
) -> None:
    """The actions are the best for the simulated costates, as an unstable system would magnify the critic's errors.

    Under loud noise those of one path are too noisy, and the critic's own serve.
    """
    old, tolerance = state.policy.actor, state.course.tolerance
    chance = samples.weight * (0.5 + old.frame.sizes(samples.z).square().clamp_max(4))
    z = samples.z[rows := rng.choice(chance, sizes.points // 3)]
    if state.round % SURVEYS == 0 or state.round == state.last - 1:
        hamiltonian, search = state.policy.hamiltonian(equation, state.critic, z[:SURVEYED]), state.policy.search
        local = search.descend(hamiltonian, old(equation, z[:SURVEYED]), 8)
        search = _affordable(measure.scanning(search, hamiltonian, local, 1 << 19, rng), hamiltonian)
        state.policy = replace(state.policy, search=measure.tuned(search, hamiltonian, local))
    search = state.policy.search
    blocks = hamiltonians(equation, state, z, samples.seen[rows])
    pairs = [(a, search.improve(own if state.course.loud else true, a, 4)) for a, own, true in blocks]
    a, best = (torch.cat(column) for column in zip(*pairs, strict=True))
    best = best if equation.actions.discrete else _trusted(state, a, best)
    new = fit_actor(equation, old, descent, z, best, falling(ACTOR_RATE * max(0.1, pace), sizes.actor_steps), rng)
    if (
        equation.ends_early or equation.forgetting or equation.interventions
    ) and state.course.loud:  # the critic has a say in how a path ends
        state.costs = state.raced(equation, state.champion)
    for share in SHARES:
        gain, doubt = lead(costs := state.raced(equation, actor := old.towards(new, share)), state.costs, tolerance)
        if gain > -doubt:
            state.policy = replace(state.policy, actor=actor)
            state.champion, state.costs = (actor, costs) if gain > 0 else (state.champion, state.costs)
            break
    state.greedy = _cornered(equation, state)
    if not state.greedy and (
        state.course.heat or state.course.ridged
    ):  # the actor would take many rounds to follow the critic over a ridge
        better = partial(corrected, equation, state)
        costs = state.costs_of(equation, state.actor(equation), better=better)
        state.greedy = sum(lead(costs, state.costs, tolerance)) > 0


def settle(equation: Equation, state: State) -> None:
    """The final policy follows the critic, unless the champion does better. The steps are halved for this race."""
    course, policy = state.course.finer(), replace(state.policy, corrections=CORRECTIONS)
    if state.lagging and equation.actions.bounded:  # the actor is then no better at the rim, and no step goes far
        policy = replace(policy, core=1.0)
    rivals = partial(policy.act, equation, state.critic), partial(state.champion, equation)
    greedy, champion = (state.costs_of(equation, rival, course) for rival in rivals)
    gain, doubt = lead(greedy, champion, course.tolerance if course.loud else TOLERANCE / 8)
    doubt = min(doubt, course.tolerance * float(champion.abs().median()))  # runaway paths are no matter of chance
    state.policy = policy if gain > -doubt else replace(policy, actor=state.champion, corrections=0)
