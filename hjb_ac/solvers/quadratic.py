"""The exact answer where, in each regime, drift and noise are linear in (x, a) and the costs are quadratic.

With y = (1, x) and w = (y, a), Q = yᵀPy makes the Hamiltonian wᵀMw. The least over a is a Schur complement of M,
which gives coupled Riccati equations. The coefficients are read from the problem's own functions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.jet import Jet
from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import CPU
from hjb_ac.model.columns import regime_of
from hjb_ac.model.controls.newton import Search
from hjb_ac.model.equation import Equation
from hjb_ac.model.validation.choices import no_value
from hjb_ac.solvers.grid.spline import Spline
from hjb_ac.solvers.long_run import LongRun, forgetting_of, patience, unstable
from hjb_ac.solvers.parts import packed, stored, unpacked
from hjb_ac.verify.settling import settled

Array = np.ndarray
PARTS = {"regimes", "ergodic", "a discount that varies", "opponent"}  # those that leave a value quadratic
NODES = 21  # in time, at which coefficients that change are read
MISFIT = 1e-9  # of a coefficient, at most, at random points
TRIED, FAR = 64, 30.0  # those points, and the reach of the farthest in sizes of the start law
TIMES = 256  # steps of the stored table
MOST_NUMBERS = 1 << 25  # of that table, and of the coefficients at one time
DOUBLINGS, STEADY = 40, 1e-8  # of the time for which a value with no horizon may change, and its last change
MOST_SLOPES = 200_000  # evaluations of the Riccati equations: those that need more have no steady solution


class Forms(NamedTuple):
    """For n regimes, in w (W,): the drift (n, d, W), the noise (n, m, d, W), the cost (n, W, W); and the generator of
    the regimes less the discount, (n, n).
    """

    drift: Array
    noise: Array
    cost: Array
    chain: Array


def _outputs(equation: Equation, t: float, w: Tensor) -> list[Array]:
    """The coefficients at (x, a) = w (B, W − 1), each (n, B, …); and last ḡ."""
    d, count, found = equation.continuous_dim, max(1, equation.regimes), []
    for regime in range(count):
        z, a = equation.at(t, pad(w[:, :d], (0, int(count > 1)), value=regime)), w[:, d:]
        rates = (
            equation.problem.regime_rates(*equation.arguments(z), a)[:, regime].clone() if count > 1 else 0 * w[:, :1]
        )
        rates[:, regime] -= rates.sum(1) + equation.rates(z, a)
        noise = equation.diffusion(z, a).columns.expand(len(z), -1, -1)[:, :, :d]
        found.append((equation.drift(z, a)[:, :d], noise, equation.cost(z, a), rates, equation.terminal(z)))
    return [torch.stack(column).numpy() for column in zip(*found, strict=True)]


def _forms(equation: Equation, t: float, units: Array) -> tuple[Forms, Array]:
    """By polarisation, over steps of the `units` (W − 1,). Also the form of ḡ, (n, 1 + d, 1 + d)."""
    steps, (i, j) = np.diag(units), np.triu_indices(size := len(units))
    lines = _outputs(equation, t, torch.from_numpy(np.concatenate([0 * steps[:1], steps])))
    pairs = [_outputs(equation, t, block)[2::2] for block in torch.from_numpy(steps[i] + steps[j]).split(1024)]

    def linear(values: Array) -> Array:
        values = np.moveaxis(values, 1, -1)
        return np.concatenate([values[..., :1], (values[..., 1:] - values[..., :1]) / units], -1)

    def quadratic(single: Array, double: Array) -> Array:
        form = np.zeros((len(single), size + 1, size + 1))
        bends = (double - single[:, 1 + i] - single[:, 1 + j] + single[:, :1]) / (2 * units[i] * units[j])
        form[:, 1 + i, 1 + j] = form[:, 1 + j, 1 + i] = bends
        form[:, 0] = form[:, :, 0] = (linear(single) - np.append(0, units) * form.diagonal(0, 1, 2)) / 2
        form[:, 0, 0] = single[:, 0]
        return form

    cost, ending = (quadratic(lines[2 + 2 * k], np.concatenate([part[k] for part in pairs], 1)) for k in range(2))
    y = slice(1 + equation.continuous_dim)
    return Forms(linear(lines[0]), linear(lines[1]), cost, lines[3][:, 0]), ending[:, y, y]


def _fits(equation: Equation, forms: Forms, ending: Array, t: float, w: Array) -> bool:
    true, w = _outputs(equation, t, torch.from_numpy(w)), np.pad(w, ((0, 0), (1, 0)), constant_values=1)
    y = w[:, : ending.shape[1]]
    own = [np.moveaxis(forms.drift @ w.T, -1, 1), np.moveaxis(forms.noise @ w.T, -1, 1), (w @ forms.cost * w).sum(2)]
    own += [forms.chain[:, None], (y @ ending * y).sum(2)]
    return all(
        np.abs(a - b).max(initial=0) <= MISFIT * np.abs(b).max(initial=0) for a, b in zip(own, true, strict=True)
    )


@torch.no_grad()
@np.errstate(all="ignore")
def forms_of(equation: Equation) -> tuple[Callable[[float], Forms], Array] | None:
    """The forms at each time, and that of ḡ. None unless the problem is of this kind. `equation` is in float64."""
    d, k = equation.continuous_dim, equation.actions.dim
    if not {*equation.parts} <= PARTS or equation.ends_early or equation.constrained or equation.region is not None:
        return None
    if equation.problem.jumps is not None or max(1, equation.regimes) * (d + k) ** 2 * max(d, TIMES) > MOST_NUMBERS:
        return None
    equation = equation.to(CPU).about(0.0, equation.forgetting)
    rng, span = equation.rng(0, "quadratic"), equation.to_cross
    units = np.append(equation.states(equation.starts(TRIED, rng))[:, :d].abs().mean(0).clamp_min(1e-3), np.ones(k))
    w = units * (rng.normal(TRIED, d + k) * FAR ** (2 * rng.uniform(TRIED, 1) - 1)).numpy()
    first, ending = _forms(equation, 0.0, units)
    if not all(_fits(equation, first, ending, 0.0, part) for part in (w, w / FAR)):
        return None
    tried = (span * (torch.arange(TRIED, device=CPU) + rng.uniform(TRIED)) / TRIED).tolist() if span else []
    if all(_fits(equation, first, ending, t, w[:4]) for t in tried):
        return lambda t: first, ending
    nodes = span * (1 - np.cos(np.linspace(0, np.pi, NODES))) / 2
    each = zip(*(_forms(equation, t, units)[0] for t in nodes), strict=True)
    curves = [BarycentricInterpolator(nodes, np.stack(part), rng=0) for part in each]

    def at(t: float) -> Forms:
        return Forms(*(curve(t) for curve in curves))

    return (at, ending) if all(_fits(equation, at(t), ending, t, w[:4]) for t in tried) else None


def _slope(forms: Forms, p: Array, rivals: int) -> tuple[Array, Array]:
    """∂P/∂τ (n, 1 + d, 1 + d) for the time left τ, and the gain (n, 1 + d, k) with a = y·gain.

    The last `rivals` actions are the opponent's.
    """
    size, m = p.shape[1], forms.cost.copy()
    half = p[:, :, 1:] @ forms.drift
    m[:, :size] += half
    m[:, :, :size] += half.mT
    m += (forms.noise.mT @ (p[:, None, 1:, 1:] @ forms.noise)).sum(1)
    m[:, :size, :size] += np.tensordot(forms.chain, p, 1)
    ours, theirs = slice(size, m.shape[1] - rivals), slice(m.shape[1] - rivals, None)
    np.linalg.cholesky(-m[:, theirs, theirs])  # these raise unless H has a greatest w, and then a least a
    np.linalg.cholesky(
        m[:, ours, ours] - m[:, ours, theirs] @ np.linalg.solve(m[:, theirs, theirs], m[:, theirs, ours])
    )
    gain = -np.linalg.solve(m[:, size:, size:], m[:, size:, :size]).mT
    slope = m[:, :size, :size] + gain @ m[:, size:, :size]
    return (slope + slope.mT) / 2, gain


def _integrated(slope: Callable[[float, Array], Array], p: Array, times: Array) -> Array:
    calls = iter(range(MOST_SLOPES))

    def flat(t: float, y: Array) -> Array:
        if next(calls, None) is None:
            raise np.linalg.LinAlgError
        return slope(t, y.reshape(p.shape)).ravel()

    found = solve_ivp(flat, times[[0, -1]], p.ravel(), "DOP853", times, rtol=1e-10, atol=1e-12 * (np.abs(p).max() or 1))
    if not found.success or not np.isfinite(found.y).all():
        raise np.linalg.LinAlgError
    return found.y.T.reshape(-1, *p.shape)


def _steady(forms: Forms, time: float, rivals: int = 0) -> tuple[Array, float]:
    """P with the constant 0 in the first regime, and the average cost that it is relative to."""

    def slope(_: float, p: Array) -> Array:
        found = _slope(forms, p, rivals)[0]
        found[:, 0, 0] -= found[0, 0, 0]
        return found

    p = np.zeros((len(forms.chain), size := forms.drift.shape[1] + 1, size))
    for _ in range(DOUBLINGS):
        before, p, time = p, _integrated(slope, p, np.array([0, time]))[-1], 2 * time
        if np.abs(p - before).max() <= STEADY * np.abs(p).max():
            return p, float(_slope(forms, p, rivals)[0][0, 0, 0])
    raise np.linalg.LinAlgError


def _marks(equation: Equation, z: Tensor) -> Tensor:
    """Where the tables are read: the time and the regime, (B, 2)."""
    return torch.stack([equation.time(z), z[:, -1].detach() * bool(equation.regimes)], 1)


def _lifted(equation: Equation, z: Tensor) -> Tensor:
    return pad(equation.states(z)[:, : equation.continuous_dim], (1, 0), value=1.0)


def _table(times: Array, values: Array) -> Spline:
    """Through the values (T, n, …). One regime stands twice, as a line needs two nodes."""
    values = np.broadcast_to(values, (len(times), count := max(2, values.shape[1]), *values.shape[2:]))
    return Spline.through([times, np.arange(count)], values.reshape(len(times), count, -1), [None, None], 3)


def _product(equation: Equation, table: Spline | Tensor, z: Tensor, y: Tensor) -> Tensor:
    """y (B, r) times the matrix (r, c) of each point's time and regime. With no horizon the table is (n, r, c)."""
    if isinstance(table, Spline):
        return (y[:, None] @ table(_marks(equation, z)).unflatten(1, (y.shape[1], -1)))[:, 0]
    return (y @ table).gather(0, regime_of(z, len(table))[None, :, None].expand(1, -1, table.shape[2]))[0]


@stored
@dataclass(frozen=True)
class QuadraticCritic:
    """P, over the time and the regime."""

    forms: Spline | Tensor
    long_run: LongRun | None = None

    def value(self, equation: Equation, *arguments: Tensor) -> Tensor:
        z = equation.joined(*arguments)
        y = _lifted(equation, z)
        return (_product(equation, self.forms, z, y) * y).sum(1)

    def jet(self, equation: Equation, z: Tensor, diffusion: Diffusion) -> Jet:
        """Q, ∇Q and tr(ΦΦᵀ∇²Q)."""
        y, d, first = _lifted(equation, z), equation.continuous_dim, equation.first_state
        if isinstance(self.forms, Spline):
            p, ageing = self.forms.derivatives(_marks(equation, z), 2)[..., :2, 0].unflatten(1, (d + 1, -1)).unbind(3)
        else:
            p = ageing = self.forms[regime_of(z, len(self.forms))] if equation.regimes else self.forms
        slope, columns = (y[:, None] @ p)[:, 0], diffusion.columns[:, :, first : first + d]
        grad = torch.cat(
            [(y[:, None] @ ageing @ y[:, :, None])[:, 0, :first], 2 * slope[:, 1:], 0 * z[:, first + d :]], 1
        )
        return Jet((slope * y).sum(1), grad, 2 * (columns @ p[:, 1:, 1:] * columns).sum((1, 2)), diffusion)

    def delays(self, equation: Equation, z: Tensor) -> Tensor:
        return torch.full_like(z[:, 0], 1e-30)


@stored
@dataclass(frozen=True)
class LinearPolicy:
    """The `gains` over the time and the regime; None if there is nothing to steer."""

    gains: Spline | Tensor | None
    search: Search

    def act(self, equation: Equation, critic: QuadraticCritic | None, z: Tensor, *, unrolled: bool = False) -> Tensor:
        return z[:, :0] if self.gains is None else _product(equation, self.gains, z.detach(), _lifted(equation, z))


def _for_ever(equation: Equation, forms: Forms, search: Search) -> tuple[QuadraticCritic, LinearPolicy]:
    discounts, rivals = -forms.chain.sum(1), equation.columns.opponent
    p, average = _steady(forms, 1 / (equation.first_forgetting() + discounts.mean()) / 10, rivals)  # type: ignore[attr-defined]
    gain = _slope(forms, p, rivals)[1]
    policy = LinearPolicy(torch.from_numpy(gain.copy()) if gain.size else None, search)
    found = None
    if not equation.discount_varies:
        found = settled(equation, partial(policy.act, equation, None), equation.rng(0, "settling"), patience(equation))
    if found is None:
        if equation.ergodic:
            raise np.linalg.LinAlgError
        p[:, 0, 0] += np.linalg.solve(-forms.chain, np.full(len(p), average))
        return QuadraticCritic(torch.from_numpy(p)), policy
    loop = np.concatenate([np.broadcast_to(np.eye(p.shape[1]), p.shape), gain.mT], 1)
    closed = Forms(forms.drift @ loop, forms.noise @ loop[:, None], p, forms.chain + np.diag(discounts))
    mean = _steady(closed, found.relaxation)[1]  # the long-run mean of Q is its average as a cost
    p[:, 0, 0] -= mean
    long_run = LongRun(average + equation.discount * mean, forgetting_of(found), abs(average) * STEADY)
    return QuadraticCritic(torch.from_numpy(p), long_run), policy


@torch.no_grad()
@np.errstate(all="ignore")
def solved(equation: Equation, search: Search) -> tuple[QuadraticCritic, LinearPolicy] | None:
    """None if the problem is of another kind, or if the Riccati equations have no solution."""
    if (read := forms_of(equation)) is None:
        return None
    (forms, ending), device, span = read, equation.device, equation.to_cross
    rivals = equation.columns.opponent
    try:
        if not equation.timed:
            answer = _for_ever(equation.to(CPU).about(0.0, equation.forgetting), forms(0.0), search)
        else:
            left = span * np.linspace(0, 1, TIMES + 1) ** 2
            p = _integrated(lambda time, p: _slope(forms(span - time), p, rivals)[0], ending, left)[::-1]
            times = span - left[::-1]
            gains = np.stack([_slope(forms(t), own, rivals)[1] for t, own in zip(times, p, strict=True)])
            answer = (
                QuadraticCritic(_table(times, p)),
                LinearPolicy(_table(times, gains) if gains.size else None, search),
            )
    except np.linalg.LinAlgError:
        if equation.game:
            raise InputError(no_value(equation, "its Riccati equation blows up")) from None
        if equation.ergodic:
            raise unstable(equation) from None
        return None
    return unpacked(packed([*answer]), device)
