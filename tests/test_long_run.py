"""The long-run average cost, a tiny discount, and the long-run law."""

import pytest
import torch
from helpers import LIGHT, NEURAL, example, variant
from small import Walk

import hjb_ac as hjb
from hjb_ac.model.equation import equation_of
from hjb_ac.verify.settling import settled

Queue = example("service", "Queue")


class Reverting(hjb.Problem):
    """dX = −X dt + √2 dW is standard normal in the long run. X⁴ has the mean 3, and h = (x⁴ + 6x² − 9)/4."""

    domain, ergodic = hjb.Reals(1), True

    def drift(self, x, a):
        return -x

    def diffusion(self, x, a):
        return hjb.Diagonal(torch.full_like(x, 2**0.5))

    def running_cost(self, x, a):
        return x[:, 0] ** 4


@pytest.fixture(scope="module")
def queue():
    return hjb.solve(Queue(), *LIGHT)


def test_the_example_has_the_closed_form(queue):
    assert queue.average_cost == pytest.approx(1.5, rel=1e-5) and queue.check().ok
    assert abs(queue.average_cost - 1.5) < 3 * queue.average_cost_error < 1e-3
    assert queue.summary["average_cost"] == queue.average_cost


def test_a_simulation_gives_the_average(queue):
    run = queue.simulate([0.3], paths=300)
    assert (run.mean - 1.5).abs() < 4 * run.standard_error + 2 * run.bias.abs() < 0.05


def test_the_law_of_the_queue_is_flat_up_to_its_threshold(queue):
    draws = queue.stationary(20_000)[:, 0]  # beyond ½ it falls like e^(−4x)
    assert [(draws < level).double().mean() for level in (0.25, 0.5, 1)] == pytest.approx(
        [1 / 3, 2 / 3, 0.9549], abs=5e-3
    )


def test_it_opens_again_with_its_average(queue, tmp_path):
    queue.save(tmp_path)
    opened = hjb.load(tmp_path, Queue())
    assert opened.average_cost == queue.average_cost and opened.value([0.2]) == queue.value([0.2])
    assert "Long-run law" in [axis.get_title() for axis in opened.plot().axes]


@pytest.mark.parametrize("settings", [[], pytest.param([NEURAL, "effort=0.02"], marks=pytest.mark.slow)])
def test_a_run_that_is_stopped_goes_on_as_if_it_had_not(cli, settings):
    settings = ["problem=queues", *settings, *LIGHT]
    status, text = cli(*settings, "hydra.run.dir=whole")
    assert status == 0 and "Long-run average: 1." in text
    assert cli(*settings, "max_steps=3", "hydra.run.dir=parts")[0] == 0 and cli("resume=parts")[0] == 0
    assert hjb.load("parts").average_cost == pytest.approx(hjb.load("whole").average_cost, rel=1e-12)


def test_the_relative_value_has_the_long_run_mean_zero():
    solution, x = hjb.solve(Reverting(), *LIGHT), torch.tensor([[0.0], [1.0], [2.0]])
    low, high = solution.interval(x)
    exact = (x[:, 0] ** 4 + 6 * x[:, 0] ** 2 - 9) / 4
    assert solution.average_cost == pytest.approx(3, rel=1e-4) and solution.value(x) == pytest.approx(exact, abs=1e-3)
    assert ((low < exact) & (exact < high)).all() and (high - low).max() < 0.05


@pytest.mark.parametrize("discount", [1e-4, 1e-9])
def test_a_tiny_discount_keeps_the_differences_of_the_value(queue, discount):
    start = torch.distributions.Uniform(torch.zeros(1), torch.ones(1))
    solution = hjb.solve(variant(Queue, ergodic=False, discount=discount, states=start), *LIGHT)
    x = torch.tensor([[0.0], [0.5], [1.5]], dtype=torch.float64)
    assert discount * solution.value(x) == pytest.approx([1.5] * 3, rel=3e-4) and solution.check().ok
    assert solution.value(x).diff() == pytest.approx(queue.value(x).diff(), rel=1e-3) and solution.average_cost is None


def test_a_regulator_is_solved_exactly_and_its_law_is_simulated():
    solution = hjb.solve("average_regulator", "dim=4", "problem.instance=3", *LIGHT)
    assert solution.average_cost == pytest.approx(solution.problem.exact_average(), rel=1e-7)
    assert solution.summary["critic_rms_visited"] < 1e-5
    values = solution.value(solution.stationary(4000))
    assert values.mean().abs() < 0.06 * values.std()


@pytest.mark.parametrize("speed", [0.01, 1.0, 100.0])
def test_the_time_to_forget_the_start_follows_the_dynamics(speed):
    equation = equation_of(variant(Reverting, drift=lambda self, x, a: -speed * x), torch.float64)
    assert 0.6 < speed * settled(equation, lambda z: z[:, :0], equation.rng(0, "")).relaxation < 1.6


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (Queue, {"drift": lambda self, x, a: 3 - a}, "no stable policy"),
        (
            Reverting,
            {"drift": lambda self, x, a: x, "running_cost": lambda self, x, a: x[:, 0] ** 2},
            "no stable policy",
        ),
        (Queue, {"discount": 0.1}, "left out where ergodic"),
        (Queue, {"boundaries": [hjb.Absorb(0, low=0.0)]}, "where the process can end"),
    ],
)
def test_an_average_that_does_not_exist_is_refused(base, members, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(variant(base, **members), *LIGHT)


def test_a_process_that_ends_has_no_long_run_law():
    with pytest.raises(hjb.InputError, match="no long-run law"):
        hjb.solve(Walk(), "max_steps=0", *LIGHT).stationary(10)


@pytest.mark.slow
def test_the_networks_find_the_average_of_the_tandem():
    solution = hjb.solve("tandem", NEURAL, *LIGHT)
    assert solution.average_cost == pytest.approx(solution.problem.exact_average(), rel=1e-3) and solution.check().ok
