import numpy as np
import pytest
import torch
from helpers import SMALL_PAPER, Brownian, model_of, oracle, variant

import hjb_ac as hjb
from hjb_ac.calculus.autodiff import autodiff_jet
from hjb_ac.calculus.diffusion import Dense
from hjb_ac.calculus.jet import Jet
from hjb_ac.calculus.trace import differentiate, traced_jet
from hjb_ac.common.tensors import matmul, sigmoid_of_product
from hjb_ac.solvers.descent.objective import residual

D, B = 4, 5
RANDOM = torch.Generator().manual_seed(0)
MATRIX = torch.randn(D, D, generator=RANDOM, dtype=torch.float64)
STRUCTURES = {
    "diagonal": lambda x, a: hjb.Diagonal(1 + x * a[:, :1]),
    "constant diagonal": lambda x, a: hjb.Diagonal(MATRIX[0]),
    "identity matrix": lambda x, a: 2 * torch.eye(D, dtype=x.dtype),
    "constant matrix": lambda x, a: MATRIX[:, :3],
    "one column": lambda x, a: (1 + x * x + a[:, :1] ** 2)[:, :, None],
    "two columns": lambda x, a: x[:, :, None].sin() + a[:, None, :],
    "more columns than rows": lambda x, a: x[:, :, None] * a.repeat(1, 3)[:, None, :] + MATRIX[:, :1],
}
NETWORKS = {
    "mlp": [],
    "deep tanh": ["critic.depth=3", "critic.activation=tanh"],
    "softplus": ["critic.activation=softplus", "method.scaling=samples"],
    "quadratic": ["critic=quadratic", "method.scaling=samples", "critic.activation=sin"],
    "multiplicative": ["critic=quadratic", "method.ansatz=multiplicative"],
    "separable": ["critic=separable", "critic.rank=3", "method.scaling=samples"],
    "polynomial, by autodiff": ["critic=quadratic", "critic.name=polynomial", "+critic.degree=4"],
}


def problem_with(diffusion):
    class Test(hjb.Problem):
        domain, actions, discount = hjb.Box([-1, -2, 0, 1], [1, 1, 2, 2]), hjb.Reals(2), 0.3

        def drift(self, x, a):
            return x.roll(1, 1) * a[:, :1] + a[:, 1:]

        def diffusion(self, x, a):
            return diffusion(x, a)

        def running_cost(self, x, a):
            return a.square().sum(1)

        def terminal_cost(self, x):
            return (0.3 * x[:, 0] * x[:, 1]).exp() + x.square().sum(1).mul(0.1).exp()

    return Test()


def randomised(critic):
    with torch.no_grad():
        for p in critic.parameters():
            p.add_(0.1 * torch.randn(p.shape, generator=torch.Generator().manual_seed(1), dtype=p.dtype))
    return critic


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("network", NETWORKS)
def test_all_ways_to_the_operator_agree_with_their_gradients(network, structure):
    width = [] if network == "separable" else ["critic.width=6"]
    settings = ["recipe=paper", "dtype=float64", *NETWORKS[network], *width]
    critic = randomised(model_of(*settings, problem=problem_with(STRUCTURES[structure])).critic)
    rng = critic.equation.rng(0, "test")
    z, a = critic.equation.sample(B, rng), rng.normal(B, 2).requires_grad_()

    def everything(way):
        q, operator = residual(critic, z, a, way, full_graph=True)
        return q, operator, *torch.autograd.grad(operator.sum(), [a, *critic.parameters()])

    expected = everything("hessian")
    for way in ("closed_form", "autodiff", "psi"):
        torch.testing.assert_close(everything(way), expected, rtol=1e-8, atol=1e-9)
    # The lean path: the same operator and action gradient, and the weights' gradient through the value
    q, operator = residual(critic, z, a)
    torch.testing.assert_close((operator, *torch.autograd.grad(operator.sum(), a, retain_graph=True)), expected[1:3])
    parameters = list(critic.parameters())
    reference = torch.autograd.grad(critic(z.clone().requires_grad_()).sum(), parameters)
    torch.testing.assert_close(torch.autograd.grad(q.sum(), parameters), reference)


TRACED = [
    lambda x: np.sqrt(2) * (x[:, 1:2] ** 3).squeeze(-1),
    lambda x: torch.exp(-(x**2).sum(dim=1)),
    lambda x: 3 - torch.sin(x).prod(1) / (2 + x[:, 0] ** 2),
    lambda x: ((x @ MATRIX) * x).sum(-1),
    lambda x: (((x - 1) * MATRIX[0]) @ MATRIX[:, :2]).tanh().sum(1) * (x @ MATRIX[1]),
    lambda x: torch.logsumexp(x * MATRIX[0], 1) - x[:, 1:].square().mean(1).log1p(),
    lambda x: torch.nn.functional.softplus(x[..., -1] - 1, beta=3) * torch.linalg.norm(x, dim=1),
    lambda x: (x[:, :2] * x[:, 2:]).sum(1) + (MATRIX[0] - x)[:, 1:3].cosh().prod(1),
    lambda x: (x.cos() * x.sigmoid() / (3 + x.sinh() ** 2)).sum(1).square().sqrt(),
    lambda x: (MATRIX[0, 0] * x.unbind(1)[2] - torch.ones_like(x[:, 0])) ** 3,
    lambda x: (x * x.sum(1)[:, None]).sum(1),
    lambda x: (x[:, :1] * x).exp().sum(1),
    lambda x: (x.sin() @ MATRIX).square().sum(1),
    lambda x: (x[:, :2] + x[:, 2:]).square().sum(1),
    lambda x: (MATRIX[0, :3] - (x[:, None] - MATRIX[:3]).square().sum(2)).logsumexp(1),
    lambda x: (x.unsqueeze(-1) - MATRIX[0, :2]).cos().sum(2).exp().mean(dim=1),
    lambda x: (x[:, :, None] * x[:, None]).sin().sum((1, 2)),
    lambda x: (x - x.mean(1, keepdim=True)).cosh().sum(1) * (x.roll(1, 1) * x.sin() - torch.roll(x, -1, 1)).sum(1),
    lambda x: (torch.stack([x[:, 0] * x[:, 1], x.square().sum(1), x.new_ones(len(x))], dim=1) @ MATRIX[:3]).norm(dim=1),
    lambda x: (torch.cat([x.tanh(), x[:, ::2] - x[:, [3, 0]], x.sum(1, keepdim=True)], -1) ** 3).sum(1),
    lambda x: (x.sin().cumsum(1) * (x + x.cumsum(-1) + x.mean(1)[:, None])).cos().sum(1),
    lambda x: (x.roll(1, 1).square().cumsum(1)[:, 1:] * x.diff(dim=1)).sin().sum(1),
    lambda x: (x.view(-1, 2, 2) @ MATRIX[:2, :3]).norm(dim=2).flatten(1).sum(1),
]
UNTRACED = [
    lambda x: torch.einsum("bi,bi->b", x, x).sin(),
    lambda x: torch.where(x[:, 0] > 0, x[:, 0] ** 3, 0.0),
    lambda x: x.T.square().sum(0),
    lambda x: torch.stack([x[:, 0], x[:, 1]]).exp().sum(0),
]


@pytest.mark.parametrize("index", range(len(TRACED + UNTRACED)))
@pytest.mark.parametrize("dense", [False, True])
def test_jets_of_ordinary_functions_match_the_hessian(index, dense):
    f, random = (TRACED + UNTRACED)[index], torch.Generator().manual_seed(index)
    x, phi = (torch.randn(*shape, generator=random, dtype=torch.float64) for shape in ((D, D), (D, D, 2)))
    diffusion = Dense(phi) if dense else hjb.Diagonal(phi[:, :, 0])
    assert isinstance(traced_jet(f, x, diffusion), Jet) == (index < len(TRACED))
    for jet in (differentiate(f, x, diffusion), autodiff_jet(f, x, diffusion)):
        torch.testing.assert_close((jet.value, jet.grad, jet.curvature), oracle(f, x, diffusion.columns.mT))


def test_the_cube_eta_has_right_derivatives_on_faces_and_edges():
    box = hjb.Box(-1, 1, 3)
    x = torch.tensor([[1, 0.3, -0.5], [1, -1, 0.2], [-1, 1, 1]], dtype=torch.float64)
    phi = MATRIX[:3, :2].expand(3, -1, -1)
    jet = traced_jet(box.eta, x, Dense(phi))
    torch.testing.assert_close((jet.value, jet.grad, jet.curvature), oracle(lambda x: (1 - x * x).prod(1), x, phi))
    assert jet.grad[0, 0] == pytest.approx(-2 * 0.91 * 0.75)


@pytest.mark.parametrize("name", ["lqr", "p2a", "p4", "merton", "merton_log", "liquidation"])
def test_builtin_problems_stay_on_the_fast_path(name, monkeypatch):
    model = model_of(f"problem={name}", *SMALL_PAPER)
    monkeypatch.setattr("hjb_ac.calculus.trace.autodiff_jet", None)
    z = model.equation.sample(B, model.equation.rng(0, "test"))
    assert residual(model.critic, z, model.actor(z))[1].isfinite().all()


@pytest.mark.parametrize("settings", ["problem=lqr", "problem=p4", "problem=merton recipe=fast", "problem=liquidation"])
def test_the_critic_equals_g_on_the_boundary(settings):
    critic = randomised(model_of(*settings.split(), "dtype=float64").critic)
    rng = critic.equation.rng(0, "test")
    edge, inside = critic.equation.boundary(50, rng), critic.equation.sample(50, rng)
    torch.testing.assert_close(critic(edge), critic.equation.terminal(edge))
    assert (critic(inside) != critic.equation.terminal(inside)).all()


def test_a_non_constant_boundary_value_is_met():
    critic = model_of("dtype=float64", problem=variant(Brownian, terminal_cost=lambda self, x: x[:, 0].exp())).critic
    edge = critic.equation.boundary(20, critic.equation.rng(0, "test"))
    torch.testing.assert_close(critic(edge), edge[:, 0].exp())


@pytest.mark.parametrize("shape", [(3000, 11, 512), (3000, 512, 10)])
def test_large_products_and_their_gradients_equal_torchs(shape):
    a, b = (torch.randn(*s, generator=RANDOM).requires_grad_() for s in (shape[:2], shape[1:]))
    results = [(y := f(a, b), *torch.autograd.grad(y.sin().sum(), [a, b])) for f in (matmul, torch.mm)]
    torch.testing.assert_close(*results, rtol=1e-3, atol=5e-3)
    torch.testing.assert_close(sigmoid_of_product(a.detach(), b.detach()), (a @ b).sigmoid(), rtol=1e-4, atol=1e-4)
