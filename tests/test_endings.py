"""Exits and stopping in the neural actor-critic, against closed forms, the grid and collocation."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ANSWER_ONLY, NEURAL, Brownian, model_of, variant
from scipy.optimize import minimize_scalar
from small import Steered, around

import hjb_ac as hjb
from hjb_ac.calculus.autodiff import value_and_gradient
from hjb_ac.model.equation import equation_of
from hjb_ac.problems.systems.base import System, squares
from hjb_ac.problems.systems.collocation import Collocation
from hjb_ac.runs.build import build_learner
from hjb_ac.solvers.neural.course import Course
from hjb_ac.solvers.neural.evaluation import corrections, cost_of
from hjb_ac.solvers.neural.layers import layers_of
from hjb_ac.solvers.neural.paths import walk
from hjb_ac.solvers.neural.residuals import Generator
from hjb_ac.solvers.neural.stepping import Grid
from hjb_ac.solvers.neural.stopping import penalised


def _walked(equation, x, span, density, **fields):
    """Paths at rest from the states x, with the residuals of Q = ḡ along them."""
    grid, d, rng = Grid(span, span, 1e3 * span, density), x.shape[1], equation.rng(0, "")
    steps = len(grid.even(x)) - 1
    plan = Course(grid, x.new_zeros(d), x.new_zeros(steps, d), x.new_zeros(steps, d, d), **fields).plain(x)
    paths = walk(equation, equation.at_rest, plan, lambda z: z.isfinite().all(1), rng)
    return (
        plan,
        paths,
        Generator(equation, equation.at_rest, x.new_ones(d), rng)(equation.terminal, paths.z.flatten(0, 1)),
    )


def _brownian(domain, **members):
    problem = variant(Brownian, **members)
    problem.domain = domain
    return problem


@pytest.mark.parametrize("domain", [hjb.Box([-1], [1]), hjb.Ball(3)])
def test_paths_that_leave_give_the_mean_exit_time_and_its_gradient(domain, monkeypatch):
    monkeypatch.setattr("hjb_ac.solvers.neural.evaluation.OUTLIER", 1e9)  # the few paths that leave carry all of it
    equation, d = equation_of(_brownian(domain), torch.float64), domain.dim
    layers = layers_of(equation, [equation.at_rest], equation.rng(0, ""))
    x = torch.full((4000, d), 0.5 / d**0.5, dtype=torch.float64)
    plan, paths, found = _walked(equation, x, 6 / d, 120, layers=layers)
    value, costate = corrections(equation, plan, paths, found, x.new_ones(d))
    assert value[0].mean() == pytest.approx(0.75 / d, rel=0.05)
    assert cost_of(equation, paths).mean() == pytest.approx(float(value[0].mean()), rel=1e-6)
    assert (costate[0].mean(0) * x[0]).sum() == pytest.approx(-0.5 / d, rel=0.15)


def test_a_layer_is_as_deep_as_noise_carries_a_path_against_the_drift():
    problem = _brownian(hjb.Box(-1, 1, 2), drift=lambda self, x, a: x.new_tensor([5.0, 0.0]) + 0 * x)
    equation = equation_of(problem, torch.float64)
    layers = layers_of(equation, [equation.at_rest], rng := equation.rng(0, ""))
    assert layers.widths.tolist() == pytest.approx([0.2, 2, 2, 2])
    assert not layers.factor(equation, equation.boundary(32, rng)).any()


class Ripening(Steered):
    """Nothing moves, and waiting costs 2t − x. It pays until t = x/2, so V(0, x) = −x²/4."""

    sigma = 0.0

    def running_cost(self, t, x, a):
        return 2 * t - x[:, 0] + a[:, 0] ** 2

    def terminal_cost(self, x):
        return 0 * x[:, 0]

    def stopping_cost(self, t, x):
        return 0 * t


def test_one_round_finds_when_to_stop_though_the_critic_stops_everywhere():
    equation, x = equation_of(Ripening(), torch.float64), torch.tensor([[-1.0], [1.2], [1.2]], dtype=torch.float64)
    plan, paths, found = _walked(equation, x, 1.0, 200)
    paths, found = penalised(paths, found, found, torch.full_like(found.value, 1e-3))
    value, costate = corrections(equation, plan, paths, found, x.new_ones(1))
    ripe = x[:, 0].relu()
    torch.testing.assert_close((value[0], cost_of(equation, paths)), 2 * (-(ripe**2) / 4,), rtol=0, atol=1e-3)
    torch.testing.assert_close(costate[0, :, 0], -ripe / 2, rtol=0, atol=1e-2)


class Wavy:
    """Mixed in before a class of problem. The running cost is what makes `exact_value` solve the equation."""

    actions, turn = hjb.Reals(4), torch.tensor([[1.0, -1, 0, 1], [1, 1, -1, 0], [0, 1, 1, 1], [-1, 0, 1, 1]]).double()

    def _wave(self, x):
        """h, ∇h and Δh."""
        u = x @ (turn := self.turn.to(x)) + 1
        return u.sin().mean(1), u.cos() @ turn.T / 4, -u.sin() @ turn.square().sum(0) / 4

    def drift(self, *arguments):
        return arguments[-2].roll(1, 1).sin() + arguments[-1]

    def diffusion(self, *arguments):
        return hjb.Diagonal(0.5)

    def _cost(self, x, a, grad, laplacian):
        return (a.square() + grad.square()).sum(1) / 2 - (self.drift(x, 0 * a) * grad).sum(1) - laplacian / 8


class Leaving(Wavy, hjb.Problem):
    domain = hjb.Ball(4)

    def running_cost(self, x, a):
        return self._cost(x, a, *self._wave(x)[1:])

    def terminal_cost(self, x):
        return self.exact_value(x) + (1 - x.square().sum(1)) * (2 * x[:, 0] - x[:, 1]).cos()

    def exact_value(self, x):
        return self._wave(x)[0]

    def exact_policy(self, x):
        return -self._wave(x)[1]


class Quitting(Wavy, hjb.HorizonProblem):
    """V = ψ − (1 − t)(h⁺)²: it stops where h < 0."""

    horizon, states = 1.0, around(0.0, 0.0, 0.0, 0.0, spread=0.7)

    def stopping_cost(self, t, x):
        return x.square().sum(1) / 2

    def running_cost(self, t, x, a):
        h, grad, laplacian = self._wave(x)
        bend = 4 - 2 * (1 - t) * (h.relu() * laplacian + grad.square().sum(1))
        return self._cost(x, a, -self.exact_policy(t, x), bend) - h * h.abs()

    def exact_value(self, t, x):
        return self.stopping_cost(t, x) - (1 - t) * self._wave(x)[0].relu() ** 2

    def exact_policy(self, t, x):
        h, grad, _ = self._wave(x)
        return 2 * ((1 - t) * h.relu())[:, None] * grad - x


@pytest.mark.slow
@pytest.mark.parametrize("problem", [Leaving(), Quitting()], ids=["exit", "stopping"])
def test_the_networks_solve_it_and_their_answer_is_stored_and_exported(problem, demanding, tmp_path, monkeypatch):
    monkeypatch.setattr("hjb_ac.solvers.staged.Staged._features_win", lambda *_: False)
    solution = hjb.solve(problem, "effort=0.15", *ANSWER_ONLY)
    summary, equation = solution.summary, solution._model.equation
    error = summary["critic_rms_visited"]
    assert summary["method"]["name"] == "networks" and error < 1.5e-2
    assert error / 4 < solution.check().value_error < 4 * error
    arguments = equation.arguments(equation.sample(64, equation.rng(0, "test")))
    solution.save(tmp_path)
    solution.export(tmp_path / "policy.pt2")
    assert hjb.load(tmp_path, problem=problem).value(*arguments).equal(solution.value(*arguments))
    expected = (
        (solution.policy(*arguments), solution.stop(*arguments)) if equation.stops else solution.policy(*arguments)
    )
    torch.testing.assert_close(torch.export.load(tmp_path / "policy.pt2").module()(*arguments), expected)
    edge = equation.arguments(equation.boundary(16, equation.rng(0, "test")))
    torch.testing.assert_close(solution.value(*edge), problem.exact_value(*edge), rtol=0, atol=1e-5)


MIXTURES = {
    "a box and stopping": variant(
        Leaving,
        domain=hjb.Box(-1, 1, 4),
        stopping_cost=lambda self, x: x.square().sum(1),
        terminal_cost=None,
    ),
    "an exit and jumps": variant(
        Leaving,
        jumps=torch.distributions.Normal(torch.zeros(1), 0.3),
        jump_rate=lambda self, x, a, z: 1 + 0 * x[:, 0],
        jump=lambda self, x, a, z: z.expand_as(x),
    ),
    "stopping, a kink and no horizon": variant(
        Leaving,
        domain=hjb.Reals(4),
        discount=1.0,
        states=Quitting.states,
        terminal_cost=None,
        stopping_cost=lambda self, x: x[:, 0].abs(),
    ),
    "stopping before a horizon": Quitting(),
}


@pytest.mark.parametrize("name", MIXTURES)
def test_every_ending_is_trained_on_the_equations_device_and_resumes_as_it_was(name):
    first, second = (build_learner(model_of("effort=0.02", problem=MIXTURES[name])) for _ in range(2))
    with torch.device("meta"):
        first.iteration.step()
        first.step = first.first
        assert first._hand_over()
        first.update()
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    z = first.critic.equation.sample(32, first.critic.equation.rng(0, "test"))
    for learner in (first, second):
        learner.update()
    assert first.loss_sums.isfinite().all() and first.critic(z).equal(second.critic(z))
    assert value_and_gradient(first.critic, z)[1].isfinite().all()


def test_descents_answer_comes_back_if_the_networks_do_worse(demanding, monkeypatch):
    monkeypatch.setattr("hjb_ac.solvers.staged.HOPELESS", 0.0)
    monkeypatch.setattr("hjb_ac.solvers.staged.HASTY", 0.0)
    learner = build_learner(model_of("effort=0.05", problem=Leaving()))
    while learner.neural is None:
        learner.update()
    state = learner.neural.state
    state.critic, state.spare, state.last = replace(state.critic, scale=300 * state.critic.scale), 0, 1
    learner.update()
    assert learner.step == learner.total_steps and learner.state_dict()["method"]["name"] == "descent"


class Parking(System):
    """A car pays for its time, and for where it is when it stops."""

    horizon, states, actions = 8.0, around(-2.0, 1.0, 0.0, 0.0, spread=0.2), hjb.Box([-1, -2], [1, 2])

    def velocity(self, x, a, maths):
        return [x[3] * maths.cos(x[2]), x[3] * maths.sin(x[2]), x[3] * a[0], a[1]]

    def cost_rate(self, x, a, maths):
        return 0.5 + 0.2 * squares(a)

    def final_cost(self, x, maths):
        return 3 * squares(x)


@pytest.mark.slow
def test_a_car_chooses_how_long_to_take():
    def collocated(horizon):
        return Collocation(variant(Parking, horizon=horizon), 30).optimum(np.array([-2.0, 1, 0, 0]), 3).values[0]

    best = minimize_scalar(collocated, bounds=(1, 8), options={"xatol": 0.02}).fun
    solution = hjb.solve(variant(Parking, stopping_cost=lambda self, t, x: self.terminal_cost(x)), *ANSWER_ONLY, seed=7)
    assert solution.value(0.0, [-2.0, 1, 0, 0]) == pytest.approx(best, rel=1e-2)


class Drifting(hjb.Problem):
    """A mass with drag should leave by the right-hand side. Its drift makes thin layers at the other sides."""

    domain, actions, discount = hjb.Box([-2, -3], [2, 3]), hjb.Box([-2], [2]), 0.1

    def drift(self, x, a):
        return torch.stack([x[:, 1], a[:, 0] - 0.8 * x[:, 1] - x[:, 0].sin() / 2], 1)

    def diffusion(self, x, a):
        return hjb.Diagonal(x.new_tensor([0.3, 0.5]))

    def running_cost(self, x, a):
        return 1 + 0.3 * a[:, 0] ** 2

    def terminal_cost(self, x):
        return 4 - 2 * x[:, 0]


@pytest.mark.filterwarnings("error:.*far from the controlled paths")
def test_no_corner_of_a_bounded_domain_counts_as_far_from_the_paths():
    solution = hjb.solve(Drifting(), "recipe=grid", "max_steps=1", *ANSWER_ONLY)
    assert solution.value([1.999, 2.999]) == pytest.approx(0.002, abs=0.1)


@pytest.mark.slow
def test_the_networks_follow_thin_boundary_layers_as_the_grid_does():
    grid, neural = (hjb.solve(Drifting(), recipe, *ANSWER_ONLY, seed=7) for recipe in ("recipe=grid", NEURAL))
    x = grid._model.equation.sample(4096, grid._model.equation.rng(0, "test"))
    assert neural.summary["method"]["name"] == "networks"
    assert (neural.value(x) - grid.value(x)).norm() < 1e-2 * grid.value(x).norm()
