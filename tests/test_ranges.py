"""One solve over ranges of parameters."""

import math

import numpy as np
import pytest
import torch
from helpers import ANSWER_ONLY, NEURAL, variant
from scipy.integrate import quad
from small import Steered, around

import hjb_ac as hjb
from hjb_ac.problems.field.formulas import american_put, black_scholes_call, heston_call


class Noisy(Steered):
    """With τ left, V = w·x²/(1 + wτ) + σ²·log(1 + wτ), and a = −w·x/(1 + wτ)."""

    parameter_ranges = {"sigma": (0.5, 1.0), "weight": (1.0, 2.0)}

    def diffusion(self, t, x, a, sigma):
        return hjb.Diagonal(sigma[:, None].expand_as(x))

    def terminal_cost(self, x, weight):
        return weight * x.square().sum(1)


def exact(t, x, sigma, weight):
    growth = 1 + weight * (1 - t)
    return weight * x**2 / growth + sigma**2 * np.log(growth)


@pytest.fixture(scope="module")
def noisy():
    return hjb.solve(Noisy(), *ANSWER_ONLY, effort=0.2)


def test_values_policies_and_sensitivities_hold_over_the_ranges(noisy):
    t, x, sigma, weight = np.random.default_rng(0).uniform([0, -1, 0.5, 1], [0.9, 1, 1, 2], (50, 4)).T
    point, named, growth = (t, x[:, None]), {"sigma": sigma, "weight": weight}, 1 + weight * (1 - t)
    assert noisy.value(*point, **named) == pytest.approx(exact(t, x, sigma, weight), rel=3e-3)
    assert noisy.policy(*point, **named)[:, 0] == pytest.approx(-weight * x / growth, abs=0.01)
    assert noisy.sensitivity(*point, "sigma", **named) == pytest.approx(2 * sigma * np.log(growth), rel=0.01)
    assert noisy.gradient(*point, **named)[:, 0] == pytest.approx(2 * weight * x / growth, abs=0.01)
    assert noisy.hessian(*point, **named).shape == (50, 1, 1) and noisy.check().ok


def test_a_parameter_can_be_calibrated_through_the_value(noisy):
    sigma = torch.tensor(0.7, requires_grad=True)
    noisy.value(0.0, [0.3], sigma=sigma, weight=1.0).backward()
    assert float(sigma.grad) == pytest.approx(1.4 * math.log(2), rel=0.01)
    assert noisy.value(0.0, [0.3], sigma=[0.5, 0.6, 0.7], weight=1).shape == (3,)


def test_simulations_use_the_values_given(noisy):
    named = {"sigma": 0.6, "weight": 1.5}
    run = noisy.simulate(0.0, [0.5], paths=400, policy=lambda t, x, weight: -weight[:, None] * x, **named)
    low, high = noisy.interval(0.0, [0.5], **named)
    assert low - 1e-3 < exact(0, 0.5, **named) < high + 1e-3 and run.difference > 3 * run.difference_error
    assert noisy.paths(0.0, [0.5], max_steps=5, **named).states.shape[2] == 1 and noisy.plot().axes


def test_a_query_outside_a_range_warns_and_a_wrong_name_is_refused(noisy):
    with pytest.warns(UserWarning, match="1 of 2 points lie outside the range of sigma, 0.5 to 1"):
        noisy.value(0.0, [0.0], sigma=[0.7, 1.1], weight=1)
    for named, message in (
        ({"sigma": 0.7}, "weight must be a number from 1 to 2"),
        ({"sigma": 0.7, "weight": 1, "wieght": 1}, "no wieght among its parameter_ranges"),
        ({"sigma": "high", "weight": 1}, "sigma must be a number"),
    ):
        with pytest.raises(hjb.InputError, match=message):
            noisy.value(0.0, [0.0], **named)
    with pytest.raises(hjb.InputError, match="inside the range of weight"):
        noisy.simulate(0.0, [0.0], sigma=0.7, weight=3)


def test_it_is_stored_and_exported_with_its_parameters(noisy, tmp_path):
    import onnxruntime

    given = torch.zeros(2), torch.tensor([[0.5], [-0.5]]), torch.tensor([0.6, 0.9]), torch.tensor([1.0, 2.0])
    policy = noisy.policy(*given[:2], sigma=given[2], weight=given[3])
    noisy.save(tmp_path / "run")
    assert hjb.load(tmp_path / "run", Noisy()).policy(*given[:2], sigma=given[2], weight=given[3]).equal(policy)
    with pytest.raises(hjb.InputError, match="its parameter_ranges was"):
        hjb.load(tmp_path / "run", variant(Noisy, parameter_ranges={"sigma": (0.5, 1.1), "weight": (1, 2)}))
    noisy.export(tmp_path / "policy.pt2")
    torch.testing.assert_close(torch.export.load(tmp_path / "policy.pt2").module()(*given), policy)
    assert noisy.export(tmp_path / "policy.onnx").ok
    inputs = {name: part.numpy() for name, part in zip(("t", "x", "sigma", "weight"), given, strict=True)}
    assert onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(None, inputs)[0] == pytest.approx(
        policy, abs=0.03
    )


class Reverting(hjb.Problem):
    """dX = −κX dt + s dW, with s = 1 or 2 by the regime, for ever. Its long-run variance is 2.5/(2κ)."""

    domain, states, discount, parameter_ranges = hjb.Reals(1), around(0.0), 1.0, {"kappa": (1, 2)}
    regimes, regime_rates = 2, [[0, 1], [1, 0]]

    def drift(self, x, a, kappa):
        return -kappa[:, None] * x

    def diffusion(self, x, a, regime):
        return hjb.Diagonal(1 + regime[:, None].to(x))

    def running_cost(self, x, a):
        return x[:, 0] ** 2


def test_ranges_go_with_regimes_and_with_no_horizon():
    solution, kappa = hjb.solve(Reverting(), *ANSWER_ONLY), np.array([1.0, 1.5, 2.0])
    assert solution.value(np.ones(1), kappa=kappa, regime=0) == pytest.approx(3 / (1 + 2 * kappa), rel=1e-3)
    states, _ = solution.stationary(4000, kappa=2)
    assert states.shape == (4000, 1) and float(states.var()) == pytest.approx(2.5 / 4, rel=0.1)


@pytest.mark.parametrize(
    "members, message",
    [
        ({"parameter_ranges": {"kappa": (2, 1)}}, "two finite numbers for 'kappa'"),
        ({"parameter_ranges": {"kappa": 1.5}}, "two finite numbers"),
        ({"parameter_ranges": {"kappa": (1, math.inf)}}, "two finite numbers"),
        ({"parameter_ranges": {"kappa": (1, 2), "eta": (0, 1)}}, "'eta', which no method lists"),
        ({"parameter_ranges": {"kappa": (1, 2), "seed": (0, 1)}}, "use for something else"),
        ({"ergodic": True, "discount": 0}, "cannot go with ergodic"),
        ({"domain": hjb.Ball(1)}, "curved domain"),
    ],
)
def test_bad_ranges_are_refused(members, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(variant(Reverting, **members))


def test_a_member_of_that_name_which_no_method_lists_stays_the_users_own():
    with pytest.warns(UserWarning, match="parameter_ranges is ignored"):
        solution = hjb.solve(variant(Steered, parameter_ranges={"a": (0, 1)}), *ANSWER_ONLY)
    assert float(solution.value(0.0, [1.0])) == pytest.approx(0.5 + math.log(2), rel=1e-4)


def test_the_formulas_give_published_prices():
    one = torch.ones(1, dtype=torch.float64)
    # Fang and Oosterlee's Heston call, and the put of Longstaff and Schwartz, whose American price is 4.4867
    call = heston_call(one, torch.tensor([[100, 0.0175]]).double(), 100 * one, 1.5768, 0.0398, 0.5751, -0.5711)
    assert float(call) == pytest.approx(5.785155, rel=1e-5)
    assert float(american_put(one, 36 * one, 40, 0.2, 0.06)) == pytest.approx(4.4867, abs=1e-4)
    mean = quad(lambda z: max(math.exp(0.3 * z - 0.045) - 1.1, 0) * math.exp(-z * z / 2), 0, 10)[0]
    assert float(black_scholes_call(one, 1.1, 0.3 * one)) == pytest.approx(mean / math.sqrt(2 * math.pi), rel=1e-6)


def test_the_put_is_priced_over_its_ranges():
    assert hjb.solve("ranged_put", *ANSWER_ONLY).summary["critic_rms_visited"] < 3e-4


def test_the_networks_take_ranges_too():
    solution = hjb.solve(Noisy(), NEURAL, *ANSWER_ONLY, effort=0.05)
    sigma, weight = np.array([0.5, 1.0]), np.array([2.0, 1.0])
    assert solution.value(0.0, np.ones(1) / 2, sigma=sigma, weight=weight) == pytest.approx(
        exact(0, 0.5, sigma, weight), rel=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("name, target", [("ranged_heston", 2e-3), ("ranged_tracking", 1e-3)])
def test_many_parameters_meet_their_targets(name, target):
    solution = hjb.solve(name, *ANSWER_ONLY)
    assert solution.summary["critic_rms_visited"] < target and solution.check().ok
