"""What the neural actor-critic carries from one round to the next."""

import math
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from hjb_ac.calculus.autodiff import Function
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.solvers.neural.actor import Corrected, NeuralActor
from hjb_ac.solvers.neural.course import Course
from hjb_ac.solvers.neural.critic import NeuralCritic
from hjb_ac.solvers.neural.paths import Better
from hjb_ac.solvers.parts import stored

TAME = 7.0  # in units of the frame: a path that strays further begins anew


@stored
@dataclass
class State:
    """`costs` are those of the `champion`, the best actor in the race so far, and `opening` those of the first.

    `size` is how much the value varies. If `greedy`, paths follow the critic's best action and not just the actor.
    The rates fall to zero from the round `first` to the round `last`. Both may yet be put off by `spare` rounds.
    """

    course: Course
    critic: NeuralCritic
    policy: Corrected
    champion: NeuralActor
    costs: Tensor
    opening: Tensor
    size: float = 0.0
    greedy: bool = False
    best: NeuralCritic | None = None  # the critic whose costates have needed the `least` correction
    least: float = math.inf
    round: int = 0
    first: int = 0
    last: int = 1
    spare: int = 0
    roughness: float = 0.0  # the last correction of the costates, as a share of them
    aim: float = 0.0  # that of an earlier answer which this one began from
    lagging: bool = False  # whether the actor has been seen to lose much of the residual to the critic's best actions

    def tame(self, z: Tensor) -> Tensor:
        return self.critic.frame.sizes(z) < TAME

    def stopped(self, equation: Equation) -> Function | None:
        return (lambda z: self.critic.at(equation, z) >= equation.stopping(z)) if equation.stops_anytime else None

    def deciding(self, equation: Equation) -> Equation:
        """With the critic's rule for switches and impulses."""
        if equation.interventions is None:
            return equation
        critic = self.critic
        return equation.deciding(
            equation.interventions.rule(partial(critic.at, equation), critic.covers, critic.admits)
        )

    def actor(self, equation: Equation) -> Policy:
        return partial(self.policy.actor, equation)

    def raced(self, equation: Equation, actor: NeuralActor) -> Tensor:
        """Its costs, (B,)."""
        return self.costs_of(equation, partial(actor, equation))

    def costs_of(
        self, equation: Equation, policy: Policy, course: Course | None = None, better: Better | None = None
    ) -> Tensor:
        critic = partial(self.critic.at, equation) if self.course.loud else None
        return (course or self.course).costs(self.deciding(equation), policy, self.tame, better=better, critic=critic)


def with_horizon(state: State, equation: Equation) -> State:
    """The state, with its times stretched to the equation's horizon."""
    if not equation.timed or state.critic.frame.horizon == equation.span:
        return state
    frame, course = state.critic.frame, state.course
    frame = replace(frame, horizon=equation.span, layer=frame.layer * equation.span / frame.horizon)
    grid = replace(course.grid.until(equation.span), first=course.grid.first * equation.span / course.grid.span)
    state.critic, state.course = replace(state.critic, frame=frame), replace(course, grid=grid)
    state.policy = replace(state.policy, actor=replace(state.policy.actor, frame=frame))
    return state
