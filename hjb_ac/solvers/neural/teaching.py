"""New networks, fitted to a first policy and to its value."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import Function, value_and_gradient
from hjb_ac.common.tensors import Rng, robust_spread, typical
from hjb_ac.model.equation import Equation
from hjb_ac.model.terms.stopping import delay_of
from hjb_ac.solvers.features.expansion.actor import Greedy
from hjb_ac.solvers.features.measure import rounding_of
from hjb_ac.solvers.neural.actor import Corrected, NeuralActor
from hjb_ac.solvers.neural.course import Course
from hjb_ac.solvers.neural.critic import NeuralCritic
from hjb_ac.solvers.neural.dates import exercise_of
from hjb_ac.solvers.neural.frame import smoothed
from hjb_ac.solvers.neural.improvement import ACTOR_RATE
from hjb_ac.solvers.neural.networks import new_network
from hjb_ac.solvers.neural.regression import Descent, Samples, falling, fit_actor, fit_critic, levelled, remainder
from hjb_ac.solvers.neural.sizes import Sizes
from hjb_ac.solvers.neural.start import CYCLES, PATHS, Teacher
from hjb_ac.solvers.neural.state import State
from hjb_ac.solvers.neural.targets import NEGLIGIBLE, credible, targets_of
from hjb_ac.solvers.neural.tube import explored, frame_of

CRITIC_RATE = 0.007
SHY = 0.3  # of the usual first weights on the states, where hints tell more: what they add at random must be unlearnt
ROOM = 4.0  # the network's unit, over what it has to fit: its weights then stay small, and its sines smooth
LEAST_UNIT = 0.03  # of an action's usual size, for a teacher whose action hardly varies


def _best_form(equation: Equation, critic: NeuralCritic, samples: Samples) -> NeuralCritic:
    """The critic whose known part leaves least to the network, with the scale of what it leaves."""
    few, options = samples.at(slice(None, None, 1 + len(samples.z) // 6000)), []
    fades = (0, 1, 2, 4) if not equation.infinite_horizon or equation.exit else (0, 1) if equation.stops else (1,)
    for form in (replace(critic, fade=fade) for fade in fades):
        form, _, errors = levelled(form, remainder(equation, form, few), few.weight)
        options.append((typical(errors.norm(dim=1)) / errors.shape[1] ** 0.5, form))
    size, form = min(options, key=lambda option: option[0] if option[0] > 0 else torch.inf)
    return replace(form, scale=ROOM * size + 1e-300)


def _usual_action(equation: Equation, greedy: Greedy | Corrected, a: Tensor) -> Tensor:
    """(k,): that of the features, unless they have run away and the teacher's actions a (B, k) tell better."""
    size, plain = a.abs().mean(0), equation.actions.half_width.clamp_max(1)
    return greedy.search.unit.minimum((10 * size.maximum(plain)).where(size > 1e-6 * plain, torch.inf))


def taught(
    equation: Equation,
    teacher: Teacher,
    course: Course,
    tame: Function,
    greedy: Greedy | Corrected,
    sizes: Sizes,
    rng: Rng,
) -> tuple[State, tuple[Descent, Descent]] | None:
    """With the optimisers of the critic and of the actor. None if the teacher's paths run away, or the actor's."""
    if (found := explored(equation, teacher, course, tame)) is None:
        return None
    (course, paths), d, k = found, equation.state_dim, equation.actions.dim
    equation = course.heated(equation)
    frame, z, a = frame_of(equation, course.grid, paths.z), paths.z.flatten(0, 1), paths.a.flatten(0, 1)
    frame = replace(frame, layers=course.layers)
    inputs = d + sum(part.shape[1] for part in frame.marks(equation, z[:1]))
    basis, ones, terminal = frame(z)[1], torch.ones_like(z[:, 0]), equation.terminal(z)
    mean = smoothed(basis, a, ones)
    unit = (a - basis @ mean).std(0) if k else a.new_zeros(0)
    unit = unit + (LEAST_UNIT if course.loud else 1e-3) * _usual_action(equation, greedy, a)
    network = new_network(inputs, frame.waves, sizes.actor_width, 2, k, False, rng)
    actor = NeuralActor(frame, pad(mean[:, None], (0, 0, 0, d)), unit, network)
    network = new_network(inputs + 1, frame.waves, sizes.width, 3, max(16, 2 * d), True, rng)
    units, knots = [float(terminal.median()), float(robust_spread(terminal)) or 1.0], len(frame.center)
    critic = NeuralCritic(frame, 0, units, z.new_zeros(knots), z.new_zeros(knots, d + 1, d), 1.0, network)
    critic = replace(critic, rounding=rounding_of(equation, z, a, rng))
    critic = replace(critic, exercise=exercise_of(equation, z, a, rng))
    if equation.parts and (hints := critic.ending(equation, z)[1:]):
        seen = torch.stack(hints, 1)
        network = new_network(inputs + 1 + len(hints), frame.waves, sizes.width, 3, max(16, 2 * d), True, rng)
        network.layers[0][:d] *= SHY
        network.head[:d] *= SHY
        critic = replace(critic, network=network, hints=torch.stack([seen.mean(0), seen.std(0) + 1e-12]))
    if equation.stops_anytime:
        few = slice(None, None, 1 + len(z) // PATHS)
        critic = replace(critic, delay=delay_of(equation, z[few], a[few], course.grid.span))
    if equation.interventions:
        critic = replace(critic, delay=sizes.delay * min(course.grid.span, CYCLES * course.cycle))
    descents = Descent(critic.network), Descent(actor.network)

    if k:
        actor = fit_actor(equation, actor, descents[1], z, a, falling(2 * ACTOR_RATE, 4 * sizes.actor_steps), rng)
    policy = Corrected(actor, replace(greedy.search, scan=None, unit=unit + a.abs().mean(0)), greedy.steered, 0)
    state = State(course, critic, policy, actor, ones, ones, last=sizes.rounds, spare=sizes.spare)

    if teacher.value_and_costate is None:
        stopped = teacher.stopped or (lambda z: z[:, 0].isnan()) if equation.stops else None  # the critic is still ḡ
        samples = targets_of(equation, state, sizes.points, rng, stopped=stopped).samples
    else:
        value, costate = (part.nan_to_num(0, 0, 0) for part in teacher.value_and_costate(z))
        if equation.stops:  # beyond the rule, the routes' value is that of going on
            bound, slope = value_and_gradient(equation.stopping, z)
            value, costate = value.minimum(bound), costate.where((value < bound)[:, None], slope[:, -d:])
        weight = credible((costate * frame.unit).norm(dim=1).view(len(paths.z), -1)).flatten()
        samples = Samples(z, value, costate, costate, weight).at(weight > NEGLIGIBLE)
    if len(samples.z) < PATHS:
        return None
    state.critic, state.size = (
        _best_form(equation, state.critic, samples),
        typical(samples.value - samples.value.median()),
    )
    if teacher.value_and_costate is not None:  # the value of one route is a quadratic, but the true one is not
        if len((simulated := targets_of(equation, state, sizes.points, rng).samples).z) < PATHS:
            return None
        scale = _best_form(equation, state.critic, simulated).scale
        state.critic = replace(state.critic, scale=max(state.critic.scale, scale))
    rates = falling(CRITIC_RATE, sizes.steps)
    state.critic = fit_critic(equation, state.critic, descents[0], samples, rates, sizes.batch, rng)
    if equation.interventions:
        state.critic = state.critic.covering(equation, samples.z)
    state.costs = state.opening = state.raced(equation, actor)
    return state, descents
