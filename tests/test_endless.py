"""Discounted problems with no horizon: the right root, the spurious one, and what must be declared."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import LIGHT, model_of, oracle, variant

import hjb_ac as hjb
from hjb_ac.model.equation import equation_of
from hjb_ac.networks.operator import residual


class Unstable(hjb.Problem):
    """V = P(x² + σ²/γ), for the positive root of P² − (4 − γ)P − 1."""

    domain, actions, discount = hjb.Reals(1), hjb.Reals(1), 0.5
    states = torch.distributions.Normal(torch.zeros(1), 1.0)

    def drift(self, x, a):
        return 2 * x + a

    def diffusion(self, x, a):
        return hjb.Diagonal(0.3)

    def running_cost(self, x, a):
        return (x * x + a * a)[:, 0]


@pytest.mark.parametrize("name", ["regulator", "perpetual_consumption", "perpetual_put"])
def test_the_exact_answers_solve_their_equations(name):
    equation = equation_of(problem := hjb.builtin(name, "problem.instance=7"), torch.float64)
    x = equation.sample(4, equation.rng(0, "test")) * 1.5
    a = x[:, :0] if equation.stops else problem.exact_policy(x)
    diffusion = equation.diffusion(x, a)
    value, grad, trace = oracle(problem.exact_value, x, diffusion.columns.mT.expand(4, -1, -1))
    gain = (problem.drift(x, a) * grad).sum(1) + trace / 2 + problem.running_cost(x, a)
    torch.testing.assert_close(gain, problem.discount * value, rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", ["regulator", "perpetual_consumption"])
def test_the_built_in_problems_are_solved_saved_and_exported(name, tmp_path):
    solution = hjb.solve(name, "problem.instance=8", *LIGHT)
    assert solution.summary["critic_rms_visited"] < 1e-5 and solution.summary["actor_rms_visited"] < 1e-5
    x = solution.problem.states.mean[None] * torch.linspace(0.5, 2, 5)[:, None] + 0.1
    solution.export(tmp_path / "policy.pt2")
    torch.testing.assert_close(torch.export.load(tmp_path / "policy.pt2").module()(x), solution.policy(x))


def test_a_utility_with_a_constant_added_is_solved_too():
    base = hjb.builtin("perpetual_consumption")
    shifted = variant(type(base), running_cost=lambda _, x, a: base.running_cost(x, a) + 1e-6)
    x = torch.tensor([[5e4], [2e5]])
    torch.testing.assert_close(
        hjb.solve(shifted, *LIGHT).value(x), base.exact_value(x) + 1e-6 / 0.03, rtol=1e-4, atol=0
    )


def test_the_stable_root_is_found_and_the_other_one_fails_the_check():
    stable, spurious = (1.75 + sign * math.sqrt(1.75**2 + 1) for sign in (1, -1))
    solution, x = hjb.solve(Unstable(), *LIGHT), torch.linspace(-2, 2, 9)[:, None]
    torch.testing.assert_close(solution.value(x), stable * (x[:, 0] ** 2 + 0.18))
    run = solution.simulate([1.0], paths=50)
    assert solution.check().ok and float(run.mean) == pytest.approx(1.18 * stable, 0.02) and run.capped_share == 0

    actor, critic = solution._model.actor, solution._model.critic
    quadratic = replace(critic.expansion.quadratic, forms=critic.expansion.quadratic.forms * spurious / stable)
    critic.expansion, actor.greedy = (
        replace(critic.expansion, quadratic=quadratic),
        replace(actor.greedy, corrections=2),
    )
    assert residual(critic, x, actor(x))[1].abs().max() < 1e-4
    findings = {finding.name: finding.ok for finding in solution.check(seed=1).findings}
    assert findings["residual"] and findings["hamiltonian_gain"] and not findings["growth"]


@pytest.mark.parametrize(
    "members, message",
    [
        ({"discount": 0}, "discount must be positive on an unbounded domain"),
        ({"states": None}, "states must be the law of the start on an unbounded domain"),
        ({"domain": hjb.Orthant(2)}, "states must be a law of 2 numbers"),
        ({"actions": None}, "If there is something to steer, actions must be"),
    ],
)
def test_what_is_missing_is_named(members, message):
    with pytest.raises(hjb.InputError, match=message):
        model_of(problem=variant(Unstable, **members))
