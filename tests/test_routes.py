"""What the check finds beyond the policy's own paths: better routes, and problems with no answer."""

import pytest
import torch
from helpers import ANSWER_ONLY, NEURAL, Brownian, variant
from small import Steered, Walk, around

import hjb_ac as hjb
from hjb_ac.runs.advice import complaint
from hjb_ac.verify.check import check
from hjb_ac.verify.routes import race


class Hidden(Steered):
    """A shallow bowl, and a deep well three units away along the diagonal, where no path of the bowl's policy goes."""

    actions, states, sigma = hjb.Reals(4), around(0.0, 0.0, 0.0, 0.0, spread=0.1), 0.1

    def terminal_cost(self, x):
        return 1 + x.square().sum(1) / 10 - 14 * (-8 * (x.sum(1) / 2 - 3) ** 2).exp()


class Dividend(hjb.Problem):
    """V = x/(γ − μ), if that is positive."""

    domain, discount, maximize, states, growth = hjb.Orthant(1), 0.04, True, around(2.0, spread=0.1), 0.07

    def drift(self, x, a):
        return self.growth * x

    def diffusion(self, x, a):
        return hjb.Diagonal(0.25 * x)

    def running_cost(self, x, a):
        return x[:, 0]


def said(problem, *settings):
    solution = hjb.solve(problem, *ANSWER_ONLY, *settings)
    assert not solution.check().ok
    return solution, complaint(solution._model, solution._state, solution.check())


def test_a_reward_that_no_path_meets_fails_the_check_and_spoils_the_interval():
    solution, message = said(Hidden(), "effort=0.3")
    value, verdict = float(solution.value(0.0, [0.0] * 4)), solution.check()
    most = value - (1 + 0.9 + 9 - 14) + 1  # a straight run to the well without noise, and room for a nearer start
    assert value > 1 and 0.5 < verdict.regret < most and verdict.value_error > 0.5
    assert "holds the action [1." in message and message.endswith("Widen `states` to cover where that route leads.")
    with pytest.warns(hjb.AccuracyWarning, match="interval cannot be trusted"):
        solution.interval(0.0, [0.0] * 4, paths=16)


def test_a_moment_for_stopping_between_two_steps_is_found():
    solution, message = said("short_window", NEURAL)
    z = solution._equation.starts(64, solution._equation.rng(0, "test"))
    missed = float((solution.problem.exact_value(z[:, 0], z[:, 1:]) - solution.value(z[:, 0], z[:, 1:])).mean())
    assert solution.check().regret == pytest.approx(missed, rel=0.1) and message.endswith("Try recipe=grid.")


@pytest.mark.parametrize("seed", range(4))
def test_no_route_beats_a_right_answer_even_if_it_is_the_best_one(seed):
    linear = variant(Steered, terminal_cost=lambda self, x: 2 * x[:, 0])  # a = −1 throughout
    model = hjb.solve(linear, *ANSWER_ONLY)._model
    found = race(model.actor, model.critic, 1.0, model.equation.rng(seed, "test"))
    assert found.share == 0 and not found.bottomless and found.action == pytest.approx([-1], abs=0.2)


def test_a_problem_that_is_undefined_far_out_is_still_checked():
    def fussy(self, x):
        if x.abs().max() > 300:
            raise ValueError("out of range")
        return x.square().sum(1)

    verdict = hjb.solve(variant(Steered, terminal_cost=fussy), *ANSWER_ONLY).check()
    assert verdict.ok and "other_routes" not in {finding.name for finding in verdict.findings}


def test_a_cost_with_no_floor_is_named():
    message = said(variant(Steered, terminal_cost=lambda self, x: x[:, 0] ** 2 - x[:, 0] ** 3 / 25), "effort=0.2")[1]
    assert "the value looks infinite" in message and "`maximize`" in message and len(message) < 200


def test_growth_above_the_discount_is_named_and_growth_below_it_is_solved():
    message = said(Dividend())[1]
    assert "infinite" in message and "Raise `discount`" in message
    solution = hjb.solve(variant(Dividend, growth=0.01), *ANSWER_ONLY)
    assert solution.check().ok and float(solution.value([2.0])) == pytest.approx(2 / 0.03, rel=1e-3)


@pytest.mark.slow
def test_an_exit_that_never_comes_is_named():
    held = {"drift": lambda self, x, a: -x, "diffusion": lambda self, x, a: hjb.Diagonal(0 * x), "discount": 0.0}
    assert "If the exit never comes" in said(variant(Brownian, **held), "effort=0.02")[1]


def test_a_tiny_discount_raises_no_alarm():
    regulator = variant(
        Dividend,
        domain=hjb.Reals(1),
        actions=hjb.Reals(1),
        maximize=False,
        discount=1e-6,
        drift=lambda self, x, a: a,
        diffusion=lambda self, x, a: hjb.Diagonal(1.0),
        running_cost=lambda self, x, a: (x * x + a * a)[:, 0],
    )
    solution = hjb.solve(regulator, *ANSWER_ONLY)
    assert solution.check().ok and float(solution.value([0.0])) == pytest.approx(1e6, rel=1e-5)


def test_an_error_at_the_start_alone_counts(monkeypatch):
    solution = hjb.solve(variant(Walk, sigma=0.0, states=around(1.0, spread=0.01)), *ANSWER_ONLY)
    actor, critic, brief = solution._model.actor, solution._model.critic, 0.05
    unseen = lambda t, x, a: 0.1 / brief * torch.exp(-t / brief)  # noqa: E731
    monkeypatch.setitem(vars(critic.equation.problem), "running_cost", unseen)  # over the paths, that is 0.016
    assert check(actor, critic, solution._state["region"], 1).value_error == pytest.approx(0.1, rel=0.4)


@pytest.mark.slow
def test_a_barrier_that_the_policy_has_not_crossed_fails_the_check_and_lowers_the_interval():
    solution, message = said("barriers", "dim=4", "problem.instance=201", "seed=1", "effort=0.05")
    verdict, x = solution.check(), solution.problem.states.mean[None]
    failed = {finding.name for finding in verdict.findings if not finding.ok}
    error, exact = solution.summary["critic_rms_visited"], solution.problem.exact_value(torch.zeros(1), x)
    assert failed == {"detours", "value_error"} and error > 0.05 and error / 10 < verdict.value_error < 3 * error
    assert "louder noise" in message and "Raise `effort`" in message
    with pytest.warns(hjb.AccuracyWarning, match="interval cannot be trusted"):
        assert solution.interval(0.0, x, paths=32)[0] < exact < solution.value(0.0, x)


@pytest.mark.parametrize("turns, harmless", [(12.0, True), (0.0, False)])
def test_a_residual_is_excused_only_if_it_cancels_along_the_paths(monkeypatch, turns, harmless):
    solution = hjb.solve(variant(Walk, sigma=1.0, states=around(0.0, spread=0.5)), *ANSWER_ONLY)
    actor, critic = solution._model.actor, solution._model.critic
    unseen = lambda t, x, a: 0.2 * torch.cos(2 * torch.pi * turns * t)  # noqa: E731
    monkeypatch.setitem(vars(critic.equation.problem), "running_cost", unseen)
    verdict = check(actor, critic, solution._state["region"], 1)
    (residual,) = (finding for finding in verdict.findings if finding.name == "residual")
    assert residual.limit < residual.value < 3 * residual.limit and residual.ok == verdict.ok == harmless


@pytest.mark.slow
def test_a_wrong_slope_counts_in_full_where_the_value_varies_little_along_the_steered_states():
    solution = hjb.solve("fishery", "problem.instance=88646", "seed=88646", "effort=0.2", *ANSWER_ONLY)
    error, verdict = solution.summary["critic_rms_visited"], solution.check()
    assert error / 2 < verdict.value_error < 3 * error and not (verdict.ok and error > 0.02)
