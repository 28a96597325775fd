"""Regimes, and the exact answer where each is linear and quadratic."""

import numpy as np
import pytest
import torch
from helpers import LIGHT, NEURAL, variant
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from small import Walk

import hjb_ac as hjb

RATES = [[9.0, 1.0, 0.5], [2.0, -4.0, 0.0], [0.0, 3.0, 0.0]]


class Switched(Walk):
    """E cos(X) at the horizon, with the regime's own noise: cos(x) times the exponential of a matrix."""

    regimes, regime_rates, sigma = 3, np.array(RATES), torch.tensor([0.2, 0.6, 1.2])

    def diffusion(self, t, x, a, regime):
        return hjb.Diagonal(self.sigma[regime, None])

    def terminal_cost(self, x):
        return x[:, 0].cos()

    def factors(self, extra=0.0):
        chain = np.array(RATES) * (1 - np.eye(3))
        return expm(chain - np.diag(chain.sum(1) + self.sigma.numpy() ** 2 / 2) + extra * np.eye(3)).sum(1)


class Jumping(Switched):
    jumps = torch.distributions.Bernoulli(torch.tensor([0.5]))

    def jump_rate(self, t, x, a, z):
        return torch.ones_like(t)

    def jump(self, t, x, a, z):
        return 2 * z - 1


class Repair(Walk):
    """A broken machine costs 1 + t, and is mended at the rate a for a²/2. So V₁′ = V₁²/2 − 1 − t, whatever x is."""

    regimes, actions = 2, hjb.Orthant(1)

    def regime_rates(self, t, x, a):
        return a[:, :, None] * x.new_tensor([[0, 0], [1, 0]])

    def running_cost(self, t, x, a, regime):
        return regime * (1 + t) + a[:, 0] ** 2 / 2

    def terminal_cost(self, x):
        return torch.zeros_like(x[:, 0])


@pytest.fixture(scope="module")
def switched():
    return hjb.solve(Switched(), *LIGHT)


def test_the_grid_has_the_closed_form(switched):
    assert switched.value(0.0, [0.0], regime=[0, 1, 2]) == pytest.approx(Switched().factors(), rel=1e-4)
    assert switched.summary["dim"] == 1 and switched.check().ok


def test_simulations_and_intervals_agree_with_it(switched):
    exact, run = Switched().factors()[0], switched.simulate(0.0, [0.0], regime=0)
    low, high = switched.interval(0.0, [0.0], regime=0)
    assert (run.mean - exact).abs() < 4 * run.standard_error + 2 * run.bias.abs() and low - 1e-6 < exact < high + 1e-6


def test_paths_change_their_regime_at_its_rates(switched):
    paths = switched.paths(0.0, np.zeros((3000, 1)), regime=2)
    chain = np.array(RATES) * (1 - np.eye(3))
    assert paths.states.shape[1:] == (3000, 1)
    assert np.bincount(paths.regimes[-1]) / 3000 == pytest.approx(expm(chain - np.diag(chain.sum(1)))[2], abs=0.03)


def test_it_is_saved_with_its_plot_and_opens_for_its_own_rates_alone(switched, tmp_path):
    switched.save(tmp_path)
    assert hjb.load(tmp_path, Switched()).value(0.5, [0.1], regime=1) == switched.value(0.5, [0.1], regime=1)
    with pytest.raises(hjb.InputError, match="regime rate differs"):
        hjb.load(tmp_path, variant(Switched, regime_rates=2 * np.array(RATES)))


@pytest.mark.parametrize("regime", [None, 3, -1, 0.5, [0, 1, 2], "low"])
def test_a_query_needs_a_regime_that_exists(switched, regime):
    with pytest.raises(hjb.InputError, match="from 0 to 2"):
        switched.value(0.0, [[0.0], [0.1]], regime=regime)


def test_regimes_go_with_jumps():
    value = hjb.solve(Jumping(), *LIGHT).value(0.0, [0.0], regime=[0, 1, 2])
    assert value == pytest.approx(Jumping().factors(np.cos(1) - 1), rel=1e-3)


def test_the_action_may_steer_the_rates():
    solution, exact = (
        hjb.solve(Repair(), *LIGHT),
        solve_ivp(lambda t, v: v**2 / 2 - 1 - t, (1, 0), [0], rtol=1e-9).y[0, -1],
    )
    assert solution.value(0.0, [0.0], regime=1) == pytest.approx(exact, rel=2e-4)
    assert solution.policy(0.0, [0.0], regime=1) == pytest.approx(exact, rel=5e-3) and solution.check().ok


def test_the_put_has_the_published_prices():
    assert hjb.solve("regime_put", *LIGHT).value(0.0, [9.0], regime=[0, 1]) == pytest.approx(
        [1.97200, 1.88245], rel=1e-4
    )


def test_a_regulator_is_solved_exactly_and_exported(tmp_path):
    solution = hjb.solve("regime_regulator", "dim=5", "problem.instance=3", *LIGHT)
    assert solution.summary["critic_rms_visited"] < 1e-5 and solution.summary["actor_rms_visited"] < 1e-5
    solution.export(tmp_path / "policy.pt2")
    t, x, regime = torch.rand(3), torch.randn(3, 5), torch.arange(3)
    exported = torch.export.load(tmp_path / "policy.pt2").module()(t, x, regime)
    assert torch.allclose(exported, solution.policy(t, x, regime=regime), atol=1e-5)


def test_the_exact_answer_follows_coefficients_that_change_and_noise_that_is_steered():
    class Seasonal(Walk):
        regimes, regime_rates, actions = 2, [[0, 1], [2, 0]], hjb.Reals(1)

        def drift(self, t, x, a, regime):
            return (t + regime).sin()[:, None] * x + a + 0.3

        def diffusion(self, t, x, a):
            return hjb.Diagonal(0.5 + 0.3 * a)

        def running_cost(self, t, x, a, regime):
            return ((x - regime[:, None]) ** 2 + a**2 + a * x / 2)[:, 0]

    exact, grid = hjb.solve(Seasonal(), *LIGHT), hjb.solve(Seasonal(), "recipe=grid", *LIGHT)
    assert "linear and quadratic" in exact.summary["method"]["reason"] and exact.check().value_error < 1e-6
    assert exact.value(0.2, [0.1], regime=[0, 1]) == pytest.approx(grid.value(0.2, [0.1], regime=[0, 1]), rel=2e-4)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"regime_rates": -np.array(RATES)}, "-1 from regime 0 to 1"),
        ({"regime_rates": lambda self, t, x, a: (x[:, :, None] - 9).expand(-1, 3, 3)}, "a rate is at least 0"),
        ({"regime_rates": lambda self, t, x, a: x}, r"expected \(B, n, n\)"),
        ({"regime_rates": [[0, 1], [1, 0]]}, "a 3 by 3 table"),
        ({"regime_rates": None}, "a 3 by 3 table"),
        ({"regimes": 1}, "at least 2"),
        ({"drift": lambda self, t, x, a: t}, r"expected \(B, d\) = \(251, 1\)"),
        ({"domain": hjb.Ball(1, 9.0)}, "curved"),
    ],
)
def test_bad_regimes_are_refused(members, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(variant(Switched, **members), *LIGHT)


def test_a_problem_that_only_has_attributes_of_those_names_is_solved_as_before():
    with pytest.warns(UserWarning, match="is ignored"):
        solution = hjb.solve(variant(Walk, regimes=2, regime_rates=[[0, 1], [1, 0]]), *LIGHT)
    assert solution.value(0.0, [0.0]) == hjb.solve(Walk(), *LIGHT).value(0.0, [0.0])
    with pytest.raises(hjb.InputError, match="has no regimes"):
        solution.value(0.0, [0.0], regime=0)


@pytest.mark.slow
def test_the_networks_have_the_closed_form():
    solution = hjb.solve(Switched(), NEURAL, *LIGHT)
    assert solution.value(0.0, [0.0], regime=[0, 1, 2]) == pytest.approx(Switched().factors(), rel=2e-3)
    assert solution.check().ok
