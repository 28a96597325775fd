"""Jumps: the operator against quadrature, the simulator and the solver against closed forms."""

import math

import pytest
import torch
from helpers import LIGHT, ROOT, Brownian, model_of, variant
from scipy.integrate import quad
from small import Steered
from torch import distributions as laws

import hjb_ac as hjb
from hjb_ac.calculus.cubature import cubature
from hjb_ac.common.tensors import Rng, default_dtype
from hjb_ac.model.equation import equation_of
from hjb_ac.networks.operator import residual
from hjb_ac.verify.simulation import simulate

LAWS = [
    laws.Categorical(torch.tensor([0.2, 0.3, 0.5])),
    laws.Bernoulli(torch.tensor([0.3, 0.6])),
    laws.Poisson(2.0),
    laws.LogNormal(torch.zeros(2), 0.2),
    laws.Exponential(3.0),
    laws.Gamma(2.0, 3.0),
    laws.Laplace(torch.ones(7), 0.5),
    laws.MultivariateNormal(torch.ones(90), 0.5 + torch.eye(90)),
    laws.Dirichlet(torch.tensor([20.0, 30.0, 10.0])),
]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
def test_a_rule_has_the_moments_of_its_law(law):
    nodes, weights = cubature(law)
    mean, variance = (1.3, 0.61) if isinstance(law, laws.Categorical) else (law.mean, law.variance)
    found = weights @ nodes, weights @ (nodes - weights @ nodes).square()
    for ours, exact in zip(found, (mean, variance), strict=True):
        torch.testing.assert_close(
            ours, torch.as_tensor(exact).double().expand_as(ours), rtol=0.03 if len(nodes) == 512 else 5e-3, atol=0
        )


class Hopper(Brownian):
    """On (−1, 1), with a rate and a size that depend on everything."""

    jumps = laws.Normal(0.1, 0.2)

    def __init__(self):
        super().__init__(1)

    def jump_rate(self, x, a, z):
        return 1 + (x * a + z)[:, 0] ** 2

    def jump(self, x, a, z):
        return z * (1 + 0.3 * a) - 0.2 * x

    def terminal_cost(self, x):
        return (3 * x[:, 0]).sin()


@torch.no_grad()
def test_the_operator_against_adaptive_quadrature():
    with_jumps, without = (
        model_of("dtype=float64", "recipe=paper", problem=problem).critic
        for problem in (Hopper(), variant(Hopper, jumps=None, jump=hjb.Problem.jump))
    )
    x, a = torch.tensor([[-0.3], [0.9]]).double(), torch.tensor([[0.5], [-1.0]]).double()
    found = residual(with_jumps, x, a)[1] - residual(without, x, a)[1]
    for start, action, term, tolerance in zip(x[:, 0].tolist(), a[:, 0].tolist(), found, (1e-5, 2e-2), strict=True):

        def integrand(z, start=start, action=action):
            end = 0.8 * start + z * (1 + 0.3 * action)
            after = float(without(x.new_tensor([[end]]))) if abs(end) < 1 else math.sin(3 * end)
            density = math.exp(-((z - 0.1) ** 2) / 0.08) / math.sqrt(0.08 * math.pi)
            return density * (1 + (start * action + z) ** 2) * (after - float(without(x.new_tensor([[start]]))))

        assert float(term) == pytest.approx(quad(integrand, -1.2, 1.4)[0], rel=tolerance)  # the second often leaves


@pytest.mark.parametrize("base_rate, action_rate", [(30.0, 0.0), (0.0, 20.0)])
def test_the_simulated_cost_of_the_exact_policy_is_the_exact_value(base_rate, action_rate):
    problem = hjb.builtin("jump_lqr", "dim=2", f"problem.base_rate={base_rate}", f"problem.action_rate={action_rate}")
    equation, start = equation_of(problem), torch.tensor([[0.0, 4.0, -3.0]])
    settings = {"paths": 6000, "dt": 0.01, "max_steps": 200, "rng": equation.rng(0, "test")}
    run = simulate(equation, lambda z: equation.exact("policy", z), start, **settings)
    assert abs(run.mean - equation.exact("value", start)) < 4 * run.standard_error < 0.06 * run.mean


def test_a_critic_takes_the_noise_of_the_jumps_away_and_a_wrong_one_adds_no_bias():
    problem = hjb.builtin("jump_lqr", "dim=2", "problem.base_rate=3", "problem.action_rate=0")
    equation, start = equation_of(problem), torch.tensor([[0.0, 4.0, -3.0]])

    def run(share):
        settings = {"paths": 2000, "dt": 0.005, "max_steps": 400, "rng": equation.rng(0, "test")}
        settings["critic"] = (lambda z: share * equation.exact("value", z)) if share else None
        return simulate(equation, lambda z: equation.exact("policy", z), start, **settings)

    plain, right, wrong = run(0), run(1), run(3)
    assert right.standard_error < plain.standard_error / 5
    assert abs(right.mean / equation.exact("value", start) - 1) < 0.01
    assert abs(wrong.mean - right.mean) < 4 * wrong.standard_error


class Leaper(Hopper):
    """It stands still until one jump of 3 takes it out. So V = (1 + 2(x + 3)²)/(2 + γ)."""

    jumps, discount = laws.Bernoulli(1.0), 0.5

    def diffusion(self, x, a):
        return hjb.Diagonal(1e-3)

    def jump_rate(self, x, a, z):
        return torch.full_like(x[:, 0], 2.0)

    def jump(self, x, a, z):
        return 3 * z

    def terminal_cost(self, x):
        return x[:, 0] ** 2


def test_a_jump_out_of_the_domain_is_paid_where_it_lands():
    equation = equation_of(Leaper())
    settings = {"paths": 4000, "dt": 0.01, "max_steps": 2000, "rng": equation.rng(0, "test")}
    assert float(simulate(equation, torch.zeros_like, torch.zeros(1, 1), **settings).mean) == pytest.approx(7.6, 0.02)


@pytest.mark.parametrize("name", ["jump_lqr", pytest.param("jump_portfolio", marks=pytest.mark.slow)])
def test_the_default_recipe_solves_the_built_in_problems(name, tmp_path):
    solution = hjb.solve(name, "dim=3", *LIGHT)
    assert solution.summary["critic_rms_visited"] < 1e-5 and solution.summary["actor_rms_visited"] < 1e-4
    assert solution.check().ok and solution.check().value_error < 1e-4
    solution.save(tmp_path)
    assert hjb.load(tmp_path).summary["critic_re"] == solution.summary["critic_re"]


@pytest.mark.parametrize(
    "members, message",
    [
        ({"jump_rate": lambda _, t, x, a, z: x[:, 0] - 1}, "jump_rate is negative at x = "),
        ({"jump": lambda _, t, x, a, z: -2 * x}, "jump leaves the state_space"),
        ({"jump": lambda _, t, x, a, z: x[:, 0]}, r"jump returned shape \(251,\); expected \(B, d\)"),
        ({"jump": hjb.HorizonProblem.jump}, "jump is not defined"),
    ],
)
def test_faulty_jumps_are_refused(members, message):
    with pytest.raises(hjb.InputError, match=message):
        model_of(problem=variant(type(hjb.builtin("jump_portfolio")), **members))


def mixture(share, far):
    parts = laws.Independent(laws.Normal(torch.tensor([[0.0, 0.0], far]), 0.1), 1)
    return laws.MixtureSameFamily(laws.Categorical(torch.tensor([1 - share, share])), parts)


AWKWARD = {
    "folded": laws.HalfNormal(torch.ones(1)),
    "three folded": laws.HalfNormal(torch.tensor([1.0, 2.0, 0.5])),
    "five folded": laws.HalfNormal(torch.ones(5)),
    "Pareto": laws.Pareto(1.0, 2.5),
    "Student": laws.StudentT(3.0, 0.5, 1.0),
    "rare pairs": laws.Bernoulli(torch.tensor([1e-7, 1e-4])),
    "a rare crash": mixture(1e-4, [-300.0, 100.0]),
    "skewed pairs": laws.Gamma(torch.tensor([0.01, 0.02]), 1.0),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_so_has_that_of_an_awkward_law(name):
    (nodes, weights), law = cubature(AWKWARD[name]), AWKWARD[name]
    found = torch.stack([weights @ nodes, weights @ (nodes - weights @ nodes).square()])
    torch.testing.assert_close(found, torch.stack([law.mean, law.variance]).view_as(found).double(), rtol=5e-3, atol=0)


@pytest.mark.parametrize("law", [laws.LogisticNormal(torch.zeros(2), torch.ones(2)), laws.HalfCauchy(1.0)])
def test_a_rule_agrees_with_samples_where_torch_knows_no_moments(law):
    (nodes, weights), sample = cubature(law), Rng(5, "test", torch.float64).draw(law, 10**6)
    torch.testing.assert_close(weights @ nodes.tanh(), sample.tanh().mean(0), rtol=0, atol=3e-3)


def leaping(law, **members):
    rate = {"jump_rate": lambda self, t, x, a, z: 1 + a[:, 0].tanh() / 2, "jump": lambda self, t, x, a, z: z}
    return variant(Steered, jumps=law, **rate | members)


def test_a_stored_solution_opens_whatever_the_default_dtype_and_knows_its_law(tmp_path):
    solution = hjb.solve(leaping(laws.Gamma(2.0, 8.0)), "effort=0.02", *LIGHT)
    solution.save(tmp_path)
    with default_dtype(torch.float64):
        loaded = hjb.load(tmp_path, leaping(laws.Gamma(2.0, 8.0)))
        assert loaded.policy(0.0, [0.5]) == pytest.approx(float(solution.policy(0.0, [0.5])), rel=1e-6)
        assert hjb.load(ROOT / "tests/fixtures/runs_v2/jumps").value(0.0, [1.0]).isfinite()
    for other in (laws.Gamma(2.1, 8.0), laws.Uniform(5.0, 6.0)):
        with pytest.raises(hjb.InputError, match="the jump or its law differs"):
            hjb.load(tmp_path, leaping(other))


def test_a_jump_may_land_on_the_edge_of_the_state_space():
    members = {"state_space": hjb.Box([-9.3], [9.7]), "sigma": 0.0, "jump": lambda self, t, x, a, z: 9.7 - x}
    members |= {"actions": None, "drift": lambda self, t, x, a: 0 * x, "jump_rate": lambda self, t, x, a, z: 1 + 0 * t}
    value = hjb.solve(leaping(laws.Normal(0.0, 1.0), **members), *LIGHT).value(0.0, [0.0])
    assert value == pytest.approx(9.7**2 * (1 - 1 / torch.e), rel=1e-4)
