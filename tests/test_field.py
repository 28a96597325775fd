"""The textbook families: their exact answers, and the default recipe against those."""

import pytest
import torch

import hjb_ac as hjb
from hjb_ac.model.equation import equation_of
from hjb_ac.verify.errors import visited_points

# The residual allowed, as a share of the equation's terms: rounding, or the accuracy of a grid's interpolant.
REFERENCES = {
    "dense_lqg dim=6": 1e-5,
    "oscillators dim=4": 1e-5,
    "execution": 1e-4,
    "wells": 1e-5,
    "log_cost dim=7": 1e-5,
    "log_cost dim=20 problem.strength=50": 1e-4,
    "barriers dim=4": 2e-3,
    "consumption": 1e-5,
    "consumption problem.spending=share": 1e-5,
    "predictable_returns": 1e-5,
    "predictable_returns dim=3": 1e-5,
    "mountain_car": 1e-2,
    "uncertain_volatility": 2e-2,
    "boundary_layer dim=3": 1e-4,
}


def terms(equation, z, a, h):
    """The terms of 𝓛ᵃV, (4, B), by central differences of the exact value over h times the spread of the points."""

    def value(points):
        return equation.sign * equation.exact("value", points)

    def differences(direction):
        step = h / (direction / spread).norm(dim=1).clamp_min(1e-30)
        ahead, behind = (value(z + sign * step[:, None] * direction) for sign in (1, -1))
        return (ahead - behind) / (2 * step), (ahead - 2 * value(z) + behind) / step**2

    spread, (drift, diffusion) = z.std(0), equation.dynamics(z, a)
    curvature = sum(differences(column.expand_as(z))[1] for column in diffusion.columns.unbind(1))
    return torch.stack([differences(drift)[0], curvature / 2, equation.cost(z, a), -equation.discount * value(z)])


@pytest.mark.parametrize("settings, tolerance", REFERENCES.items())
def test_the_exact_answer_solves_the_equation(settings, tolerance):
    equation = equation_of(hjb.builtin(*settings.split(), "problem.instance=7"), torch.float64)
    z, rng = visited_points(equation, 1024, 0)[:200], equation.rng(0, "test")
    z = z[z[:, 0] > 0.02 * z[:, 0].max()] if "layer" not in settings else z
    h, best = 0.1 if "volatility" in settings else 3e-4, equation.exact("policy", z)
    parts = terms(equation, z, best, h)
    size = parts.abs().sum(0)
    assert (parts.sum(0).abs() / size).quantile(0.8) < tolerance
    other = equation.admissible(z, best * (1 + 0.3 * rng.normal(*best.shape)).clamp_min(0.1))
    excess = (terms(equation, z, other, h).sum(0) - parts.sum(0)) / size
    assert excess.quantile(0.05) > -tolerance and excess.mean() > 0
    edge = equation.boundary(50, rng)
    paid = equation.terminal(edge)
    assert (equation.sign * equation.exact("value", edge) - paid).abs().max() < 1e-4 * paid.abs().max()


def test_the_log_cost_has_its_published_value():
    assert hjb.builtin("log_cost").exact_value(torch.zeros(1), torch.zeros(1, 100)) == pytest.approx(4.59016, abs=1e-5)
