"""The best quadratic value, by one backward sweep in time. It is the start of the iteration."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
import torch
from scipy.integrate import RK23, solve_ivp
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_continuous_lyapunov
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import value_and_gradient
from hjb_ac.model.controls.jumps import SteeredJumps
from hjb_ac.model.controls.newton import Hamiltonian
from hjb_ac.model.equation import Equation, HorizonEquation
from hjb_ac.solvers.features.expansion.actor import Greedy
from hjb_ac.solvers.features.expansion.basis import Quadratic
from hjb_ac.solvers.features.expansion.sums import Uncoupled

CELLS, MOST_FORMS, MOST_CALLS = 2048, 64, 6000
STIFF = 300  # times that the dynamics act within the horizon, from which implicit steps are the fewer
MOST_IMPLICIT = 1100  # coefficients, as a Jacobian takes an evaluation for each
EARLY_CALLS = 60
MOST_STEPS, RESTING = 200, 0.3  # with no horizon: the second is a change over the time 1/γ, as a share


class _GaveUpError(Exception):
    """The quadratic has blown up, or needs more steps than it is worth."""


class _Flow:
    """∂Q/∂τ = Π(min H − γQ), where Π is the projection on quadratics over the states x (B, d).

    Π fits the gradient by an affine function, so each point gives d equations and a few times d points suffice.
    `misfit` is the largest share of a gradient that it has left out.
    """

    def __init__(self, equation: Equation, actor: Greedy, x: Tensor):
        self.equation, self.actor, self.x = equation, actor, x
        self.y = pad(actor.chart.states(x), (0, 1), value=1.0)
        self.calls, self.most_calls, self.misfit = 0, MOST_CALLS, 0.0
        self.kept = 1.0  # the share of the latest actions that the next search starts from
        self.a = actor.guess(equation, equation.at(actor.chart.horizon, x))
        self.start = self._project(*value_and_gradient(equation.payoff, x)).cpu().numpy()

    @cached_property
    def inverse(self) -> Tensor:
        return torch.linalg.pinv(self.y)

    def quadratic(self, forms: Tensor, spline: Tensor) -> Quadratic:
        return Quadratic(forms.unflatten(1, 2 * self.y.shape[1:]), spline)

    def _derivatives(self, form: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """∇Q as a function of x, and ∇²Q."""
        chart, d = self.actor.chart, self.x.shape[1]
        form = form.view(d + 1, d + 1)

        def gradient(x: Tensor) -> Tensor:
            return 2 * pad(chart.states(x), (0, 1), value=1.0) @ form[:, :d] / chart.spread

        return gradient, 2 * form[:d, :d] / chart.spread / chart.spread[:, None]

    def _project(self, values: Tensor, grad: Tensor) -> Tensor:
        y, d, grad = self.y, self.x.shape[1], grad * self.actor.chart.spread
        fit = self.inverse @ grad
        self.misfit = max(self.misfit, float((y @ fit - grad).norm() / grad.norm().clamp_min(1e-300)))
        form = pad(fit, (0, 1)) * y.new_tensor([0.5] * d + [1])[:, None]
        form = (form + form.T) / 2
        form[d, d] = (values - ((y @ form) * y).sum(1)).mean()
        return form.flatten()

    def __call__(self, left: float, flat: np.ndarray) -> np.ndarray:
        equation, actor, chart, d = self.equation, self.actor, self.actor.chart, self.x.shape[1]
        self.calls += 1
        if self.calls > self.most_calls or not np.isfinite(flat).all():
            raise _GaveUpError
        form, t = torch.from_numpy(flat).to(self.x), max(0.0, chart.horizon - left)
        gradient, hessian = self._derivatives(form)
        whole_matrix = hessian.ndim == 2

        def changes(z: Tensor, a: Tensor) -> Tensor:
            assert equation.jumps is not None
            sizes, grad = equation.jumps.sizes(z, a, equation.jumps.rule)[:, :, -d:], gradient(z[:, -d:])
            linear = grad @ sizes[0].T if len(sizes) == 1 else (sizes * grad[:, None]).sum(2)
            return linear + ((sizes @ hessian) * sizes).sum(2) / 2

        def hamiltonian(x: Tensor, noisy: Tensor) -> Hamiltonian:
            z, jumps = equation.at(t, x), equation.jumps
            part = hessian[noisy][:, noisy] if whole_matrix else hessian
            bend = part.expand(len(x), *part.shape) if len(noisy) else None
            known = changes(z, self.a) if jumps and not jumps.depends.size_on_action else None
            term = SteeredJumps(jumps, changes, known) if jumps else None
            return Hamiltonian(equation, z, gradient(x), bend, noisy, term)

        def whole(x: Tensor) -> Tensor:
            diffusion = equation.diffusion(equation.at(t, x), self.a)
            if diffusion.is_diagonal or not whole_matrix:
                trace = diffusion.variance @ (hessian.diagonal() if whole_matrix else hessian)
            else:
                trace = ((diffusion.columns @ hessian) * diffusion.columns).sum((1, 2))
            return hamiltonian(x, actor.steered[:0])(self.a) + trace / 2

        steered = hamiltonian(self.x, actor.steered)
        self.a = actor.search.improve(steered, equation.admissible(steered.z, self.a * self.kept), 4)
        return (self._project(*value_and_gradient(whole, self.x)) - equation.discount * form).cpu().numpy()

    def drift(self, left: float = 0.0) -> np.ndarray:
        """The matrix A of the best fit dỹ = Aỹ dt, for ỹ = (y, 1), under the latest actions."""
        z = self.equation.at(self.actor.chart.horizon - left, self.x)
        drift = self.equation.dynamics(z, self.a)[0][:, -self.x.shape[1] :] / self.actor.chart.spread
        return pad(self.inverse @ drift, (0, 1)).T.cpu().numpy()


class _UncoupledFlow(_Flow):
    """For a wide problem, Π fits each entry of the gradient by its own state alone. A few points suffice."""

    def quadratic(self, forms: Tensor, spline: Tensor) -> Quadratic:
        return Uncoupled(forms, spline)

    def _derivatives(self, form: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """∇Q as a function of x, and diag ∇²Q."""
        chart, (square, linear) = self.actor.chart, form[:-1].chunk(2)
        return lambda x: (2 * square * chart.states(x) + linear) / chart.spread, 2 * square / chart.spread**2

    def _project(self, values: Tensor, grad: Tensor) -> Tensor:
        y, grad = self.y[:, :-1], grad * self.actor.chart.spread
        offsets = y - y.mean(0)
        slope = (offsets * grad).sum(0) / offsets.square().sum(0).clamp_min(1e-12)
        linear = grad.mean(0) - slope * y.mean(0)
        self.misfit = max(self.misfit, float((slope * y + linear - grad).norm() / grad.norm().clamp_min(1e-300)))
        return torch.cat([slope / 2, linear, (values - (y * y) @ slope / 2 - y @ linear).mean()[None]])


def sweep(
    equation: Equation, actor: Greedy, x: Tensor, tolerance: float, pace: float = 0.0
) -> tuple[Quadratic | None, int]:
    """Q(τ) − Q(0) under the flow from Q = Πḡ, or None if it blows up, and the number of evaluations.

    If H maps quadratics to quadratics, it is exact up to `tolerance`. `pace` is that of the steered dynamics.
    """
    chart, flow = actor.chart, (_UncoupledFlow if equation.high_dimensional else _Flow)(equation, actor, x)
    clock = torch.linspace(0, 1, equation.fewer(CELLS, 512) + 1, dtype=x.dtype, device=x.device)
    left = (chart.horizon - chart.time_at(clock)).cpu().numpy()
    with suppress(_GaveUpError), np.errstate(all="ignore"):
        size = np.abs(flow.start).max() or chart.layer * np.abs(flow(0, flow.start)).max() or 1.0
        flow(0, flow.start)
        tolerance = min(1e-2, max(tolerance, flow.misfit / 100))  # no finer than the projection deserves
        method, flow.most_calls = ("DOP853", MOST_CALLS) if flow.misfit < 1e-3 else ("RK23", MOST_CALLS // 30)
        if pace * chart.horizon > STIFF and len(flow.start) <= MOST_IMPLICIT:
            # From a start too near to gain on, the search would not move, and a Jacobian's small changes be lost.
            method, flow.most_calls, flow.kept = "BDF", flow.most_calls + 10 * len(flow.start), 0.9
        solved = solve_ivp(flow, left[[0, -1]], flow.start, method, left, rtol=tolerance, atol=1e-3 * tolerance * size)
        if solved.success and len(solved.t) == len(left) and np.isfinite(solved.y).all():
            return flow.quadratic(*_compressed(solved.y.T, clock, tolerance)), flow.calls
    return None, flow.calls


def early_pace(equation: HorizonEquation, actor: Greedy, x: Tensor) -> float:
    """The rate of the dynamics under the first stretch of the sweep.

    Where ḡ is flat, the policy of Q = ḡ does nothing, and so cannot show how fast a good one is.
    """
    flow = _Flow(equation, actor, x)
    with suppress(_GaveUpError), np.errstate(all="ignore"):
        size = np.abs(flow.start).max() or 1e-3 * equation.horizon * np.abs(flow(0, flow.start)).max() or 1.0
        solver = RK23(flow, 0, flow.start, equation.horizon, rtol=1e-2, atol=1e-6 * size)
        while solver.status == "running" and flow.calls < EARLY_CALLS:
            solver.step()
        flow(solver.t, solver.y)
        return float(np.abs(np.linalg.eigvals(np.nan_to_num(flow.drift(solver.t)))).max())
    return 0.0


def steady(equation: Equation, actor: Greedy, x: Tensor, tolerance: float) -> tuple[Quadratic | None, int]:
    """Where the flow comes to rest, or None if it does not, and the number of evaluations.

    It follows the values of ever longer horizons, so it passes by the other roots of Riccati's equation. Each step
    is implicit in the steered drift, through a Lyapunov equation. Steps double, as far as that drift is stable over
    them, and so end as Newton's method.
    """
    flow, n, discount = _Flow(equation, actor, x), x.shape[1] + 1, equation.discount
    form, change = flow.start.reshape(n, n), np.inf
    with suppress(_GaveUpError, ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        for step in range(MOST_STEPS):
            rate, drift = flow(0, form.flatten()).reshape(n, n), flow.drift()
            inertia = max(0, 4 * np.linalg.eigvals(drift).real.max() - 2 * discount) + discount * 2.0 ** (14 - step)
            move = solve_continuous_lyapunov((discount + inertia) / 2 * np.eye(n) - drift.T, rate)
            form = form + (move + move.T) / 2
            change = (1 + inertia / discount) * np.linalg.norm(move) / (np.linalg.norm(form) + 1e-300)
            if change <= max(tolerance, flow.misfit / 100):
                break
    if not change < RESTING:
        return None, flow.calls
    return Quadratic(torch.from_numpy(form).to(x)[None], x.new_tensor([0, 0, 0, 1]).view(4, 1, 1)), flow.calls


def _compressed(path: np.ndarray, clock: Tensor, tolerance: float) -> list[Tensor]:
    """A path of coefficients (times, n) as a few fixed forms (R, n), and the spline of their weights in time."""
    samples = path[::16] / np.linalg.norm(path[::16], axis=1, keepdims=True).clip(1e-300)
    _, spectrum, forms = np.linalg.svd(samples, full_matrices=False)
    forms = forms[spectrum >= tolerance / 10 * spectrum[0]][:MOST_FORMS]
    spline = CubicSpline(clock.cpu().numpy(), (path - path[0]) @ forms.T).c
    return [torch.from_numpy(part.copy()).to(clock) for part in (forms, spline)]
