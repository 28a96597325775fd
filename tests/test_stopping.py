"""Optimal stopping: the manual's put against a lattice, and a perpetual option against its closed form."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import LIGHT, example, model_of, variant, weights

import hjb_ac as hjb
from hjb_ac.problems.lattice import american
from hjb_ac.solvers.grid.answer import GridCritic

AmericanPut = example("american_put", "AmericanPut")
PRICE = 4.4867


@pytest.fixture(scope="module", params=["grid", "neural"])
def put(request):
    return hjb.solve(AmericanPut(), *LIGHT, "max_steps=4", recipe=request.param)


@pytest.mark.parametrize(
    "name, dim, spot, price",
    [("american_put", 1, 36, PRICE), *(("geometric_call", d, 100, p) for d, p in ((3, 10.719), (100, 9.935)))],
)
def test_the_lattice_gives_the_known_prices(name, dim, spot, price):
    problem = hjb.builtin(name, f"dim={dim}")
    assert float(problem.exact_value(torch.zeros(1), torch.full((1, dim), float(spot)))) == pytest.approx(price, 1e-4)


def test_the_lattice_on_two_assets_gives_the_published_price_with_nine_dates():
    price = american(lambda *s: (np.max(s, 0) - 1).clip(0), 2, 0.2, 0.05, 0.1, 3.0, dates=9)
    assert 100 * price(np.zeros(1), np.ones((1, 2))) == pytest.approx(13.902, 2e-4)


def test_the_put_has_its_price_and_its_exercise_boundary(put):
    x, exact = torch.linspace(28, 50, 221)[:, None], hjb.builtin("american_put")
    assert float(put.value(0.0, [36.0])) == pytest.approx(PRICE, 5e-4)
    gap = exact.exact_value(torch.full((221,), 0.5), x) - (40 - x[:, 0]).relu()
    stop = put.stop(0.5, x)
    assert stop.dtype == torch.bool and stop[gap < 1e-5].all() and not stop[gap > 5e-3].any()
    torch.testing.assert_close(put.value(0.5, x)[stop], 40 - x[stop, 0])
    assert put.policy(0.5, x).shape == (221, 0) and put.stop(0.5, np.array([[30.0]])).tolist() == [True]


def test_simulation_paths_and_the_interval_know_of_stopping(put):
    run = put.simulate(0.0, [[36.0], [30.0]], paths=200)
    assert run.mean.tolist() == pytest.approx([PRICE, 10], abs=0.03)  # held to the end, it is worth 3.84
    paths = put.paths(0.0, torch.full((32, 1), 36.0))
    early = paths.times[-1] < 0.99
    assert 0 < early.sum() < 32 and put.stop(paths.times[-1], paths.states[-1])[early].all()
    low, high = put.interval(0.0, [36.0])
    assert put.check().ok and low <= PRICE <= high < low + 0.01


def test_the_check_sees_a_holder_who_stops_too_soon(put):
    model = copy.deepcopy(put._model)
    expansion = model.critic.expansion
    if isinstance(expansion, GridCritic):  # waiting now seems worth up to 1 less
        table = expansion.spline.coefficients
        spline = replace(expansion.spline, coefficients=table + torch.linspace(1, 0, len(table))[:, None, None])
        model.critic.expansion = replace(expansion, spline=spline)
    else:
        linear = expansion.linear.clone()
        linear[0, 0] += 1 / expansion.scale
        model.critic.expansion = replace(expansion, linear=linear)
    hasty = type(put)(model, put._state)
    verdict = hasty.check()
    assert hasty.stop(0.0, [36.0]) and not verdict.ok and verdict.regret > 0.1
    assert hasty.interval(0.0, [36.0], paths=64)[1] >= PRICE


def test_a_stopping_rule_is_saved_drawn_and_exported(put, tmp_path):
    t, x = torch.linspace(0, 0.9, 300), torch.linspace(45, 25, 300)[:, None]
    put.save(tmp_path)
    assert torch.equal(hjb.load(tmp_path, AmericanPut()).stop(t, x), put.stop(t, x))
    with pytest.raises(hjb.InputError, match="stopping cost differs"):
        hjb.load(tmp_path, variant(AmericanPut, stopping_cost=lambda _, t, x: (40 - x[:, 0]).relu() * (2 - t)))
    (region,) = (axis.images[0].get_array() for axis in put.plot().axes if axis.images)
    assert region[0].all() and not region[-1].any()
    put.export(tmp_path / "policy.pt2")
    assert torch.equal(torch.export.load(tmp_path / "policy.pt2").module()(t, x)[1], put.stop(t, x))


def test_a_run_with_kinks_stopping_and_no_horizon_resumes_exactly(cli, tmp_path):
    settings = ["problem=perpetual_put", "recipe=neural", *LIGHT]
    for name, steps in (("whole", 2), ("parts", 1)):
        assert cli(*settings, f"max_steps={steps}", f"hydra.run.dir={name}")[0] == 0
    assert cli("resume=parts", "max_steps=2")[0] == 0
    assert torch.equal(weights(tmp_path / "whole"), weights(tmp_path / "parts"))
    assert hjb.load(tmp_path / "whole").summary["start_error"] < 0.01


class Investment(hjb.Problem):
    """McDonald and Siegel's option to invest, whose holder also chooses the volatility, and takes the highest."""

    maximize, discount, domain, actions = True, 0.08, hjb.Orthant(1), hjb.Box([0.1], [0.3])
    states = torch.distributions.LogNormal(torch.zeros(1), 0.2)

    def drift(self, x, a):
        return 0.02 * x

    def diffusion(self, x, a):
        return hjb.Diagonal(a * x)

    def running_cost(self, x, a):
        return torch.zeros_like(x[:, 0])

    def stopping_cost(self, x):
        return x[:, 0] - 1


def test_steering_and_stopping_together_give_the_closed_form():
    solution, middle = hjb.solve(Investment(), *LIGHT), 0.5 - 0.02 / 0.09
    power = middle + math.sqrt(middle**2 + 0.16 / 0.09)
    trigger = power / (power - 1)
    assert float(solution.value([1.0])) == pytest.approx((trigger - 1) / trigger**power, 1e-3)
    assert solution.stop([[0.95 * trigger], [1.05 * trigger]]).tolist() == [False, True]
    assert solution.stop(torch.linspace(1.02, 3, 2000)[:, None] * trigger).all()
    assert float(solution.policy([1.0])) == pytest.approx(0.3)


def test_the_end_pays_the_better_of_the_two_costs_and_descent_refuses_to_stop():
    x = torch.tensor([[30.0], [39.5], [50.0]])
    equation = model_of(problem=variant(AmericanPut, terminal_cost=lambda _, x: torch.ones_like(x[:, 0]))).equation
    assert equation.kinked and (-equation.payoff(x)).tolist() == [10, 1, 1]
    with pytest.raises(hjb.InputError, match="stopping_cost needs policy iteration"):
        model_of("recipe=paper", problem=AmericanPut())
    with pytest.raises(hjb.InputError, match=r"stopping_cost returned shape \(251, 1\)"):
        model_of(problem=variant(AmericanPut, stopping_cost=lambda _, t, x: 40 - x))
