"""Another policy or another problem, on common random numbers."""

import math
import re

import numpy as np
import pytest
import torch
from helpers import ANSWER_ONLY, ROOT, Brownian, example, variant
from scipy.stats import kstest
from small import Steered, Walk

import hjb_ac as hjb
from hjb_ac.common.aligned import Aligned
from hjb_ac.common.tensors import Rng


@pytest.fixture(scope="module")
def steered():
    return hjb.solve(Steered(), *ANSWER_ONLY)


def idle(t, x):
    return np.zeros(x.shape)


def agrees(found, error, exact, bias=0.0):
    return abs(float(found) - exact) < 4 * float(error) + bias


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_aligned_noise_is_normal_independent_and_blind_to_other_paths(dtype):
    rng, paths, draws = Aligned(Rng(3, "noise", dtype)), torch.arange(20_000), []
    for step in range(3):
        rng.at(paths, torch.full_like(paths, step))
        draws += [rng.normal(len(paths), 2), rng.normal(len(paths), 1)]
    noise = torch.cat(draws, 1)
    assert kstest(noise.flatten(), "norm").pvalue > 1e-3
    assert (torch.corrcoef(torch.cat([noise[1:], noise[:-1]], 1).T) - torch.eye(18)).abs().max() < 0.03
    rng.at(torch.tensor([17, 5]), torch.tensor([0, 2]))
    assert torch.equal(rng.normal(2, 2), torch.stack([noise[17, :2], noise[5, 6:8]]))


def test_a_rule_loses_what_the_closed_form_says(steered):
    """Doing nothing costs x² + 1, and the best is x²/2 + log 2."""
    run = steered.simulate(0.0, [1.0], policy=idle, paths=4000)
    assert agrees(run.mean, run.standard_error, 2.0)
    assert agrees(run.difference, run.difference_error, 1.5 - math.log(2), bias=0.01)
    own = steered.simulate(0.0, [1.0], paths=4000)
    assert own.difference is None and run.mean - own.mean == pytest.approx(run.difference.item())


def test_a_small_change_is_seen_through_the_noise_although_paths_end_at_their_own_times(monkeypatch):
    """The mean exit time is 1/(2σ²). The critic is untrained, so that it takes no noise out."""
    monkeypatch.setattr("hjb_ac.verify.simulation.POOL", 1000)  # so that paths begin as others end
    solution = hjb.solve(Brownian(), *ANSWER_ONLY, "max_steps=0", "recipe=paper")
    louder = variant(Brownian, diffusion=lambda self, x, a: hjb.Diagonal(torch.full_like(x, 1.002)))
    run = solution.simulate(np.zeros(2), problem=louder, paths=2000, dt=0.01)
    assert agrees(run.difference[0], run.difference_error[0], -0.002) and run.difference_error < run.standard_error / 3


def test_the_learned_policy_runs_in_another_problem(steered):
    """Its cost is x²/2 + σ²·log 2."""
    run = steered.simulate(0.0, [1.0], problem=variant(Steered, sigma=1.1))
    assert agrees(run.difference, run.difference_error, 0.21 * math.log(2), bias=0.003)
    both = steered.simulate(0.0, [1.0], problem=variant(Steered, sigma=1.1), policy=idle)
    assert both.mean - run.mean == pytest.approx(both.difference.item())
    same = steered.simulate(0.0, [1.0], problem=Steered(), policy=steered.policy, paths=20)
    assert same.difference.abs() < 1e-6 and same.difference_error < 1e-6


def test_paths_share_their_noise(steered):
    x = torch.zeros(5, 1)
    own, still = steered.paths(0.0, x), steered.paths(0.0, x, policy=idle)
    noise = own.states.diff(dim=0) - own.actions[:-1] * own.times.diff(dim=0)[..., None]
    torch.testing.assert_close(still.states.diff(dim=0), noise)
    loud = steered.paths(0.0, x, policy=idle, problem=variant(Steered, sigma=2.0))
    torch.testing.assert_close(loud.states, 2 * still.states)


def test_a_rule_may_say_when_to_stop():
    put = hjb.solve("american_put", *ANSWER_ONLY, "max_steps=1")
    strike, x = put.problem.strike, [0.95 * put.problem.strike]
    run = put.simulate(0.0, x, policy=lambda t, x: (x[:, :0], t >= 0), paths=200)
    assert run.mean == pytest.approx(0.05 * strike, rel=1e-5) and run.difference < -4 * run.difference_error


def test_an_average_cost_is_that_of_the_rules_own_long_run():
    """At the constant speed a, the queue's mean length is 1/2a, and so the average cost is 1/a + a."""
    solution = hjb.solve(example("service", "Queue")(), *ANSWER_ONLY)
    run = solution.simulate([3.0], policy=lambda x: torch.full_like(x, 1.6), paths=2000)
    assert agrees(run.mean, run.standard_error, 1 / 1.6 + 1.6, bias=0.01) and run.standard_error < 0.02
    assert agrees(run.difference, run.difference_error, 1 / 1.6 + 1.6 - solution.average_cost, bias=0.01)
    with pytest.raises(hjb.InputError, match="no average cost"):
        solution.simulate([3.0], policy=torch.zeros_like)


def test_a_rule_gets_the_regime_and_keeps_to_the_actions():
    problem = variant(Steered, actions=hjb.Box([0.0], [1.0]), regimes=2, regime_rates=[[0, 0], [0, 0]])
    type(problem).drift = lambda self, t, x, a, regime: a
    solution = hjb.solve(problem, *ANSWER_ONLY, "max_steps=0")
    with pytest.warns(UserWarning, match="not allowed"):
        paths = solution.paths(0.0, [[0.0], [0.0]], regime=[0, 1], policy=lambda t, x, regime: 0.5 + regime[:, None])
    assert paths.actions[..., 0].unique(dim=0).tolist() == [[0.5, 1.0]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"policy": lambda x: x}, r"must map t \(B,\) and x \(B, 1\) to actions \(B, 1\), but failed"),
        ({"policy": lambda t, x: t}, r"but returned \(3,\)"),
        ({"policy": lambda t, x: (x, t > 0)}, r"but returned \(3, 1\) and \(3,\)"),
        ({"policy": "twap"}, "but failed"),
        ({"problem": Steered}, "must be an instance"),
        ({"problem": Walk()}, "number of actions = 1, but Walk has 0"),
        ({"problem": variant(Steered, horizon=2.0)}, "horizon = 1.0"),
    ],
)
def test_what_does_not_fit_is_refused(steered, given, message):
    with pytest.raises(hjb.InputError, match=message):
        steered.simulate(0.0, [1.0], **given)


@pytest.mark.slow
def test_the_manuals_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = {"hjb": hjb, "torch": torch, "Heater": example("heater", "Heater")}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "using.md").read_text(), re.S):
        exec(code, found)
    assert found["delta"] < 0 < found["gamma"] and found["run"].difference > 0 and found["report"].ok
    assert found["action"].item() == pytest.approx(found["solution"].policy(0.5, [18.0]).item(), abs=0.05)
