"""The estimated error, intervals, warnings and tolerances."""

import math
import warnings

import numpy as np
import pytest
import torch
from commands import summary
from helpers import ANSWER_ONLY, DESCENT, LIGHT, SMALL_FAST, Brownian, model_of, variant, weights

import hjb_ac as hjb
from hjb_ac.model.equation import equation_of
from hjb_ac.runs.build import build_learner
from hjb_ac.runs.goal import outcome
from hjb_ac.solvers.features import growth
from hjb_ac.verify import check as checking
from hjb_ac.verify.check import check, region_of
from hjb_ac.verify.simulation import corrected

CHECKED = [*LIGHT, "evaluation.check=true"]
SMALL = ["problem=lqr", "dim=2", *SMALL_FAST, *LIGHT, "effort=0.02", "evaluation.every=10"]


@pytest.fixture
def hasty(monkeypatch):
    """A small check, for the tests of what is done with its verdict."""
    for name, size in {"POINTS": 128, "SEARCH_STEPS": 2, "TRAIL_SEARCHED": 16}.items():
        monkeypatch.setattr(checking, name, size)
    monkeypatch.setattr("hjb_ac.verify.simulation.MAX_STEPS", 10)


class Constant(torch.nn.Module):
    def __init__(self, value):
        super().__init__()
        self.value = torch.nn.Parameter(torch.tensor(value))

    def forward(self, x):
        return self.value + 0 * x[:, :1]


def fixed(problem, action, factor, *overrides):
    """Brownian motion under a constant action, and the critic that is `factor` times its mean exit time."""
    unit = float(problem.exact_value(torch.zeros(1, 2)) / problem.domain.eta(torch.zeros(1, 2)))
    settings = ["max_steps=0", "method.scaling=none", DESCENT, *LIGHT, *overrides]
    return hjb.solve(problem, *settings, actor=Constant(action), critic=Constant(factor * unit))


@pytest.mark.parametrize("action, factor", [(0.0, 1.002), (0.0, 0.7), (0.3, 1.09)])
def test_the_estimates_match_a_closed_form(action, factor):
    # Vᵘ = (1 + a²)V, so the last critic solves its policy's equation, and only the gain shows its error.
    solution = fixed(Brownian(), action, factor)
    verdict = solution.check()
    assert verdict.value_error == pytest.approx(abs(factor - 1), rel=0.25)
    assert verdict.regret == pytest.approx(action**2 / 4, rel=0.4, abs=1e-6)  # V has the mean 1/4 over the disc
    x = np.array([[0.0, 0.0], [0.5, 0.3], [-0.2, 0.7]])
    (low, high), exact = solution.interval(x), (1 - (x * x).sum(1)) / 2
    assert (low <= exact).all() and (exact <= high).all()
    # A good policy pins V down. A poor one only bounds it, though that is enough to rule the critic out.
    assert (high < solution.value(x)).all() if action else (high - low < 0.6 * abs(solution.value(x) - exact)).all()


def test_a_ruinous_actor_does_not_hide_how_good_the_critic_is():
    # Fixed holdings take the wealth to nothing, where the residual is huge and the best action undoes all of it.
    settings = ["dim=1", "max_steps=0", "method.scaling=none", DESCENT, *LIGHT]
    solution = hjb.solve("merton_log", *settings, recipe="paper", actor=Constant(5.0), critic=Constant(1.0))
    verdict = solution.check()
    assert verdict.value_error == pytest.approx(solution.summary["critic_rms_visited"], rel=0.5)
    assert verdict.regret > 1 and not verdict.ok


class Explosive(hjb.HorizonProblem):
    """Left alone, dx = x³ dt blows up within the horizon from beyond 1/√2."""

    horizon, actions, states = 1.0, hjb.Reals(1), torch.distributions.Uniform(torch.tensor([-1.0]), 1.0)

    def drift(self, t, x, a):
        return x**3 + a

    def diffusion(self, t, x, a):
        return hjb.Diagonal(0 * x)

    def running_cost(self, t, x, a):
        return (x * x + a * a)[:, 0]

    def terminal_cost(self, x):
        return x[:, 0] ** 2


def test_the_verdict_says_when_paths_blow_up():
    settings = ["max_steps=0", "method.scaling=none", DESCENT, *LIGHT]
    verdict = hjb.solve(Explosive(), *settings, actor=Constant(0.0), critic=Constant(1.0)).check()
    assert any(reason.startswith("value_error is not finite") and "blow up" in reason for reason in verdict.reasons)


def test_an_interval_for_a_reward_with_a_horizon():
    solution = hjb.solve("merton", "dim=2", *ANSWER_ONLY, "effort=0.01", "schedule.critic_batch=256", recipe="paper")
    t, x = torch.tensor([0.0, 0.5]) * solution.problem.horizon, torch.tensor([[0.5], [1.0]])
    (low, high), exact = solution.interval(t, x), solution.problem.exact_value(t, x)
    assert (low <= exact).all() and (exact <= high).all()
    assert solution.interval(0.0, [1.0])[0].shape == () and solution.interval(0.0, torch.empty(0, 1))[1].shape == (0,)
    with pytest.raises(hjb.InputError, match="inside"):
        solution.interval(-1.0, [1.0])


@pytest.mark.parametrize(
    "factor, failed", [(0.5, ["simulation_gap"]), (1.5, ["other_routes", "simulation_gap", "value_error"])]
)
def test_the_simulation_catches_what_a_faulty_residual_would_hide(monkeypatch, factor, failed):
    solution = fixed(Brownian(), 0.0, factor)
    monkeypatch.setattr("hjb_ac.networks.operator.residual", lambda critic, z, a: (critic(z), 0 * z[:, 0]))
    assert [finding.name for finding in solution.check().findings if not finding.ok] == failed


def test_solve_warns_once_and_keeps_the_verdict(monkeypatch):
    with pytest.warns(hjb.AccuracyWarning, match="fails its check: residual is .* Leave out max_steps") as caught:
        solution = fixed(Brownian(), 0.0, 2.0, "evaluation.check=true")
    assert caught[0].filename == __file__
    monkeypatch.setattr("hjb_ac.runs.solution.check", pytest.fail)
    assert solution.summary["value_error"] == solution.check().value_error > 0.5
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fixed(Brownian(), 0.0, 2.0)
        monkeypatch.undo()
        fixed(Brownian(), 0.0, 1.0, "evaluation.check=true")


def test_the_bias_of_a_simulation_is_estimated():
    class Clock(hjb.HorizonProblem):
        horizon, actions, states = 1.0, hjb.Reals(1), torch.distributions.Normal(torch.zeros(1), 1.0)

        def drift(self, t, x, a):
            return torch.ones_like(x)

        def diffusion(self, t, x, a):
            return hjb.Diagonal(0 * x)

        def running_cost(self, t, x, a):
            return x[:, 0]

        def terminal_cost(self, x):
            return 0 * x[:, 0]

    equation = equation_of(Clock())
    settings = {"paths": 2, "dt": 0.01, "max_steps": 1000, "rng": equation.rng(0, "")}
    run = corrected(equation, lambda z: 0 * z[:, :1], torch.zeros(1, 2), **settings)
    assert float(run.bias) == pytest.approx(float(run.mean) - 0.5, rel=0.15) and run.bias < -1e-3


def test_steps_shrink_where_the_noise_is_loud():
    # One step of this dt would leave the disc.
    loud = variant(Brownian, diffusion=lambda self, x, a: hjb.Diagonal(10 * torch.ones_like(x)))
    equation = equation_of(loud)
    settings = {"paths": 4000, "dt": 0.01, "max_steps": 10_000, "rng": equation.rng(0, "")}
    assert float(corrected(equation, lambda z: 0 * z[:, :1], torch.zeros(1, 2), **settings).mean) == pytest.approx(
        0.005, rel=0.04
    )


@pytest.mark.parametrize("setting", ["tolerance=0", "tolerance=-1e-3", "tolerance=1e-9", "max_seconds=0"])
def test_an_impossible_goal_is_refused(setting):
    with pytest.raises(hjb.InputError, match=r"greater than 0|finer than float32.*dtype=float64"):
        hjb.solve(Brownian(), setting)


def test_policy_iteration_stops_at_a_loose_tolerance_and_goes_on_to_a_tight_one(cli):
    settings = ["problem=wells", "dim=2", "effort=0.1", "recipe=neural", *ANSWER_ONLY]
    assert cli(*settings, "tolerance=0.05", "hydra.run.dir=run")[0] == 0
    loose = summary("run")
    assert loose["goal"]["met"] and loose["goal"]["effort"] == 0.1 and loose["critic_rms_visited"] < 0.05
    assert cli("resume=run", "tolerance=5e-3")[0] == 0
    tight = summary("run")
    assert tight["steps"] > loose["steps"] and tight["goal"]["met"] and tight["critic_rms_visited"] < 5e-3


def test_descent_stops_early_at_a_loose_tolerance_and_meets_it():
    solution = hjb.solve("lqr", "dim=2", *SMALL_FAST, *CHECKED, effort=0.3, tolerance=0.03)
    figures = solution.summary
    assert figures["steps"] < 600 and figures["goal"]["met"] and figures["critic_rms_visited"] < 0.03


@pytest.mark.parametrize("error, words", [(4e-4, None), (8e-4, "may not have been met"), (2e-3, "was not met")])
def test_an_estimate_close_to_the_tolerance_is_not_claimed_to_meet_it(error, words):
    goal = {"asked": [1e-3, 60], "ended": "time", "effort": 1, "verdict": {"value_error": error}}
    result = outcome({"goal": goal, "config": {"effort": 1}})
    assert result["met"] == (words is None) and (words in result["warning"] if words else not result["warning"])


def test_a_tight_tolerance_goes_on_to_the_cap_and_resumes_exactly(cli, hasty):
    status, output = cli(*SMALL, "tolerance=1e-6", "hydra.run.dir=whole")
    assert status == 0 and "tolerance=1e-06 was not met: training reached its cap of effort 0.16" in output
    assert summary("whole")["steps"] == 8 * 40
    cli(*SMALL, "tolerance=1e-6", "max_steps=101", "hydra.run.dir=parts")
    assert summary("parts")["steps"] == 101
    cli("resume=parts")
    assert torch.equal(weights("parts"), weights("whole"))
    assert hjb.load("parts").check().value_error == summary("whole")["value_error"]


def test_the_best_answer_is_kept_and_a_new_goal_goes_on_from_the_latest(cli, monkeypatch, hasty):
    errors = iter([0.5, 0.1, 0.3, 0.4, 0.4, 0.4])
    monkeypatch.setattr("hjb_ac.runs.goal.check", lambda *_: checking.Verdict([], {}, next(errors, 0.01), 0.0))
    cli(*SMALL, "tolerance=0.05", "hydra.run.dir=kept")
    cli(*SMALL, "max_steps=20", "hydra.run.dir=second_look")
    assert summary("kept")["value_error"] == 0.1 and torch.equal(weights("kept"), weights("second_look"))
    cli("resume=kept", "tolerance=0.2")
    assert summary("kept")["goal"]["met"] and torch.equal(weights("kept"), weights("second_look"))
    # This run ends at its second look, with its first answer in place. A new goal goes on from the second.
    errors = iter([0.5, 0.6, 0.01])
    cli(*SMALL, "tolerance=0.05", "max_steps=20", "hydra.run.dir=ended")
    cli("resume=ended", "max_seconds=1e-6", "max_steps=null")
    assert summary("ended")["value_error"] == 0.5 and not torch.equal(weights("ended"), weights("second_look"))
    cli("resume=ended", "max_seconds=null")
    cli(*SMALL, "hydra.run.dir=straight")
    assert summary("ended")["steps"] == 40 and torch.equal(weights("ended"), weights("straight"))


def test_max_seconds_ends_a_run_that_can_go_on(cli, hasty):
    with pytest.warns(hjb.AccuracyWarning, match="max_seconds=1e-06 ran out"):
        assert hjb.solve(Brownian(), *SMALL_FAST, *LIGHT, max_seconds=1e-6).summary["steps"] == 0
    cli(*SMALL, "max_seconds=1e-6", "hydra.run.dir=run")
    status, output = cli("resume=run", "max_seconds=null")
    assert status == 0 and summary("run")["steps"] == 40 and "ran out" not in output


def test_policy_iteration_goes_on_with_wider_layers_and_the_same_values(hasty):
    model = model_of("problem=wells", "dim=2", "effort=0.02", "critic.width=16")
    learner = build_learner(model)
    learner.update()
    explorer = learner.iteration.explorer
    with torch.no_grad():
        critic = growth.with_hidden(explorer, explorer.critic)
    explorer.critic = model.critic.expansion = critic.moved(0.01 * explorer.rng.normal(critic.size))
    z, learner.iteration.progress.settled = model.equation.sample(16, model.equation.rng(0, "")), True
    before = model.critic(z)
    learner.extend(4)
    assert model.critic.expansion.size > critic.size and learner.total_steps == 3
    torch.testing.assert_close(model.critic(z), before)
    copy = build_learner(model_of("problem=wells", "dim=2", "effort=0.02", "critic.width=16"))
    copy.load_state_dict(learner.state_dict())
    for each in (learner, copy):
        each.update()
    assert torch.equal(copy.critic(z), model.critic(z)) and not torch.equal(model.critic(z), before)
    assert math.isfinite(check(model.actor, model.critic, region_of(model.equation, z), 0).value_error)
