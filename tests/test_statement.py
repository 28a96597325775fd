"""What a problem declares is solved, or refused, or named: members, walls, rates and long horizons."""

import math
import warnings

import pytest
import torch
from helpers import LIGHT, Brownian, variant
from small import Option, Queue, Regulated, Steered, Walk, around
from torch.distributions import LogNormal, Uniform

import hjb_ac as hjb
from hjb_ac.config.compose import CONF
from hjb_ac.model.validation.members import review_members


@pytest.mark.parametrize("space", [None, hjb.Box([-30.0], [30.0])])
def test_a_problem_with_nothing_to_steer_is_solved(space):
    assert hjb.solve(variant(Walk, state_space=space), *LIGHT).value(0.0, [0.5]) == pytest.approx(1.25, rel=1e-5)


@pytest.mark.parametrize("rate", [0.04, -0.02])
def test_a_call_has_its_price_at_any_rate_and_is_saved(rate, tmp_path):
    call = variant(Option, discount=rate)
    hjb.solve(call, *LIGHT).save(tmp_path)
    assert hjb.load(tmp_path, call).value(0.0, [50.0]) == pytest.approx(call.price(50.0), rel=1e-4)


@pytest.mark.parametrize(
    "problem, message",
    [
        (variant(Brownian, horizon=2.0), "horizon would be ignored"),
        (variant(Brownian, state_space=hjb.Orthant(2)), "state_space would be ignored"),
        (variant(Brownian, discount=-0.1), "at least 0 where there is no horizon"),
    ],
)
def test_a_member_that_would_be_ignored_is_refused(problem, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(problem)


@pytest.mark.parametrize(
    "base, members, message",
    [
        (Walk, {"maximise": True}, "Did you mean maximize"),
        (Walk, {"discount_rate": 0.1}, "Did you mean discount"),
        (Option, {"discont": 0.1}, "Did you mean discount"),
        (Walk, {"action": hjb.Reals(1)}, "Did you mean actions"),
        (Walk, {"runing_cost": lambda self, t, x, a: t}, "Did you mean running_cost"),
        (Walk, {"stopping_reward": lambda self, t, x: t}, "Did you mean stopping_cost"),
        (Walk, {"impulses": 2}, "impulses need their set"),
        (Walk, {"regimes": 2}, "regimes is ignored"),
        (Queue, {"ergodic": True}, "ergodic is ignored"),
        (Walk, {"exercise_times": [0.5]}, "beside a stopping_cost"),
        (Walk, {"boundaries": (0.0, 1.0)}, "boundaries is ignored"),
        (Walk, {"exit_cost": 2.0}, "exit_cost is ignored"),
        (Brownian, {"exit_cost": lambda self, x: x[:, 0]}, "exit_cost is ignored"),
        (Walk, {"boundary": [hjb.Absorb(0, low=-1.0)]}, "Did you mean boundaries"),
        (Walk, {"jump": lambda self, t, x, a, z: z}, "no law of marks"),
        (Queue, {"terminal_cost": lambda self, x: x[:, 0]}, "never paid"),
        (Brownian, {"states": around(0.0, 0.0)}, "states is not used"),
    ],
)
def test_a_member_that_is_not_read_draws_a_warning(base, members, message):
    with pytest.warns(UserWarning, match=message):
        hjb.solve(variant(base, **members), *LIGHT, "max_steps=0")


def test_a_problems_own_attributes_draw_none():
    own = variant(Steered, drifts=torch.ones(1), action_cost=2.0, horizons=3, drift=lambda s, t, x, a: a * s.horizons)
    names = [path.stem for path in CONF.glob("problem/*.yaml") if path.stem != "given"]
    with warnings.catch_warnings(action="error"):
        for problem in (own, *map(hjb.builtin, names)):
            review_members(problem, strict=True)
    assert len(names) > 30


class Saver(hjb.HorizonProblem):
    """Impatient, with an income of 0.2, and so soon at the borrowing limit 0."""

    horizon, discount, maximize, actions = 5.0, 0.3, True, hjb.Box([0.01], [3.0])
    states = Uniform(torch.tensor([0.05]), torch.tensor([0.5]))

    def drift(self, t, x, a):
        return 0.2 - a

    def diffusion(self, t, x, a):
        return hjb.Diagonal(0.0)

    def running_cost(self, t, x, a):
        return a[:, 0].log()

    def terminal_cost(self, x):
        return 3 * x[:, 0]

    def constrain(self, t, x, a):
        return a.minimum((0.2 + 20 * x).clamp_min(0.01))


def failures(problem):
    verdict = hjb.solve(problem, "effort=0.1", *LIGHT).check()
    return {finding.name for finding in verdict.findings if not finding.ok}


@pytest.mark.parametrize(
    "problem, name",
    [
        (Queue(), "paths_leave"),
        (variant(Steered, state_space=hjb.Box([-0.5], [math.inf]), states=around(0.5, spread=0.1)), "paths_leave"),
        (
            variant(Walk, state_space=hjb.Box([-3.0], [1.0]), sigma=0.0, drift=lambda s, t, x, a: 2 + 0 * x),
            "paths_leave",
        ),
        (Saver(), "paths_press"),
    ],
)
def test_paths_that_meet_a_wall_fail_the_check(problem, name):
    assert name in failures(problem)


def test_a_wall_that_only_eulers_steps_cross_and_a_gentle_bound_do_not():
    members = {"state_space": hjb.Orthant(1), "states": LogNormal(torch.tensor([-3.0]), 0.5)}
    members |= {"drift": lambda self, t, x, a: 0.04 - x, "diffusion": lambda self, t, x, a: hjb.Diagonal(x.sqrt())}
    assert "paths_leave" not in failures(variant(Walk, **members))
    members = {"states": around(2.0, spread=0.3), "sigma": 0.1, "constrain": lambda self, t, x, a: a.maximum(-0.1 * x)}
    assert not failures(variant(Steered, **members))


@pytest.mark.parametrize("horizon", [200.0, pytest.param(1e4, marks=pytest.mark.slow)])
def test_time_steps_follow_the_dynamics_and_not_the_horizon(horizon):
    solution = hjb.solve(variant(Regulated, horizon=horizon), "evaluation.points=500")
    exact = horizon - math.log(2)
    assert solution.value(0.0, [0.0]) == pytest.approx(exact, rel=1e-5)
    assert solution.value(horizon - 1, [1.0]) == pytest.approx(math.tanh(1) + math.log(math.cosh(1)), rel=1e-3)
    assert solution.check().ok and solution.check().value_error < 1e-4
    assert solution.simulate(0.0, [0.0], paths=16, max_steps=4000).mean == pytest.approx(exact, rel=0.04)
    assert solution.paths(0.0, [0.0], max_steps=500).states.abs().max() < 4


def test_and_so_they_do_where_the_dynamics_are_fast():
    fast = variant(Walk, drift=lambda self, t, x, a: -500 * x, sigma=math.sqrt(1000))
    solution = hjb.solve(fast, "evaluation.points=500")
    assert solution.check().ok and solution.value(0.0, [0.5]) == pytest.approx(1.0, rel=1e-4)
    assert solution.simulate(0.9, [0.5], paths=256).mean == pytest.approx(1.0, rel=0.04)
