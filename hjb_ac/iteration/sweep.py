"""The best quadratic value, by one backward sweep in time. It is the start of the iteration."""

from contextlib import suppress

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.core.autodiff import value_and_gradient
from hjb_ac.core.equation import Equation
from hjb_ac.expansion.actor import Greedy
from hjb_ac.expansion.basis import Quadratic
from hjb_ac.expansion.greedy import Hamiltonian

CELLS, MOST_FORMS, MOST_CALLS = 2048, 64, 6000


class _GaveUpError(Exception):
    """The quadratic has blown up, or needs more steps than it is worth."""


def sweep(equation: Equation, actor: Greedy, x: Tensor, tolerance: float) -> tuple[Quadratic | None, int]:
    """Integrate ∂Q/∂τ = Π(min H − γQ) from Q = Πḡ, where Π is the projection on quadratics over the states x (B, d).

    Π fits the gradient by an affine function, so each point gives d equations and a few times d points suffice.
    Returns Q(τ) − Q(0), or None if it blows up, and the number of evaluations.
    If H maps quadratics to quadratics, it is exact up to `tolerance`.
    """
    chart, d = actor.chart, x.shape[1]
    y = pad(chart.states(x), (0, 1), value=1.0)
    inverse = torch.linalg.pinv(y)
    calls, most_calls, misfit = 0, MOST_CALLS, 0.0
    a = actor.guess(equation, pad(x, (1, 0), value=chart.horizon))

    def project(values: Tensor, grad: Tensor) -> Tensor:
        nonlocal misfit
        grad = grad * chart.spread
        fit = inverse @ grad
        misfit = max(misfit, float((y @ fit - grad).norm() / grad.norm().clamp_min(1e-300)))
        form = pad(fit, (0, 1)) * y.new_tensor([0.5] * d + [1])[:, None]
        form = (form + form.T) / 2
        form[d, d] = (values - ((y @ form) * y).sum(1)).mean()
        return form

    def rate(left: float, flat: np.ndarray) -> np.ndarray:
        nonlocal a, calls
        calls += 1
        if calls > most_calls or not np.isfinite(flat).all():
            raise _GaveUpError
        form, t = torch.from_numpy(flat).to(x).view(d + 1, d + 1), max(0.0, chart.horizon - left)
        hessian = 2 * form[:d, :d] / chart.spread / chart.spread[:, None]

        def hamiltonian(x: Tensor, noisy: Tensor) -> Hamiltonian:
            grad = 2 * pad(chart.states(x), (0, 1), value=1.0) @ form[:, :d] / chart.spread
            bend = hessian[noisy][:, noisy].expand(len(x), -1, -1) if len(noisy) else None
            return Hamiltonian(equation, pad(x, (1, 0), value=t), grad, bend, noisy)

        def whole(x: Tensor) -> Tensor:
            z = pad(x, (1, 0), value=t)
            diffusion = equation.diffusion(z, a)
            if diffusion.is_diagonal:
                trace = diffusion.variance @ hessian.diagonal()
            else:
                trace = ((diffusion.columns @ hessian) * diffusion.columns).sum((1, 2))
            return hamiltonian(x, actor.steered[:0])(a) + trace / 2

        steered = hamiltonian(x, actor.steered)
        a = actor.search.improve(steered, equation.admissible(steered.z, a), 4)
        return (project(*value_and_gradient(whole, x)) - equation.discount * form).flatten().cpu().numpy()

    start = project(*value_and_gradient(lambda x: equation.terminal(pad(x, (1, 0))), x)).flatten().cpu().numpy()
    clock = torch.linspace(0, 1, CELLS + 1, dtype=x.dtype, device=x.device)
    left = (chart.horizon - chart.time_at(clock)).cpu().numpy()
    with suppress(_GaveUpError), np.errstate(all="ignore"):
        size = np.abs(start).max() or chart.layer * np.abs(rate(0, start)).max() or 1.0
        rate(0, start)
        tolerance = min(1e-2, max(tolerance, misfit / 100))  # no finer than the projection deserves
        method, most_calls = ("DOP853", most_calls) if misfit < 1e-3 else ("RK23", most_calls // 30)
        solved = solve_ivp(rate, left[[0, -1]], start, method, left, rtol=tolerance, atol=1e-3 * tolerance * size)
        if solved.success and np.isfinite(solved.y).all():
            return _compressed(solved.y.T, clock, tolerance), calls
    return None, calls


def _compressed(path: np.ndarray, clock: Tensor, tolerance: float) -> Quadratic:
    """A path of matrices (times, n²) as a few fixed forms, with weights that vary in time."""
    samples = path[::16] / np.linalg.norm(path[::16], axis=1, keepdims=True).clip(1e-300)
    _, spectrum, forms = np.linalg.svd(samples, full_matrices=False)
    forms, n = forms[spectrum >= tolerance / 10 * spectrum[0]][:MOST_FORMS], round(path.shape[1] ** 0.5)
    spline = CubicSpline(clock.cpu().numpy(), (path - path[0]) @ forms.T).c
    return Quadratic(*(torch.from_numpy(part.copy()).to(clock) for part in (forms.reshape(-1, n, n), spline)))
