"""Which method runs when, and that a run on a grid is a run like any other."""

import math
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from commands import summary
from helpers import ANSWER_ONLY, DESCENT, LIGHT, NEURAL, ROOT, Brownian, model_of, variant, weights
from small import Walk

import hjb_ac as hjb
from hjb_ac.solvers import choice
from hjb_ac.verify.simulation import rough_step, visits


@pytest.mark.parametrize(
    "settings, name, reason",
    [
        ("american_put", "grid", "few states"),
        ("van_der_pol", "grid", "few states"),
        ("geometric_call dim=3", "grid", "few states"),
        ("dense_lqg dim=2", "features", "quadratic"),
        ("dense_lqg dim=1 recipe=grid", "grid", "asks for it"),
        ("max_call dim=4", "features", "too many states"),
        ("merton recipe=fast", "features", "too many actions"),
        ("wells dim=3", "features", "three states"),
        (f"american_put {NEURAL}", "features", "uses no grid"),
        ("american_put critic.width=16", "features", "own networks or settings"),
        ("wells dim=1 optimizer=adam", "descent", "settings"),
        (f"wells dim=1 {DESCENT}", "descent", "settings"),
    ],
)
def test_the_summary_names_the_method_and_why(settings, name, reason):
    method = hjb.solve(*settings.split(), "max_steps=1", *ANSWER_ONLY).summary["method"]
    assert method["name"] == name and reason in method["reason"]


def test_a_run_with_its_own_network_uses_no_grid():
    network = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    problem = variant(Brownian, domain=hjb.Box(-1, 1, 2), __init__=lambda self: None, actions=hjb.Reals(1))
    assert hjb.solve(problem, "max_steps=1", *LIGHT).summary["method"]["name"] == "grid"
    assert hjb.solve(problem, "max_steps=1", *LIGHT, critic=network).summary["method"]["name"] == "descent"


@pytest.mark.parametrize(
    "settings, message",
    [
        ("dense_lqg dim=4", "up to 3 states, and this problem has 4"),
        ("american_put critic.width=16", "would ignore your critic"),
        ("wells dim=1 optimizer=adam", "would ignore your optimizer"),
    ],
)
def test_a_grid_that_cannot_be_had_is_refused(settings, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(*settings.split(), recipe="grid")


def test_a_grid_that_is_lost_gives_way_unless_the_payoff_needs_it(monkeypatch):
    monkeypatch.setattr(choice, "LOST", 0.0)
    assert hjb.solve("digital", *ANSWER_ONLY).summary["method"]["name"] == "grid"
    solution = hjb.solve(variant(Walk, terminal_cost=lambda self, x: x[:, 0].cos()), "effort=0.2", *ANSWER_ONLY)
    assert solution.summary["method"] == {"name": "features", "reason": "the grids did not converge"}
    assert solution.value(0.0, [0.0]) == pytest.approx(math.exp(-0.5), rel=2e-3)


@pytest.mark.parametrize("problem, steps", [("american_put", 1), ("call_spread", 2), ("leland", 1), ("leland", 3)])
def test_a_run_stopped_between_grids_goes_on_as_if_it_had_not(cli, problem, steps):
    status, output = cli(f"problem={problem}", *LIGHT, "hydra.run.dir=whole")
    assert status == 0 and f"Method: grid of {summary('whole')['method']['nodes'][0]} " in output
    assert cli(f"problem={problem}", *LIGHT, f"max_steps={steps}", "hydra.run.dir=parts")[0] == 0
    assert not torch.equal(weights("parts"), weights("whole")) and cli("resume=parts")[0] == 0
    assert torch.equal(weights("parts"), weights("whole"))
    assert Path("parts/metrics.csv").read_text() == Path("whole/metrics.csv").read_text()


def test_a_finished_run_goes_on_to_a_tolerance(cli):
    assert cli("problem=digital", *LIGHT, "hydra.run.dir=run")[0] == 0
    before = summary("run")["method"]["nodes"]
    assert cli("resume=run", "tolerance=2e-6")[0] == 0
    assert summary("run")["goal"]["met"] and summary("run")["method"]["nodes"] > before


def test_a_setting_that_has_lost_its_use_is_accepted_with_a_note():
    with pytest.warns(UserWarning, match="drifts has no effect"):
        hjb.solve("mountain_car", "iteration.without=drifts", "max_steps=0", *LIGHT)
    with pytest.warns(UserWarning, match="memory has no effect"):
        hjb.solve("mountain_car", "iteration.without=memory", "max_steps=0", *LIGHT)


def few_states(name):
    """The settings of the family's usual member if that has few states and actions, or else of its smallest."""
    for settings in ([], ["dim=1"], ["dim=2"]):
        with suppress(hjb.InputError):
            equation = model_of(f"problem={name}", "recipe=fast", *settings).equation
            if equation.state_dim <= 3 and equation.actions.dim <= 4:
                return settings
    return None


# Networks refuse a digital payoff, and in one state Burgers' equation has no action and explodes.
FAMILIES = sorted({path.stem for path in ROOT.glob("conf/problem/*.yaml")} - {"given", "digital", "burgers"})
UNSEEN = pytest.mark.xfail(strict=True, reason="the networks miss a reward that their paths do not meet, and say so")
APART = {"far_reward": UNSEEN, "short_window": UNSEEN}
APART["leland"] = pytest.mark.xfail(strict=True, reason="the features stall, and fail their check")
ROUGH = {
    "aircraft": "the kinks of a game with no noise are resolved only roughly",
    "pursuit": "the kinks of a game with no noise are resolved only roughly",
    "market_making": "the networks diverge when regimes change hundreds of times",
}
APART |= {name: pytest.mark.xfail(strict=True, raises=AssertionError, reason=why) for name, why in ROUGH.items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param(name, marks=APART.get(name, ())) for name in FAMILIES])
@pytest.mark.filterwarnings("ignore::hjb_ac.AccuracyWarning")
def test_the_grid_and_the_networks_agree_within_their_estimated_errors(name):
    if (settings := few_states(name)) is None:
        pytest.skip("it has more than three states")
    grid = hjb.solve(name, *settings, *ANSWER_ONLY, recipe="grid", effort=0.2)
    neural = hjb.solve(name, *settings, *ANSWER_ONLY, recipe="neural")
    equation, actor = grid._equation, grid._model.actor
    rng = equation.rng(0, "test")
    with torch.no_grad():
        z = visits(equation, actor, 8192, dt=rough_step(equation, actor, rng, 2), steps=100, rng=rng)
        ours, theirs = (each._equation.reported(each._model.critic(z)) for each in (grid, neural))
    gap, doubt = float((ours - theirs).norm() / ours.norm()), grid.check().value_error + neural.check().value_error
    print(f"{name}: {gap:.1e} apart, with estimated errors of {doubt:.1e} in all")
    if name in ROUGH and grid.check().ok and neural.check().ok:
        pytest.fail("they are apart, and no check says so")
    assert gap < min(0.03, 3 * doubt + 1e-4)
