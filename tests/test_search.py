"""The best action is the best of the whole set, however H is shaped."""

import math

import pytest
import torch
from helpers import LIGHT, Brownian, variant
from small import Steered, Walk, around, with_cost

import hjb_ac as hjb
from hjb_ac.model.controls import scan
from hjb_ac.model.controls.newton import Search, hamiltonian_of
from hjb_ac.model.dimension import High
from hjb_ac.model.equation import equation_of
from hjb_ac.solvers.features import measure
from hjb_ac.solvers.neural.improvement import _affordable
from hjb_ac.solvers.staged import Staged
from hjb_ac.verify.check import equation_findings
from hjb_ac.verify.gains import action_gains


def well(a, place, width):
    return (-(a - torch.tensor(place).to(a)).square().sum(1) / (2 * width**2)).exp()


def threshold(a, scale):
    """Spending pays only above a threshold."""
    return (a / scale - 5 * (a / scale) ** 3 / (8 + (a / scale) ** 3)).sum(1)


def least_on_a_grid(cost, low, high):
    return float(cost(torch.linspace(low, high, 2_000_001, dtype=torch.float64)[:, None]).min())


ONE_ACTION = {
    "threshold": (lambda a: threshold(a, 1.0), hjb.Orthant(1), 0, 10),
    "threshold in thousands": (lambda a: threshold(a, 3000.0), hjb.Orthant(1), 0, 3e4),
    "two wells": (lambda a: (a[:, 0] ** 2 - 4) ** 2 + a[:, 0], hjb.Reals(1), -5, 5),
    "a narrow far well": (lambda a: 0.01 * a[:, 0] ** 2 - 2 * well(a, [-7.0], 0.1), hjb.Reals(1), -9, 9),
    "ripples": (lambda a: (9 * a[:, 0]).cos() + 0.1 * (a[:, 0] - 2) ** 2, hjb.Box([-3.0], [3.0]), -3, 3),
    "infinite curvature": (lambda a: a[:, 0] ** 1.3 - a[:, 0], hjb.Orthant(1), 0, 3),
}


@pytest.mark.parametrize("name", ONE_ACTION)
def test_the_action_is_the_least_of_a_fine_grid(name):
    cost, actions, low, high = ONE_ACTION[name]
    value = hjb.solve(with_cost(cost, actions), *LIGHT).value(0.0, [0.0])
    assert value == pytest.approx(1 + least_on_a_grid(cost, low, high), abs=1e-5)


SEVERAL = {
    "each with a threshold": (
        lambda a: threshold(a, 1.0),
        hjb.Orthant(4),
        4 * least_on_a_grid(*ONE_ACTION["threshold"][::2], 10),
    ),
    "a well off every axis": (
        lambda a: -well(a, [0.0, 0.0], 0.4) - 2 * well(a, [2.0, -2.0], 0.4),
        hjb.Box(-3, 3, 2),
        -2,
    ),
    "kinks": (lambda a: (a.abs() + a * a / 2 + a * torch.tensor([0.5, -2.0, 0.9])).sum(1), hjb.Reals(3), -0.5),
    "a cone's tip": (lambda a: a.square().sum(1).sqrt() + a.square().sum(1) - 3 * a[:, 0], hjb.Reals(2), -1),
    "linear on a ball": (lambda a: a @ torch.linspace(1, 5, 5), hjb.Ball(5, 2.0), -2 * math.sqrt(55)),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_so_are_several_actions(name):
    cost, actions, least = SEVERAL[name]
    assert hjb.solve(with_cost(cost, actions), *LIGHT).value(0.0, [0.0]) == pytest.approx(1 + least, abs=1e-5)


class Campaign(Walk):
    """The worth of a customer rises with the time left, so spending starts at once and ends abruptly."""

    actions, maximize, sigma, horizon = hjb.Orthant(1), True, 0.3, 2.0

    def drift(self, t, x, a):
        return 4 * a**3 / (8 + a**3)

    def running_cost(self, t, x, a):
        return x[:, 0] - a[:, 0]

    def terminal_cost(self, x):
        return torch.zeros_like(x[:, 0])


@pytest.mark.slow
def test_a_policy_that_jumps_between_wells_is_found_stored_and_exported(tmp_path):
    left, a = torch.linspace(0, 2, 2001)[:, None].double(), torch.linspace(0, 8, 8001).double()
    gains, best = (left * 4 * a**3 / (8 + a**3) - a).max(1)
    solution, t = hjb.solve(Campaign(), "effort=0.2", *LIGHT), torch.tensor([0.0, 0.5, 1.0, 1.2, 1.9])
    assert solution.value(0.0, [0.0]) == pytest.approx(float(torch.trapezoid(gains, left[:, 0])), rel=2e-3)
    solution.save(tmp_path)
    solution.export(tmp_path / "policy.pt2")
    for policy in (hjb.load(tmp_path, Campaign()).policy, torch.export.load(tmp_path / "policy.pt2").module()):
        assert policy(t, torch.zeros(5, 1))[:, 0] == pytest.approx(a[best[(2000 - 1000 * t).long()]], abs=0.02)


def test_a_convex_hamiltonian_pays_for_no_scan():
    assert hjb.solve(Steered(), *LIGHT)._model.actor.greedy.search.scan is None


@pytest.mark.parametrize("high", [False, True])
def test_the_check_sees_a_better_well_that_descent_has_missed(high, monkeypatch):
    problem = with_cost(*ONE_ACTION["threshold"][:2])
    model = hjb.solve(problem, "iteration.enabled=false", "effort=0.05", *LIGHT)._model
    assert model.actor(torch.zeros(1, 2)) < 0.2
    if high:  # with many blocks of points, of which the first one's survey speaks for all
        equation = model.equation
        monkeypatch.setattr(equation, "dimension", High(equation.state_dim, equation.dim, equation.device))
        monkeypatch.setattr("hjb_ac.verify.gains.block_size", lambda critic: 16)
        assert (
            action_gains(model.actor, model.critic, torch.zeros(64, 2), 16, 0.5, equation.rng(0, ""))[:, 0].min() > 0.1
        )
    findings = equation_findings(model.actor, model.critic, model.equation.rng(0, ""))[0]
    assert not {finding.name: finding.ok for finding in findings}["hamiltonian_gain"]


@pytest.mark.parametrize(("marks", "scanned"), [(1, True), (3, False)])  # with 24 nodes, and with 125
def test_the_networks_leave_too_dear_a_scan_to_the_check(marks, scanned):
    members = {"actions": hjb.Orthant(1), "running_cost": lambda self, t, x, a: threshold(a, 1.0)}
    members["jumps"] = torch.distributions.Normal(torch.zeros(marks), torch.ones(marks))
    members["jump"] = lambda self, t, x, a, z: 0.01 * a.tanh() * z.sum(1, keepdim=True)
    members["jump_rate"] = lambda self, t, x, a, z: torch.ones_like(t)
    equation = equation_of(variant(Walk, **members))
    z, one, rng = torch.zeros(4, 2), torch.ones(1), equation.rng(0, "")
    hamiltonian = hamiltonian_of(equation, lambda t, x: x[:, 0] ** 2, z, torch.arange(0))
    search = measure.scanning(Search(one, one, one < 0, False, []), hamiltonian, z[:, :1], 1 << 19, rng)
    assert search.scan is not None and (_affordable(search, hamiltonian).scan is not None) == scanned


def test_in_high_dimension_the_rounding_of_a_convex_hamiltonian_costs_one_survey(monkeypatch):
    model, survey, found = hjb.solve("lqr", "dim=300", "recipe=fast", *LIGHT)._model, scan.survey, []
    monkeypatch.setattr(scan, "survey", lambda *given, **named: found.append(survey(*given, **named)) or found[-1])
    monkeypatch.setattr("hjb_ac.verify.gains.block_size", lambda critic: 16)
    rng = model.equation.rng(0, "")
    for _ in range(3):
        action_gains(model.actor, model.critic, model.equation.sample(64, rng), 16, 0.5, rng)
    assert found == [None] * 3


def test_a_drift_that_overflows_makes_no_well_of_the_critics_least_error():
    # In Problem 3 the drift is x·exp(a), with a up to 1000.
    assert hjb.solve("p3", "recipe=fast", "dim=4", "evaluation.points=100").check().value_error < 1e-3


def test_descent_keeps_its_answer_if_the_first_greedy_policy_overflows():
    solution = hjb.solve("p3", "recipe=fast", "effort=0.05", *LIGHT)
    assert solution._state["trainer"]["method"]["name"] == "descent" and solution._state["trainer"]["step"] > 100
    assert solution.value(torch.full((10,), 0.3)) == pytest.approx(0.9 * 0.8, abs=0.05)


def test_the_least_effort_stays_with_descent_whatever_its_estimated_error(monkeypatch):
    monkeypatch.setattr(Staged, "handed_over", lambda self: pytest.fail("the networks would chase those wells"))
    solution = hjb.solve("p3", "recipe=fast", "effort=0.04", "evaluation.points=100", "evaluation.check=false")
    assert solution.summary["method"]["name"] == "descent" and not solution.check().ok


def test_a_seller_whose_cost_has_no_curvature_at_rest_trades():
    # With the cost a^1.5 + x² at the end, the rate is constant, and solves 1.5·√a = 2(1 − a).
    members = {"actions": hjb.Orthant(1), "states": around(1.0, spread=0.05), "sigma": 0.0}
    members |= {"drift": lambda self, t, x, a: -a, "running_cost": lambda self, t, x, a: a[:, 0] ** 1.5}
    rate = ((math.sqrt(18.25) - 1.5) / 4) ** 2
    solution = hjb.solve(variant(Walk, **members), "effort=0.2", *LIGHT)
    assert solution.value(0.0, [1.0]) == pytest.approx(rate**1.5 + (1 - rate) ** 2, rel=2e-3)


@pytest.mark.slow
def test_so_does_one_who_follows_a_noisy_signal():
    class Seller(hjb.HorizonProblem):
        horizon, actions = 1.0, hjb.Orthant(1)
        states = torch.distributions.Normal(torch.tensor([1.0, 0.0]), torch.tensor([0.05, 0.2]))

        def drift(self, t, x, a):
            return -torch.cat([a, 2 * x[:, 1:]], 1)

        def diffusion(self, t, x, a):
            return hjb.Diagonal(torch.tensor([0.0, 0.4]))

        def running_cost(self, t, x, a):
            return a[:, 0] ** 1.6 / 10 + x[:, 0] * (x[:, 0] / 5 - x[:, 1])

        def terminal_cost(self, x):
            return x[:, 0] ** 2

    solution = hjb.solve(Seller())
    assert solution.check().ok and solution.value(0.0, [1.0, 0.0]) == pytest.approx(0.1464, rel=2e-3)


def escape(dim):
    members = {"drift": lambda self, x, a: a, "running_cost": lambda self, x, a: torch.ones_like(x[:, 0])}
    members["__init__"] = lambda self: vars(self).update(domain=hjb.Ball(dim), actions=hjb.Ball(dim))
    return variant(Brownian, **members, exact_value=hjb.Problem.exact_value)


@pytest.mark.slow
def test_the_quickest_way_out_of_a_ball_is_straight():
    x = 0.6 * torch.nn.functional.normalize(torch.randn(50, 10, generator=torch.Generator().manual_seed(0)))
    assert (hjb.solve(escape(10), *LIGHT).policy(x) - x / 0.6).norm(dim=1).max() < 2e-3


@pytest.mark.parametrize("spoiled", [False, True])
def test_the_answer_with_the_smaller_error_is_kept(spoiled, monkeypatch):
    compare = Staged._was_better

    def after_spoiling(self, *rival):
        expansion = self.critic.expansion
        self.critic.expansion = expansion.moved(spoiled * torch.eye(expansion.size).double()[0])
        return compare(self, *rival)

    monkeypatch.setattr(Staged, "_was_better", after_spoiling)
    critic = hjb.solve(escape(2), "effort=0.1", *LIGHT)._model.critic
    assert (critic.expansion is None) == spoiled
