"""The few functions of a wide problem's states on which its coefficients depend, found from their gradients."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import value_and_gradient
from hjb_ac.common.tensors import robust_spread
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.features.expansion.coordinates import Transform
from hjb_ac.solvers.features.expansion.sums import sums
from hjb_ac.solvers.features.measure import ridge

POINTS, ROUNDS, RANK, MOST = 192, 20, 8, 12


def _split(grad: Tensor, y: Tensor) -> list[Tensor]:
    """Fit grad[b] ≈ s[b]·p ⊙ y[b] + Σᵣ t[b, r]·qᵣ, both (B, d), by alternating least squares.

    That is the gradient of any function of Σpᵢyᵢ² and of a few qᵣ·y. Returns those that stand out, as rows of `sums`.
    """
    grad = torch.nn.functional.normalize(grad.nan_to_num(0, 0, 0), eps=1e-300)
    scale, low = torch.ones_like(y[:, :1]), grad.mean(0)
    for _ in range(ROUNDS):
        rest, scaled = grad - low, scale * y
        p = (rest * scaled).sum(0) / (scaled.square().sum(0) + 1e-300)
        scale = ((rest * y) @ p / ((y * y) @ (p * p) + 1e-300))[:, None]
        rest = grad - scale * p * y
        spectrum, axes = torch.linalg.eigh(rest @ rest.T)
        clear = (spectrum > 10 * spectrum.median()) & (spectrum > 1e-7 * len(y))
        axes = axes[:, clear].flip(1)[:, :RANK]
        low = axes @ (directions := axes.T @ rest)
    square = [pad(p, (0, len(p) + 1))] * bool((scale * p * y).norm() > 1e-4 * grad.norm())
    return square + [pad(q, (len(p), 1)) for q in directions]


def summaries_of(equation: Equation, chart: Transform, z: Tensor, a: Tensor) -> Tensor:
    """(n, 2d + 1) rows of `sums`, standardised over the points z (B, D), where the actions are a (B, k).

    They come from ḡ, η, the running cost, and the sizes of the drift and the noise.
    """
    y, d, n = chart.states(equation.arguments(z)[-1]), equation.state_dim, min(POINTS, len(z))
    # Points of a few paths span few directions, which would pass for those of the function. So shuffle each column.
    z, a = z.gather(0, equation.rng(0, "summaries").uniform(*z.shape).argsort(0)[:n]), a[:n]
    functions = [
        equation.terminal,
        equation.eta,
        lambda z: equation.cost(z, a),
        lambda z: equation.problem.drift(*equation.arguments(z), a).square().sum(1),
        lambda z: equation.diffusion(z, a).variance.sum(1),
    ]
    slope, found = chart.derivatives(z[:, -d:])[0], []
    for function in functions:
        if (grad := value_and_gradient(function, z)[1][:, -d:] / slope).any():
            found += _split(grad, chart.states(z[:, -d:]))
    found = found or [pad(torch.ones_like(y[0]), (0, d + 1))]
    kept: list[int] = []
    values, design = sums(forms := torch.stack(found), y), torch.ones_like(y[:, :1])
    for i, column in enumerate(values.T[:, :, None]):
        if len(kept) < MOST and (column - design @ ridge(design, column)).std() > 1e-2 * column.std():
            kept, design = [*kept, i], torch.cat([design, column], 1)
    forms, values = forms[kept or [0]], values[:, kept or [0]]
    forms[:, -1] = -values.nanmedian(0).values
    return forms / robust_spread(values).clamp_min(1e-100)[:, None]
