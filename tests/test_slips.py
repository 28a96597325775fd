"""Slips in users' problems are named, and ordinary Python works."""

import numpy as np
import pytest
import torch
from helpers import DESCENT, LIGHT, Brownian, example, variant
from torch.distributions import Normal

import hjb_ac as hjb

Heater = example("heater", "Heater")
BRIEF = [*LIGHT, DESCENT, "max_steps=3", "schedule.batch=32"]


def shifted_in_place(self, *arguments):
    x = arguments[min(1, len(arguments) - 1)][:, 0]
    x -= 20
    return x * x


SLIPS = [
    (
        {"running_cost": lambda self, t, x, a: a[:, 0] ** 2 + x.mean()},
        "running_cost gives a row that depends on the other",
    ),
    ({"terminal_cost": lambda self, x: x[:, 0] / x.norm()}, "terminal_cost gives a row that depends"),
    ({"diffusion": lambda self, t, x, a: hjb.Diagonal(x.std(0))}, "diffusion gives a row that depends"),
    ({"drift": lambda self, t, x, a: a - a.mean()}, "drift gives a row that depends"),
    ({"terminal_cost": lambda self, x: x[:, 0].detach() ** 2}, "terminal_cost cuts some or all of the gradient"),
    ({"terminal_cost": lambda self, x: x[:, 0] ** 2 + x[:, 0].detach()}, "terminal_cost cuts some or all"),
    ({"terminal_cost": lambda self, x: torch.from_numpy(np.cos(x.numpy()[:, 0]))}, "Variant.terminal_cost failed"),
    (
        {"terminal_cost": lambda self, x: ((x[:, 0] - 15) ** 3.5).where(x[:, 0] > 15, 0)},
        r"The derivative of Variant.terminal_cost is nan at t = .*, x = \[1[1-4].*torch.where",
    ),
    ({"terminal_cost": shifted_in_place}, "terminal_cost changes its argument x in place"),
    ({"running_cost": shifted_in_place}, "running_cost changes its argument x in place"),
    ({"states": Normal(torch.tensor([15]), 1)}, "Variant.states cannot be sampled"),
    ({"states": torch.tensor([[15.0], [16.0]])}, "or a list of numbers for a fixed start"),
]


@pytest.mark.parametrize("members, message", SLIPS)
def test_a_slip_is_named_before_training(members, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(variant(Heater, **members))


@pytest.mark.parametrize("settings", [[], [DESCENT]])
def test_a_nan_in_training_is_traced_and_its_cure_works(settings):
    members = {
        "states": Normal(torch.ones(1), 0.1),
        "drift": lambda self, t, x, a: a - 1,
        "diffusion": lambda self, t, x, a: hjb.Diagonal(x.sqrt()),
        "running_cost": lambda self, t, x, a: x[:, 0] + a[:, 0] ** 2,
        "terminal_cost": lambda self, x: x[:, 0] ** 2,
    }
    with pytest.raises(hjb.DivergedError, match=r"Variant.diffusion is nan at t = .*, x = \[-.*state_space = Orthant"):
        hjb.solve(variant(Heater, **members), *LIGHT, *settings, "max_steps=2")
    cured = hjb.solve(variant(Heater, **members, state_space=hjb.Orthant(1)), *LIGHT, *settings, "max_steps=2")
    assert cured.value(0.0, [1.0]).isfinite()


@pytest.mark.parametrize(
    "base, members",
    [
        (Heater, {"horizon": np.int64(2), "discount": np.float32(0)}),
        (Heater, {"horizon": torch.tensor(2.0)}),
        (Heater, {"horizon": property(lambda self: 2), "actions": property(lambda self: hjb.Box([0], [5]))}),
        (Heater, {"diffusion": lambda self, t, x, a: hjb.Diagonal(1)}),
        (example("channel", "Channel"), {"domain": property(lambda self: hjb.Box([0], [2]))}),
    ],
)
def test_other_spellings_of_a_problem_give_its_answer(base, members):
    point = [0.5, [15.0]] if base is Heater else [[0.5]]
    found, expected = (hjb.solve(problem, *BRIEF).value(*point) for problem in (variant(base, **members), base()))
    assert found == pytest.approx(float(expected), rel=1e-5)


def test_a_problem_that_is_a_module_is_converted_and_left_alone():
    class Learned(Heater, torch.nn.Module):
        def __init__(self):
            torch.nn.Module.__init__(self)
            self.pull = torch.nn.Linear(1, 1)

        def drift(self, t, x, a):
            return a + self.pull(x).tanh()

    problem = Learned()
    assert hjb.solve(problem, *BRIEF, dtype="float64").value(0.0, [15.0]).dtype == torch.float64
    assert problem.pull.weight.dtype == torch.float32 and problem.pull.weight.grad is None


def test_the_callers_reduced_precision_is_set_aside_and_put_back():
    expected = hjb.solve(Brownian(), *BRIEF).value([0.1, 0.2])
    torch.set_float32_matmul_precision("medium")
    seen = set()

    def drift(self, x, a):
        seen.add(torch.backends.mkldnn.matmul.fp32_precision)
        return torch.zeros_like(x)

    try:
        with torch.autocast("cpu", dtype=torch.bfloat16):
            assert hjb.solve(variant(Brownian, drift=drift), *BRIEF).value([0.1, 0.2]) == expected
            assert torch.is_autocast_enabled("cpu") and torch.get_float32_matmul_precision() == "medium"
        assert seen == {"ieee"}
    finally:
        torch.set_float32_matmul_precision("highest")
