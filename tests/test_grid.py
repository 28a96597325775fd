"""The grid against closed forms: its order, its spline, its estimate, and what it alone can solve."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ANSWER_ONLY, Brownian, variant
from scipy.optimize import brentq
from scipy.stats import norm
from small import Option, Steered, Walk, around

import hjb_ac as hjb
from hjb_ac.calculus.autodiff import autodiff_jet
from hjb_ac.model.equation import equation_of
from hjb_ac.model.validation.validate import validate
from hjb_ac.problems.field.investment import Consumption
from hjb_ac.runs.build import widened
from hjb_ac.solvers.grid import march, survey
from hjb_ac.solvers.grid.answer import GridCritic
from hjb_ac.solvers.grid.layout import relative, solve, values_at
from hjb_ac.solvers.grid.powers import Power, unfenced
from hjb_ac.solvers.grid.spline import Spline
from hjb_ac.verify.dynkin import Integrals
from hjb_ac.verify.errors import visited_points
from hjb_ac.verify.estimates import _grid_error

GRID = ["recipe=grid", *ANSWER_ONLY]


class Exchange(Option):
    """The right to swap the second of two correlated stocks for the first, by Margrabe's formula."""

    states, rho = around(50.0, 50.0, spread=3.0), -0.5

    def diffusion(self, t, x, a):
        return self.sigma * x[:, :, None] * x.new_tensor([[1, 0], [self.rho, math.sqrt(1 - self.rho**2)]])

    def terminal_cost(self, x):
        return (x[:, 0] - x[:, 1]).relu()

    def exact_value(self, t, x):
        width = self.sigma * (2 * (1 - self.rho) * (1 - t)).clamp_min(1e-30).sqrt()
        upper = (x[:, 0] / x[:, 1]).log() / width + width / 2
        return x[:, 0] * torch.special.ndtr(upper) - x[:, 1] * torch.special.ndtr(upper - width)


class Harmonic(Brownian):
    """In a disc, which no grid follows: V = eˣ·cos y + (1 − x² − y²)/2."""

    def terminal_cost(self, x):
        return x[:, 0].exp() * x[:, 1].cos()

    def exact_value(self, x):
        return self.terminal_cost(x) + super().exact_value(x)


class Interval(Brownian):
    domain, actions = hjb.Box(-1, 1, 1), hjb.Reals(1)

    def __init__(self):
        pass


class Coasting(Steered):
    """With no noise, and the cost a² and then x⁴/4. The best speed is constant, and leads to y with y³τ/2 + y = x."""

    sigma, states = 0.0, around(1.0)

    def terminal_cost(self, x):
        return x[:, 0] ** 4 / 4

    def exact_value(self, t, x):
        y, left = x[:, 0], 1 - t
        for _ in range(40):
            y = y - (y**3 * left / 2 + y - x[:, 0]) / (1.5 * y**2 * left + 1)
        return y**4 / 4 + y**6 * left / 4


class Jumping(Walk):
    """With normal jumps at the rate 2, the mean of cos X falls at the rate ½ + 2(1 − e^(−1/8))."""

    jumps = torch.distributions.Normal(0.0, 0.5)

    def jump_rate(self, t, x, a, z):
        return torch.full_like(t, 2.0)

    def jump(self, t, x, a, z):
        return z.expand_as(x)

    def terminal_cost(self, x):
        return x[:, 0].cos()

    def exact_value(self, t, x):
        return x[:, 0].cos() * ((t - 1) * (0.5 - 2 * math.expm1(-1 / 8))).exp()


# The least order in the width of a cell. Smooth pasting leaves the second derivative a jump, which falls anywhere.
ORDERS = {
    "a payoff that jumps": (lambda: hjb.builtin("digital"), 1.8),
    "steered": (lambda: hjb.builtin("wells", "dim=1"), 1.8),
    "an exit": (lambda: hjb.builtin("boundary_layer", "dim=1"), 1.8),
    "stopping with no horizon": (lambda: hjb.builtin("leland"), 1.5),
    "no noise": (Coasting, 1.8),
    "jumps": (Jumping, 1.8),
    "correlated": (Exchange, 1.6),
    "a curved boundary": (Harmonic, 1.8),
}


@pytest.mark.parametrize("name", ORDERS)
@torch.no_grad()
@np.errstate(all="ignore")
def test_the_error_falls_at_second_order_before_any_extrapolation(name):
    equation = equation_of(ORDERS[name][0](), torch.float64)
    validate(equation, rounds=True, steps=True)
    rng, errors = equation.rng(0, "test"), []
    layout = survey.completed(equation, *survey.located(equation, rng), (1e-6, 1e-6), rng)[0]
    z = layout.points[layout.points[:, 0] < 0.8 * equation.span] if equation.timed else layout.points
    exact = equation.sign * equation.exact("value", z)
    for factor in (3, 9) if equation.state_dim == 1 else (1, 3):  # on the coarsest, errors of both signs may cancel
        table = solve(equation, layout, layout.nodes(factor), factor=factor).table
        errors.append(relative(values_at(equation, table, z) - exact, exact))
    assert math.log(errors[0] / errors[1], 3) > ORDERS[name][1] and errors[1] < 1e-3


@torch.no_grad()
@np.errstate(all="ignore")
def test_a_table_that_keeps_fewer_nodes_keeps_more_times_and_the_same_values(monkeypatch):
    equation = equation_of(Coasting(), torch.float64)
    rng = equation.rng(0, "test")
    layout = survey.completed(equation, *survey.located(equation, rng), (1e-6, 1e-6), rng)[0]
    nodes = layout.nodes(6)
    monkeypatch.setattr(march, "MOST_NUMBERS", 2 * len(nodes[-1]) * march.FEWEST_SLICES)
    whole = solve(equation, layout, nodes, factor=6).table
    monkeypatch.setattr(march, "MOST_KEPT", len(nodes[-1]) // 2)
    thin = solve(equation, layout, nodes, factor=6).table
    assert len(thin.nodes[1]) == march.MOST_KEPT and len(thin.nodes[0]) > len(whole.nodes[0])
    assert thin.values[0] == pytest.approx(whole.values[0][np.isin(whole.nodes[1], thin.nodes[1])], rel=1e-12)


@pytest.mark.parametrize("floors, straight", [([None, None], False), ([None, -1.0], False), ([8.0, -1.0], True)])
def test_a_spline_goes_through_its_nodes_and_has_torchs_derivatives(floors, straight):
    rng = np.random.default_rng(0)
    nodes, table = [np.cumsum(0.1 + rng.random(n)) for n in (7, 9)], rng.normal(size=(7, 9, 1))
    spline, grid = (
        Spline.through(nodes, table, floors, 3, straight),
        torch.cartesian_prod(*map(torch.from_numpy, nodes)),
    )
    assert spline(grid).numpy() == pytest.approx(table.reshape(-1, 1), abs=1e-10)
    z = torch.from_numpy(rng.uniform(-0.5, 7, (20, 2)))  # some lie beyond the ends
    _, grad, hessian = spline.with_hessian(z)
    for found, derivative in ((grad, torch.autograd.functional.jacobian), (hessian, torch.autograd.functional.hessian)):
        torch.testing.assert_close(found, torch.stack([derivative(lambda p: spline(p[None])[0, 0], p) for p in z]))


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_power_of_wealth_and_time_is_followed_beyond_the_grid_with_its_derivatives(sign):
    equation = equation_of(Consumption(), torch.float64)
    t, x, end, rate = np.linspace(0, 20, 6), np.geomspace(1, 10, 6), equation.span, equation.discount
    logs = sign * (3 * np.log(end - t)[:, None] - 2 * np.log(x))[..., None]
    spline, power = Spline.through([t, x], logs, [end, 0.0], 3, True), Power(sign, 0.5, 2.0, True, torch.zeros(1, 2))

    def exact(z):
        kept = (-rate * (end - z[:, 0])).exp()
        return 0.5 * (1 - kept) / rate + 2 * kept + sign * (end - z[:, 0]) ** 3 / z[:, 1] ** 2

    z = torch.tensor([[3.0, 2.0], [end - 1e-3, 1e-4], [1.0, 1e3]], dtype=torch.float64)
    diffusion = equation.dynamics(z, torch.ones_like(z))[1]
    found = GridCritic(spline, z[:2, 1:], 0.0, power).jet(equation, z, diffusion)
    for name in ("value", "grad", "curvature"):
        torch.testing.assert_close(getattr(found, name), getattr(autodiff_jet(exact, z, diffusion), name))


@torch.no_grad()
def true_error(solution):
    model = solution._model
    z = visited_points(equation := model.critic.precise, 2048, 1, model.actor)
    exact = equation.sign * equation.exact("value", z)
    return relative(widened(model).critic(z) - exact, exact)


def test_strong_correlations_in_three_states_are_stable():
    assert true_error(hjb.solve("geometric_call", "dim=3", *GRID, "max_steps=3")) < 3e-2


def test_an_action_that_cannot_hold_a_path_inside_does_not_try():
    solution = hjb.solve("dense_lqg", "dim=2", *GRID)
    assert true_error(solution) < 5e-4 and solution._model.actor.greedy.spline.coefficients.abs().max() < 30


@pytest.mark.parametrize("name", ["digital", "leland", "american_put", "short_window", "far_reward"])
def test_the_default_meets_its_target_in_one_state_and_knows_its_error(name):
    solution = hjb.solve(name, "problem.instance=7", *ANSWER_ONLY)
    verdict, error = solution.check(), true_error(solution)
    assert solution.summary["method"]["name"] == "grid" and verdict.ok
    assert error < 1e-4 and error / 5 < verdict.value_error < 2e-4


class Returning(Walk):
    """dX = 4(1 − 2t)dt + dW/10. Paths from the start go up and come back, and those that begin at t = ½ go down."""

    states = around(0.0, spread=0.05)

    def drift(self, t, x, a):
        return 4 * (1 - 2 * t[:, None])

    def diffusion(self, t, x, a):
        return hjb.Diagonal(0.1)

    def terminal_cost(self, x):
        return x[:, 0].exp()


@torch.no_grad()
@np.errstate(all="ignore")
def test_the_grid_leaves_room_for_paths_that_begin_later():
    equation = equation_of(Returning(), torch.float64)
    layout, solved = survey.located(equation, equation.rng(0, "test"))
    value = values_at(equation, solved.table, torch.tensor([[0.5, 0.0]]).double())
    assert layout.axes[1].ends[0] < -1.2 and equation.sign * float(value) == pytest.approx(math.exp(-1), rel=0.05)


class Settling(Steered):
    """With no noise, at the cost x² + a² for ten years: V = x²·tanh τ, whose minimum is 0."""

    horizon, sigma, states = 10.0, 0.0, around(1.0)

    def running_cost(self, t, x, a):
        return (x * x + a * a)[:, 0]

    def terminal_cost(self, x):
        return 0 * x[:, 0]


@torch.no_grad()
@np.errstate(all="ignore")
def test_nothing_is_paid_for_resting_beside_a_node():
    equation = equation_of(Settling(), torch.float64)
    layout = survey.located(equation, equation.rng(0, "test"))[0]
    table = solve(equation, layout, [layout.nodes(4)[0], np.linspace(-2, 2, 41) + 0.04], factor=100).table
    assert abs(float(values_at(equation, table, torch.zeros(1, 2).double()))) < 1e-4


def test_consumption_with_no_bequest_is_solved():
    solution = hjb.solve("consumption", "problem.bequest=false", "problem.instance=7", *GRID, "max_steps=3")
    assert true_error(solution) < 1e-3
    t, x = torch.tensor([0.0, 10.0]), torch.tensor([[1e4], [1e6]])
    torch.testing.assert_close(solution.policy(t, x), solution.problem.exact_policy(t, x), rtol=1e-2, atol=0)


def test_the_ends_do_not_disturb_a_power():
    assert true_error(hjb.solve("perpetual_consumption", *GRID)) < 1e-6


class Shifted(Consumption):
    """The utility is (c^(1−γ) − 1)/(1 − γ)."""

    def __init__(self, **settings):
        super().__init__(**settings)
        self.states = around(7.0, spread=0.5)

    def running_cost(self, t, x, a):
        return super().running_cost(t, x, a) - 1 / (1 - self.aversion)

    def exact_value(self, t, x):
        years = -(-self.discount * (self.horizon - t)).expm1() / self.discount
        return super().exact_value(t, x) - years / (1 - self.aversion)


@pytest.mark.parametrize(
    "members, form",
    [
        ({}, (1.0, -0.5, True)),
        ({"running_cost": lambda self, t, x, a: 3 + a[:, 0].sqrt()}, (-1.0, -3.0, True)),
        ({"terminal_cost": lambda self, x: -1 / x[:, 0]}, (1.0, -0.5, False)),
        ({"running_cost": lambda self, t, x, a: a[:, 0].log()}, None),
        ({"terminal_cost": lambda self, x: -((x[:, 0] - 7) ** 2)}, None),
    ],
)
@torch.no_grad()
@np.errstate(all="ignore")
def test_only_a_value_that_keeps_clear_of_a_level_is_taken_for_a_power(members, form):
    validate(equation := equation_of(type("Own", (Shifted,), members)(bequest=False), torch.float64))
    power = survey.first_layout(unfenced(equation), equation.rng(0, "test")).power
    assert (power and (power.sign, round(power.running, 6), power.singular)) == form


class Saver(hjb.HorizonProblem):
    """With an income of 1, no interest and no bequest. The impatient spend c·e^(−γt/2) until their wealth is gone."""

    horizon, maximize, discount = 30.0, True, 0.1
    actions, state_space, states = hjb.Orthant(1), hjb.Orthant(1), around(3.0, spread=0.2)

    def drift(self, t, x, a):
        return 1 - a

    def diffusion(self, t, x, a):
        return hjb.Diagonal(0.0)

    def running_cost(self, t, x, a):
        return -1 / a[:, 0]

    def terminal_cost(self, x):
        return 0 * x[:, 0]


@pytest.mark.slow
def test_wealth_with_an_income_runs_out_and_stays_at_its_floor():
    years = brentq(lambda s: 20 * math.expm1(s / 20) - s - 3, 0, 30)
    first = math.exp(years / 20)
    exact = -20 * (1 - 1 / first) / first - 10 * (first**-2 - math.exp(-3))
    assert float(hjb.solve(Saver(), *GRID).value(0.0, [3.0])) == pytest.approx(exact, rel=1e-4)


class Logarithmic(Consumption):
    """With f = (1 − e^(−γτ))/γ, it is best to consume x/f, and log(X/f) then grows at a steady rate."""

    def running_cost(self, t, x, a):
        return a[:, 0].log()

    def exact_value(self, t, x):
        left, rate = self.horizon - t, self.discount
        years, growth = -(-rate * left).expm1() / rate, self.rate + (self.premium / self.sigma) ** 2 / 2 - rate
        return years * (x[:, 0] / years).log() + growth * (years - left * (-rate * left).exp()) / rate


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, aversion", [(Consumption, 0.5), (Logarithmic, 1.0), (Consumption, 4.0), (Shifted, 3.0)]
)
def test_the_default_solves_it_whatever_the_utility(family, aversion):
    problem = family(bequest=False, instance=7)
    problem.aversion = aversion
    solution = hjb.solve(problem, *ANSWER_ONLY)
    assert true_error(solution) < 3e-4 and solution.check().ok


def test_a_millionth_is_met_on_request():
    solution = hjb.solve("digital", "problem.instance=7", *ANSWER_ONLY, tolerance=1e-6)
    assert solution.summary["goal"]["met"] and true_error(solution) < 1e-6


def test_with_no_noise_it_finds_the_viscosity_solution():
    # To leave (−1, 1) at unit speed takes 1 − |x|. Any sawtooth solves |V′| = 1 almost everywhere too.
    members = {"actions": hjb.Box(-1, 1, 1), "drift": lambda self, x, a: a}
    members |= {"diffusion": lambda self, x, a: hjb.Diagonal(0.0), "running_cost": lambda self, x, a: 1 + 0 * a[:, 0]}
    solution, x = hjb.solve(variant(Interval, **members), *GRID), torch.linspace(-0.9, 0.9, 10)[:, None]
    torch.testing.assert_close(solution.value(x), 1 - x[:, 0].abs(), rtol=0, atol=1e-3)
    torch.testing.assert_close(solution.policy(x), x.sign())


@pytest.mark.parametrize("paid, edge", [(0.0, 1 - math.sqrt(0.5)), (2.0, 1.0)])
def test_stopping_may_cost_more_or_less_than_the_boundary(paid, edge):
    # Stopping costs ½. From a free boundary V = ½ − (|x| − edge)² beyond the edge; a dear one is never reached.
    members = {"stopping_cost": lambda self, x: torch.full_like(x[:, 0], 0.5)}
    problem = variant(Interval, terminal_cost=lambda self, x: torch.full_like(x[:, 0], paid), **members)
    solution, x = hjb.solve(problem, *GRID), torch.linspace(-0.999, 0.999, 400)[:, None]
    torch.testing.assert_close(solution.value(x), 0.5 - (x[:, 0].abs() - edge).relu() ** 2, rtol=0, atol=1e-5)


def test_the_value_has_the_derivatives_of_black_and_scholes():
    critic, z = hjb.solve(Option(), *GRID)._model.critic, torch.tensor([[0.0, 46.0], [0.0, 55.0]]).double()
    _, grad, hessian = critic.expansion.spline.with_hessian(z)
    upper = (np.log(z[:, 1].numpy() / Option.strike) + Option.discount) / Option.sigma + Option.sigma / 2
    assert -grad[:, 1].numpy() == pytest.approx(norm.cdf(upper), rel=1e-4)
    assert -hessian[:, 1, 1].numpy() == pytest.approx(norm.pdf(upper) / (Option.sigma * z[:, 1].numpy()), rel=2e-3)


def test_hestons_reference_has_the_published_prices():
    # Those of Ikonen and Toivanen (2008) for Clarke and Parrott's put
    x = torch.cartesian_prod(torch.tensor([0.0625, 0.25]), torch.arange(8.0, 13)).flip(1).double()
    published = [2.0, 1.107621, 0.520030, 0.213677, 0.082044, 2.078364, 1.333632, 0.795977, 0.448273, 0.242810]
    assert hjb.builtin("heston_put").exact_value(0 * x[:, 0], x).tolist() == pytest.approx(published, abs=1e-4)


def test_the_asian_reference_agrees_with_a_simulation():
    problem, rng, steps = hjb.builtin("asian_call", "problem.instance=7"), np.random.default_rng(0), 100
    dt, strike, shocks = problem.horizon / steps, problem.strike, rng.normal(size=(100_000, steps))
    logs = np.cumsum((problem.discount - problem.sigma**2 / 2) * dt + problem.sigma * dt**0.5 * shocks, 1)
    means = np.trapezoid(np.exp(np.pad(logs, ((0, 0), (1, 0)))), dx=1 / steps)
    paid = strike * math.exp(-problem.discount * problem.horizon) * (means - 1).clip(0)
    exact = problem.exact_value(torch.zeros(1).double(), torch.tensor([[strike, 0.0]]).double())
    assert float(exact) == pytest.approx(paid.mean(), abs=3 * paid.std() / len(paid) ** 0.5)


def test_paths_temper_the_cautious_estimate_of_a_converged_grid():
    solution = hjb.solve("wells", "dim=1", "problem.instance=4", "dtype=float64", *ANSWER_ONLY)
    true, own = solution.summary["critic_rms_visited"], solution._model.critic.own_error
    assert true < solution.check().value_error < own / 2
    rough = replace(solution._model.critic.expansion, error=0.05, refinement=0.04)
    assert rough.tempered(1e-6) == 0.05


def test_a_rare_path_of_the_long_run_stays_clear_of_the_ends():
    solution = hjb.solve("bang_bang", "problem.instance=508", *ANSWER_ONLY, seed=8, effort=0.05)
    x = torch.tensor([[-5.3], [5.3]], dtype=torch.float64)  # one path in a thousand comes so far
    assert solution.value(x) == pytest.approx(solution.problem.exact_value(x), rel=2e-3)


def integrals(residual, slack=0.0):
    zeros = torch.zeros(4, 8, dtype=torch.float64)
    return Integrals(zeros + residual, zeros, zeros, zeros, zeros, zeros + slack)


@pytest.mark.parametrize(
    ("residual", "slack", "proven"), [(0.1, 0.0, 0.1), (0.1, 0.04, 0.06), (0.1, 0.3, 0), (-0.1, 0.3, 0.1)]
)
def test_only_a_value_outside_the_policys_cost_and_the_dual_bound_is_proven_wrong(residual, slack, proven):
    values = torch.ones(4, dtype=torch.float64)
    assert integrals(residual, slack).proven_error(values, values / 4) == pytest.approx(proven)


@pytest.mark.parametrize(("order", "error"), [(0, 1e-2), (1, 1e-5)])
def test_paths_overrule_a_grid_only_by_what_holds_up_in_shorter_steps(order, error):
    values = torch.ones(4, dtype=torch.float64)
    found = _grid_error(1e-5, integrals(1e-2), values, values / 4, lambda shorter: integrals(1e-2 / shorter**order))
    assert found == pytest.approx(error)


@pytest.mark.parametrize(("name", "allowed"), [("lqr", 1e-6), ("p4", 1e-5), ("p2a", 2e-4)])
def test_no_node_is_stuck_with_an_action_that_leaves_the_hamiltonian_no_minimum(name, allowed):
    # In each the action sets the noise. A poor one bends the values so that more noise seems to pay without bound.
    solution = hjb.solve(name, "dim=1", *ANSWER_ONLY, recipe="grid", effort=0.2)
    x = torch.linspace(-0.99, 0.99, 23)[:, None]
    torch.testing.assert_close(solution.value(x), solution._equation.problem.exact_value(x), rtol=0, atol=allowed)
