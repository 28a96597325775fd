"""The systems that a control engineer tries first. Instance 0 has the usual parameters."""

import math
from typing import Any

import torch
from torch.distributions import Uniform

from hjb_ac.common.registry import Natural, register
from hjb_ac.model.sets import Box, Reals
from hjb_ac.problems.field.instance import Draws
from hjb_ac.problems.systems.base import Parts, System, around, squares

GRAVITY = 9.81


@register("problem", "van_der_pol")
class VanDerPol(System):
    """ẋ₁ = μ(1 − x₂²)x₁ − x₂ + a and ẋ₂ = x₁ with |a| ≤ 1, at the cost ‖x‖² + a², as in CasADi's examples."""

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("van_der_pol", instance)
        self.mu, self.horizon, power = draws.near(1, 1.3), draws.near(10, 1.3), draws.near(1, 1.2)
        self.states, self.actions = around(draws.between(0, -0.3, 0.3), draws.near(1, 1.3)), Box([-power], [power])

    def velocity(self, x: Parts, a: Parts, maths: Any) -> Parts:
        return [self.mu * (1 - x[1] * x[1]) * x[0] - x[1] + a[0], x[0]]

    def cost_rate(self, x: Parts, a: Parts, maths: Any) -> Any:
        return squares([*x, *a])


@register("problem", "car")
class Car(System):
    """Park at the origin. The state is the place, the heading and the speed; speeding up and steering are bounded."""

    actions = Box(-1, 1, 2)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("car", instance)
        self.horizon, self.fuel = draws.near(4, 1.15), draws.near(0.2, 1.5)
        self.states = around(
            -draws.near(3, 1.2), draws.near(1.5, 1.3), draws.between(0, -0.3, 0.3), draws.near(0.5, 1.5)
        )

    def velocity(self, x: Parts, a: Parts, maths: Any) -> Parts:
        return [x[3] * maths.cos(x[2]), x[3] * maths.sin(x[2]), x[3] * a[1], a[0]]

    def cost_rate(self, x: Parts, a: Parts, maths: Any) -> Any:
        return 0.2 * squares(x[:2]) + self.fuel * squares(a)

    def final_cost(self, x: Parts, maths: Any) -> Any:
        return 2 * squares(x[:2]) + 4 * (1 - maths.cos(x[2])) + x[3] * x[3]


@register("problem", "unicycle")
class Unicycle(System):
    """Roll to the origin at a steady speed. The state is the place and the heading, whose rate is bounded."""

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("unicycle", instance)
        self.horizon, self.fuel, turn = draws.near(3, 1.15), draws.near(0.2, 1.5), draws.near(1, 1.2)
        self.states = around(-draws.near(2, 1.2), draws.near(1, 1.3), draws.between(0.5, 0.2, 0.8))
        self.actions = Box([-turn], [turn])

    def velocity(self, x: Parts, a: Parts, maths: Any) -> Parts:
        return [maths.cos(x[2]), maths.sin(x[2]), a[0]]

    def cost_rate(self, x: Parts, a: Parts, maths: Any) -> Any:
        return 0.2 * squares(x[:2]) + self.fuel * squares(a)

    def final_cost(self, x: Parts, maths: Any) -> Any:
        return squares(x[:2])


@register("problem", "cart_pole")
class CartPole(System):
    """Swing a hanging pole upright. The state is the cart's place and speed, and the pole's angle and spin."""

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("cart_pole", instance)
        self.horizon, self.mass, self.half_length = draws.near(2.5, 1.15), draws.near(0.1, 1.5), draws.near(0.5, 1.2)
        force = draws.near(10, 1.15)
        self.states, self.actions = around(0.0, 0.0, draws.between(3, 2.8, 3.05), 0.0), Box([-force], [force])

    def velocity(self, x: Parts, a: Parts, maths: Any) -> Parts:
        sin, cos, share = maths.sin(x[2]), maths.cos(x[2]), self.mass / (1 + self.mass)
        push = a[0] / (1 + self.mass) + share * self.half_length * x[3] * x[3] * sin
        turn = (9.8 * sin - cos * push) / (self.half_length * (4 / 3 - share * cos * cos))
        return [x[1], push - share * self.half_length * turn * cos, x[3], turn]

    def cost_rate(self, x: Parts, a: Parts, maths: Any) -> Any:
        return 2 * (1 - maths.cos(x[2])) + 0.2 * x[0] * x[0] + 0.01 * a[0] * a[0]

    def final_cost(self, x: Parts, maths: Any) -> Any:
        return 5 * (1 - maths.cos(x[2])) + x[0] * x[0] + 0.1 * (x[1] * x[1] + x[3] * x[3])


@register("problem", "satellite")
class Satellite(System):
    """Bring a rigid body to rest with three wheels (Nakamura-Zimmerer, Gong and Kang). Euler's angles, then rates."""

    horizon, actions = 20.0, Reals(3)
    wheels = ((1, 1 / 20, 1 / 10), (1 / 15, 1, 1 / 10), (1 / 10, 1 / 15, 1))

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("satellite", instance)
        self.inertia, self.momentum = [draws.near(j, 1.2) for j in (2, 3, 4)], draws.near(1, 1.2)
        self.fuel, edge = draws.near(0.25, 1.5), torch.tensor([math.pi / 3] * 3 + [math.pi / 4] * 3)
        self.states = Uniform(-edge, edge)

    def velocity(self, x: Parts, a: Parts, maths: Any) -> Parts:
        (s1, s2, s3), (c1, c2, c3), w = map(maths.sin, x[:3]), map(maths.cos, x[:3]), x[3:]
        yaw = (s1 * w[1] + c1 * w[2]) / c2
        level, side = self.momentum * (c3 + s3), self.momentum * (c3 - s3)
        up = s2 * level + self.momentum * c2
        h = [c2 * level - self.momentum * s2, c1 * side + s1 * up, c1 * up - s1 * side]  # as seen from the body
        torques = [
            h[i - 2] * w[i - 1] - h[i - 1] * w[i - 2] + row[0] * a[0] + row[1] * a[1] + row[2] * a[2]
            for i, row in enumerate(self.wheels)
        ]
        return [
            w[0] + yaw * s2,
            c1 * w[1] - s1 * w[2],
            yaw,
            *(m / j for m, j in zip(torques, self.inertia, strict=True)),
        ]

    def cost_rate(self, x: Parts, a: Parts, maths: Any) -> Any:
        return squares(x[:3]) / 2 + 5 * squares(x[3:]) + self.fuel * squares(a)

    def final_cost(self, x: Parts, maths: Any) -> Any:
        return squares(x) / 2


@register("problem", "quadcopter")
class Quadcopter(System):
    """Fly from rest to rest in a second (Onken and others). The state is the place, yaw, pitch, roll and their rates.

    The actions are the thrust and three angular accelerations.
    """

    actions = Reals(4)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("quadcopter", instance)
        self.horizon, self.weight = draws.near(1, 1.2), draws.near(2500, 1.5)
        self.target = [draws.near(2, 1.3) for _ in range(3)]
        self.states = around(*(-draws.near(1.5, 1.3) for _ in range(3)), *[0.0] * 9)

    def velocity(self, x: Parts, a: Parts, maths: Any) -> Parts:
        (s1, s2, s3), (c1, c2, c3) = map(maths.sin, x[3:6]), map(maths.cos, x[3:6])
        up = [s1 * s3 + c1 * s2 * c3, s1 * s2 * c3 - c1 * s3, c2 * c3]
        return [*x[6:], a[0] * up[0], a[0] * up[1], a[0] * up[2] - GRAVITY, *a[1:]]

    def cost_rate(self, x: Parts, a: Parts, maths: Any) -> Any:
        return 2 + squares(a)

    def final_cost(self, x: Parts, maths: Any) -> Any:
        return self.weight * squares([*(x[i] - goal for i, goal in enumerate(self.target)), *x[3:]])
