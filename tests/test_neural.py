"""The neural actor-critic: its parts against autodiff and closed forms, and its runs against collocation."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import torch
from helpers import ANSWER_ONLY, LIGHT, NEURAL, model_of, oracle, variant, weights
from small import Steered, around

import hjb_ac as hjb
from hjb_ac.calculus.autodiff import value_and_gradient
from hjb_ac.common.tensors import Rng
from hjb_ac.experiments.systems.tables import against_collocation
from hjb_ac.model.equation import equation_of
from hjb_ac.problems.systems.disguise import DisguisedHorizon
from hjb_ac.runs.build import build_learner
from hjb_ac.solvers.neural.course import Course, lead
from hjb_ac.solvers.neural.evaluation import corrections
from hjb_ac.solvers.neural.frame import splines
from hjb_ac.solvers.neural.guide import Guide
from hjb_ac.solvers.neural.networks import new_network, widened
from hjb_ac.solvers.neural.paths import walk
from hjb_ac.solvers.neural.residuals import Generator, stencil_at
from hjb_ac.solvers.neural.shooting import Shooting
from hjb_ac.solvers.neural.stepping import Grid, advanced, resolvents, stiff_part
from hjb_ac.solvers.neural.targets import credible, ridges

BRIEF = ["effort=0.1", *ANSWER_ONLY]


def test_the_written_out_gradient_is_autograds_and_widening_keeps_the_function():
    rng = Rng(0, "", torch.float64)
    network = new_network(3, 2, 8, 3, 5, True, rng).to(torch.float64)
    network, u, waves = replace(network, mixing=rng.normal(2, 10)), rng.normal(7, 3), rng.normal(7, 2)
    expected = value_and_gradient(lambda u: network.value(u, waves), u)
    for each in (network, widened(network, 13, rng)):
        torch.testing.assert_close(each.value_and_gradient(u, waves), expected)


def test_the_splines_add_up_to_one():
    torch.testing.assert_close(splines(torch.linspace(0, 1, 50), 9).sum(1), torch.ones(50))


def test_the_step_is_of_second_order_however_stiff_the_drift():
    matrix = torch.tensor([[-1.0, 1.0], [0.0, -1e5]], dtype=torch.float64)

    def error(n):
        x, h = matrix.new_ones(1, 2), matrix.new_full((1, 1), 1 / n)
        resolvent = resolvents(stiff_part(matrix[None], h[0]), h)[0]
        for _ in range(n):
            x = advanced(x, x @ matrix.T, lambda x: x @ matrix.T, h, resolvent)
        return float((x - matrix.matrix_exp().sum(1)).norm())

    assert error(10) < 1e-3 and 3.3 < error(10) / error(20) < 4.7


@torch.no_grad()
def test_shooting_finds_riccatis_value_and_feedback():
    equation = equation_of(variant(Steered, sigma=0.0), torch.float64)
    times, rng = torch.linspace(0, 1, 21, dtype=torch.float64), equation.rng(0, "")
    shooting = Shooting(equation, times, times.new_zeros(20, 1, 1))
    routes = shooting.refined(shooting.guessed(times.new_ones(4, 1), 4, rng), 4, 12, rng)
    guide, z = Guide(shooting, routes, times.new_ones(1)), times.new_tensor([[0.0, 1.0], [0.5, 0.3]])
    x, left = z[:, 1:], 2 - z[:, :1]
    torch.testing.assert_close(guide.value_and_costate(z), ((x * x / left)[:, 0], 2 * x / left), rtol=1e-3, atol=0)
    torch.testing.assert_close(guide.policy(z), -x / left, rtol=2e-3, atol=0)


def test_the_residual_and_its_gradient_are_those_of_torchs_hessian():
    equation = equation_of(hjb.builtin("disguise", "dim=3"), torch.float64)
    z = equation.sample(5, equation.rng(0, ""))

    def critic(z):
        return (z[:, 0] + z[:, 1] * z[:, 2]).sin() + z[:, 3] ** 2

    def policy(z):
        return z[:, 1:2].tanh()

    def exact(z):
        drift, diffusion = equation.dynamics(z, policy(z))
        _, grad, trace = oracle(critic, z, diffusion.columns.mT)
        return (drift * grad).sum(1) + trace / 2 + equation.cost(z, policy(z))

    generator = Generator(equation, policy, z.new_ones(3), equation.rng(0, ""))
    found = generator(critic, z)
    slopes = [(exact(z + step) - exact(z - step)) / 2e-5 for step in 1e-5 * torch.eye(4).double()[1:]]
    torch.testing.assert_close((found.error, found.slope), (exact(z), torch.stack(slopes, 1)), rtol=1e-3, atol=1e-4)
    for probes in (1, 3):
        draws = replace(generator, probes=probes)(critic, z.repeat(4000, 1))
        for drawn, expected in ((draws.error, found.error), (draws.slope, found.slope)):
            drawn = drawn.unflatten(0, (4000, 5))
            assert ((drawn.mean(0) - expected).abs() < 4 * drawn.std(0) / 4000**0.5 + 1e-3 * expected.abs()).all()


def test_a_stencil_gives_the_generator_on_average():
    equation = equation_of(hjb.builtin("disguise", "problem.family=regulator", "dim=3"), torch.float64)
    rng, unit = equation.rng(0, ""), torch.ones(3, dtype=torch.float64)
    z, a = equation.sample(4, rng), rng.normal(4, 2)

    def f(z):
        return (z[:, 0] * z[:, 1]).sin() + z[:, 2] ** 2

    drift, diffusion = equation.dynamics(z, a)
    value, grad, trace = oracle(f, z, diffusion.columns.mT)
    z, a = z.repeat(20_000, 1), a.repeat(20_000, 1)
    stencil = stencil_at(equation, z, a, torch.full_like(z[:, 0], 1e-4), unit, rng)
    rates = stencil.rate(f(stencil.end), *value_and_gradient(f, z)).view(-1, 4)
    expected = (drift * grad).sum(1) + trace / 2 - equation.discount * value
    assert ((rates.mean(0) - expected).abs() < 4 * rates.std(0) / 20_000**0.5 + 1e-3).all()


def _loud_course(density, **fields):
    grid, one = Grid(1.0, 1.0, 1.0, density), torch.ones(1, dtype=torch.float64)
    steps = len(grid.even(one)) - 1
    return Course(grid, 0.1 * one, one.new_zeros(steps, 1), one.new_zeros(steps, 1, 1), loud=True, **fields)


@pytest.mark.parametrize("fields", [{"heat": 1.0}, {"ridged": 1.0}])
def test_louder_noise_reaches_a_well_that_the_process_does_not(fields):
    equation = equation_of(hjb.builtin("barriers", "dim=1"), torch.float64)
    rng = equation.rng(0, "")

    def crossed(course):
        plan = course.exploring(equation, equation.starts(256, rng)[:, 1:], 1024, rng)
        paths = walk(course.heated(equation), lambda z: 0 * z[:, 1:], plan, lambda z: z[:, 1].abs() < 3, rng)
        return (paths.z[-1, :, 1] > 0).double().mean()

    assert crossed(_loud_course(100)) < 0.01 and crossed(_loud_course(100, **fields)) > 0.03


def test_a_heated_equation_has_its_own_noise_and_leaves_the_true_one_alone():
    equation = equation_of(hjb.builtin("disguise", "dim=3"), torch.float64)
    z = equation.sample(5, equation.rng(0, ""))
    a, heated = z[:, : equation.actions.dim], _loud_course(10, heat=1.0).heated(equation)
    (drift, noise), (same, louder) = equation.dynamics(z, a), heated.dynamics(z, a)
    torch.testing.assert_close((same, louder.columns), (drift, 2 * noise.columns))


@pytest.mark.parametrize("problem, expected", [("barriers", 1.0), ("dense_lqg", 0.0)])
def test_a_ridge_is_told_by_how_fast_paths_part(problem, expected):
    equation = equation_of(hjb.builtin(problem, "dim=2"), torch.float64)
    rng = equation.rng(0, "")
    z = equation.sample(1024, rng)
    z[:256, 1:] = 0
    assert ridges(equation, equation.at_rest, z, equation.span, rng) == expected


def test_the_residual_of_a_constant_terminal_cost_is_the_running_cost():
    equation = equation_of(hjb.builtin("fishery"), torch.float64)
    z, policy = equation.sample(5, rng := equation.rng(0, "")), equation.at_rest
    found = Generator(equation, policy, z.new_ones(4), rng)(equation.terminal, z)
    torch.testing.assert_close(found.error, equation.cost(z, policy(z)))


@pytest.mark.parametrize("sigma, tolerance", [(0.0, 1e-3), (1.0, 0.03)])
def test_corrections_take_a_wrong_critic_to_the_policys_value_and_costate(sigma, tolerance):
    equation = equation_of(variant(Steered, sigma=sigma), torch.float64)
    grid, one = Grid(1.0, 1.0, 1.0, 40), torch.ones(1, dtype=torch.float64)
    steps = len(grid.even(one)) - 1
    plan = Course(grid, one, one.new_ones(steps, 1), one.new_zeros(steps, 1, 1)).plain(one.expand(4000, 1))

    def policy(z):
        return -z[:, 1:] / (2 - z[:, :1])

    paths = walk(equation, policy, plan, lambda z: z[:, 0] > -1, equation.rng(0, ""))
    found = Generator(equation, policy, one, equation.rng(0, ""))(equation.terminal, paths.z.flatten(0, 1))
    value, costate = corrections(equation, plan, paths, found, one)
    assert 1 + value[0].mean() == pytest.approx(0.5 + sigma * math.log(2), abs=tolerance)
    assert 2 + costate[0].mean() == pytest.approx(1.0, abs=tolerance)


def test_a_policy_whose_paths_run_away_loses_the_race():
    steady = torch.linspace(1, 2, 128)
    gain, doubt = lead(steady.where(steady < 1.8, torch.inf) - 0.1, steady)
    assert gain < -doubt < 0


@pytest.fixture(scope="module")
def car():
    return hjb.solve("car", *BRIEF)


def test_a_car_is_parked_and_its_error_is_known(car):
    figures, verdict = against_collocation(car._model), car.check()
    assert figures["value"] < 3e-3 and abs(figures["excess"]) < 2e-3 and verdict.ok
    assert figures["value"] / 5 < verdict.value_error < 5 * figures["value"]


def test_its_solution_is_stored_and_exported_and_warns_far_from_the_paths(car, tmp_path):
    t, x = torch.zeros(3), car.problem.states.mean + torch.linspace(-0.02, 0.02, 3)[:, None]
    car.save(tmp_path)
    car.export(tmp_path / "policy.pt2")
    assert hjb.load(tmp_path).value(t, x).equal(car.value(t, x))
    torch.testing.assert_close(torch.export.load(tmp_path / "policy.pt2").module()(t, x), car.policy(t, x))
    with pytest.warns(UserWarning, match="3 of 3 points lie far from the controlled paths"):
        car.value(t + 3, x)


class Homing(Steered):
    """With no noise, at the cost ‖a‖² and then 4‖x‖₁. Each coordinate reaches 0, or else moves at the speed 2."""

    sigma, states, actions = 0.0, around(1.0, -1.0, 0.5, 3.0, spread=0.1), hjb.Reals(4)

    def running_cost(self, t, x, a):
        return a.square().sum(1)

    def terminal_cost(self, x):
        return 4 * x.abs().sum(1)

    def exact_policy(self, t, x):
        return (-x / (1 - t[:, None])).clamp(-2, 2)

    def exact_value(self, t, x):
        a = self.exact_policy(t, x)
        return (1 - t) * self.running_cost(t, x, a) + self.terminal_cost(x + (1 - t[:, None]) * a)


@pytest.mark.slow
def test_paths_are_steered_into_a_kink_of_the_terminal_cost(tmp_path):
    solution = hjb.solve(problem := DisguisedHorizon(Homing(), "bent", 7), *BRIEF)
    assert solution.summary["method"]["name"] == "networks" and solution.summary["critic_rms_visited"] < 1e-2
    t, x = torch.zeros(3), problem.states.sample([3]).float()
    ends = problem.warp.inverse(torch.tensor([[0.0, 0.01, -0.01, 1.0]]).double())
    torch.testing.assert_close(solution.value(1.0, ends).double(), problem.terminal_cost(ends))
    solution.save(tmp_path)
    solution.export(tmp_path / "policy.pt2")
    assert hjb.load(tmp_path, problem=problem).value(t, x).equal(solution.value(t, x))
    torch.testing.assert_close(torch.export.load(tmp_path / "policy.pt2").module()(t, x), solution.policy(t, x))


@pytest.mark.parametrize("problem", ["van_der_pol", pytest.param("disguise", marks=pytest.mark.slow)])
def test_a_run_that_is_stopped_in_the_neural_stage_goes_on_as_if_it_had_not(problem, cli, demanding):
    settings = [f"problem={problem}", "effort=0.05", "iteration.without=sweep", *LIGHT]
    assert cli(*settings, "hydra.run.dir=whole")[0] == 0
    steps = hjb.load("whole").summary["steps"]
    assert torch.load("whole/checkpoint.pt")["trainer"]["neural"]
    assert cli(*settings, f"max_steps={steps - 1}", "hydra.run.dir=parts")[0] == 0
    assert not torch.equal(weights("parts"), weights("whole")) and cli("resume=parts")[0] == 0
    assert torch.equal(weights("parts"), weights("whole"))
    assert Path("parts/metrics.csv").read_text() == Path("whole/metrics.csv").read_text()


@pytest.mark.parametrize("problem", ["car", "disguise"])
def test_every_tensor_of_the_neural_stage_is_made_on_the_equations_device(problem, demanding):
    learner = build_learner(model_of(f"problem={problem}", "effort=0.02"))
    with torch.device("meta"):
        while learner.step < learner.total_steps:
            learner.update()
        learner.extend(4)
        learner.update()
    assert learner.neural.state.round > 3 and learner.loss_sums.isfinite().all()


@torch.no_grad()
@pytest.mark.slow
def test_features_that_have_run_away_do_not_spoil_the_first_actor():
    learner = build_learner(model_of("problem=disguise", "problem.family=regulator", "effort=0.1"))
    learner.iteration.step()
    actor = learner.iteration.explorer.actor
    learner.iteration.explorer.actor = replace(actor, search=replace(actor.search, unit=1e40 * actor.search.unit))
    assert learner.handed_over().state.costs.isfinite().double().mean() > 0.9


def test_a_modest_correction_counts_however_small_the_others_are():
    sizes = torch.tensor([[1e-6] * 18 + [0.01, 100.0]], dtype=torch.float64)
    assert (credible(sizes)[0, -2:] < 1e-3).all()
    assert credible(sizes, torch.full_like(sizes, 0.5))[0, -3:].tolist() == pytest.approx([1, 1, 0], abs=1e-3)


@torch.no_grad()
@pytest.mark.slow
def test_paths_of_the_process_itself_take_an_offset_out_of_the_critic():
    learner = build_learner(model_of("problem=van_der_pol", NEURAL, "effort=0.1"))
    while learner.step < learner.total_steps:
        learner.update()
    neural, equation = learner.neural, learner.neural.equation
    z, critic = equation.starts(64, equation.rng(0, "test")), neural.state.critic
    values = critic.at(equation, z)
    neural.state.critic = replace(critic, level=critic.level + values.mean())
    neural._level()
    assert (neural.state.critic.at(equation, z) - values).abs().max() < 0.03 * values.mean()


def test_a_fixed_start_is_a_list_and_a_regulator_stays_exact():
    solution = hjb.solve(variant(Steered, states=[2.0]), *LIGHT)
    assert solution.value(0.0, [2.0]) == pytest.approx(2 + math.log(2), rel=1e-6) and solution.summary["steps"] == 1


class Hidden(Steered):
    """A narrow reward lies far off: no descent finds it from rest, and it is worth the way."""

    states, sigma = around(0.0, spread=0.01), 0.0

    def terminal_cost(self, x):
        return x[:, 0] ** 2 - 400 * (-2 * (x[:, 0] - 12) ** 2).exp()


def test_an_initial_policy_leads_to_a_route_that_is_not_found_otherwise():
    x = torch.linspace(11, 13, 200_001, dtype=torch.float64)[:, None]
    best = float((x[:, 0] ** 2 + Hidden().terminal_cost(x)).min())
    solution = hjb.solve(Hidden(), *BRIEF, initial_policy=lambda t, x: torch.full_like(x, 11.8))
    assert best < -100 and solution.value(0.0, [0.0]) == pytest.approx(best, rel=3e-3)


@pytest.mark.parametrize(
    "problem, policy, message",
    [
        (Steered(), lambda x: x, "must map t"),
        (Steered(), lambda t, x: t, "returned"),
        (hjb.builtin("american_put"), abs, "ignored"),
    ],
)
def test_an_initial_policy_that_cannot_be_used_is_refused(problem, policy, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(problem, initial_policy=policy)


@pytest.mark.slow
def test_a_noisy_regulator_in_bent_coordinates_is_handed_to_the_networks():
    solution = hjb.solve("disguise", "dim=10", "problem.instance=7", *ANSWER_ONLY, seed=7)
    assert solution.summary["critic_rms_visited"] < 1e-2


@pytest.mark.slow
def test_features_that_are_doing_well_are_not_interrupted():
    summary = hjb.solve("wells", "dim=20", "problem.instance=7", *ANSWER_ONLY, seed=7).summary
    assert summary["method"]["name"] == "features" and summary["critic_rms_visited"] < 2e-3


@pytest.mark.slow
def test_the_error_on_the_satellite_falls_as_the_effort_grows():
    solve = partial(hjb.solve, "satellite", "problem.instance=7", *ANSWER_ONLY, seed=7)
    low, high = (against_collocation(solve(effort=effort)._model)["value"] for effort in (0.25, 1))
    assert high < min(3e-3, low / 2)


@pytest.mark.slow
def test_the_policy_crosses_turned_barriers():
    settings = ["problem.family=barriers", "problem.how=turned", "dim=4", "problem.instance=7", *ANSWER_ONLY]
    assert hjb.solve("disguise", *settings, seed=7).summary["critic_rms_visited"] < 2e-2


@pytest.mark.slow
def test_states_like_wealth_are_handed_to_the_networks_too():
    assert hjb.solve("fishery", "problem.instance=7", *ANSWER_ONLY, seed=7).summary["critic_rms_visited"] < 3e-3


@pytest.mark.slow
def test_shares_on_a_simplex_are_steered_for_ever():
    assert hjb.solve("shares", "problem.instance=7", *ANSWER_ONLY, seed=7).summary["critic_rms_visited"] < 3e-3
