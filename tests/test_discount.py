"""A discount that depends on the time, the state or the action."""

import math

import pytest
import torch
from helpers import LIGHT, NEURAL, Brownian, variant
from scipy.integrate import solve_ivp
from small import Queue, Walk

import hjb_ac as hjb


class Hazard(Walk):
    """Pay a² to end a cost of 1 at the rate a. So V′ = V²/4 − 1 in time, and a = V/2."""

    actions = hjb.Reals(1)

    def discount(self, t, x, a):
        return a[:, 0]

    def running_cost(self, t, x, a):
        return 1 + a[:, 0] ** 2

    def terminal_cost(self, x):
        return torch.zeros_like(x[:, 0])


@pytest.mark.parametrize("settings, limit", [([], 1e-4), ([NEURAL, "effort=0.05"], 1e-2)])
def test_an_action_that_changes_the_discount(settings, limit):
    solution, exact = hjb.solve(Hazard(), *LIGHT, *settings), 2 * math.tanh(0.5)
    assert solution.value(0.0, [0.0]) == pytest.approx(exact, rel=limit)
    assert solution.policy(0.0, [0.0]) == pytest.approx(exact / 2, rel=10 * limit)
    assert solution.simulate(0.0, [0.0], paths=16).mean == pytest.approx(exact, rel=1e-2) and solution.check().ok


def test_a_rate_that_changes_in_time_and_turns_negative():
    solution = hjb.solve(variant(Walk, discount=lambda self, t, x, a: 0.5 - 2 * t), "evaluation.utility_paths=4000")
    assert solution.value(0.0, [0.5]) == pytest.approx(1.25 * math.exp(0.5), rel=1e-4)
    assert abs(solution.summary["mean_cost"] - 1.25 * math.exp(0.5)) < 4 * solution.summary["mean_cost_se"]


def test_a_rate_that_depends_on_the_state_until_an_exit():
    """By symmetry V′(0) = 0, and V″ = 2x²V with V(1) = 1."""
    members = {
        "__init__": lambda self: None,
        "domain": hjb.Box([-1.0], [1.0]),
        "discount": lambda self, x, a: x[:, 0] ** 2,
        "running_cost": lambda self, x, a: 0 * x[:, 0],
        "terminal_cost": lambda self, x: 1 + 0 * x[:, 0],
    }
    edge = solve_ivp(lambda x, v: [v[1], 2 * x * x * v[0]], (0, 1), [1, 0], rtol=1e-10, atol=1e-12).y[0, -1]
    assert hjb.solve(variant(Brownian, **members), *LIGHT).value([0.0]) == pytest.approx(1 / edge, rel=1e-4)


def test_another_rate_is_another_problem(tmp_path):
    hjb.solve(Hazard(), *LIGHT, "max_steps=1").save(tmp_path)
    with pytest.raises(hjb.InputError, match="discount differs"):
        hjb.load(tmp_path, variant(Hazard, discount=lambda self, t, x, a: 2 * a[:, 0]))


@pytest.mark.parametrize(
    "problem, settings, message",
    [
        (variant(Walk, discount=lambda self, x: x[:, 0]), [], r"a method of \(t, x, a\)"),
        (variant(Walk, discount=lambda self, t, x, a: x), [], "discount returned shape"),
        (variant(Walk, discount=lambda self, t, x, a: 0.1), [], "discount returned float"),
        (variant(Queue, discount=lambda self, x, a: -x[:, 0]), [], "may be infinite"),
        (Hazard(), ["recipe=paper"], "a discount that varies, which needs recipe=fast"),
    ],
)
def test_a_bad_discount_is_refused(problem, settings, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(problem, *settings)


@pytest.mark.slow
def test_a_bond_on_five_factors():
    summary = hjb.solve("bond", "dim=5", "evaluation.points=4000", "problem.instance=3").summary
    assert summary["critic_rms_visited"] < 1e-4 and summary["check"]["ok"]
