"""Switches of regime, and impulses."""

import math

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import ANSWER_ONLY, NEURAL, example, variant
from scipy.optimize import fsolve
from small import Walk, around
from torch.distributions import Uniform

import hjb_ac as hjb
from hjb_ac.solvers.neural.bulk import bulk_of

Inventory = example("inventory", "Inventory")


def reorder_policy():
    """s, S and V: above s it is a quadratic plus a falling exponential, with the slope −0.2 at both s and S."""
    rate, variance = 0.1, 0.25
    k = (1 - math.sqrt(1 + 2 * rate * variance)) / variance

    def value(x, c):
        return (x * x - 2 * x / rate + 2 / rate**2 + variance / rate) / rate + c * np.exp(k * x)

    def misses(unknowns):
        (low, high), c = unknowns[:2], unknowns[2]
        slopes = (2 * unknowns[:2] - 2 / rate) / rate + c * k * np.exp(k * unknowns[:2]) + 0.2
        return [*slopes, value(low, c) - value(high, c) - 1 - 0.2 * (high - low)]

    low, high, c = fsolve(misses, [-1.0, 0.8, -2000.0], xtol=1e-12)
    return low, high, lambda x: value(np.maximum(x, low), c) + 0.2 * np.maximum(low - x, 0)


@pytest.fixture(scope="module")
def inventory():
    return hjb.solve(Inventory(), *ANSWER_ONLY)


def test_an_inventory_is_refilled_from_s_to_capital_s(inventory):
    (low, high, value), x = reorder_policy(), np.linspace(-2, 2, 801)
    act, size = inventory.impulse(x[:, None])
    assert inventory.value(x[:, None]) == pytest.approx(value(x), rel=5e-4) and inventory.check().ok
    assert act[x < low - 0.02].all() and not act[x > low + 0.02].any() and not size[~act].any()
    assert x[act] + size[act, 0] == pytest.approx(high, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 13))
def test_the_rough_far_end_of_a_first_grid_does_not_lose_the_inventory(seed):
    x = np.linspace(-2, 2, 9)
    solution = hjb.solve(Inventory(), *ANSWER_ONLY, seed=seed)
    assert solution.value(x[:, None]) == pytest.approx(reorder_policy()[2](x), rel=5e-4)


def test_simulations_take_the_impulses_and_pay_for_them(inventory):
    low, high, value = reorder_policy()
    run, path = inventory.simulate([-1.5], paths=32, dt=0.1), inventory.paths([-1.5], dt=0.05, max_steps=100)
    assert float(run.mean) == pytest.approx(value(-1.5), abs=float(3 * run.standard_error + 2 * run.bias.abs() + 0.05))
    assert path.times[1] == 0 and path.states[1] == pytest.approx(high, abs=0.01) and path.states[1:].min() > low - 0.02
    dearer = variant(Inventory, impulse_cost=lambda self, x, z: 2 + 0.2 * z[:, 0])
    assert inventory.simulate([-1.5], paths=16, dt=0.1, problem=dearer).difference > 4
    assert {"Where to act (shaded)", "Where to"} <= {axis.get_title() for axis in inventory.plot().axes}


def test_impulses_are_stored_and_exported(inventory, tmp_path):
    x = torch.tensor([[-1.5], [0.0]])
    inventory.save(tmp_path / "run")
    torch.testing.assert_close(hjb.load(tmp_path / "run", Inventory()).impulse(x), found := inventory.impulse(x))
    with pytest.raises(hjb.InputError, match="the impulse cost differs"):
        hjb.load(tmp_path / "run", variant(Inventory, impulse_cost=lambda self, x, z: 2 + z[:, 0]))
    inventory.export(tmp_path / "policy.pt2")
    torch.testing.assert_close(torch.export.load(tmp_path / "policy.pt2").module()(x)[1:], found)


@pytest.mark.slow
def test_impulses_are_distilled(inventory, tmp_path):
    x = np.float32([[-1.1], [0.0]])
    assert inventory.export(tmp_path / "policy.onnx").excess < 2e-3
    act, size = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(["act", "impulse"], {"x": x})
    assert act.tolist() == [True, False] and size == pytest.approx(inventory.impulse(x)[1], abs=0.1)


class Tariffs(Walk):
    """Nothing that matters moves. Regime i costs `rates[i]` a year, and the way from 0 to 2 is cheapest through 1."""

    regimes, rates = 3, torch.tensor([3.0, 2.5, 1.0])
    switching_cost = [[0, 0.2, math.inf], [0.1, 0, 0.3], [0.1, 0.1, 0]]

    def running_cost(self, t, x, a, regime):
        return self.rates[regime]


@pytest.fixture(scope="module")
def tariffs():
    return hjb.solve(Tariffs(), *ANSWER_ONLY, effort=0.1)


def test_a_switch_is_made_while_there_is_time_for_it_to_pay(tariffs):
    t, x = np.array([0.0, 0.5, 0.9]), np.zeros((3, 1))
    best = np.minimum(3 * (1 - t), 0.5 + (1 - t))
    assert tariffs.value(t, x, regime=0) == pytest.approx(best + (1 - t), rel=2e-3)
    assert [tariffs.switch(t, x, regime=i).tolist() for i in range(3)] == [[1, 1, 0], [2, 2, 1], [2, 2, 2]]
    assert tariffs.paths(0.0, [0.0], regime=0, max_steps=3).regimes[:, 0].tolist() == [0, 2, 2, 2]
    assert float(tariffs.simulate(0.0, [0.0], regime=0, paths=16, dt=0.05).mean) == pytest.approx(2.5, abs=0.1)
    with pytest.raises(hjb.InputError, match="has no impulses"):
        tariffs.impulse(0.0, [0.0], regime=0)


@pytest.mark.slow
def test_switches_are_exported(tariffs, tmp_path):
    given = torch.tensor([0.0, 0.0, 0.95]), torch.zeros(3, 1), torch.tensor([1, 2, 1])
    tariffs.export(tmp_path / "policy.pt2")
    assert torch.export.load(tmp_path / "policy.pt2").module()(*given)[1].tolist() == [2, 2, 1]
    assert tariffs.export(tmp_path / "policy.onnx").ok
    inputs = {name: part.numpy() for name, part in zip(("t", "x", "regime"), given, strict=True)}
    assert onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(["switch"], inputs)[0].tolist() == [2, 2, 1]


def test_the_networks_switch_too():
    solution = hjb.solve(Tariffs(), NEURAL, *ANSWER_ONLY, effort=0.05)
    assert float(solution.value(0.0, [0.0], regime=1)) == pytest.approx(2.3, rel=0.05)
    assert solution.switch(0.0, [0.0], regime=1) == 2 and solution.switch(0.0, [0.0], regime=2) == 2


class Warehouse(Inventory):
    """Four products that one truck brings."""

    domain, impulses, states, discount = hjb.Reals(4), hjb.Orthant(4), Uniform(-torch.ones(4), torch.ones(4)), 0.3

    def running_cost(self, x, a):
        return x.square().sum(1)

    def impulse_cost(self, x, z):
        return 2 + 0.2 * z.sum(1)


def test_the_best_of_several_impulses_is_found_on_their_bounds_too():
    moves = hjb.solve(Warehouse(), "max_steps=0", *ANSWER_ONLY)._model.critic.precise.interventions
    x, aim = (
        torch.randn(200, 4, generator=torch.Generator().manual_seed(0)).double() - 0.7,
        torch.tensor([0.7, 0.5, 0.3, 0.8]).double(),
    )
    move = moves.best(lambda landing: (landing - aim).square().sum(1), x)
    torch.testing.assert_close(move.impulse, (aim - 0.1 - x).relu(), atol=1e-6, rtol=0)


def test_a_landing_must_lie_among_the_points_along_its_move():
    y = torch.randn(4000, 20, generator=torch.Generator().manual_seed(0)).double()
    y[:, 0] = y[:, 1] + 0.1 * y[:, 0]  # a thin cloud, which a move along the first axis soon leaves
    bulk, origin, axis = bulk_of(y, 1), y[:200], torch.eye(20).double()[0]
    onto = origin + (origin[:, 1] - origin[:, 0])[:, None] * axis
    assert bulk.admits(origin + 5 * axis, onto).all() and not bulk.admits(origin + 5 * axis, onto + 4 * axis).any()
    assert not bulk.admits(onto, onto + 0.45 * axis).any()


@pytest.mark.slow
def test_the_networks_refill_an_inventory_many_times_within_the_time_of_its_discount():
    solution, (_, high, value), x = hjb.solve(Inventory(), NEURAL), reorder_policy(), np.linspace(-2, 2, 9)
    assert solution.value(x[:, None]) == pytest.approx(value(x), rel=1e-2) and solution.check().ok
    assert float(solution.impulse([-2.0])[1]) == pytest.approx(2 + high, abs=0.05)


@pytest.mark.slow
def test_the_networks_find_what_one_truck_should_bring():
    """The products are alike, so the grid solves their mean, and what is left over can only cost more."""
    solution = hjb.solve(Warehouse(), *ANSWER_ONLY)
    members = {
        "running_cost": lambda self, x, a: 4 * x[:, 0] ** 2,
        "impulse_cost": lambda self, x, z: 2 + 0.8 * z[:, 0],
    }
    mean = hjb.solve(variant(Inventory, discount=0.3, diffusion=lambda self, x, a: hjb.Diagonal(0.25), **members))
    least, value = float(mean.value([0.0])), float(solution.value([0.0] * 4))
    run = solution.simulate([0.0] * 4, paths=64, dt=0.05)
    assert least < value < 1.2 * least and value == pytest.approx(float(run.mean), rel=0.03)


def cost(function):
    return {"impulses": hjb.Box([-2.0], [2.0]), "impulse_cost": lambda self, x, z: function(z[:, 0])}


@pytest.mark.parametrize(
    "base, members, message",
    [
        (Tariffs, {"switching_cost": [[0, 0, 1], [0, 0, 1], [1, 1, 0]]}, "cycle of switches"),
        (Tariffs, {"switching_cost": [[0, 1, 9], [9, 0, 1], [-2.5, 9, 0]]}, "cycle of switches"),
        (Tariffs, {"maximize": True}, "a fee is negative"),
        (Tariffs, {"switching_cost": [[0, 1], [1, 0]]}, "a 3 by 3 table"),
        (Tariffs, {"switching_cost": lambda self, t, x: x}, r"shape \(B, 3, 3\)"),
        (Tariffs, {"stopping_cost": lambda self, t, x: x[:, 0]}, "switching_cost together with stopping_cost"),
        (Inventory, cost(torch.abs), "cost nothing or pay"),
        (Inventory, cost(lambda z: 0.1 - z.abs()), "cost nothing or pay"),
        (Inventory, {"impulse": lambda self, x, z: z[:, 0]}, "impulse returned shape"),
        (Inventory, {"ergodic": True, "discount": 0}, "impulses together with ergodic"),
    ],
)
def test_bad_moves_are_refused(base, members, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(variant(base, **members))


def test_a_switching_cost_with_no_regimes_stays_the_users_own():
    with pytest.warns(UserWarning, match="switching_cost is ignored"):
        solution = hjb.solve(variant(Walk, switching_cost=0.3, states=around(1.0)), *ANSWER_ONLY)
    assert float(solution.value(0.0, [1.0])) == pytest.approx(2, rel=1e-5)


@pytest.mark.slow
def test_the_published_plant_and_exchange_rate():
    plant, bank, x = hjb.solve("two_modes"), hjb.solve("exchange_rate"), np.linspace(0, 1, 1001)
    assert plant.value(0.0, [10.0], regime=[0, 1]).tolist() == pytest.approx([5.9576] * 2, rel=5e-4)
    act, size = bank.impulse(0.0, x[:, None])
    assert float(bank.value(0.0, [0.0])) == pytest.approx(1.5970, rel=5e-4)
    assert x[act][0] == pytest.approx(0.65, abs=0.01) and x[act] + size[act, 0] == pytest.approx(0.25, abs=0.01)
