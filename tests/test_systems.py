"""The nonlinear systems, their references, and the disguises."""

import numpy as np
import pytest
import torch
from helpers import oracle

import hjb_ac as hjb
from hjb_ac.experiments.systems.tables import closed_loop_costs
from hjb_ac.model.equation import equation_of
from hjb_ac.problems.systems.collocation import Collocation

SINE = 2 * np.sin(np.pi * np.cos(np.pi * np.arange(1, 11) / 11))


# These values come from other solvers of the open-loop problem.
@pytest.mark.parametrize(
    "name, start, value",
    [
        ("van_der_pol", [0, 1], 2.873315),
        ("satellite", [0.5, 0.5, 0.5, 0, 0, 0], 1.226396),
        ("satellite", [1, -0.5, 0.8, 0.3, -0.4, 0.5], 7.518573),
        ("burgers", SINE, 1.187025),
        ("burgers", -SINE, 1.245261),
        ("quadcopter", [-1.5] * 3 + [0] * 9, 2174.2),
    ],
)
def test_collocation_finds_the_known_optima(name, start, value):
    optimum = Collocation(hjb.builtin(name), 50).optimum(np.array(start, dtype=float), 1)
    assert optimum.values[0] == pytest.approx(value, rel=1e-4)


def test_the_costate_of_collocation_is_the_slope_of_its_value():
    collocation, start = Collocation(hjb.builtin("van_der_pol"), 20), np.array([0.1, 0.9])
    values = [[collocation.optimum(start + k * step, 1).values[0] for k in (-1, 1)] for step in 1e-4 * np.eye(2)]
    assert collocation.optimum(start, 1).costate == pytest.approx(np.diff(values)[:, 0] / 2e-4, rel=1e-4)


def test_burgers_is_the_same_for_the_solver_and_for_the_reference():
    system = hjb.builtin("burgers", "dim=12", "problem.instance=3")
    x, a = torch.linspace(-2, 2, 39, dtype=torch.float64).view(3, 13).split([12, 1], 1)
    parts = x.unbind(1), a.unbind(1), torch
    torch.testing.assert_close(system.drift(a, x, a), torch.stack(system.velocity(*parts), 1))
    torch.testing.assert_close(system.running_cost(a, x, a), system.cost_rate(*parts))


def test_the_closed_loop_cost_of_an_optimal_policy_is_the_value():
    equation = equation_of(hjb.builtin("execution", "dim=2"), torch.float64)
    z = equation.starts(3, equation.rng(0, ""))
    costs = closed_loop_costs(equation, lambda z: equation.exact("policy", z), z[:, 1:].numpy())
    assert costs == pytest.approx(equation.exact("value", z).numpy(), rel=1e-5)


@pytest.mark.parametrize("how", ["turned", "bent"])
@pytest.mark.parametrize("family", ["regulator", "wells"])
def test_a_disguised_value_solves_the_disguised_equation(family, how):
    problem = hjb.builtin("disguise", f"problem.family={family}", f"problem.how={how}", "dim=3", "problem.instance=5")
    equation = equation_of(problem, torch.float64)
    z = equation.sample(6, equation.rng(0, ""))
    drift, diffusion = equation.dynamics(z, a := equation.exact("policy", z))
    value, grad, trace = oracle(lambda z: equation.exact("value", z), z, diffusion.columns.mT.expand(len(z), -1, -1))
    left = (drift * grad).sum(1) + trace / 2 + equation.cost(z, a) - equation.discount * value
    assert left.abs().max() < 1e-9 * value.abs().max()
    x = equation.arguments(z)[-1]
    torch.testing.assert_close(problem.warp.inverse(problem.warp(x)), x)


@pytest.mark.parametrize("family", ["consumption", "max_call"])
def test_a_family_that_cannot_be_disguised_is_named(family):
    with pytest.raises(hjb.InputError, match="disguised|has no dim"):
        hjb.builtin("disguise", f"problem.family={family}")
