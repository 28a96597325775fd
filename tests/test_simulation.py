import math

import pytest
import torch
from helpers import SMALL_PAPER, Brownian, model_of, variant
from small import Steered

import hjb_ac as hjb
from hjb_ac.model.equation import equation_of
from hjb_ac.verify.agreement import agreement
from hjb_ac.verify.errors import final_errors
from hjb_ac.verify.simulation import simulate, visits


def exit_time(problem, dt, paths, **options):
    equation = equation_of(problem)
    settings = {"dt": dt, "paths": paths, "max_steps": 100_000, "rng": equation.rng(0, "test")} | options
    return simulate(equation, lambda z: z.new_zeros(len(z), 1), torch.zeros(1, equation.dim), **settings)


class Disc(hjb.Domain):
    def __init__(self):
        super().__init__(-1, 1, 2)

    def eta(self, x):
        return 1 - x.square().sum(1) ** 2


@pytest.mark.parametrize(
    "domain, mean", [(hjb.Ball(3), 1 / 3), (hjb.Box([-1], [0.5]), 0.5), (hjb.Box(-1, 1, 2), 0.589371), (Disc(), 0.5)]
)
def test_mean_exit_times(domain, mean):
    problem = Brownian(domain.dim)
    problem.domain = domain
    run = exit_time(problem, 2e-3, 8000, shift=True)
    assert abs(run.mean - mean) < 4 * run.standard_error < 0.05 * mean and run.capped_share == 0


def test_the_exit_bias_has_order_one_half_and_order_one_with_the_shift():
    problem = Brownian(2)
    for shift, order in ((False, 0.5), (True, 1.0)):
        coarse, fine = (
            exit_time(problem, dt, 60_000, shift=shift, critic=problem.exact_value).mean - 0.5 for dt in (0.04, 0.01)
        )
        assert math.log(coarse / fine, 4) == pytest.approx(order, abs=0.2)


def test_a_wrong_critic_as_control_variate_adds_no_bias():
    problem = Brownian(2)
    plain, good, wrong = (
        exit_time(problem, 4e-3, 6000, shift=True, critic=c)
        for c in (None, problem.exact_value, lambda x: x[:, 0].sin())
    )
    assert good.standard_error < plain.standard_error / 5 and abs(wrong.mean - 0.5) < 4 * wrong.standard_error


def test_visited_points_keep_up_with_the_clock_at_a_short_step():
    equation = equation_of(variant(Steered, sigma=0.0, states=[0.0]), torch.float64)
    z = visits(equation, lambda z: torch.ones_like(z[:, 1:]), 64, dt=1e-3, steps=100, rng=equation.rng(0, ""))
    assert z[:, 0].max() > 0.8 and (z[:, 1] - z[:, 0]).abs().max() < 0.02  # the starts vary a little


def test_capped_paths_are_counted():
    # In one step of dt = 1, a planar Gaussian stays in the unit disc with probability 1 − e^(−1/2).
    assert exit_time(Brownian(2), 1.0, 5000, max_steps=1).capped_share == pytest.approx(1 - math.exp(-0.5), abs=0.03)


def test_discount_and_reward_keep_their_signs():
    members = {"discount": 0.5, "maximize": True, "terminal_cost": lambda self, x: x.new_ones(len(x))}
    problem = variant(Brownian, running_cost=lambda self, x, a: 0 * a[:, 0], **members)
    problem.domain = hjb.Ball(1)
    assert float(exit_time(problem, 4e-3, 4000, shift=True).mean) == pytest.approx(1 / math.cosh(1), abs=0.012)


class Exact:
    def __init__(self, equation, name):
        self.equation, self.name = equation, name

    def __call__(self, z):
        return self.equation.exact(self.name, z)


def test_the_corrected_mode_is_ten_times_better_on_problem_2b():
    equation = equation_of(hjb.builtin("p2b"))
    modes = agreement(Exact(equation, "policy"), Exact(equation, "value"), points=200, paths=500, dt=1e-3, seed=0)
    assert modes["corrected"]["e1"] < modes["plain"]["e1"] / 10
    assert modes["plain"]["e2"] == 0 and len(modes["plain"]["e1_differences"]) == 200


def test_errors_are_the_papers():
    model = model_of("problem=lqr", *SMALL_PAPER)
    with torch.no_grad():
        model.actor.network.outer.zero_()
        model.critic.network.outer.zero_()
    errors, k, d = final_errors(model.actor, model.critic, 200_000, 0), model.equation.problem.k, 10
    # E(1 − r²)² = 8/((d + 2)(d + 4)) and E r⁴ = d/(d + 4) in the unit ball
    assert errors["critic_mse"] == errors["baseline_mse"] == pytest.approx(8 * k**2 / (d + 2) / (d + 4), rel=0.02)
    assert errors["critic_re"] == pytest.approx(8 / (d + 2) / d, rel=0.02)
    assert errors["actor_re"] == pytest.approx(1) and errors["center_error"] == pytest.approx(1, abs=0.01)
    assert errors["critic_re_interior"] > 10 * errors["critic_re"]
