import json
import logging
import random
import re
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import torch
from helpers import ANSWER_ONLY, LIGHT, ROOT, SMALL_FAST, Brownian, example, trainer_of, variant
from hydra import compose, initialize_config_dir
from scipy.integrate import solve_bvp

import hjb_ac as hjb

Channel, Heater = example("channel", "Channel"), example("heater", "Heater")
BRIEF = [*SMALL_FAST, *LIGHT, "max_steps=5"]


@pytest.fixture(scope="module")
def channel():
    return hjb.solve(Channel(), *ANSWER_ONLY, effort=0.5)


@pytest.fixture(scope="module")
def heater():
    return hjb.solve(Heater(), *LIGHT)


def test_the_exit_time_example_matches_a_boundary_value_solver(channel):
    def equation(x, v):  # with a = −V′
        return np.stack([v[1], (v[1] ** 2 / 2 + 0.5 * x * v[1] - 1) / ((0.6 + 0.2 * np.sin(x)) ** 2 / 2)])

    x = np.linspace(0, 2, 41)
    value, slope = solve_bvp(
        equation, lambda a, b: [a[0] - 1, b[0]], x, np.zeros((2, 41)), tol=1e-8, max_nodes=10**5
    ).sol(x)
    np.testing.assert_allclose(channel.value(x[:, None]), value, atol=1e-3)
    np.testing.assert_allclose(channel.policy(x[:, None])[:, 0], -slope, atol=2e-2)
    assert channel.check().ok


def test_the_horizon_example_matches_finite_differences(heater):
    x, dx = np.linspace(5, 30, 501, retstep=True)
    v = (x - 20) ** 2
    for _ in range(4000):
        slope, bend = np.gradient(v, dx, edge_order=2), np.pad(np.diff(v, 2), 1, mode="edge") / dx**2
        a = np.clip(-slope, 0, 5)
        v = v + 2 / 4000 * ((a - 0.2 * (x - 10)) * slope + bend / 2 + (x - 20) ** 2 + a * a / 2)
    inside = (x > 13) & (x < 20)
    np.testing.assert_allclose(heater.value(0.0, x[inside, None]), v[inside], rtol=5e-3)
    np.testing.assert_allclose(heater.policy(0.0, x[inside, None])[:, 0], a[inside], atol=0.1)
    assert heater.policy(0.0, [13.0]) == 5 and heater.check().ok


def test_the_notebook_runs_and_shows_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells, names = json.loads((ROOT / "docs" / "examples" / "tour.ipynb").read_bytes())["cells"], {}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["verdict"].ok and names["verdict"].value_error < 1e-2
    simulated, (cold, mild, warm) = names["simulated"], names["power"][:, 0]
    assert (
        abs(names["value"] - (simulated.mean - simulated.bias)) < 5e-4 * simulated.mean + 3 * simulated.standard_error
    )
    assert cold == 8 and 0 < mild < 8 and warm == 0 and names["report"].ok and names["gap"] < 0.1
    assert (names["slope"] < 0).all()
    assert all(names[name].difference > 3 * names[name].difference_error for name in ("thermostat", "draughty"))
    assert names["solution"].plot()._repr_png_().startswith(b"\x89PNG")


def test_points_come_in_any_form(channel, heater):
    expected = channel.value(torch.tensor([[0.5], [1.0]]))
    assert torch.equal(channel.value([[0.5], [1]]), expected)
    assert isinstance(found := channel.value(np.array([[1.0], [0.5]])[::-1]), np.ndarray) and found == pytest.approx(
        expected.numpy(), rel=1e-6
    )
    assert channel.value([0.5]).shape == () and channel.policy([0.5]).shape == (1,)
    assert channel.policy(torch.rand(100_000, 1)).shape == (100_000, 1) and channel.value(torch.empty(0, 1)).shape == (
        0,
    )
    torch.testing.assert_close(heater.value([0.0, 2.0], [15.0]), heater.value([0.0, 2.0], [[15.0], [15.0]]))
    assert heater.value(2.0, [15.0]) == 25
    for call, message in (
        (lambda: channel.value([[1.0, 2.0]]), r"expected \(B, 1\)"),
        (lambda: heater.value([[15.0]]), "takes t and x"),
        (lambda: heater.value([[0.0], [1.0]], [[15.0], [15.0]]), "t has shape"),
        (lambda: channel.simulate([3.0]), "inside"),
    ):
        with pytest.raises(hjb.InputError, match=message):
            call()
    with pytest.warns(UserWarning, match="1 of 3 points lie outside"):
        channel.value([[0.0], [2.0], [2.1]])
    with pytest.warns(UserWarning, match="outside"):
        heater.policy(2.5, [15.0])


def test_simulation_and_paths_from_a_solution(channel, heater):
    for solution, point in ((channel, ([1.0],)), (heater, (0.5, [15.0]))):
        run = solution.simulate(*point, paths=200)
        assert float(run.mean) == pytest.approx(float(solution.value(*point)), rel=0.02)
    paths = channel.paths([[0.5], [1.0]])
    assert set(paths.states[-1].flatten().tolist()) <= {0.0, 2.0} and paths.actions.shape == paths.states.shape
    assert heater.paths(0.0, [15.0]).times[-1] == pytest.approx(2)
    assert {"Controlled paths", "Simulated cost against the critic"} <= {a.get_title() for a in channel.plot().axes}


def test_an_exported_policy_loads_without_the_package(channel, heater, tmp_path):
    paper = hjb.solve("liquidation", "dim=2", "max_steps=2", *LIGHT, recipe="paper")
    cases = [
        (channel, [torch.rand(7, 1)]),
        (heater, [torch.rand(1), 15 + torch.rand(1, 1)]),
        (paper, [torch.rand(9000), torch.rand(9000, 3)]),
    ]
    for i, (solution, point) in enumerate(cases):
        solution.export(tmp_path / f"{i}.pt2")
        with zipfile.ZipFile(tmp_path / f"{i}.pt2") as archive:
            assert not any(str(ROOT).encode() in archive.read(name) for name in archive.namelist())
        torch.save((point, solution.policy(*point)), tmp_path / f"{i}.pt")
    script = """
import sys, torch
sys.modules["hjb_ac"] = None
for i in range(3):
    point, expected = torch.load(f"{i}.pt")
    torch.testing.assert_close(torch.export.load(f"{i}.pt2").module()(*point), expected)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0


def test_saving_and_loading_is_exact_and_refuses_another_problem(heater, channel, tmp_path):
    heater.save(tmp_path)
    loaded, t, x = hjb.load(tmp_path, problem=Heater()), torch.rand(50), 15 + torch.rand(50, 1)
    assert torch.equal(loaded.value(t, x), heater.value(t, x)) and torch.equal(loaded.policy(t, x), heater.policy(t, x))
    for other, reason in (
        (None, "not built in"),
        (Channel(), "kind was finite-horizon"),
        (variant(Heater, discount=0.1), "discount was 0.0"),
        (variant(Heater, horizon=2.1), "horizon differs"),
        (variant(Heater, actions=hjb.Box([0], [6])), "action set differs"),
        (variant(Heater, drift=lambda self, t, x, a: a - 0.21 * (x - 10)), "drift differs"),
        (variant(Heater, terminal_cost=lambda self, x: (x[:, 0] - 21) ** 2), "terminal cost differs"),
    ):
        with pytest.raises(hjb.InputError, match=reason):
            hjb.load(tmp_path, problem=other)
    with pytest.raises(hjb.InputError, match="already holds a run"):
        channel.save(tmp_path)


def test_an_own_network_and_domain(tmp_path):
    class Ellipse(hjb.Domain):
        def __init__(self):
            super().__init__([-2, -1], [2, 1])

        def eta(self, x):
            return 1 - x[:, 0] ** 2 / 4 - x[:, 1] ** 2

    def network():
        return torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))

    problem = Brownian()
    problem.domain = Ellipse()
    torch.manual_seed(0)
    solution = hjb.solve(problem, *ANSWER_ONLY, "schedule.batch=128", critic=network(), effort=0.15)
    assert solution.value([0.0, 0.0]) == pytest.approx(0.8, rel=2e-3)  # a²b²/(a² + b²)
    solution.save(tmp_path)
    assert hjb.load(tmp_path, problem, critic=network()).value([0.0, 0.0]) == solution.value([0.0, 0.0])
    with pytest.raises(hjb.InputError, match="its own critic"):
        hjb.load(tmp_path, problem)
    with pytest.raises(hjb.InputError, match=r"must map \(B, 2\) to \(B, 1\)"):
        hjb.solve(problem, actor=torch.nn.Linear(2, 3))


def test_a_registered_network_is_chosen_by_name():
    @hjb.register("network", "linear")
    def linear(shape, *, bias: bool = True):
        return torch.nn.Linear(shape.inputs, shape.outputs, bias=bias)

    solution = hjb.solve(Brownian(), "~actor", "+actor.name=linear", "+actor.bias=false", "max_steps=2", *LIGHT)
    assert solution.config["actor"] == {"name": "linear", "bias": False} and solution.policy([0.0, 0.0]) == 0


def test_solve_leaves_global_state_and_the_disk_alone(tmp_path, monkeypatch):
    def state():
        log = logging.getLogger()
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        return generators, torch.get_default_dtype(), torch.get_num_threads(), log.level, list(log.handlers)

    monkeypatch.chdir(tmp_path)
    before = state()
    with torch.no_grad():
        hjb.solve(Heater(), *BRIEF, "threads=2", dtype="float64")
    assert state() == before and not list(tmp_path.iterdir())


def test_solve_works_inside_another_hydra_app(tmp_path):
    (tmp_path / "app.yaml").write_text("mine: 1")
    with initialize_config_dir(str(tmp_path), version_base=None):
        assert hjb.solve(Brownian(), *BRIEF).summary["steps"] == 5
        assert compose("app").mine == 1


BAD_PROBLEMS = [
    ({"running_cost": lambda self, x, a: a * a}, r"running_cost returned shape \(251, 1\); expected \(B,\) = \(251,\)"),
    ({"terminal_cost": lambda self, x: x[:, :1]}, r"terminal_cost returned shape \(251, 1\)"),
    ({"terminal_cost": lambda self, x: 0.0}, "returned float; expected a tensor"),
    ({"drift": lambda self, x, a: a}, r"drift returned shape \(251, 1\); expected \(B, d\) = \(251, 2\)"),
    ({"diffusion": lambda self, x, a: torch.ones_like(x)}, "wrap a .* diagonal in hjb_ac.Diagonal"),
    ({"drift": lambda self, x, a: x.double()}, "returned torch.float64"),
    ({"drift": hjb.Problem.drift}, "drift is not defined"),
    ({"running_cost": lambda self, x, a: x[:, 0].log()}, r"running_cost is nan at x = \[-0\.\d+, .*a = \["),
    ({"drift": lambda self, x, a: x * a.detach()}, "drift changes with the action but cuts the gradient"),
    ({"running_cost": lambda self, x, a: a[:, 0] ** 2 + a[:, 0].detach()}, "running_cost .* cuts the gradient"),
    (
        {"terminal_cost": lambda self, x: x[:, 0].where(x[:, 0] > 0.3, 0.3)},
        r"kink or a jump near x = \[0\.3, .*softplus",
    ),
    ({"terminal_cost": lambda self, x: 50 + 10 * x[:, 1] ** 2 + x.sort(1).values[:, -1]}, "kink"),
    ({"terminal_cost": lambda self, x: x.norm(dim=1)}, "kink"),
    ({"terminal_cost": lambda self, x: (x[:, 0] > 0.5).to(x.dtype)}, "jump"),
    ({"discount": -1}, "discount must be a number of at least 0"),
]


@pytest.mark.parametrize("members, message", BAD_PROBLEMS)
def test_a_bad_problem_is_refused_before_training(members, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(variant(Brownian, **members), recipe="neural" if re.search("kink|jump", message) else "fast")


def test_a_kink_beyond_a_narrow_start_is_found_and_a_smoothed_one_is_accepted():
    narrow = torch.distributions.Normal(torch.tensor([15.0]), 0.01)
    with pytest.raises(hjb.InputError, match=r"kink or a jump near x = \[16\]"):
        hjb.solve(variant(Heater, states=narrow, terminal_cost=lambda self, x: (x[:, 0] - 16).relu()), recipe="paper")
    smooth = variant(Heater, terminal_cost=lambda self, x: torch.nn.functional.softplus(x[:, 0] - 16, beta=100))
    assert hjb.solve(smooth, *BRIEF).summary["status"] == "finished"


class Consumption(hjb.HorizonProblem):
    """With log utility, the best consumption is x/(1 + T − t)."""

    horizon, maximize, actions, state_space = 1.0, True, hjb.Orthant(1), hjb.Orthant(1)
    states = torch.distributions.LogNormal(torch.tensor([4.6]), 0.1)

    def drift(self, t, x, a):
        return 0.05 * x - a

    def diffusion(self, t, x, a):
        return hjb.Diagonal(0.2 * x)

    def running_cost(self, t, x, a):
        return a[:, 0].log()

    def terminal_cost(self, x):
        return x[:, 0].log()


def test_a_cost_that_is_singular_on_the_bound_of_the_actions(tmp_path):
    solution = hjb.solve(Consumption(), *LIGHT, effort=0.5)
    assert solution.policy(0.5, [90.0]) == pytest.approx(60, rel=0.01)
    solution.save(tmp_path)
    assert hjb.load(tmp_path, Consumption()).policy(0.5, [90.0]) == solution.policy(0.5, [90.0])


def test_stiff_paths_stay_where_the_process_does():
    stiff = variant(Heater, horizon=50.0, drift=lambda self, t, x, a: a - 8 * (x - 15))
    assert (trainer_of(problem=stiff).sampler.draw(2000)[:, 1] - 15).abs().max() < 5


def failures(solution):
    return {finding.name for finding in solution.check().findings if not finding.ok}


@pytest.mark.parametrize("problem", [Channel(), Heater(), "lqr", "merton"])
def test_an_untrained_solution_is_rejected(problem):
    verdict = hjb.solve(problem, "max_steps=0", *LIGHT).check()
    assert not verdict.ok and "residual is" in verdict.reasons[0] and "do not trust" in str(verdict)


def test_a_tiny_loss_with_a_wrong_actor_is_rejected():
    solution = hjb.solve(Channel(), "schedule.actor_lr=0", *ANSWER_ONLY, effort=0.2)
    assert failures(solution) == {"hamiltonian_gain", "other_routes", "value_error"}


def test_an_untrained_actor_is_rejected_even_where_it_barely_moves_the_residual():
    assert failures(hjb.solve("lqr", "dim=30", "schedule.actor_lr=0", *ANSWER_ONLY, effort=0.1)) == {"hamiltonian_gain"}


def test_training_only_where_the_process_starts_is_rejected():
    narrow = variant(Heater, states=torch.distributions.Normal(torch.tensor([15.0]), 0.05))
    solution = hjb.solve(narrow, "sampler=uniform", *ANSWER_ONLY, effort=0.25)
    assert {"simulation_gap", "outside_training"} <= failures(solution)
