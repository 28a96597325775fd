"""A solution gives the same answers whatever its caller has set, changed, or is doing meanwhile."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import LIGHT, SMALL_FAST, variant
from small import Option, Steered, around
from threadpoolctl import threadpool_info, threadpool_limits

import hjb_ac as hjb
from hjb_ac.calculus.autodiff import derivative
from hjb_ac.common.tensors import default_dtype

T, X = torch.tensor([0.0, 0.5, 0.9]), torch.tensor([[1.0], [-0.7], [0.3]])
BEST = -X / (2 - T[:, None])


@pytest.fixture(scope="module")
def steered():
    return hjb.solve(Steered(), *LIGHT)


def test_every_call_works_under_inference_mode(steered, tmp_path):
    def calls():
        t, x = T.clone(), X.clone()
        run, path = steered.simulate(t, x, paths=8, dt=0.1), steered.paths(t, x, dt=0.1)
        figures = [steered.value(t, x), steered.policy(t, x), run.mean, path.actions]
        return [*figures, *steered.interval(t[:1], x[:1], paths=16), torch.tensor(steered.check(seed=1).value_error)]

    with torch.inference_mode():
        inside = calls()
        steered.export(tmp_path / "policy.pt2")
        steered.save(tmp_path / "run")
        loaded = hjb.load(tmp_path / "run", Steered())
        with pytest.raises(RuntimeError, match="inference_mode"):
            derivative(X.sum(1), X, graph=False)
    torch.testing.assert_close(inside, calls(), rtol=0, atol=0)
    for policy in (loaded.policy, torch.export.load(tmp_path / "policy.pt2").module()):
        torch.testing.assert_close(policy(T, X), BEST, rtol=1e-4, atol=0)


def test_a_problem_that_was_built_under_inference_mode_is_solved():
    with torch.inference_mode():
        gain = torch.ones(1)
        problem = variant(Steered, own=torch.ones(1), drift=lambda self, t, x, a: a * gain * self.own)
        torch.testing.assert_close(hjb.solve(problem, *LIGHT).policy(T, X), BEST, rtol=1e-4, atol=0)


def test_a_solution_keeps_its_answer_when_its_problem_is_edited(tmp_path):
    class Edited(Steered):
        weight, table, array, lock = 1.0, {"weight": [1.0]}, torch.ones(1), threading.Lock()

        def terminal_cost(self, x):
            return self.weight * self.table["weight"][0] * self.array * x[:, 0] ** 2

    solution = hjb.solve(problem := Edited(), *LIGHT)
    before = solution.value(T, X), solution.policy(T, X)
    Edited.weight, Edited.table["weight"][0], Edited.array[0], problem.horizon, problem.sigma = 2.0, 3.0, 4.0, 5.0, 6.0
    torch.testing.assert_close((solution.value(T, X), solution.policy(T, X)), before, rtol=0, atol=0)
    solution.export(tmp_path / "policy.pt2")
    assert solution.problem is problem and solution.check().value_error < 1e-5


def test_it_refuses_when_a_global_of_its_problem_has_changed():
    settings = {"weight": 1.0}
    solution = hjb.solve(variant(Steered, terminal_cost=lambda self, x: settings["weight"] * x[:, 0] ** 2), *LIGHT)
    settings["weight"] = 1.0001
    for call in (solution.check, lambda: solution.value(T, X), lambda: solution.simulate(T, X)):
        with pytest.raises(hjb.InputError, match="has changed since it was solved: the terminal cost differs"):
            call()
    settings["weight"] = 1.0
    torch.testing.assert_close(solution.policy(T, X), BEST, rtol=1e-4, atol=0)


def test_float64_points_far_from_the_origin_keep_their_digits():
    far = variant(Steered, states=around(1e4), terminal_cost=lambda self, x: (x[:, 0] - 1e4) ** 2)
    solution, x = hjb.solve(far, *LIGHT), 1e4 + np.array([[0.299], [0.3], [0.301]])
    for given in (x, torch.from_numpy(x)):
        low, middle, high = solution.value(0.0, given)
        assert float(low - 2 * middle + high) / 1e-6 == pytest.approx(1.0, rel=1e-4)
    assert solution.policy(0.0, x)[:, 0] == pytest.approx((1e4 - x[:, 0]) / 2, rel=1e-5)
    assert solution.paths(0.0, x, dt=0.5).states[0].tolist() == x.tolist()
    assert solution.value(0.0, x.astype("float32")).dtype == "float32" and solution.policy(0.0, [1e4]).dtype == X.dtype


def test_networks_answer_in_float64_too():
    solution, x = hjb.solve(Steered(), *SMALL_FAST, *LIGHT, "max_steps=5"), X.double()
    slopes = [(solution.value(0.0, x + h) - solution.value(0.0, x)) / h for h in (1e-6, 1e-9)]
    torch.testing.assert_close(*slopes, rtol=1e-4, atol=0)
    torch.testing.assert_close(solution.policy(T, x).float(), solution.policy(T, X))


def test_constants_in_torchs_default_dtype_work_whatever_that_is():
    problem = variant(Steered, drift=lambda self, t, x, a: a @ torch.eye(1))
    before = hjb.solve(problem, *LIGHT)
    with default_dtype(torch.float64):
        for solution in (before, hjb.solve(problem, *LIGHT)):
            torch.testing.assert_close(solution.policy(T, X), BEST, rtol=1e-4, atol=0)


def test_solves_in_two_threads_give_what_each_gives_alone():
    def answer(seed):
        return hjb.solve(Option(), "effort=0.05", *LIGHT, seed=seed).value(0.0, [50.0])

    with ThreadPoolExecutor(4) as pool:
        assert [*pool.map(answer, [0, 1, 0, 1])] == [answer(0), answer(1)] * 2


def test_threads_limits_blas_as_well():
    def blas():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = []
    problem = variant(Steered, terminal_cost=lambda self, x: (seen or seen.append(blas()), x[:, 0] ** 2)[1])
    with threadpool_limits(2, "blas"):
        before = blas()
        hjb.solve(problem, *LIGHT, "max_steps=0")
        assert seen == [{1}] and blas() == before


@pytest.mark.parametrize("settings", [[], [*SMALL_FAST, "max_steps=2"]])
def test_an_exported_policy_takes_an_empty_batch_and_names_no_device(settings, tmp_path):
    problem = variant(Steered, actions=hjb.Box([-0.3], [0.3]), drift=lambda self, t, x, a: a + torch.zeros(1))
    solution = hjb.solve(problem, "effort=0.02", *settings, *LIGHT)
    solution.export(tmp_path / "policy.pt2")
    program = torch.export.load(tmp_path / "policy.pt2")
    assert "device" not in program.graph_module.print_readable(False)
    policy = program.module()
    torch.testing.assert_close(policy(T, X), solution.policy(T, X))
    assert policy(T[:0], X[:0]).shape == (0, 1)
    assert policy.to("meta")(T.to("meta"), X.to("meta")).is_meta


def test_work_beyond_the_limits_is_refused_at_once(steered):
    many = torch.zeros(1, 1).expand(10**9, 1)
    for call in (
        lambda: hjb.solve(Steered(), effort=1e9),
        lambda: steered.interval(0.0, many),
        lambda: steered.interval(many[:, 0], [0.0]),
        lambda: steered.interval(0.0, [0.0], paths=10**9),
        lambda: steered.simulate(0.0, [0.0], paths=10**9),
        lambda: steered.paths(0.0, many[: 5 * 10**6]),
    ):
        with pytest.raises(hjb.InputError, match="limit is"):
            call()
