"""Systems with an angle."""

import math
from typing import Any

import torch
from torch.distributions import Uniform

from hjb_ac.common.registry import Natural, register
from hjb_ac.model.boundaries.periodic import Periodic
from hjb_ac.model.sets import Box
from hjb_ac.problems.field.instance import Draws
from hjb_ac.problems.systems.base import Parts, System, around
from hjb_ac.problems.systems.machines import CartPole


@register("problem", "pendulum")
class Pendulum(System):
    """Swing it upright, with a torque too weak to lift it. The state is the angle and the spin.

    It starts hanging, or `anywhere`: the value then has cliffs, between the starts that can be caught and the others.
    """

    boundaries = (Periodic(0, low=-math.pi, high=math.pi),)

    def __init__(self, *, anywhere: bool = False, instance: Natural = 0):
        draws = Draws("pendulum", instance)
        self.horizon, self.friction, self.fuel = draws.near(5, 1.2), draws.near(0.1, 1.5), draws.near(0.3, 1.5)
        torque, edge = draws.near(0.8, 1.15), torch.tensor([math.pi, 1.0])
        self.states = Uniform(-edge, edge) if anywhere else around(draws.between(3, 2.8, 3.05), 0.0)
        self.actions = Box([-torque], [torque])

    def velocity(self, x: Parts, a: Parts, maths: Any) -> Parts:
        return [x[1], maths.sin(x[0]) - self.friction * x[1] + a[0]]

    def cost_rate(self, x: Parts, a: Parts, maths: Any) -> Any:
        return 1 - maths.cos(x[0]) + 0.1 * x[1] * x[1] + self.fuel * a[0] * a[0]

    def final_cost(self, x: Parts, maths: Any) -> Any:
        return 1 - maths.cos(x[0]) + 0.5 * x[1] * x[1]


@register("problem", "periodic_cart_pole")
class PeriodicCartPole(CartPole):
    boundaries = (Periodic(2, low=-math.pi, high=math.pi),)
