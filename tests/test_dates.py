"""Stopping on exercise dates alone."""

import numpy as np
import pytest
import torch
from helpers import LIGHT, NEURAL, example, variant, weights
from small import Option, Queue, Steered

import hjb_ac as hjb
from hjb_ac.problems.boundaries.bermudan import bermudan
from hjb_ac.problems.lattice import american
from hjb_ac.solvers.grid.spline import Spline, resampled
from hjb_ac.solvers.neural.dates import dated_times, dated_weights
from hjb_ac.verify.simulation import simulate, stop_rule

AmericanPut = example("american_put", "AmericanPut")
QUARTERS = [0.25, 0.5, 0.75]
PRICE = bermudan(lambda s: (1 - s).clip(0), 1, 0.2, 0.06, 0.0, 1.0, 4)


def price(t, spot):
    return 40 * float(PRICE(np.array([t]), np.array([[spot / 40]]))[0])


@pytest.fixture(scope="module")
def put():
    return hjb.solve(variant(AmericanPut, exercise_times=QUARTERS), *LIGHT)


def test_the_reference_agrees_with_a_lattice_and_with_the_published_max_call():
    lattice = american(lambda s: (1 - s).clip(0), 1, 0.2, 0.06, 0.0, 1.0, 4)
    assert price(0.0, 36.0) == pytest.approx(40 * lattice(np.zeros(1), np.array([[0.9]]))[0], rel=2e-5)
    exact = hjb.builtin("bermudan_max_call").exact_value(torch.zeros(1), torch.full((1, 2), 100.0))
    assert exact == pytest.approx(13.902, abs=1e-3)


@pytest.mark.parametrize("t, spot", [(0.0, 36.0), (0.2, 33.0), (0.25, 32.0), (0.25, 39.0), (0.26, 32.0), (0.9, 38.0)])
def test_the_put_has_its_price_on_the_dates_and_between_them(put, t, spot):
    assert put.value(t, [spot]) == pytest.approx(price(t, spot), rel=1e-4)


def test_it_stops_on_the_dates_alone_and_never_out_of_the_money(put):
    assert put.stop(0.5, [[30.0], [39.0], [48.0]]).tolist() == [True, False, False]
    assert not put.stop(0.0, [30.0]) and not put.stop(0.49, [30.0])
    ends = put.paths(0.0, torch.full((200, 1), 36.0)).times[-1]
    assert set(ends.double().round(decimals=4).tolist()) == {*QUARTERS, 1.0}


def test_the_interval_holds_the_price_between_a_lower_and_an_upper_bound(put):
    for t, spot in ((0.0, 36.0), (0.5, 32.0)):
        low, high = put.interval(t, [spot], paths=1024)
        assert low <= price(t, spot) <= high and high - low < 0.03
    assert put.check().ok


def test_the_rule_earns_the_price_with_no_critic_to_steady_it(put):
    model = put._model
    settings = {"dt": 0.013, "max_steps": 200, "rng": model.equation.rng(0, ""), "stop": stop_rule(model.critic)}
    run = simulate(model.equation, model.actor, torch.tensor([[0.0, 36.0]]), paths=20_000, **settings)
    assert abs(run.mean - price(0.0, 36.0)) < 3 * run.standard_error


def test_the_check_sees_a_critic_that_ignores_the_dates(put, tmp_path):
    """A European value solves the equation between the dates, and never falls to the payoff's side by itself."""
    put.save(tmp_path)
    wrong = hjb.load(tmp_path, put.problem)
    european = hjb.solve(variant(AmericanPut, exercise_times=[]), *LIGHT)
    wrong._model.critic.expansion = european._model.critic.expansion
    assert not wrong.check(seed=1).ok and wrong.interval(0.0, [36.0])[1] > price(0.0, 36.0)


def test_no_dates_make_it_european_and_a_first_date_at_0_counts():
    call = variant(Option, stopping_cost=lambda self, t, x: (x[:, 0] - 52).relu(), exercise_times=[1.0])
    assert hjb.solve(call, *LIGHT).value(0.0, [50.0]) == pytest.approx(call.price(50.0), rel=1e-4)
    now = hjb.solve(variant(AmericanPut, exercise_times=torch.tensor([0.5, 0.0, 0.5])), *LIGHT)
    assert now.stop(0.0, [31.0]) and now.value(0.0, [31.0]) == 9


def test_dates_go_with_actions():
    """Stopping for x²/2 + 0.2 at half time beats going on, which costs 2x²/3 + log 1.5."""
    members = {"stopping_cost": lambda self, t, x: x[:, 0] ** 2 / 2 + 0.2 + 9 * (t > 0.6) * (1 + x[:, 0] ** 2)}
    solution = hjb.solve(variant(Steered, exercise_times=[0.5], **members), *LIGHT)
    assert solution.value(0.0, [0.5]) == pytest.approx(0.25 * 0.4 + np.log(1.25) + 0.2, rel=2e-4)


def test_it_is_stored_plotted_and_exported(put, tmp_path):
    put.save(tmp_path)
    put.export(tmp_path / "rule.pt2")
    t, x = torch.tensor([0.5, 0.5, 0.4]), torch.tensor([[30.0], [39.0], [30.0]])
    assert torch.export.load(tmp_path / "rule.pt2").module()(t, x)[1].tolist() == [True, False, False]
    assert torch.equal(hjb.load(tmp_path, put.problem).value(t, x), put.value(t, x))
    with pytest.raises(hjb.InputError, match="exercise_times"):
        hjb.load(tmp_path, variant(AmericanPut, exercise_times=[0.5]))


def test_a_spline_jumps_at_a_node_that_stands_twice():
    nodes, finer = np.array([0, 0.2, 0.3, 0.5, 0.5, 0.6, 0.9, 1]), np.array([0, 0.4, 0.5, 0.5, 0.7, 1])
    table = nodes**3 + (np.arange(8) > 3)
    assert resampled(table, [nodes], [finer], [None]) == pytest.approx(finer**3 + (np.arange(6) > 2))
    read = Spline.through([nodes], table[:, None], [None], 3)(torch.tensor([[0.49], [0.51]]).double())
    assert read[:, 0].tolist() == pytest.approx([0.49**3, 1 + 0.51**3])


@pytest.mark.parametrize("power", [0.0, -0.5])
def test_the_sum_of_a_singular_residual_has_no_bias(power):
    edges, offsets = torch.tensor([0.0, 0.3, 1.0]).double(), (torch.arange(64).double() + 0.5) / 64 - 0.5
    times = dated_times(edges, 6, offsets)
    rates = (torch.where(times < 0.3, 0.3, 1.0) - times).clamp_min(1e-30) ** power
    own, later = dated_weights(edges, times) * times.diff(dim=0) / 2
    total = (own * rates[:-1] + later * rates[1:]).sum(0).mean()
    assert total == pytest.approx((0.3 ** (1 + power) + 0.7 ** (1 + power)) / (1 + power), rel=1e-3)


def test_a_run_of_the_networks_resumes_to_the_same_answer(cli):
    settings = ["problem=bermudan_basket", "dim=4", "problem.dates=2", *LIGHT, "effort=0.02", "wandb.mode=disabled"]
    assert cli(*settings, "hydra.run.dir=whole")[0] == cli(*settings, "hydra.run.dir=parts", "max_steps=2")[0] == 0
    assert cli("resume=parts", "max_steps=null")[0] == 0 and torch.equal(weights("whole"), weights("parts"))


def test_the_networks_take_the_better_of_going_on_and_stopping(tmp_path):
    solution = hjb.solve(variant(AmericanPut, exercise_times=QUARTERS), NEURAL, *LIGHT, effort=0.05)
    x = torch.linspace(32, 40, 9).double()[:, None]
    assert solution.value(0.5 - 1e-6, x) == pytest.approx(solution.value(0.5, x), abs=1e-3)
    assert solution.value(0.0, [36.0]) == pytest.approx(price(0.0, 36.0), rel=0.02)
    solution.export(tmp_path / "rule.pt2")
    t, x = torch.full((9,), 0.5), x.float()
    assert torch.equal(torch.export.load(tmp_path / "rule.pt2").module()(t, x)[1], solution.stop(t, x))


@pytest.mark.parametrize(
    "base, members, settings, message",
    [
        (AmericanPut, {"exercise_times": [0.5, 2.0]}, [], "from 0 to the horizon"),
        (AmericanPut, {"exercise_times": [np.nan]}, [], "from 0 to the horizon"),
        (Queue, {"exercise_times": [0.5], "stopping_cost": lambda self, x: x[:, 0]}, [], "no horizon"),
        (AmericanPut, {"exercise_times": [0.5], "domain": hjb.Box([20.0], [60.0])}, [], "exit_cost is not defined"),
        (
            AmericanPut,
            {"exercise_times": [0.5], "domain": hjb.Box([20.0], [60.0]), "exit_cost": lambda self, t, x: 0 * t},
            [NEURAL],
            "exercise_times together with a boundary",
        ),
    ],
)
def test_bad_dates_are_refused(base, members, settings, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(variant(base, **members), *settings)


@pytest.mark.slow
def test_the_max_call_on_five_assets_has_its_published_price():
    solution, x = hjb.solve("bermudan_max_call", "dim=5", *LIGHT), [100.0] * 5
    low, high = solution.interval(0.0, x)
    assert 26.138 * (1 - 1e-3) < solution.value(0.0, x) < 26.174 * (1 + 1e-3) and low < 26.174 and high > 26.138
