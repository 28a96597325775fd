import math

import pytest
import torch
from helpers import (
    ANSWER_ONLY,
    LIGHT,
    SMALL_FAST,
    SMALL_PAPER,
    Brownian,
    example,
    model_of,
    oracle,
    trainer_of,
    variant,
)
from scipy import integrate, stats
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import hjb_ac as hjb
from hjb_ac.common.tensors import Rng, moved
from hjb_ac.config.compose import compose
from hjb_ac.runs.build import build_trainer, place
from hjb_ac.solvers.descent import truncation

TINY = ["problem=lqr", "dim=2", "dtype=float64", "actor.width=5", "critic.width=7"]


def paper_formulas(trainer, x, clip):
    """G_q and G_u of the paper, from plain formulas and torch's Hessian."""
    problem, (w, c), (v, h) = trainer.critic.equation.problem, trainer.critic.parameters(), trainer.actor.parameters()
    beta = 0.6 if clip else 0.0  # folded weights hold N^−β already

    def q(x):
        return (1 - x.square().sum(1)) * ((x @ w[:-1] + w[-1]).sigmoid() @ c)[:, 0] / 7**beta + problem.terminal_cost(x)

    u = (x @ v[:-1] + v[-1]).sigmoid() @ h / 5**beta
    a = u.detach().requires_grad_()
    value, grad, trace = oracle(q, x, problem.diffusion(x, a).scale.diag_embed())
    operator = (problem.drift(x, a) * grad).sum(1) + trace / 2 + problem.running_cost(x, a) - value.detach()
    (slope,) = torch.autograd.grad(operator.sum(), a)
    force = operator.detach()
    if clip:
        force, slope = truncation.psi_times_slope(force, 7**0.08), truncation.psi(slope, 5**0.08)
    return torch.autograd.grad(-(force * value).mean(), [w, c]), torch.autograd.grad((slope * u).sum(1).mean(), [v, h])


@pytest.mark.parametrize("block", [100, 4])
def test_gradients_are_the_papers(block):
    trainer = trainer_of(*TINY)
    trainer.objective.block, x = block, trainer.sampler.draw(9)
    trainer.objective.backward(x, critic=True, actor=True)
    found = tuple(tuple(p.grad for p in part.parameters()) for part in (trainer.critic, trainer.actor))
    torch.testing.assert_close(found, paper_formulas(trainer, x, clip=False))


def test_a_theory_round_is_the_papers_euler_step():
    trainer = trainer_of(*TINY, "recipe=theory", "problem.radius=1", "problem.p=0.5")
    x = trainer.sampler.draw(9)
    trainer.sampler.draw = lambda n: x
    for index, (part, width) in enumerate(((trainer.critic, 7), (trainer.actor, 5))):
        gradients = paper_formulas(trainer, x, clip=True)[index]
        expected = [p - 0.05 * width**0.2 * g for p, g in zip(part.parameters(), gradients, strict=True)]
        assert all(g.abs().max() > 1e-5 for g in gradients)
        trainer.update()
        torch.testing.assert_close(list(part.parameters()), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", ["dgm_pia", "gpi_pinn2"])
def test_the_relatives_follow_their_own_losses(method):
    trainer = trainer_of(*TINY, f"method={method}", "method.penalty=3")
    critic, x = trainer.critic, trainer.sampler.draw(9)
    problem, edge = critic.equation.problem, critic.equation.boundary(9, critic.equation.rng(0, "boundary"))
    a, leaf = trainer.actor(x).detach(), x.clone().requires_grad_()
    q = critic.network(leaf)[:, 0]
    (grad,) = torch.autograd.grad(q.sum(), leaf, create_graph=True)
    bend = torch.stack([torch.autograd.grad(grad[:, i].sum(), leaf, create_graph=True)[0][:, i] for i in range(2)], 1)
    operator = (a * grad + (1 - x * a) ** 2 * bend).sum(1) + problem.running_cost(x, a) - q
    loss = operator.square().mean() / 2 if method == "dgm_pia" else -(operator.detach() * q).mean()
    loss = loss + 3 * (critic.network(edge) - problem.k).square().mean() / 2
    expected = torch.autograd.grad(loss, list(critic.parameters()))
    trainer.objective.backward(x, critic=True, actor=False)
    torch.testing.assert_close(tuple(p.grad for p in critic.parameters()), expected)


def test_the_floor_leaves_out_points_below_it():
    # The first residual on LQR is near −12 everywhere.
    for floor, learns in ((-1, False), (-100, True)):
        trainer = trainer_of(*SMALL_PAPER, f"method.floor={floor}")
        trainer.objective.backward(trainer.sampler.draw(32), critic=False, actor=True)
        assert bool(trainer.actor.network.outer.grad.any()) == learns


@pytest.mark.parametrize("x", [-5.0, -1.7, 0.4, 1.3, 2.0])
def test_truncation_is_the_papers_integral(x):
    def slope(y):
        return math.exp(-(max(abs(y) - 1.3, 0) ** 2))

    psi, point = integrate.quad(slope, 0, x)[0], torch.tensor(x, dtype=torch.float64)
    assert truncation.psi(point, 1.3) == pytest.approx(psi, rel=1e-6)
    assert truncation.psi_times_slope(point, 1.3) == pytest.approx(psi * slope(x), rel=1e-6)


def test_a_start_beyond_the_truncation_warns():
    with pytest.warns(UserWarning, match="truncation level"):
        hjb.solve("lqr", "max_steps=0", *LIGHT, recipe="theory")


@pytest.mark.parametrize(
    "settings, step, loss, expected",
    [
        ("problem=lqr", 399, 0, (3000, 0.01 / 2, None)),
        ("problem=lqr", 400, 0, (3000, None, 0.01 / 2)),
        ("problem=p1", 6, 0, (10000, 0.0025 * 4**-0.8, None)),
        ("problem=p2b schedule.actor_batch=7", 7, 0, (7, None, 0.0025 * 13**-0.6)),
        ("problem=p3 schedule=reduced", 0, 0, (10000, 0.0001 * 10**-0.8, None)),
        ("problem=liquidation", 9, 0, (3000, None, 0.01 / (10 + 4**0.8))),
        ("problem=lqr schedule=damped", 700, 5, (3000, None, 0.01 / (1 + 2 + 5))),
        ("problem=lqr schedule=gated", 100, 1.1, (3000, None, 0)),
        ("problem=lqr schedule=gated", 100, 0.9, (3000, None, 0.01)),
    ],
)
def test_schedules(settings, step, loss, expected):
    batch, *rates = trainer_of(*settings.split()).schedule.update(step, torch.tensor(loss))
    assert (batch, *(r if r is None else float(r) for r in rates)) == pytest.approx(expected)


def test_a_gated_actor_waits_for_the_critic():
    trainer = trainer_of(*SMALL_PAPER, "schedule=gated", "schedule.critic_steps=1")
    before = trainer.actor.network.outer.clone()
    for _ in range(5):
        trainer.update()
    assert torch.equal(trainer.actor.network.outer, before)


def test_the_command_line_wins_over_the_recipe():
    config = compose(["problem=p2a", "recipe=fast", "optimizer=adam", "schedule=offline"])
    assert (config["optimizer"]["name"], config["schedule"]["shift"], config["critic"]["name"]) == ("adam", 1, "auto")


class Annulus(hjb.Domain):
    def __init__(self):
        super().__init__(-2, 2, 2)

    def eta(self, x):
        return (4 - x.square().sum(1)) * (x.square().sum(1) - 1)


def is_uniform(values):
    return stats.kstest(values.numpy(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("dim", [1, 3, 200])
def test_ball_points_have_the_right_law(dim):
    ball, rng = hjb.Ball(dim, 2.0), Rng(0, "test", torch.float64)
    x = ball.sample(4000, rng)
    radius = x.norm(dim=1) / 2
    assert is_uniform(radius**dim) and not is_uniform(radius ** (1.2 * dim))
    assert stats.kstest(((x[:, 0] / 2 + 1) / 2).numpy(), stats.beta((dim + 1) / 2, (dim + 1) / 2).cdf).pvalue > 1e-3
    assert (ball.interior(20000, rng).norm(dim=1) / 2).mean() == pytest.approx(dim / (dim + 1) / 2, abs=0.01)


def test_box_own_domain_and_horizon_points_have_the_right_law():
    rng = Rng(0, "test", torch.float64)
    x = hjb.Box([0, -3], [1, 5]).sample(4000, rng)
    assert is_uniform(x[:, 0]) and is_uniform((x[:, 1] + 3) / 8)
    ring = moved(Annulus(), rng.dtype, rng.device)
    assert is_uniform((ring.sample(4000, rng).square().sum(1) - 1) / 3)
    assert ring.contains(ring.interior(500, rng)).all() and ring.eta(ring.boundary(500, rng)).abs().median() < 1e-9
    z = trainer_of("problem=merton_log", *SMALL_PAPER).sampler.draw(4000)
    assert is_uniform(12 * z[:, 0]) and stats.kstest(z[:, 1].numpy(), stats.gamma(2).cdf).pvalue > 1e-3


def test_pathwise_particles_settle_to_the_greens_function():
    # Restarted at 0, Brownian motion on (−1, 1) spends its time with the density 1 − |x|.
    sampler = trainer_of("sampler=pathwise", "sampler.start_scale=0", "sampler.dt=0.002", problem=Brownian(1)).sampler
    for _ in range(1000):
        x = sampler.draw(2000)
    assert x.abs().max() < 1 and x.abs().mean() == pytest.approx(1 / 3, abs=0.025)


def test_mixed_points_cover_the_interior_and_where_the_process_goes():
    x = trainer_of("problem=lqr", "dim=50", "recipe=fast").sampler.draw(4000)
    assert (x.norm(dim=1) < 0.5).float().mean() == pytest.approx(0.25, abs=0.03)
    narrow = variant(example("heater", "Heater"), states=torch.distributions.Normal(torch.tensor([15.0]), 1e-3))
    assert trainer_of(problem=narrow).sampler.draw(4000)[:, 1].std() > 0.7
    assert trainer_of("problem=liquidation", "recipe=fast").sampler.draw(4000)[:, 2:].min() >= 0


class NoHostReads(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert function not in (torch.ops.aten._local_scalar_dense.default, torch.ops.aten.nonzero.default)
        return function(*args, **kwargs or {})


STEP_KINDS = [
    "problem=lqr",
    "problem=p2a method=dgm_pia sampler=pathwise",
    "problem=p4 method=gpi_pinn2 method.derivatives=psi",
    "problem=p3 recipe=theory critic.depth=2",
    "problem=merton_no_short dim=3 method.action_map=smooth sampler=pathwise",
    "problem=p5 recipe=fast",
    "problem=liquidation dim=2 recipe=fast optimizer=adam",
]


def short(settings):
    one_each = [] if "fast" in settings else [*SMALL_PAPER, "schedule.critic_steps=1"]
    return [*settings.split(), *one_each]


@pytest.mark.parametrize("settings", STEP_KINDS)
def test_no_tensor_stays_on_the_cpu_when_another_device_is_asked_for(settings):
    model = place(model_of(*short(settings)), torch.device("meta"))
    with FakeTensorMode(allow_non_fake_inputs=True):
        trainer = build_trainer(model)
        for _ in range(2):
            trainer.update()
        trainer.objective.backward(trainer.sampler.draw(16), critic=True, actor=True)
    tensors = [trainer.loss_sums, *(p.grad for part in (model.actor, model.critic) for p in part.parameters())]
    assert {tensor.device.type for tensor in [*tensors, *model.actor.buffers(), *model.critic.buffers()]} == {"meta"}


def test_the_device_test_catches_a_stray_tensor():
    stray = variant(Brownian, drift=lambda self, x, a: x @ torch.zeros(2, 2))
    model = place(model_of(problem=stray), torch.device("meta"))
    with FakeTensorMode(allow_non_fake_inputs=True), pytest.raises(RuntimeError, match="(?i)device"):
        build_trainer(model).update()


@pytest.mark.parametrize("settings", [*STEP_KINDS[:4], "problem=lqr schedule=damped", "problem=p5 recipe=fast"])
def test_an_update_reads_nothing_back_from_the_device(settings):
    trainer = trainer_of(*short(settings))
    with NoHostReads():
        for _ in range(3):
            trainer.update()
    assert trainer.step == 3


@pytest.mark.parametrize("settings", [["recipe=paper", *SMALL_PAPER], SMALL_FAST])
def test_the_seed_alone_decides_the_result(settings):
    def result(seed, every):
        overrides = [*settings, *LIGHT, "max_steps=24", f"evaluation.every={every}"]
        return hjb.solve("merton", *overrides, seed=seed).value(0.0, [1.0])

    assert result(0, 5) == result(0, 24) != result(1, 5)


@pytest.mark.parametrize(
    "name, settings, critic, actor",
    [
        ("lqr", "dim=3 effort=0.3", 1e-8, 1e-5),
        ("p2a", "dim=3 effort=0.4", 1e-6, 1e-3),
        ("p5", "dim=3 effort=0.3 schedule.batch=256", 1e-5, 1e-2),
        ("merton", "dim=3 effort=0.3", 1e-10, 1e-6),
        ("lqr", "dim=3 recipe=paper schedule.rounds=5 schedule.critic_batch=128 schedule.actor_batch=128", 1e-3, 3e-2),
    ],
)
def test_small_cases_train_to_a_real_accuracy(name, settings, critic, actor):
    summary = hjb.solve(name, *settings.split(), *ANSWER_ONLY).summary
    assert summary["critic_re"] < critic < summary["baseline_re"] and summary["actor_re"] < actor


def test_a_clamped_action_can_come_back_only_when_released():
    bounded = Brownian()
    bounded.actions = hjb.Box([-1], [1])
    for action_map, sign in (("clamp", 0), ("release", 1)):
        actor = model_of(f"method.action_map={action_map}", "method.scaling=none", problem=bounded).actor
        raw = torch.tensor([[3.0], [3.0], [0.5]], requires_grad=True)
        actor.act(torch.zeros(3, 2), raw).backward(torch.tensor([[1.0], [-1.0], [-1.0]]))
        assert raw.grad[:, 0].tolist() == [sign, 0, -1]


@pytest.mark.parametrize(
    "terminal, expected",
    [(lambda x: x[:, 0].exp(), True), (lambda x: x.square().sum(1), False), (lambda x: x[:, 0], False)],
)
def test_the_critic_is_multiplicative_only_if_the_value_keeps_its_sign(terminal, expected):
    members = {"terminal_cost": lambda self, x: terminal(x), "running_cost": lambda self, x, a: 0 * a[:, 0]}
    assert model_of(problem=variant(Brownian, **members)).scales.multiplicative == expected
    assert not model_of("problem=lqr", "recipe=fast").scales.multiplicative
