"""Policy iteration: its derivatives against autodiff, its actions against a search, and its runs."""

import math
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import ANSWER_ONLY, LIGHT, NEURAL, Brownian, example, model_of, oracle, variant, weights
from torch.nn.functional import pad

import hjb_ac as hjb
from hjb_ac.runs.build import build_learner
from hjb_ac.solvers.features import growth
from hjb_ac.solvers.features.expansion.basis import Features, Motion
from hjb_ac.solvers.features.expansion.coordinates import chebyshev
from hjb_ac.solvers.features.newton import Batch, System, errors_of, scale_of
from hjb_ac.solvers.features.start import first_critic

Heater = example("heater", "Heater")
# With a quadratic part; multiplicative, with a logged state and steered noise; on a domain; with a drift as input;
# with kinks and stopping; with no end; with jumps
KINDS = [
    "problem=dense_lqg dim=2",
    "problem=predictable_returns",
    "problem=p2b dim=2",
    "problem=mountain_car",
    "problem=max_call",
    "problem=regulator dim=2",
    "problem=jump_lqr dim=2",
]


@pytest.fixture(scope="module", params=KINDS)
def grown(request):
    """An explorer, and a critic that has every kind of part, with random weights."""
    explorer = build_learner(model_of(*request.param.split(), NEURAL)).iteration.explorer
    with torch.no_grad():
        first_critic(explorer)
        critic = explorer.critic
        for name in ("derived", "products"):
            critic = growth.OFFERS[name](explorer, critic)
        if "car" in request.param:  # as in a stored run
            shift, spread = pad(critic.derived_shift, (0, 1)), pad(critic.derived_spread, (0, 1), value=1.0)
            critic = replace(critic, drifts=[1], derived_shift=shift, derived_spread=spread)
        critic = growth.with_hidden(explorer, critic)
    return explorer, critic.moved(0.02 * explorer.rng.normal(critic.size))


def test_the_residual_is_that_of_torchs_hessian(grown):
    explorer, critic = grown[0], replace(grown[1], delay=0.0)
    equation, z = explorer.equation, explorer.draw(64)[5:-5:9]
    a = explorer.policy(z)
    drift, diffusion = equation.dynamics(z, a)
    phi = diffusion.variance.sqrt().diag_embed() if diffusion.is_diagonal else diffusion.columns.mT
    value, grad, trace = oracle(lambda z: critic.value(equation, *equation.arguments(z)), z, phi.expand(len(z), -1, -1))
    expected = (drift * grad).sum(1) + trace / 2 + equation.cost(z, a) - equation.discount * value
    if jumps := equation.jumps:
        expected = expected + jumps.term(lambda z: critic.value(equation, *equation.arguments(z)), z, a, jumps.rule)
    found, error, *_ = errors_of(critic, Batch(equation, z[None], a).frames(critic), equation.discount)
    error = error * value.abs() if critic.multiplicative else error
    torch.testing.assert_close((found, error), (value, expected), rtol=1e-4, atol=1e-5 * float(expected.abs().max()))


@torch.no_grad()
def test_the_normal_equations_are_those_of_finite_differences(grown):
    explorer, critic = grown
    batch, discount = explorer.batch(critic, 512), explorer.equation.discount
    frames, system = list(batch.frames(critic)), System(critic, batch, 0.0)
    _, error, size, stay = errors_of(critic, frames, discount)
    weight = scale_of(critic, batch.z, error, size, stay).reweighted(error)
    for part in (slice(0, critic.linear.numel()), slice(critic.linear.numel(), None), slice(None)):
        direction = torch.zeros_like(system.slope)
        direction[part] = explorer.rng.normal(critic.size)[part]
        ahead, behind = (errors_of(critic.moved(h * direction), frames, discount)[1] for h in (1e-4, -1e-4))
        change = weight * (ahead - behind) / 2e-4
        assert direction @ system.matrix @ direction == pytest.approx(float(change.square().mean()), rel=5e-3)
        size = float((change * weight * error).abs().mean())
        assert direction @ system.slope == pytest.approx(float((change * weight * error).mean()), abs=5e-3 * size)


@pytest.mark.parametrize("offer", ["time", "bumps"])
def test_growing_leaves_the_values_as_they_were(grown, offer):
    explorer, critic = grown
    larger = growth.OFFERS[offer](explorer, replace(critic, hidden=None))
    assert (larger is None) == (offer == "time" and not critic.timed)
    if larger is not None:
        point = explorer.equation.arguments(explorer.draw(256))
        before, after = (c.value(explorer.equation, *point) for c in (replace(critic, hidden=None), larger))
        assert larger.size > critic.linear.numel() and (after / before - 1).abs().median() < 1e-3


def test_a_narrow_bump_has_no_generator_where_it_is_flat():
    none, one = torch.zeros(0, dtype=torch.long), torch.ones(1, 1)
    features = Features(none, none.view(2, 0), torch.tensor([0]), torch.zeros(1), torch.tensor([1e-3]))
    assert features(one).equal(features(2 * one)) and not features.with_generator(Motion(one, one, one[None]))[1].any()


def test_the_polynomials_in_time_have_the_right_slopes():
    s = torch.linspace(0, 1, 11, dtype=torch.float64)
    slopes = torch.autograd.functional.jacobian(lambda s: chebyshev(s, 9)[0].sum(0), s).T
    torch.testing.assert_close(chebyshev(s, 9)[1], slopes)


@pytest.mark.parametrize("name", ["mountain_car", "uncertain_volatility"])
def test_no_action_on_a_grid_beats_the_greedy_one(name):
    explorer = build_learner(model_of(f"problem={name}", NEURAL)).iteration.explorer
    with torch.no_grad():
        first_critic(explorer)
        equation, z = explorer.equation, explorer.draw(128)
        hamiltonian, box = explorer.actor.hamiltonian(equation, explorer.critic, z), equation.actions
        grid = torch.stack([hamiltonian(box.low.lerp(box.high, i / 100).expand(len(z), 1)) for i in range(101)])
        assert (hamiltonian(explorer.policy(z)) - grid.amin(0)).max() <= 1e-9 * grid.abs().max()


@pytest.mark.parametrize(
    "settings, value, policy",
    [
        ("dense_lqg dim=6", 1e-5, 1e-4),
        ("execution dim=2", 1e-5, 1e-3),
        ("consumption effort=0.3", 1e-3, 1e-2),
        ("predictable_returns", 1e-4, 1e-3),
        ("log_cost dim=5 effort=0.1", 1.5e-3, 1e-1),
        ("wells dim=2 effort=0.2", 1e-2, 1e-1),
        ("boundary_layer effort=0.15", 1e-2, 0.3),
    ],
)
@pytest.mark.parametrize("recipe", ["fast", "neural"])
def test_small_members_of_the_families_are_solved(settings, value, policy, recipe):
    summary = hjb.solve(*settings.split(), "problem.instance=7", *ANSWER_ONLY, seed=7, recipe=recipe).summary
    assert summary["critic_rms_visited"] < value and summary["actor_rms_visited"] < policy


class Spender(hjb.HorizonProblem):
    """Merton for 40 years at a risk aversion of ½, with both actions in money. The first paths spend everything."""

    horizon, discount, maximize, state_space = 40.0, 0.04, True, hjb.Orthant(1)
    actions, states = hjb.Box([0.0, -torch.inf], torch.inf), torch.distributions.LogNormal(torch.tensor([10.0]), 0.5)

    def drift(self, t, x, a):
        return 0.02 * x + 0.05 * a[:, 1:] - a[:, :1]

    def diffusion(self, t, x, a):
        return hjb.Diagonal(0.2 * a[:, 1:])

    def running_cost(self, t, x, a):
        return 2 * a[:, 0].sqrt()

    def terminal_cost(self, x):
        return 2 * x[:, 0].sqrt()


def test_the_policy_holds_far_beyond_the_first_paths():
    rate = (0.04 - (0.02 + 0.05**2 / 0.04) / 2) * 2
    years = 1 / rate + (1 - 1 / rate) * math.exp(-20 * rate)
    assert hjb.solve(Spender(), *LIGHT).policy(20.0, [1e6]).tolist() == pytest.approx([1e6 / years, 2.5e6], rel=1e-3)


def test_a_run_stopped_between_rounds_goes_on_as_if_it_had_not(cli):
    settings = ["problem=consumption", "effort=0.2", *LIGHT]
    assert cli(*settings, "hydra.run.dir=whole")[0] == 0
    assert cli(*settings, "max_steps=1", "hydra.run.dir=parts")[0] == 0
    assert not torch.equal(weights("parts"), weights("whole")) and cli("resume=parts")[0] == 0
    assert torch.equal(weights("parts"), weights("whole"))
    assert Path("parts/metrics.csv").read_text() == Path("whole/metrics.csv").read_text()
    assert {"critic_rms_visited", "actor_rms_visited"} < set(pd.read_csv("whole/metrics.csv"))


def test_constants_in_float32_and_the_released_advice_are_accepted():
    gain = torch.eye(1)
    problem = variant(Heater, drift=lambda self, t, x, a: a @ gain - 0.2 * (x - 10) @ torch.eye(1))
    advice = ["critic.width=64", "sampler.spread=2", "schedule.actor_lr=0.001", "actor.width=128", "method.floor=-10"]
    ours, usual = (hjb.solve(p, *LIGHT, *advice, "max_steps=1") for p in (problem, Heater()))
    assert ours.value(0.0, [15.0]) == pytest.approx(float(usual.value(0.0, [15.0])), rel=1e-4)


def test_a_cost_that_is_not_finite_where_paths_go_is_a_divergence():
    def cost(self, t, x, a):
        return (x[:, 0] - 20) ** 2 + a[:, 0] ** 2 + 0 * (t - 1e9 * (t.dtype == torch.float64)).sqrt()

    with pytest.raises(hjb.DivergedError, match="diverged at step 1: the residual is not finite.*state_space"):
        hjb.solve(variant(Heater, running_cost=cost), NEURAL, *LIGHT)


def test_so_it_is_by_default_though_a_grid_would_steer_around_it():
    def cost(self, t, x, a):
        return (x[:, 0] - 20) ** 2 + a[:, 0] ** 2 + 0 * (19.5 - x[:, 0]).sqrt()

    with pytest.raises(hjb.DivergedError, match="running_cost is nan at"):
        hjb.solve(variant(Heater, running_cost=cost), *LIGHT)


@pytest.mark.parametrize("problem", [Heater(), Brownian()])
def test_every_tensor_is_made_on_the_equations_device(problem):
    # With another default device, a tensor that names none cannot be combined with the equation's.
    iteration = build_learner(model_of(NEURAL, problem=problem)).iteration
    with torch.device("meta"), torch.no_grad():
        iteration.step()
        explorer = iteration.explorer
        explorer.critic = growth.with_hidden(explorer, growth.OFFERS["bumps"](explorer, explorer.critic))
        iteration.progress.settled = True  # as it is when hidden layers are added
        iteration.step()
        explorer.settle()
    assert iteration.losses.isfinite().all()
