"""A run that begins from the answer to a similar problem."""

import math

import pytest
import torch
from commands import summary
from helpers import ANSWER_ONLY, NEURAL, SMALL_FAST, Brownian, variant, weights
from small import Option, Steered, around

import hjb_ac as hjb


class Discounted(Steered):
    """A discount that is a method keeps it from the features, and the quartic from the exact start."""

    states, weight = around(0.0, 0.0), 1.0
    actions = hjb.Reals(2)

    def discount(self, t, x, a):
        return torch.zeros_like(t)

    def terminal_cost(self, x):
        return self.weight * x.cos().sum(1)

    def exact_value(self, t, x):
        """By Hopf and Cole's transform, state by state."""
        shocks = torch.special.ndtri((torch.arange(400.0) + 0.5) / 400).to(x)
        ends = x[:, :, None] + (self.horizon - t).clamp_min(0).sqrt()[:, None, None] * shocks
        return -2 * (-self.weight * ends.cos() / 2).exp().mean(2).log().sum(1)


BRIEF = NEURAL, *ANSWER_ONLY, "effort=0.15"


@pytest.fixture(scope="module")
def first():
    return hjb.solve(Discounted(), *BRIEF)


@pytest.mark.parametrize("change", [{"weight": 1.1}, {"horizon": 1.1}], ids=str)
def test_the_networks_follow_a_change_in_a_few_rounds(first, change):
    before = first.value(0.0, [0.0, 0.0])
    again = hjb.solve(problem := variant(Discounted, **change), *BRIEF, start=first)
    exact = problem.exact_value(torch.zeros(1), torch.zeros(1, 2))[0]
    assert abs(again.value(0.0, [0.0, 0.0]) - exact) < abs(before - exact) / 4
    assert again.summary["steps"] <= first.summary["steps"] / 3 and first.value(0.0, [0.0, 0.0]) == before


def test_descent_begins_from_the_weights_and_runs_a_quarter():
    settings = *SMALL_FAST, *ANSWER_ONLY, "effort=0.05"
    first, x = hjb.solve(Brownian(), *settings), torch.tensor([[0.1, 0.2]])
    assert hjb.solve(Brownian(), *settings, "max_steps=0", start=first).value(x).equal(first.value(x))
    assert hjb.solve(Brownian(), *settings, start=first).summary["steps"] == first.summary["steps"] / 4
    with pytest.raises(hjb.InputError, match="another critic"):
        hjb.solve(Brownian(), *settings, "critic.width=16", start=first)


def test_a_run_folder_serves_on_the_command_line_and_such_a_run_resumes(cli):
    settings = "problem=lqr", "dim=2", *SMALL_FAST, *ANSWER_ONLY, "effort=0.02"
    assert cli(*settings, "hydra.run.dir=first")[0] == 0
    for name, more in (("whole", ()), ("parted", ("max_steps=4",))):
        status, output = cli(*settings, "problem.epsilon=0.1", "start=first", *more, f"hydra.run.dir={name}")
        assert status == 0, output
    assert cli("resume=parted")[0] == 0 and weights("parted").equal(weights("whole"))
    assert summary("whole")["steps"] == summary("first")["steps"] / 4
    status, output = cli(*settings, "start=nowhere")
    assert status != 0 and "nowhere" in output and "Traceback" not in output


def test_where_it_saves_nothing_it_says_so_and_the_answer_is_right():
    cases = (Option(), 50.0, Option().price(50.0), "a grid"), (Steered(), 1.0, 0.5 + math.log(2), "few steps")
    for problem, x, value, reason in cases:
        with pytest.warns(UserWarning, match=f"start is not used.*{reason}"):
            again = hjb.solve(problem, *ANSWER_ONLY, effort=0.1, start=hjb.solve(problem, *ANSWER_ONLY, effort=0.1))
        assert float(again.value(0.0, [x])) == pytest.approx(value, rel=1e-3)


def test_a_start_that_does_not_fit_is_refused(first):
    for problem, keywords, message in (
        (Steered(), {"start": first}, "its state dimension was 2, not 1"),
        (Discounted(), {"start": [0.0, 0.0]}, "set `states`"),
        (Discounted(), {"start": first, "initial_policy": lambda t, x: -x}, "give one of them"),
        (Discounted(), {"start": hjb.solve(Discounted(), *BRIEF, "max_steps=0")}, "no answer yet"),
    ):
        with pytest.raises(hjb.InputError, match=message):
            hjb.solve(problem, *BRIEF, **keywords)


@pytest.mark.slow
def test_the_features_follow_a_change_with_a_quarter_of_their_work():
    first, problem = hjb.solve("wells", *ANSWER_ONLY), hjb.builtin("wells")
    problem.centers = 1.1 * problem.centers
    again = hjb.solve(problem, *ANSWER_ONLY, start=first)
    work = [each._state["trainer"]["iteration"]["work"] for each in (first, again)]
    assert again.summary["critic_rms_visited"] < 2 * first.summary["critic_rms_visited"] and work[1] < work[0] / 3
