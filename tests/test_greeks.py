"""Derivatives of the fitted value."""

import math

import numpy as np
import pytest
import torch
from helpers import ANSWER_ONLY, NEURAL, SMALL_FAST, SMALL_PAPER, Brownian
from scipy.stats import norm
from small import Option, Steered

import hjb_ac as hjb


@pytest.fixture(scope="module")
def call():
    return hjb.solve(Option(), *ANSWER_ONLY)


@pytest.mark.parametrize("t", [0.0, 0.5, 0.9])
def test_the_greeks_of_a_call_are_black_and_scholes(call, t):
    spot, left, rate, sigma, strike = np.linspace(44, 56, 25), 1 - t, Option.discount, Option.sigma, Option.strike
    upper = (np.log(spot / strike) + (rate + sigma**2 / 2) * left) / (sigma * left**0.5)
    gamma = norm.pdf(upper) / (spot * sigma * left**0.5)
    theta = -gamma * (sigma * spot) ** 2 / 2
    theta -= rate * strike * math.exp(-rate * left) * norm.cdf(upper - sigma * left**0.5)
    assert call.gradient(t, spot[:, None])[:, 0] == pytest.approx(norm.cdf(upper), rel=1e-3)
    assert call.hessian(t, spot[:, None])[:, 0, 0] == pytest.approx(gamma, rel=5e-3)
    assert call.sensitivity(t, spot[:, None], "t") == pytest.approx(theta, rel=5e-3)


METHODS = {
    "paper": ("lqr", "dim=2", "recipe=paper", *SMALL_PAPER, "max_steps=2"),
    "descent": (Brownian(), *SMALL_FAST, "max_steps=2"),
    "features": ("merton", "dim=2", "recipe=neural", "max_steps=1"),
    "networks": ("pendulum", NEURAL, "effort=0.02", "max_steps=2"),
    "riccati": ("dense_lqg", "dim=4"),
    "grid": ("van_der_pol", "recipe=grid", "max_steps=1"),
    "regimes": ("regime_regulator", "dim=4"),
}


@pytest.mark.filterwarnings("ignore:.*far from the controlled paths")
@pytest.mark.parametrize("method", METHODS)
def test_derivatives_are_those_of_the_fitted_value(method):
    solution = hjb.solve(*METHODS[method], *ANSWER_ONLY)
    equation, h = solution._equation, 1e-6
    *t, x = equation.arguments(equation.sample(6, equation.rng(0, "")).double())
    x, named = x[:, : equation.continuous_dim], {"regime": 1} if equation.regimes else {}
    bumps = h * torch.eye(x.shape[1], dtype=torch.float64)

    def slopes(f):
        return torch.stack([f(*t, x + bump, **named) - f(*t, x - bump, **named) for bump in bumps], 1) / (2 * h)

    gradient = solution.gradient(*t, x, **named)
    torch.testing.assert_close(gradient, slopes(solution.value), rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(solution.hessian(*t, x, **named), slopes(solution.gradient), rtol=1e-4, atol=1e-5)
    if t:
        change = (solution.value(t[0] + h, x, **named) - solution.value(t[0] - h, x, **named)) / (2 * h)
        torch.testing.assert_close(solution.sensitivity(*t, x, "t", **named), change, rtol=1e-4, atol=1e-6)
    x = x.clone().requires_grad_()
    torch.testing.assert_close(torch.autograd.grad(solution.value(*t, x, **named).sum(), x)[0], gradient)


def test_autograd_follows_the_value_only_when_asked(call):
    t, x = torch.tensor(0.3, requires_grad=True), torch.tensor([50.0], requires_grad=True)
    theta, delta = torch.autograd.grad(call.value(t, x), (t, x), create_graph=True)
    assert theta.item() == pytest.approx(call.sensitivity(0.3, [50.0], "t").item())
    assert torch.autograd.grad(delta, x)[0].item() == pytest.approx(call.hessian(0.3, [50.0]).item())
    assert not any(f.requires_grad for f in (call.value(0.3, x.detach()), call.gradient(t, x), *call.interval(t, x)))
    with torch.no_grad():
        assert not call.value(t, x).requires_grad
    with torch.inference_mode():
        assert call.gradient(0.3, torch.tensor([50.0])).item() == pytest.approx(delta.item())
    assert call.hessian(0.3, torch.empty(0, 1)).shape == (0, 1, 1)


def test_where_a_put_is_exercised_its_greeks_are_the_payoffs():
    put = hjb.solve("american_put", *ANSWER_ONLY)
    x = torch.tensor([0.7 * put.problem.strike], dtype=torch.float64)
    t = 0.8 * put.problem.horizon
    assert put.stop(t, x) and (put.gradient(t, x), put.hessian(t, x), put.sensitivity(t, x, "t")) == (-1, 0, 0)


@pytest.mark.parametrize("arguments", [(0.0, [0.0]), (0.0, [0.0], "sigma"), ()])
def test_a_sensitivity_must_name_what_it_is_to(arguments):
    with pytest.raises(hjb.InputError, match='sensitivity.t, x, "t"'):
        hjb.solve(Steered(), *ANSWER_ONLY, "max_steps=0").sensitivity(*arguments)
