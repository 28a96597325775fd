"""Finite action sets, and a second player."""

import math

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import ANSWER_ONLY, NEURAL, variant
from small import Steered, Walk, with_cost

import hjb_ac as hjb


@pytest.mark.parametrize("rows", [[], [[]], [[1.0], [1.0, 2.0]], [[math.nan]], [[[1.0]]], "ab", 3.0])
def test_an_empty_or_ragged_finite_set_is_refused(rows):
    with pytest.raises(hjb.InputError, match="at least one row of finite numbers"):
        hjb.Finite(rows)


def test_bang_bang_has_its_closed_form_and_gives_rows_exactly(tmp_path):
    solution, x = hjb.solve("bang_bang", "problem.instance=1", *ANSWER_ONLY), torch.linspace(-2, 2, 1000)[:, None]
    rows = solution.problem.actions.rows.float()
    assert solution.summary["critic_rms_visited"] < 1e-4 and solution.check().ok
    assert solution.policy(x).unique().equal(rows[:, 0]) and solution.policy(x[::111]).equal(-rows[1] * x[::111].sign())
    assert solution.export(tmp_path / "policy.onnx").ok
    found = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(None, {"x": x.numpy()})[0]
    assert np.unique(found).tolist() == rows[:, 0].tolist()


@pytest.mark.parametrize("recipe", ["grid", "neural"])
def test_the_best_row_is_found_though_the_cost_has_no_gradient(recipe):
    problem = with_cost(lambda a: 2.0 - (a[:, 0] == 0.1).to(a), hjb.Finite([[-1.0, 0], [0.1, 5], [0.2, 5], [3.0, 0]]))
    solution = hjb.solve(problem, *ANSWER_ONLY, recipe=recipe, effort=0.03)
    assert float(solution.value(0.0, [0.0])) == pytest.approx(2, rel=0.02)
    assert solution.policy(0.3, [0.2]).equal(torch.tensor([0.1, 5.0]))


def test_the_check_sees_a_better_row():
    solution = hjb.solve(with_cost(lambda a: a[:, 0], hjb.Finite([0.0, 1.0])), *ANSWER_ONLY, effort=0.03)
    assert solution.check(1).ok
    solution._model.actor.greedy.spline.coefficients.fill_(1)
    assert not (verdict := solution.check(1)).ok and verdict.regret == pytest.approx(1, rel=0.1)


class Disturbed(Steered):
    """dX = (a + w) dt + dW at the cost a² − 4w². With g = 1 + 3τ/4, V = x²/g + 4/3·log g, a = −x/g and w = x/(4g)."""

    opponent, price = hjb.Reals(1), 4.0

    def drift(self, t, x, a, w):
        return a + w

    def running_cost(self, t, x, a, w):
        return a[:, 0] ** 2 - self.price * w[:, 0] ** 2


@pytest.mark.parametrize(
    "settings, accuracy",
    [((), 1e-5), (("recipe=grid", "effort=0.1"), 3e-3), ((NEURAL, "effort=0.1"), 0.03)],
    ids=["exact", "grid", "networks"],
)
def test_a_quadratic_game_has_its_saddle_point(settings, accuracy):
    problem = variant(Disturbed, opponent=hjb.Box([-50.0], [50.0])) if NEURAL in settings else Disturbed()
    solution, x = hjb.solve(problem, *settings, *ANSWER_ONLY), np.array([-0.5, 0.7])
    assert solution.value(0.0, x[:, None]) == pytest.approx(x**2 / 1.75 + 4 / 3 * math.log(1.75), rel=accuracy)
    assert solution.policy(0.0, x[:, None])[:, 0] == pytest.approx(-x / 1.75, abs=3 * accuracy)
    assert solution.opponent_policy(0.0, x[:, None])[:, 0] == pytest.approx(x / 7, abs=3 * accuracy)


@pytest.mark.parametrize("player", [0, 1])
def test_the_regret_is_what_either_player_gains_alone(player):
    solution = hjb.solve(Disturbed(), *ANSWER_ONLY)
    assert solution.check(1).regret < 1e-6 and not solution.check(1).order_matters
    solution._model.actor.greedy.gains.coefficients[..., player] += 0.2  # a constant error of that player's action
    assert solution.check(1).regret == pytest.approx(0.2**2 * (1, 4)[player], rel=0.3)


def test_a_game_is_simulated_and_exported(tmp_path):
    solution, point = hjb.solve(Disturbed(), *ANSWER_ONLY), (torch.zeros(2), torch.tensor([[0.5], [-1.0]]))
    paths, idle = solution.paths(*point, max_steps=3), solution.simulate(*point, paths=64, policy=lambda t, x: 0 * x)
    torch.testing.assert_close(paths.opponent_actions, -paths.actions / 4)
    assert (idle.difference > 3 * idle.difference_error).all() and solution.plot().axes
    solution.export(tmp_path / "policy.pt2")
    both = solution.policy(*point), solution.opponent_policy(*point)
    torch.testing.assert_close(torch.export.load(tmp_path / "policy.pt2").module()(*point), both)
    assert solution.export(tmp_path / "policy.onnx").ok
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    found = session.run(["action", "opponent"], {"t": point[0].numpy(), "x": point[1].numpy()})
    assert np.stack(found) == pytest.approx(np.stack(both), rel=0.03)


class Pennies(Walk):
    """The opponent sees our coin and matches it, which costs 1 a year. If we saw theirs, we would gain as much."""

    actions = opponent = hjb.Finite([-1.0, 1.0])

    def running_cost(self, t, x, a, w):
        return (a * w)[:, 0]


def test_the_opponent_sees_our_action_and_it_is_said_that_the_order_matters():
    with pytest.warns(UserWarning, match="order of the players matters"):
        solution = hjb.solve(Pennies(), effort=0.03)
    assert float(solution.value(0.0, [0.0])) == pytest.approx(2, rel=1e-3) and solution.check().ok
    assert solution.policy(0.0, [0.0]) == solution.opponent_policy(0.0, [0.0]) and "order" in str(solution.check())


def test_players_who_meet_in_one_term_may_still_have_a_saddle_point():
    """max over w of (a − 1)² + 3aw − w² is (a − 1)² + 9a²/4, whose least is 9/13 at a = 4/13."""
    members = {"running_cost": lambda self, t, x, a, w: ((a - 1) ** 2 + 3 * a * w - w * w)[:, 0]}
    problem = variant(Pennies, actions=hjb.Reals(1), opponent=hjb.Reals(1), **members)
    solution = hjb.solve(problem, *ANSWER_ONLY, "max_steps=2", recipe="grid")
    assert float(solution.value(0.0, [0.0])) == pytest.approx(1 + 9 / 13, rel=0.01)
    assert not solution.check().order_matters


@pytest.mark.parametrize(
    "members, message",
    [
        ({"price": 0.0}, "no value: the opponent gains without limit"),
        ({"price": -1.0}, "no value: the opponent gains without limit"),
        ({"price": 0.25}, "no value: its Riccati equation blows up"),
        ({"boundaries": [hjb.Constrain(0, low=-5.0)]}, "opponent together with Constrain"),
    ],
)
def test_a_game_that_cannot_be_solved_is_refused(members, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(variant(Disturbed, **members))


def test_an_opponent_that_no_method_lists_stays_the_users_own():
    with pytest.warns(UserWarning, match="opponent is ignored"):
        solution = hjb.solve(variant(Steered, opponent="wind"), *ANSWER_ONLY)
    with pytest.raises(hjb.InputError, match="has no opponent"):
        solution.opponent_policy(0.0, [0.0])


def test_the_market_maker_s_reference_is_the_published_one_when_the_limit_is_far():
    problem, zero = hjb.builtin("market_making", "problem.limit=100"), torch.zeros(1, dtype=torch.float64)
    assert float(problem.exact_value(zero, zero[:, None], torch.tensor([100]))) == pytest.approx(68.255835, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name, target", [("market_making", 1e-5), ("h_infinity", 1e-3), ("lq_game", 1e-5)])
def test_built_in_problems_meet_their_targets(name, target):
    solution = hjb.solve(name, *ANSWER_ONLY)
    assert solution.summary["critic_rms_visited"] < target and solution.check().ok
