import numpy as np
import pytest
import torch
from helpers import model_of

from hjb_ac.experiments.limit import study
from hjb_ac.experiments.limit.flow import Flow, midpoints
from hjb_ac.experiments.limit.kernel import actor_kernel, critic_kernel
from hjb_ac.experiments.limit.problems import Convex

X = midpoints(5)


def tangent_kernel(part, width):
    x = torch.from_numpy(X)[:, None]
    rows = [torch.autograd.grad(part(point[None]).sum(), list(part.parameters())) for point in x]
    jacobian = torch.stack([torch.cat([g.flatten() for g in row]) for row in rows])
    return width**0.2 * (jacobian @ jacobian.T).numpy()


def test_the_empirical_tangent_kernels_approach_a_and_b():
    errors = []
    for width in (32, 65_536):
        model = model_of(
            "recipe=theory", "dtype=float64", f"actor.width={width}", f"critic.width={width}", problem=Convex()
        )
        pairs = ((model.actor, actor_kernel), (model.critic, critic_kernel))
        errors.append([np.abs(tangent_kernel(part, width) - kernel(X, X)[0]).max() for part, kernel in pairs])
    assert max(errors[1]) < 4e-3 < min(errors[0])


@pytest.mark.parametrize("kernel", [actor_kernel, critic_kernel])
def test_the_kernels_derivatives(kernel):
    h = 1e-5
    np.testing.assert_allclose((kernel(X + h, X) - kernel(X - h, X))[:2] / (2 * h), kernel(X, X)[1:], atol=1e-8)


def test_the_integrator_has_order_four():
    flow = Flow(Convex(), 12)
    coarse, fine, exact = (flow.integrate(flow.start(), 2.0, steps) for steps in (8, 16, 256))
    assert np.log2(np.abs(coarse - exact).max() / np.abs(fine - exact).max()) == pytest.approx(4, abs=0.3)


def test_the_distance_from_the_limit_falls_with_width():
    problem, small = Convex(0.1, 0.5), study.Study(seeds=4, span=2.0, steps=40, looks=1, nodes=12)
    limit = study.flow_states(problem, small)
    narrow, wide = (study.distances(study.network_states(problem, small, width, True), limit) for width in (32, 8192))
    for role, travel in study.distances(limit, limit[0]).items():
        assert wide[role][:, -1].mean() < min(narrow[role][:, -1].mean() / 4, travel[-1] / 5)
