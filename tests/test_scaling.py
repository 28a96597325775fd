"""What keeps the cost linear in the dimension, and the baselines that speed is measured against."""

import subprocess
import sys
from dataclasses import replace
from itertools import islice

import pytest
import torch
from commands import summary
from helpers import LIGHT, Brownian, model_of, oracle, variant, weights
from second_device import FAR, NEAR, SecondDevice, leaves
from torch.utils._python_dispatch import TorchDispatchMode

import hjb_ac as hjb
from hjb_ac.calculus.diffusion import Dense
from hjb_ac.calculus.probes import Probes
from hjb_ac.calculus.trace import untraced_jet
from hjb_ac.config.compose import compose
from hjb_ac.config.schema import parse
from hjb_ac.experiments.speed import deep_bsde, race
from hjb_ac.networks.operator import residual
from hjb_ac.runs.build import build_learner, build_model
from hjb_ac.solvers.features import growth
from hjb_ac.solvers.features.newton import Batch, errors_of
from hjb_ac.solvers.features.start import first_critic


@pytest.fixture
def wide_from_five(monkeypatch):
    monkeypatch.setattr("hjb_ac.model.dimension.WIDE", 4)


@pytest.mark.parametrize("shape", ["diagonal", "one matrix", "a matrix a point"])
def test_the_stochastic_trace_is_unbiased(shape):
    random = torch.Generator().manual_seed(0)
    phi, mix = (torch.randn(6, n, generator=random, dtype=torch.float64) for n in (9, 3))
    x, phi = phi[:, :1].T.repeat(64, 1), phi.diag().diag() if shape == "diagonal" else phi
    matrices = Dense(phi if shape == "one matrix" else phi.expand(64, -1, -1))
    diffusion = hjb.Diagonal(phi.diag()) if shape == "diagonal" else matrices

    def f(x):
        return (x @ mix).sin().prod(1)

    # Each point picks its own probes, so nearby points give independent estimates.
    moved = [x + 1e-5 * torch.randn(x.shape, generator=random) for _ in range(80)]
    traces = torch.stack([untraced_jet(f, near, diffusion, Probes(2)).curvature.mean() for near in moved]).detach()
    exact, error = oracle(f, x[:1], phi[None])[2], traces.std() / len(traces) ** 0.5
    assert (traces.mean() - exact).abs() < 4 * error and 1e-4 < error / exact.abs() < 0.05
    torch.testing.assert_close(untraced_jet(f, x, diffusion).curvature[:1], exact)


@pytest.mark.parametrize("problem", ["problem=wells dim=6", "problem=lqr dim=6 recipe=fast", "problem=dense_lqg dim=6"])
def test_a_wide_residual_is_that_of_torchs_hessian(problem, wide_from_five):
    explorer = build_learner(model_of(*problem.split())).iteration.explorer
    with torch.no_grad():
        first_critic(explorer)
        critic = growth.with_hidden(explorer, growth.OFFERS["derived"](explorer, explorer.critic))
    critic = replace(critic.moved(0.02 * explorer.rng.normal(critic.size)), delay=0.0)
    equation, z = explorer.equation, explorer.draw(64)[5:-5:9]
    assert critic.summaries is not None
    drift, diffusion = equation.dynamics(z, a := explorer.policy(z))
    phi = diffusion.variance.sqrt().diag_embed() if diffusion.is_diagonal else diffusion.columns.mT
    value, grad, trace = oracle(lambda z: critic.value(equation, *equation.arguments(z)), z, phi.expand(len(z), -1, -1))
    expected = (drift * grad).sum(1) + trace / 2 + equation.cost(z, a) - equation.discount * value
    found = errors_of(critic, Batch(equation, z[None], a).frames(critic), equation.discount)[:2].unbind()
    torch.testing.assert_close(found, (value, expected), rtol=1e-4, atol=1e-5 * float(expected.abs().max()))


class Squares(TorchDispatchMode):
    """Notices a tensor with two axes as long as the 307 states."""

    seen = False

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        self.seen |= any(getattr(tensor, "shape", ()).count(307) > 1 for tensor in leaves(result))
        return result


@pytest.mark.slow
def test_a_wide_lqr_is_solved_with_no_square_matrix(tmp_path):
    with Squares() as squares:
        solution = hjb.solve("lqr", "dim=307", *LIGHT)
        x = solution._equation.interior(16, solution._equation.rng(0, "test"))
        found = solution.value(x), solution.policy(x)
        assert not squares.seen
        torch.eye(307)
    assert squares.seen
    torch.testing.assert_close(found, (solution.problem.exact_value(x), solution.problem.exact_policy(x)))
    solution.save(tmp_path / "run")
    solution.export(tmp_path / "policy.pt2")
    torch.testing.assert_close(hjb.load(tmp_path / "run").value(x), found[0], rtol=0, atol=0)
    torch.testing.assert_close(torch.export.load(tmp_path / "policy.pt2").module()(x), found[1])


def test_a_wide_run_resumes_exactly_and_runs_on_another_device(cli, wide_from_five):
    settings = ["dim=5", "effort=0.05", "iteration.without=sweep", *LIGHT]
    assert cli("problem=log_cost", *settings, "hydra.run.dir=whole")[0] == 0
    assert cli("problem=log_cost", *settings, "max_steps=1", "hydra.run.dir=parts")[0] == 0
    assert not torch.equal(weights("parts"), weights("whole")) and cli("resume=parts")[0] == 0
    assert torch.equal(weights("parts"), weights("whole"))
    assert summary("whole")["start_error"] < 1e-2

    def first_step(device):
        learner = build_learner(build_model(parse(compose(["problem=log_cost", *settings])), device))
        learner.iteration.step()
        return learner.iteration.explorer.critic.linear.to(NEAR)

    near = first_step(NEAR)
    with SecondDevice():
        torch.testing.assert_close(first_step(FAR), near)


@pytest.mark.parametrize("phi", [lambda x: hjb.Diagonal(1 + x), lambda x: x[:, :, None].repeat(1, 1, 2) + x[:, None]])
def test_tiles_change_neither_the_operator_nor_the_gradients(phi, monkeypatch):
    problem = variant(Brownian, diffusion=lambda self, x, a: phi(x * a))
    problem.actions = hjb.Reals(2)
    model = model_of("recipe=paper", "dtype=float64", "critic.width=4", "actor.width=4", problem=problem)
    z = model.equation.sample(23, model.equation.rng(0, "test"))

    def everything():
        q, operator = residual(model.critic, z, model.actor(z))
        critic = torch.autograd.grad(q.sin().sum(), [*model.critic.parameters()], retain_graph=True)
        return q, operator, critic, torch.autograd.grad(operator.sin().sum(), [*model.actor.parameters()])

    whole = everything()
    monkeypatch.setattr("hjb_ac.networks.tiled.TILE", 20)
    torch.testing.assert_close(everything(), whole)


@pytest.mark.parametrize("argument", ["--help", "--cfg=job", "sede=1"])
def test_the_command_line_answers_without_torch(argument, tmp_path):
    script = "import sys; sys.modules['torch'] = None; from hjb_ac.cli.train import main; main()"
    done = subprocess.run([sys.executable, "-c", script, argument], cwd=tmp_path, capture_output=True, text=True)
    assert (
        "seed" if argument.startswith("--") else "Unknown setting sede"
    ) in done.stdout + done.stderr and "Traceback" not in done.stderr
    assert (done.returncode == 0) == argument.startswith("--")


@pytest.mark.parametrize("name, steered", [("log_cost", False), ("dense_lqg", True)])
def test_deep_bsde_finds_the_value(name, steered):
    equation, start = model_of(f"problem={name}", "dim=2").equation, torch.tensor([[0.0, 1.0, -0.5]])
    values = list(islice(deep_bsde.estimates(equation, start, deep_bsde.Choice(steps=30, steered=steered), 0), 200))
    errors = [abs(value / float(equation.exact("value", start)) - 1) for value in (values[0], values[-1])]
    assert errors[0] > 0.2 and errors[1] < 0.04


def test_a_level_counts_as_reached_only_once_the_error_stays_within_it():
    curve = [(1.0, 0.5), (2.0, 0.001), (3.0, 0.02), (4.0, 0.005), (5.0, 0.003)]
    assert [race.reached(curve, level) for level in (1, 0.01, 0.002)] == [1.0, 4.0, None]
