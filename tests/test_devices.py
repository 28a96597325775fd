"""Runs on a second device give the CPU's numbers, whatever way the problem keeps its constants."""

import math

import numpy as np
import pytest
import torch
from helpers import DESCENT, LIGHT, NEURAL, Brownian, example, model_of, variant
from second_device import FAR, NEAR, SecondDevice
from small import Walk, around

import hjb_ac as hjb
from hjb_ac.runs.build import build_learner

Heater = example("heater", "Heater")
BRIEF = [*LIGHT, "max_steps=2", "schedule.batch=16", "optimizer=adam"]
MATRIX = torch.tensor([[0.5, 0.1], [0.0, 0.3]])


@pytest.fixture(autouse=True)
def second_device(monkeypatch):
    monkeypatch.setattr("hjb_ac.runs.api.choose_device", lambda name: NEAR if name == "cpu" else FAR)


class WithBuffer(Brownian, torch.nn.Module):
    def __init__(self):
        torch.nn.Module.__init__(self)
        Brownian.__init__(self)
        self.register_buffer("matrix", MATRIX)

    def drift(self, x, a):
        return a - x @ self.matrix


def assert_same_on_both(problem, point, *settings):
    near = hjb.solve(problem, *settings, device="cpu")
    with SecondDevice():
        far = hjb.solve(problem, *settings)
        found = far.value(*point), far.policy(*point)
        assert far._equation.device == FAR and found[0].device == NEAR
    torch.testing.assert_close(found, (near.value(*point), near.policy(*point)))


@pytest.mark.parametrize(
    "problem",
    [
        variant(Brownian, diffusion=lambda self, x, a: 0.3 * torch.eye(2)),
        variant(Brownian, terminal_cost=lambda self, x: torch.zeros(len(x))),
        variant(Brownian, drift=lambda self, x, a: a - x @ MATRIX),
        variant(Brownian, matrices=[MATRIX], drift=lambda self, x, a: a - x @ self.matrices[0]),
        variant(Brownian, exact_value=lambda self, x: torch.from_numpy(np.sin(x.numpy()[:, 0]))),
        WithBuffer(),
    ],
)
def test_constants_follow_the_solver(problem):
    assert_same_on_both(problem, [[0.1, 0.2]], *BRIEF)


def test_policy_iteration_gives_the_same_numbers_on_another_device():
    assert_same_on_both(Heater(), [0.5, [15.0]], *LIGHT, "max_steps=1")


@pytest.mark.parametrize(
    "members",
    [
        {"boundaries": [hjb.Absorb(0, low=-2.0), hjb.Periodic(1, -math.pi, math.pi)]},
        {"exercise_times": [0.5], "stopping_cost": lambda self, t, x: (x[:, 0] + 1).relu()},
    ],
)
def test_the_networks_keep_boundaries_dates_and_a_rate_on_the_equations_device(members):
    shared = {"states": around(0.0, 0.0), "terminal_cost": lambda self, x: x[:, 0] * x[:, 1].cos()}
    problem = variant(Walk, discount=lambda self, t, x, a: t, **shared, **members)
    learner = build_learner(model_of(NEURAL, "effort=0.02", problem=problem))
    with torch.device("meta"):
        while learner.step < learner.total_steps:
            learner.update()
    assert learner.neural.done and learner.loss_sums.isfinite().all()


class Walled(hjb.Problem):
    domain, ergodic, actions = hjb.Reals(2), True, hjb.Reals(1)
    boundaries = hjb.Constrain(0, low=0.0), hjb.Reflect(1, 0.0, 1.0, cost=1.0)
    regimes, regime_rates = 2, [[0, 1], [1, 0]]

    def drift(self, x, a, regime):
        return torch.cat([a - 2 * x[:, :1], regime[:, None] - x[:, 1:]], 1)

    def diffusion(self, x, a):
        return hjb.Diagonal(x.new_tensor([0.0, 0.5]))

    def running_cost(self, x, a):
        return (x[:, 0] - x[:, 1]) ** 2 + a[:, 0] ** 2


def test_the_networks_keep_walls_regimes_and_an_average_on_the_equations_device():
    learner = build_learner(model_of(NEURAL, "effort=0.01", problem=Walled()))
    with torch.device("meta"):
        while learner.step < learner.total_steps:
            learner.update()
    assert learner.neural.done and learner.critic.long_run.average > 0


@pytest.mark.parametrize("problem", [Walled(), "average_regulator"])
def test_a_long_run_answer_is_brought_to_another_device(problem):
    near = hjb.solve(problem, *LIGHT, "max_steps=1", device="cpu")
    with SecondDevice():
        far = hjb.solve(problem, *LIGHT, "max_steps=1")
        assert far._equation.device == FAR and far.average_cost == pytest.approx(near.average_cost)


def test_constants_that_are_on_the_device_already():
    with SecondDevice():
        matrix = MATRIX.to(FAR)
        found = hjb.solve(variant(Brownian, drift=lambda self, x, a: x @ matrix), *BRIEF).value([0.1, 0.2])
    assert found == hjb.solve(variant(Brownian, drift=lambda self, x, a: x @ MATRIX), *BRIEF, device="cpu").value(
        [0.1, 0.2]
    )


def test_another_default_device_changes_nothing():
    with torch.device("meta"):
        found = hjb.solve(Brownian(), *BRIEF, device="cpu").value([0.1, 0.2])
    assert found == hjb.solve(Brownian(), *BRIEF, device="cpu").value([0.1, 0.2])


def test_a_function_that_needs_the_cpu_is_named():
    problem = variant(Brownian, drift=lambda self, x, a: torch.from_numpy(np.sin(x.detach().numpy())))
    with SecondDevice():
        with pytest.warns(UserWarning, match="Variant.drift cannot run on cpu:1.*This run uses the CPU"):
            assert hjb.solve(problem, *BRIEF)._equation.device == NEAR
        with pytest.raises(hjb.InputError, match="Variant.drift cannot run.*device=cpu"):
            hjb.solve(problem, *BRIEF, device="cuda")


def test_simulations_come_back_as_their_points_came():
    with SecondDevice():
        solution, x = hjb.solve(Heater(), DESCENT, *BRIEF), torch.tensor([15.0])
        for point, device in ((x, NEAR), (x.to(FAR), FAR), ([15.0], NEAR)):
            assert solution.simulate(0, point, paths=2, dt=0.5).mean.device == device
            assert solution.paths(0, point, dt=0.5).states.device == device
        assert isinstance(solution.simulate(0, x.numpy(), paths=2, dt=0.5).standard_error, np.ndarray)
        assert isinstance(solution.paths(0, x.numpy(), dt=0.5).actions, np.ndarray)
