import math

import pytest
import torch
from helpers import oracle

import hjb_ac as hjb
from hjb_ac.model.equation import equation_of
from hjb_ac.problems.constructed import log_cosh
from hjb_ac.verify.utility import compare_controls, heavy_tailed

CLOSED_FORM = [
    "lqr dim=3",
    "lqr dim=2 problem.epsilon=0.3 problem.q=2 problem.xi=0.5 problem.p=3 problem.radius=1.5 problem.discount=0.2",
    "p1 dim=3",
    "p2a dim=3",
    "p2a_star dim=3",
    "p2b dim=3",
    "p3 dim=3",
    "p3 dim=3 problem.as_printed=true",
    "p4 dim=3",
    "p4 dim=3 problem.as_printed=true",
    "p5 dim=3",
    "merton market=sp100 dim=4 problem.risk_aversion=2",
    "merton_log market=sp100 dim=4",
    "merton_no_short dim=8",
]


def assert_exact_pair(problem):
    """By autodiff and the problem's own running cost: zero residual, and no better action."""
    equation = equation_of(problem, torch.float64)
    rng = equation.rng(0, "test")
    z = equation.sample(6, rng)

    def value(z):
        return equation.sign * equation.exact("value", z)

    def operator(a):
        drift, diffusion = equation.dynamics(z, a)
        v, grad, trace = oracle(value, z, diffusion.columns.mT.expand(len(z), -1, -1))
        return (drift * grad).sum(1) + trace / 2 + equation.cost(z, a) - equation.discount * v

    best, edge = equation.exact("policy", z), equation.boundary(6, rng)
    assert operator(best).abs().max() < 1e-9
    for size in (0.05, 1.0):
        assert (operator(equation.admissible(z, best + size * rng.normal(*best.shape))) > 1e-10).all()
    torch.testing.assert_close(value(edge), equation.terminal(edge))


@pytest.mark.parametrize("settings", CLOSED_FORM)
def test_the_exact_pair_solves_the_equation(settings):
    assert_exact_pair(hjb.builtin(*settings.split()))


def test_lqr_uses_the_corrected_k():
    assert hjb.builtin("lqr").k == pytest.approx((5**0.5 - 1) / 2)


def test_problem_4_reads_as_published_by_default():
    x = torch.tensor([[0.5, 0.0]], dtype=torch.float64)
    for printed, power in (("false", 1), ("true", 2)):
        problem = hjb.builtin("p4", "dim=2", f"problem.as_printed={printed}")
        assert problem.exact_value(x) == pytest.approx(2 - math.sin(math.pi / 8) ** power)


def test_log_cosh_does_not_overflow():
    x = torch.tensor([-1e4, 0.0, 0.5, 1e4], requires_grad=True)
    assert log_cosh(x).tolist() == pytest.approx(
        [1e4 - math.log(2), 0, math.log(math.cosh(0.5)), 1e4 - math.log(2)], abs=1e-3
    )
    torch.testing.assert_close(torch.autograd.grad(log_cosh(x).sum(), x)[0], x.detach().tanh())


EXIT = {
    "value": lambda x: x[:, 0] + torch.einsum("bi,bi->b", x, x).cos(),
    "policy": lambda x: x[:, :1].sin(),
    "drift": lambda x, a: a * x,
    "diffusion": lambda x, a: (1 + a * x.exp())[:, :, None],
    "penalty": lambda x, a: (a[:, 0] - x[:, 0].sin()) ** 2,
    "actions": hjb.Reals(1),
    "domain": hjb.Ball(2),
}


def test_construction_for_an_exit_time():
    assert_exact_pair(hjb.construct(**EXIT, boundary=lambda x: x[:, 0] + math.cos(1), discount=0.5))
    with pytest.raises(hjb.InputError, match="differs from `value`"):
        hjb.construct(**EXIT, boundary=1.0)
    with pytest.raises(hjb.InputError, match="either"):
        hjb.construct(**EXIT)


def test_construction_for_a_horizon():
    problem = hjb.construct(
        value=lambda t, x: (t * x[:, 0]).sin() + x.square().sum(1) * t.exp(),
        policy=lambda t, x: x * t[:, None],
        drift=lambda t, x, a: a - x,
        diffusion=lambda t, x, a: hjb.Diagonal(1 + a * a),
        penalty=lambda t, x, a: (a - x * t[:, None]).square().sum(1),
        actions=hjb.Reals(2),
        horizon=2.0,
        states=torch.distributions.Normal(torch.zeros(2), 1.0),
        discount=0.1,
    )
    assert_exact_pair(problem)


@pytest.mark.parametrize("name", ["merton_two_rates", "liquidation"])
def test_the_grid_references_solve_the_equation(name):
    """Differences over several cells stand in for autodiff, as the references are piecewise linear."""
    equation = equation_of(hjb.builtin(name, "dim=2" if name == "liquidation" else "dim=100"), torch.float64)
    rng = equation.rng(0, "test")
    z = equation.sample(200, rng)
    z[:, 0], z[:, 1:] = equation.horizon * (0.1 + 0.8 * rng.uniform(200)), z[:, 1:] + 0.1
    steps = torch.tensor([equation.horizon / 100] + [0.05 if name == "merton_two_rates" else 0.04] * (equation.dim - 1))
    value = -equation.exact("value", z)
    ahead, behind = (torch.stack([-equation.exact("value", z + s * e) for e in steps.diag()], 1) for s in (1, -1))

    def operator(a):
        drift, diffusion = equation.dynamics(z, a)
        bend = (ahead + behind - 2 * value[:, None]) / steps**2
        return (drift * (ahead - behind) / (2 * steps) + diffusion.variance * bend / 2).sum(1) / value

    best = equation.exact("policy", z)
    size = ((ahead - behind)[:, 0] / (2 * steps[0]) / value).abs().mean()
    assert operator(best).abs().max() < 0.005 * size
    assert (
        operator(equation.admissible(z, best + 0.3 * rng.normal(*best.shape))) - operator(best)
    ).min() > -1e-4 * size


def test_the_shipped_calibration_has_the_known_sharpe_ratio():
    assert hjb.builtin("merton", "market=sp100").theta2 == pytest.approx(14.8516, abs=1e-4)
    no_short = hjb.builtin("merton_no_short")
    assert no_short.theta2 == pytest.approx(3.4766, abs=1e-4) and (no_short.best > 0).sum() == 12


@pytest.mark.parametrize(
    "settings, optimum, tolerance",
    [
        ("merton dim=100", -0.38456, 1e-5),
        ("merton market=sp100", -0.26873, 1e-5),
        ("merton_no_short", -0.43167, 1e-5),
        ("merton_two_rates", -0.27914, 1e-5),
        ("liquidation", -0.6116, 1e-4),
        ("merton_log dim=5", 0.42278 + (0.05 + 5 / 32) / 12, 1e-5),
    ],
)
def test_optima_and_simulated_reference_policies(settings, optimum, tolerance):
    equation = equation_of(hjb.builtin(*settings.split()))
    assert equation.source.optimum() == pytest.approx(optimum, abs=tolerance)
    equation.problem.reference_policies = dict
    result = compare_controls(equation, lambda z: equation.exact("policy", z), paths=12_000, seed=0)
    learned, same = result["controls"]["learned"], result["controls"]["optimal"]
    assert abs(learned["mean"] - optimum) < 4 * learned["se"] and result["step_settled"]
    assert same["difference"] == same["difference_se"] == 0  # common paths


def test_reference_controls_against_their_closed_forms():
    equation = equation_of(hjb.builtin("merton_no_short"))
    controls = compare_controls(equation, lambda z: equation.exact("policy", z), paths=8000, seed=0)["controls"]
    cash = -1 / (1 + math.exp(0.05 / 12))
    for name, share in {"zero": 0, "lambda_0.25": 2, "lambda_0.5": 1, "lambda_1": 0.5}.items():
        expected = cash * math.exp(3.4766 / 12 * (share**2 / 2 - share))
        assert abs(controls[name]["mean"] - expected) < 4 * controls[name]["se"]
    assert [name for name, control in controls.items() if control["heavy_tail"]] == ["clipped"]

    equation = equation_of(hjb.builtin("liquidation"))
    controls = compare_controls(equation, lambda z: equation.exact("policy", z), paths=4000, seed=0)["controls"]
    for name in ("linear", "almgren_chriss"):
        assert controls[name]["difference"] == pytest.approx(-0.6382 + 0.6116, abs=1e-3)


def test_heavy_tails_are_told_from_light_ones():
    normal = torch.randn(100_000, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    assert heavy_tailed((3 * normal).exp()) and not heavy_tailed(normal.exp())


def test_liquidation_with_full_matrices():
    rows = ["problem.sigma=[[0.2,0.1],[0,0.3]]", "problem.temporary_impact=[[0.05,0.01],[0.01,0.05]]"]
    equation = equation_of(hjb.builtin("liquidation", "dim=2", *rows), torch.float64)
    z = torch.tensor([[0.5, 10, 1, 2], [1.0, 10, 1, 0]], dtype=torch.float64)
    a = equation.admissible(z, torch.tensor([[9.0, 1.0], [3.0, 3.0]], dtype=torch.float64))
    assert a.tolist() == [[2, 1], [3, 0]]
    drift, diffusion = equation.dynamics(z, a)
    assert drift[0].tolist() == pytest.approx([1, 0.05 + 2 * 0.1 - (0.2 + 0.04 + 0.05), -2, -1])
    assert diffusion.variance[0].tolist() == pytest.approx([0, 0.2**2 + 0.7**2, 0, 0])
    assert equation.exact("value", z) is None and equation.source.optimum() is None
