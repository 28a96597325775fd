"""A process that ends at a boundary before its horizon, or on a half-line."""

import math

import pytest
import torch
from helpers import LIGHT, NEURAL, Brownian, example, variant
from scipy.stats import norm
from small import Option, Queue, Steered, Walk, around

import hjb_ac as hjb
from hjb_ac.experiments.boundaries.heston import quantlib_price
from hjb_ac.model.equation import equation_of
from hjb_ac.model.optional import ignoring_parts
from hjb_ac.networks.operator import residual
from hjb_ac.networks.pair import Critic, Scales
from hjb_ac.verify.simulation import corrected

DownAndOut = example("barrier", "DownAndOut")


class Ruin(Walk):
    """The chance that a Brownian motion falls to 0 within a year."""

    states, boundaries = around(1.0, spread=0.2), (hjb.Absorb(0, low=0.0),)

    def terminal_cost(self, x):
        return torch.zeros_like(x[:, 0])

    def exit_cost(self, t, x):
        return torch.ones_like(t)


class Exact(Critic):
    def continuation(self, z):
        return self.equation.sign * self.equation.exact("value", z)


@pytest.fixture(scope="module")
def barrier():
    return hjb.solve(DownAndOut(), *LIGHT)


def test_the_example_has_the_price_of_quantlibs_tests(barrier):
    low, high = barrier.interval(0.0, [100.0])
    assert barrier.value(0.0, [100.0]) == pytest.approx(6.7924, abs=2e-4) and barrier.check().ok
    assert low - 5e-5 < 6.7924 < high + 5e-5 and high - low < 0.01


def test_the_rebate_is_paid_on_the_barrier_and_beyond_it(barrier):
    assert barrier.value(0.25, [95.0]) == 3
    with pytest.warns(UserWarning, match="outside"):
        assert barrier.value(0.25, [90.0]) == 3
    with pytest.raises(hjb.InputError, match="inside"):
        barrier.simulate(0.0, [90.0])


def test_paths_end_on_the_barrier(barrier):
    paths = barrier.paths(0.0, torch.full((64, 1), 100.0))
    early = paths.times[-1] < 0.49
    assert early.any() and (paths.states[-1, early] == 95).all() and paths.states.min() == 95


def test_a_barrier_is_stored_and_another_is_refused(barrier, tmp_path):
    barrier.save(tmp_path)
    assert hjb.load(tmp_path, DownAndOut()).value(0.1, [99.0]) == barrier.value(0.1, [99.0])
    with pytest.raises(hjb.InputError, match="boundaries"):
        hjb.load(tmp_path, variant(DownAndOut, boundaries=[hjb.Absorb(0, low=94.0)]))
    with pytest.raises(hjb.InputError, match="exit cost"):
        hjb.load(tmp_path, variant(DownAndOut, exit_cost=lambda self, t, x: 0 * t))


def test_a_run_that_ignored_its_domain_opens_as_it_was(tmp_path):
    call = variant(Option, domain=hjb.Box([45.0], [math.inf]))
    hjb.solve(Option(), *LIGHT).save(tmp_path)
    state = torch.load(path := tmp_path / "checkpoint.pt", weights_only=True)
    del state["identity"]["parts"]
    torch.save(state, path)
    with pytest.warns(UserWarning, match="domain is ignored"):
        opened = hjb.load(tmp_path, call)
    assert opened.problem is call and opened.value(0.0, [50.0]) == pytest.approx(call.price(50.0), rel=1e-4)
    assert equation_of(ignoring_parts(call)).exit is None and equation_of(call).exit is not None


@pytest.mark.parametrize("name", ["knock_out", "double_knock_out", "dividends", "bond"])
def test_one_state_meets_its_closed_form(name):
    solution = hjb.solve(name, *LIGHT, "problem.instance=3")
    assert solution.summary["start_error"] < 1e-4 and solution.summary["critic_rms_visited"] < 1e-4


def test_the_closed_form_of_the_knock_out_has_the_published_prices():
    t, x = torch.zeros(1).double(), torch.tensor([[100.0]]).double()
    assert hjb.builtin("knock_out", "problem.rebate=0").exact_value(t, x) == pytest.approx(4.512599, abs=1e-6)
    assert hjb.builtin("knock_out").exact_value(t, x) == pytest.approx(6.7924, abs=5e-5)


@pytest.mark.parametrize("name", ["stay_inside", "bond"])
def test_a_closed_form_solves_its_equation(name):
    equation = equation_of(hjb.builtin(name, "dim=3", "problem.instance=2"), torch.float64)
    z = equation.sample(32, equation.rng(0, ""))
    a = equation.exact("policy", z) if equation.actions.dim else z[:, :0]
    assert residual(Exact(torch.nn.Identity(), equation, Scales()), z, a, "autodiff")[1].abs().max() < 1e-7


def test_heston_agrees_with_quantlib():
    pytest.importorskip("QuantLib")
    call = hjb.builtin("heston_knock_out")
    theirs = quantlib_price(call, [100.0, 0.05], (100, 200, 50))
    assert hjb.solve(call, *LIGHT).value(0.0, [100.0, 0.05]) == pytest.approx(theirs, rel=1e-3)


def test_the_simulator_finds_the_chance_of_ruin_with_no_critic():
    equation = equation_of(Ruin())
    settings = {"paths": 40_000, "dt": 0.01, "max_steps": 2000, "rng": equation.rng(0, "")}
    run = corrected(equation, lambda z: z[:, :0], torch.tensor([[0.0, 1.0]]), **settings)
    assert abs(run.mean - 2 * norm.cdf(-1)) < 3 * run.standard_error  # with no shift it would be five too low


def test_leaving_pays_the_terminal_cost_if_there_is_no_other():
    """X² − t is a martingale, so a running cost of −1 leaves the value x² wherever the process ends."""
    members = {"domain": hjb.Box([-1.0], [1.5]), "states": None, "running_cost": lambda self, t, x, a: -1 + 0 * t}
    assert hjb.solve(variant(Walk, **members), *LIGHT).value(0.2, [0.5]) == pytest.approx(0.25, abs=1e-5)


def test_a_curved_domain_with_a_horizon():
    """A long horizon leaves the mean time to exit a disc."""
    members = {"domain": hjb.Ball(2), "states": None, "horizon": 4.0, "running_cost": lambda self, t, x, a: 1 + 0 * t}
    solution = hjb.solve(variant(Ruin, boundaries=(), exit_cost=lambda self, t, x: 0 * t, **members), *LIGHT)
    assert solution.value(0.0, [0.3, 0.4]) == pytest.approx(0.375, rel=1e-3)


def test_a_jump_over_the_boundary_is_paid_where_it_lands():
    """X² − (1 + 2·0.7²)t is a martingale, so the value is x²."""
    members = {
        "jumps": torch.distributions.Normal(0.0, 0.7),
        "jump_rate": lambda self, t, x, a, z: 2 + 0 * t,
        "jump": lambda self, t, x, a, z: z,
        "running_cost": lambda self, t, x, a: -1.98 + 0 * t,
        "terminal_cost": lambda self, x: x[:, 0] ** 2,
        "exit_cost": lambda self, t, x: x[:, 0] ** 2,
    }
    solution = hjb.solve(variant(Ruin, **members), *LIGHT)
    assert solution.value(0.0, [0.6]) == pytest.approx(0.36, rel=1e-3) and solution.check().ok


def test_an_american_knock_out_is_exercised_just_before_the_barrier():
    """Without dividends a call is never exercised early, but at an upper barrier: so that pays the gain there."""
    knocked = {"boundaries": [hjb.Absorb(0, high=65.0)], "exit_cost": lambda self, t, x: 0 * t}
    american = variant(Option, stopping_cost=lambda self, t, x: (x[:, 0] - 52).relu(), **knocked)
    rebate = variant(Option, **knocked | {"exit_cost": lambda self, t, x: 13 + 0 * t})
    prices = [float(hjb.solve(problem, *LIGHT).value(0.0, [50.0])) for problem in (american, rebate)]
    assert prices[0] == pytest.approx(prices[1], rel=1e-4)


def test_an_action_that_can_turn_the_noise_off_still_reaches_a_goal():
    """With the drift a/10 and the noise a, the chance to reach 1 before 0 is (1 − e^(−x/5))/(1 − e^(−1/5)) at a = 1.

    Timid play would be better still, but time runs out.
    """
    members = {
        "boundaries": [hjb.Absorb(0, low=0.0, high=1.0)],
        "drift": lambda self, t, x, a: a / 10,
        "diffusion": lambda self, t, x, a: hjb.Diagonal(a),
        "running_cost": lambda self, t, x, a: 0 * t,
        "exit_cost": lambda self, t, x: -x[:, 0],
    }
    solution = hjb.solve(variant(Ruin, states=[0.5], horizon=2.0, actions=hjb.Box([0.0], [1.0]), **members), *LIGHT)
    value = solution.value(0.0, [0.5])
    assert solution.summary["method"]["name"] == "grid" and solution.check().value_error < 1e-3
    assert value < -0.525 and solution.simulate(0.0, [0.5], paths=200).mean == pytest.approx(float(value), rel=0.01)


def test_a_state_may_have_an_object_for_each_end():
    apart = equation_of(variant(Ruin, boundaries=[hjb.Absorb(0, low=0.0), hjb.Absorb(0, high=3.0)])).domain
    assert (apart.low.tolist(), apart.high.tolist()) == ([0.0], [3.0])


def test_absorbing_both_ends_needs_no_discount():
    members = {"__init__": lambda self: None, "domain": hjb.Reals(1), "boundaries": [hjb.Absorb(0, low=-1, high=1)]}
    assert hjb.solve(variant(Brownian, **members), *LIGHT).value([0.5]) == pytest.approx(0.75, rel=1e-4)


@pytest.mark.parametrize(
    "base, members, message",
    [
        (Ruin, {"boundaries": [hjb.Absorb(1, low=0.0)]}, "numbered from 0 to 0"),
        (Ruin, {"boundaries": [hjb.Absorb(0, low=0.0), hjb.Absorb(0, low=-1.0, high=3.0)]}, "two objects"),
        (Ruin, {"boundaries": [hjb.Absorb(0, low=0.0), 3.0]}, "objects, not 3.0"),
        (Ruin, {"states": [-1.0]}, "lies outside the domain"),
        (Ruin, {"domain": hjb.Box(-1, 1, 2)}, "dimension 1"),
        (Ruin, {"domain": hjb.Box([-2.0], [-1.0])}, "leaves nothing"),
        (Ruin, {"domain": hjb.Ball(1, 2.0)}, "curved domain"),
        (Ruin, {"exit_cost": lambda self, t, x: x}, r"exit_cost returned shape"),
        (Ruin, {"exit_cost": lambda self, x: x[:, 0]}, "exit_cost failed"),
        (Queue, {"boundaries": [hjb.Absorb(0, low=0.0)], "discount": 0.0}, "may never be absorbed"),
        (Queue, {"boundaries": [hjb.Absorb(0, low=0.0)]}, "is not defined"),
    ],
)
def test_a_bad_boundary_is_refused(base, members, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(variant(base, **members))


@pytest.mark.parametrize("arguments", [(0,), (-1, 0.0), (0.5, 0.0), (0, 1.0, 0.0), (0, [0.0, 1.0]), (0, math.nan)])
def test_a_boundary_checks_its_arguments(arguments):
    with pytest.raises(hjb.InputError, match="Absorb"):
        hjb.Absorb(*arguments)


def test_what_a_method_cannot_solve_is_refused_by_name():
    with pytest.raises(hjb.InputError, match="has Absorb, which needs recipe=fast"):
        hjb.solve(Ruin(), recipe="paper")
    with pytest.raises(hjb.InputError, match="has domain, which needs recipe=fast"):
        hjb.solve(variant(Steered, domain=hjb.Box([-2.0], [2.0])), "iteration.enabled=false")
    with pytest.raises(hjb.InputError, match="a cost of leaving that has a kink or a jump"):
        hjb.solve(variant(Ruin, exit_cost=lambda self, t, x: (x[:, 0] < 1).to(x)), NEURAL)


def test_the_networks_meet_the_boundary_and_are_stored(tmp_path):
    solution = hjb.solve(Ruin(), NEURAL, *LIGHT, effort=0.05)
    solution.save(tmp_path)
    assert solution.summary["method"]["name"] == "networks"
    assert solution.value(0.5, [1e-6]) == pytest.approx(1, abs=1e-4)
    assert solution.value(0.0, [1.0]) == pytest.approx(2 * norm.cdf(-1), rel=0.02)
    assert hjb.load(tmp_path, Ruin()).value(0.3, [0.7]) == solution.value(0.3, [0.7])


@pytest.mark.slow
def test_staying_in_a_box_in_five_states():
    summary = hjb.solve("stay_inside", "evaluation.points=4000", "problem.instance=3").summary
    assert summary["critic_rms_visited"] < 5e-3 and summary["check"]["ok"]
