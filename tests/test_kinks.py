"""Kinked payoffs: the rounding against quadrature, and prices against Black and Scholes."""

import math

import pytest
import torch
from helpers import LIGHT, NEURAL, model_of, oracle, variant
from torch.nn.functional import relu
from torch.special import ndtr

import hjb_ac as hjb
from hjb_ac.calculus.diffusion import Dense
from hjb_ac.calculus.kinks import Rounder
from hjb_ac.calculus.trace import traced_jet
from hjb_ac.model.equation import equation_of
from hjb_ac.model.validation.validate import validate

PAYOFFS = [
    lambda x: relu(x[:, 0] - 0.2) - 2 * torch.relu(x.mean(1)),
    lambda x: x.clamp(-0.5, 1).sum(1) + torch.clip(x[:, 1], max=0.3) + x[:, 2].clamp_min(0),
    lambda x: abs(x[:, 0]) + torch.abs(x).sum(dim=1),
    lambda x: torch.maximum(x[:, 0], x[:, 1].exp()) + torch.min(torch.tensor(0.1), x[:, 2]),
    lambda x: (x.amax(1) - 0.5).relu() * torch.amin(x, dim=-1),
    lambda x: x.max(1).values + torch.min(x, dim=1)[0],
]


def rounded(payoff, width):
    return lambda x: Rounder([torch.tensor(width)] * 9, x.new_ones(len(x)))(payoff, x)


@pytest.mark.parametrize("payoff", PAYOFFS)
def test_a_rounded_payoff_tends_to_the_sharp_one_and_is_traced(payoff):
    x = torch.randn(6, 3, generator=(seeded := torch.Generator().manual_seed(0)), dtype=torch.float64)
    torch.testing.assert_close((Rounder()(payoff, x), rounded(payoff, 1e-9)(x)), (payoff(x), payoff(x)))
    assert (rounded(payoff, 1.0)(x) - payoff(x)).abs().max() > 0.01
    phi = torch.randn(6, 3, 2, generator=seeded, dtype=torch.float64)
    jet = traced_jet(rounded(payoff, 0.7), x, Dense(phi))
    torch.testing.assert_close((jet.value, jet.grad, jet.curvature), oracle(rounded(payoff, 0.7), x, phi))


def test_a_rounded_ramp_is_its_mean_under_gaussian_noise():
    y, noise = torch.linspace(-2, 2, 9).double()[:, None], torch.linspace(-8, 8, 16001).double()
    mean = (y + 0.6 * noise).relu() @ (-(noise**2) / 2).softmax(0)
    torch.testing.assert_close(rounded(lambda x: x[:, 0].relu(), 0.6)(y), mean, atol=1e-6, rtol=0)


class Straddle(hjb.HorizonProblem):
    """The dearest price takes the top of the band throughout, as the payoff is convex."""

    horizon, maximize, actions = 1.0, True, hjb.Box([0.1], [0.3])
    states = torch.distributions.LogNormal(torch.zeros(1), 0.1)

    def drift(self, t, x, a):
        return torch.zeros_like(x)

    def diffusion(self, t, x, a):
        return hjb.Diagonal(a * x)

    def running_cost(self, t, x, a):
        return torch.zeros_like(t)

    def terminal_cost(self, x):
        return (x[:, 0] - 1).abs()


@pytest.mark.parametrize("how", [[], [NEURAL, "max_steps=2"]], ids=["grid", "features"])
def test_a_straddle_has_the_price_of_black_and_scholes_and_equals_its_payoff_at_the_end(tmp_path, how):
    solution, x = hjb.solve(Straddle(), *LIGHT, *how), torch.linspace(0.8, 1.2, 41)[:, None]
    for t in (0.0, 0.99):
        spread = 0.3 * math.sqrt(1 - t)
        d = x[:, 0].log() / spread + spread / 2
        price = 2 * (x[:, 0] * ndtr(d) - ndtr(d - spread)) - x[:, 0] + 1
        torch.testing.assert_close(solution.value(t, x), price, atol=2e-4, rtol=0)
    torch.testing.assert_close(solution.value(1.0, x), Straddle().terminal_cost(x), atol=1e-7, rtol=0)
    assert not solution.stop(0.0, x).any()
    solution.save(tmp_path)
    assert torch.equal(hjb.load(tmp_path, Straddle()).value(0.5, x), solution.value(0.5, x))


def test_what_cannot_be_rounded_is_refused():
    for payoff in (lambda _, x: (x[:, 0] > 1).to(x.dtype), lambda _, x: torch.where(x > 1, x - 1, 0)[:, 0]):
        with pytest.raises(hjb.InputError, match=r"near x = \[1\].*relu, clamp.*sigmoid"):
            model_of(NEURAL, problem=variant(Straddle, terminal_cost=payoff))
    with pytest.raises(hjb.InputError, match="has a kink.*recipe=fast"):
        model_of("recipe=paper", problem=Straddle())


def test_the_references_of_the_spreads():
    assert float(hjb.builtin("call_spread").exact_value(torch.zeros(1), torch.tensor([[100.0]]))) == pytest.approx(
        11.204, abs=1e-3
    )
    problem = hjb.builtin("funded_spread")
    noise = torch.randn(40_000, 100, generator=torch.Generator().manual_seed(0))
    ends = torch.cat([100 * (0.02 + 0.2 * math.sqrt(0.5) * noise).exp(), torch.full((40_000, 1), 0.03)], 1)
    start = torch.full((1, 100), 100.0, dtype=torch.float64)
    price, held = problem._at_the_upper_rate(start.new_zeros(1), start)
    assert float(price) == pytest.approx(float(problem.terminal_cost(ends).mean()), abs=0.1)
    above, below = (problem._at_the_upper_rate(start.new_zeros(1), start * (1 + h))[0] for h in (1e-5, -1e-5))
    assert float(held) == pytest.approx(float(above - below) / 2e-5, rel=1e-5)
    low, high = problem.bounds(1000)
    assert float(price) < low < high < low + 0.1


def test_a_kink_that_only_the_common_noise_of_many_assets_reaches_is_found():
    problem = hjb.builtin("geometric_call", "dim=40")
    problem.strike = 140.0
    validate(equation := equation_of(problem), rounds=True)
    assert equation.kinked


def test_the_far_tail_of_a_rounded_kink_is_not_taken_for_another():
    class Call(hjb.HorizonProblem):
        horizon, states = 1.0, torch.distributions.Normal(torch.tensor([100.0]), 5.0)

        def drift(self, t, x, a):
            return 0.09 * x

        def diffusion(self, t, x, a):
            return hjb.Diagonal(0.2 * x)

        def running_cost(self, t, x, a):
            return torch.zeros_like(t)

        def terminal_cost(self, x):
            return (x[:, 0] - 100).relu()

    assert model_of(problem=Call()).equation.kinked
