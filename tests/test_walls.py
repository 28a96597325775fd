"""Reflecting walls and state constraints."""

import math

import pytest
import torch
from helpers import LIGHT, NEURAL, example, variant
from small import Walk, around

import hjb_ac as hjb
from hjb_ac.model.equation import equation_of
from hjb_ac.networks.pair import Actor, Critic, Scales
from hjb_ac.verify.check import check, region_of
from hjb_ac.verify.simulation import simulate


class Reflected(Walk):
    """The mean of X at the horizon, with each unit of the push costing as much again: both are known."""

    states, boundaries = around(0.5, spread=0.15), (hjb.Reflect(0, low=0.0, cost=1.0),)

    def terminal_cost(self, x):
        return x[:, 0]

    def exact_value(self, t, x):
        spread = (1 - t).clamp_min(1e-12).sqrt()
        u = x[:, 0] / spread
        return 2 * spread * (u * (u / 2**0.5).erf() + (2 / math.pi) ** 0.5 * (-u * u / 2).exp()) - x[:, 0]


class Oblique(Reflected):
    """Each push lowers a second state, which has its own noise."""

    states, boundaries = around(0.5, 0.0, spread=0.15), (hjb.Reflect(0, low=0.0, direction=[2.0, -6.0]),)

    def terminal_cost(self, x):
        return x[:, 1]

    def exact_value(self, t, x):
        return x[:, 1] - 1.5 * (super().exact_value(t, x) - x[:, 0])


class Shared(hjb.Problem):
    """Two ways to spend one budget. On the wall they must add up to the income, where x ≡ 0 is best."""

    domain, actions, discount, maximize = hjb.Reals(1), hjb.Orthant(2), 1.0, True
    states, boundaries = torch.distributions.Uniform(torch.zeros(1), torch.ones(1)), (hjb.Constrain(0, low=0.0),)

    def drift(self, x, a):
        return 1 - a[:, :1] - 2 * a[:, 1:]

    def diffusion(self, x, a):
        return hjb.Diagonal(torch.zeros_like(x))

    def running_cost(self, x, a):
        return a[:, 0].log() + 3 * a[:, 1].log()


@pytest.fixture(scope="module")
def household():
    return hjb.solve("household", *LIGHT)


@pytest.mark.parametrize("problem", [Reflected, Oblique])
def test_the_grid_has_the_closed_form(problem):
    solution = hjb.solve(problem(), *LIGHT)
    assert solution.summary["critic_rms_visited"] < 5e-4 and solution.check().ok


@pytest.mark.parametrize("problem", [Reflected, Oblique])
def test_a_few_long_steps_have_no_bias_at_the_wall(problem):
    equation = equation_of(problem(), torch.float64)
    z = torch.zeros(1, equation.dim, dtype=torch.float64)
    run = simulate(equation, lambda z: z[:, :0], z, paths=40_000, dt=0.25, max_steps=5, rng=equation.rng(0, ""))
    assert (run.mean - equation.exact("value", z)).abs() < 3.5 * run.standard_error < 0.05


def test_the_check_sees_a_critic_that_solves_the_equation_but_ignores_the_wall():
    class Free(Critic):
        def continuation(self, z):
            return z[:, 1]

    equation, network = equation_of(Reflected()), torch.nn.Linear(2, 1)
    actor, critic = Actor(torch.nn.Flatten(), equation, Scales()), Free(network, equation, Scales())
    actor.forward = lambda z: z[:, :0]
    torch.nn.init.zeros_(network.weight), torch.nn.init.zeros_(network.bias)
    verdict = check(actor, critic, region_of(equation, 9 * torch.randn(999, 2)), 0)
    failed = {finding.name for finding in verdict.findings if not finding.ok}
    assert "residual" not in failed and {"wall_slope", "value_error"} <= failed


def test_the_tandem_has_its_reference():
    solution = hjb.solve("tandem", *LIGHT)
    assert solution.average_cost == pytest.approx(1.3027, rel=1e-3) and solution.check().ok
    assert (solution.paths(torch.zeros(8, 2), max_steps=200).states >= 0).all()


def test_the_household_has_its_values_and_keeps_to_its_limit(household):
    x = torch.tensor([[-0.02], [0.0], [0.5]])
    assert household.value(x, regime=0) == pytest.approx([-180.49598, -178.67968, -149.75245], rel=1e-5)
    assert household.value(x, regime=1) == pytest.approx([-128.71781, -128.04600, -114.15900], rel=1e-5)
    assert household.policy(x[0], regime=0) == pytest.approx(0.0994, rel=1e-5)
    assert household.paths(x, regime=0, max_steps=300).states.min() == pytest.approx(-0.02, abs=1e-8)
    assert "wall_residual" in str(household.check()) and household.check().ok


@pytest.mark.slow
def test_the_reference_for_a_diffusing_income_agrees_with_a_fine_grid():
    solution = hjb.solve("diffusing_household", "dtype=float64", *LIGHT, tolerance=1e-4)
    x = torch.tensor([[0.0, 0.13], [0.1, 0.15], [0.3, 0.17]], dtype=torch.float64)
    assert solution.value(x) == pytest.approx(solution.problem.exact_value(x), rel=3e-5)


def test_the_households_long_run_law(household):
    (assets, regimes), reference = household.stationary(50_000), household.problem.reference()
    assert assets.mean() == pytest.approx(reference.mean, abs=0.01 * reference.spread)
    assert regimes.double().mean() == pytest.approx(0.4, abs=2e-3) and assets.min() == pytest.approx(-0.02)


def test_beyond_a_wall_a_query_warns_and_a_simulation_is_refused(household):
    with pytest.warns(UserWarning, match="outside"):
        household.value([-0.1], regime=0)
    with pytest.raises(hjb.InputError, match="inside"):
        household.simulate([-0.1], regime=0)


def test_the_exported_policy_keeps_to_the_wall(household, tmp_path):
    household.export(tmp_path / "policy.pt2")
    x, regime = torch.tensor([[-0.02], [0.3], [-0.02]]), torch.tensor([0, 0, 1])
    exported = torch.export.load(tmp_path / "policy.pt2").module()(x, regime)
    assert torch.allclose(exported, household.policy(x, regime=regime), rtol=1e-5)


def test_two_actions_share_the_bound_of_a_wall():
    solution = hjb.solve(Shared(), *LIGHT)
    assert solution.policy([0.0]) == pytest.approx([0.25, 0.375], rel=2e-3)
    assert solution.value([0.0]) == pytest.approx(math.log(0.25) + 3 * math.log(0.375), rel=1e-4)


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (Reflected, {"states": [-0.01]}, "start inside the wall"),
        (Reflected, {"states": around(-3.0)}, "start inside the wall"),
        (Reflected, {"boundaries": [hjb.Reflect(0, low=0.0, direction=[-1.0])]}, "pushes outwards"),
        (Reflected, {"boundaries": [hjb.Reflect(0, high=1.0, direction=[1.0])]}, "pushes outwards"),
        (Reflected, {"boundaries": [hjb.Reflect(0, low=0.0, direction=[1.0, 0.0])]}, "one for each state"),
        (Reflected, {"boundaries": [hjb.Reflect(0, low=0.0), hjb.Constrain(0, high=-1.0)]}, "no room"),
        (Reflected, {"boundaries": [hjb.Constrain(0, low=0.0)]}, "no admissible action.*noise across it"),
        (Shared, {"actions": hjb.Box(0.5, 2.0, 2)}, "no admissible action.*drift that points out"),
        (Shared, {"domain": hjb.Ball(1)}, "curved"),
        (
            Oblique,
            {"boundaries": [hjb.Reflect(0, 0.0, direction=[1, -2]), hjb.Reflect(1, -1.0, direction=[-1, 1])]},
            "out of their corner",
        ),
    ],
)
def test_a_wall_that_cannot_hold_is_refused(base, members, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(variant(base, **members), *LIGHT)


@pytest.mark.slow
def test_the_networks_have_the_closed_form_at_an_oblique_wall():
    solution = hjb.solve(Oblique(), NEURAL, *LIGHT)
    assert solution.summary["critic_rms_visited"] < 1e-2 and solution.check().ok


@pytest.mark.slow
def test_the_huggett_example_clears_its_market():
    from scipy.optimize import brentq

    from hjb_ac.problems.walls.household import _with_two_incomes

    rate = brentq(example("huggett", "net_assets"), 0.01, 0.045, xtol=1e-5)
    reference = _with_two_incomes(0.1, 0.2, 1.2, 1.2, -0.15, rate, 0.05)
    assert abs(reference.mean) < 0.02 * reference.spread
