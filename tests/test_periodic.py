"""States that come round again."""

import math

import pytest
import torch
from helpers import LIGHT, NEURAL, Brownian, variant
from small import Walk, around

import hjb_ac as hjb
from hjb_ac.experiments.systems.tables import against_collocation

CIRCLE = (hjb.Periodic(0, low=-math.pi, high=math.pi),)


class Phase(hjb.Problem):
    """It turns for ever at the speed 3, so no grid without a seam could hold it. V = Re e^(ix)/(γ + 1/2 − 3i)."""

    domain, boundaries, discount, states = hjb.Reals(1), CIRCLE, 0.1, around(0.0)

    def drift(self, x, a):
        return torch.full_like(x, 3.0)

    def diffusion(self, x, a):
        return hjb.Diagonal(1.0)

    def running_cost(self, x, a):
        assert not (x.abs() > math.pi + 1e-5).any()
        return x[:, 0].cos()

    def exact_value(self, x):
        return (0.6 * x[:, 0].cos() - 3 * x[:, 0].sin()) / 9.36


class Torus(Walk):
    """Two angles with correlated noise: V = cos(x₁ + x₂)·exp(−0.58τ)."""

    states, boundaries = around(3.0, 0.0, spread=2.0), (*CIRCLE, hjb.Periodic(1, low=0.0, high=2 * math.pi))

    def diffusion(self, t, x, a):
        return x.new_tensor([[0.5, 0.0], [0.5, 0.4]])

    def terminal_cost(self, x):
        return x.sum(1).cos()

    def exact_value(self, t, x):
        return x.sum(1).cos() * (0.58 * (t - 1)).exp()


class Compass(Walk):
    """Steer an angle. By the transform of Hopf and Cole, V = −log(2 + e^(−τ/2)·cos x)."""

    states, boundaries, actions = around(3.0, spread=1.0), CIRCLE, hjb.Reals(1)

    def drift(self, t, x, a):
        return a

    def running_cost(self, t, x, a):
        return a[:, 0] ** 2 / 2

    def terminal_cost(self, x):
        return -(2 + x[:, 0].cos()).log()

    def exact_value(self, t, x):
        return -(2 + ((t - 1) / 2).exp() * x[:, 0].cos()).log()


@pytest.mark.parametrize("problem, limit", [(Phase(), 1e-4), (Torus(), 5e-4), (Compass(), 1e-4)])
def test_the_grid_joins_the_two_ends(problem, limit):
    solution = hjb.solve(problem, *LIGHT)
    assert solution.summary["critic_rms_visited"] < limit and solution.check().ok


@pytest.mark.parametrize("settings, limit", [([], 1e-4), ([NEURAL, "effort=0.05"], 0.02)])
def test_values_and_actions_are_equal_a_turn_apart(settings, limit, tmp_path):
    solution, x = hjb.solve(Compass(), *LIGHT, *settings), torch.linspace(-math.pi, math.pi, 9).double()[:, None]
    for call in (solution.value, solution.policy):
        assert call(0.3, x + 4 * math.pi) == pytest.approx(call(0.3, x), abs=1e-6)
    assert solution.summary["critic_rms_visited"] < limit
    assert solution.paths(0.0, x).states.abs().max() <= math.pi
    solution.export(tmp_path / "policy.pt2")
    t, x = torch.zeros(9), x.float() / 2
    exported = torch.export.load(tmp_path / "policy.pt2").module()(t, x - 2 * math.pi)
    assert exported == pytest.approx(solution.policy(t, x), abs=1e-4)


def test_a_seam_goes_with_an_absorbing_boundary():
    """On a cylinder, V = cos x₁·cos(πx₂/2)·exp(−(1 + π²/4)τ/2)."""
    members = {
        "boundaries": (*CIRCLE, hjb.Absorb(1, low=-1.0, high=1.0)),
        "states": around(3.0, 0.0, spread=0.3),
        "terminal_cost": lambda self, x: x[:, 0].cos() * (math.pi / 2 * x[:, 1]).cos(),
    }
    exact = math.cos(3.1) * math.exp(-(1 + math.pi**2 / 4) / 2)
    assert hjb.solve(variant(Walk, **members), *LIGHT).value(0.0, [3.1, 0.0]) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    "problem, message",
    [
        (variant(Compass, running_cost=lambda self, t, x, a: (x - 1).square()[:, 0]), "running_cost jumps between"),
        (variant(Compass, boundaries=[hjb.Periodic(0, 0.0, 3.0)]), "terminal_cost jumps between"),
        (variant(Compass, state_space=hjb.Box([0.0], [3.0])), "meets an end"),
        (variant(Brownian, boundaries=CIRCLE), "meets an end"),
    ],
)
def test_a_state_that_is_not_periodic_is_refused(problem, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(problem)


def test_a_kink_at_the_seam_needs_a_grid():
    with pytest.raises(hjb.InputError, match="has a kink or a jump"):
        hjb.solve(variant(Compass, terminal_cost=lambda self, x: x[:, 0] ** 2), NEURAL)


def test_both_ends_are_needed():
    with pytest.raises(hjb.InputError, match="needs both low and high"):
        hjb.Periodic(0, high=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("name, limit", [("pendulum", 2e-3), ("periodic_cart_pole", 5e-3)])
def test_a_swing_up_agrees_with_collocation(name, limit):
    pytest.importorskip("casadi")
    assert against_collocation(hjb.solve(name, *LIGHT)._model)["value"] < limit
