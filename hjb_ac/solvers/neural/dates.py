"""Exercise dates: a critic that takes the lesser of itself and ψ at each, and time steps that suit it."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import Function, value_and_gradient
from hjb_ac.calculus.kinks import Rounder
from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.features.measure import rounding_of
from hjb_ac.solvers.parts import stored

SHARP = 0.01  # of a period: with less time left, a kink narrows in proportion
LAST = 0.4  # of the density: more times for the last period, where the critic can change fastest
FEWEST = 2  # times between two dates
FADING, FAINTEST = 0.3, 0.02  # of the usual spread: the ψ at which it is reached, and the least that the other may be
FIRST_SLOPE = 0.3  # of ψ's: that of C − ψ where the two meet, until it can be measured


def phase(edges: Tensor, t: Tensor, slack: float) -> tuple[Tensor, Tensor, Tensor]:
    """For the periods between the `edges` (K + 2,): the share u that is left of t's, its length, and its end.

    Each is (B,). In the last period u is 1, as ḡ ends that.
    """
    period = (t.detach()[:, None] + slack >= edges[1:-1]).sum(1)
    end = edges[period + 1]
    length = end - edges[period]
    return ((end - t) / length).where(period < len(edges) - 2, 1.0), length, end


def root(u: Tensor) -> Tensor:
    """About √u, but straight near 0."""
    return u * ((1 + SHARP) / (u + SHARP)).sqrt()


def _ramp(mean: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the positive part of a normal variable, and its chance to be positive."""
    v = mean / width
    chance, bell = (v / -math.sqrt(2)).erfc() / 2, (v * v).clamp_max(400).mul(-0.5).exp()
    return mean * chance + width * bell / math.sqrt(2 * math.pi), chance


@stored
@dataclass(frozen=True)
class Exercise:
    """Q = C − G(u) + u·G(1), for the `phase` u and a function C that is continuous in time.

    G(u) is the mean of (C − ψ)⁺ under the noise of that share of a period. So Q is C on a date, and min(C, ψ) just
    before. The noise is normal, and rounds ψ's kinks over the `widths`. In a unit of time it has two `spreads`: where
    ψ is 0, as for an option out of the money, and elsewhere.
    """

    edges: Tensor
    widths: list[Tensor]
    spreads: list[float]

    def __call__(self, equation: Equation, z: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
        """Q and ∂Q/∂C at z (B, D), from C (B,)."""
        assert equation.dates is not None
        u, length, end = phase(self.edges, z[:, 0], equation.dates.slack)
        times = root(u) * length.sqrt() + 1e-30, length.sqrt()
        rounders = (Rounder(self.widths, time / equation.span**0.5) for time in times)
        costs = [
            equation.sign * rounder(partial(equation.problem.stopping_cost, end), z[:, 1:]) for rounder in rounders
        ]
        idle, usual = self.spreads
        spread = idle + (usual - idle) * (costs[1] / (FADING * usual * times[1])).tanh().square()
        (now, chance), (whole, most) = (_ramp(c - cost, spread * time) for cost, time in zip(costs, times, strict=True))
        return c - now + u * whole, 1 - chance + u * most

    def measured(self, equation: Equation, critic: Function, z: Tensor, a: Tensor) -> "Exercise":
        """With the noise of C − ψ where the two meet, at those of the points z (B, D) that lie on a date."""
        assert equation.dates is not None
        z, a = z[due := equation.dates.due(z[:, 0]) & (z[:, 0] < equation.span)], a[due]
        excess, slope = value_and_gradient(lambda z: critic(z) - equation.stopping_cost(z), z)
        variance, zero = equation.dynamics(z, a)[1].inner(slope, slope), equation.stopping_cost(z) == 0
        near = (-(excess**2) / (variance * self.edges.diff().mean())).exp().nan_to_num(0)
        spreads = torch.stack(
            [((own * variance.log()).nansum() / own.sum()).exp() for own in (near * zero, near * ~zero)]
        ).sqrt()
        spreads = spreads.where(spreads > 0, spreads.flip(0))
        return (
            replace(self, spreads=spreads.clamp_min(FAINTEST * spreads.max()).tolist()) if spreads.min() > 0 else self
        )


def edges_of(equation: Equation) -> Tensor | None:
    dates = equation.dates
    return None if dates is None or not dates.inner else torch.cat([dates.starts, dates.ends[-1:]])


def exercise_of(equation: Equation, z: Tensor, a: Tensor, rng: Rng) -> Exercise | None:
    """For the points z (B, D) of paths, with their actions a (B, k)."""
    if (edges := edges_of(equation)) is None:
        return None
    twin = equation.paying(lambda x: equation.problem.stopping_cost(torch.ones_like(z[:, 0]) * edges[-2], x))
    twin.kinked = True
    rounding, rise = rounding_of(twin, z, a, rng), value_and_gradient(equation.stopping_cost, z)[1]
    noise = float(equation.dynamics(z, a)[1].inner(rise, rise).nanmean().sqrt())
    assert rounding is not None
    return Exercise(edges, rounding.widths, 2 * [FIRST_SLOPE * noise or 1e-3 * equation.stakes or 1e-3])


def dated_times(edges: Tensor, density: float, offsets: Tensor) -> Tensor:
    """(N + 1, G): the `edges`, and between them times that are even in the root of the time left."""
    parts, horizon = [], float(edges[-1])
    for start, end in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        n = max(FEWEST, round(density * ((end - start) / horizon + LAST * (end == horizon))))
        roots = (torch.arange(n, 0, -1, device=offsets.device)[:, None] - 0.5 - 0.998 * offsets) / n
        parts.append(pad(end - (end - start) * roots.square(), (0, 0, 1, 0), value=start))
    return pad(torch.cat(parts), (0, 0, 0, 1), value=horizon)


def dated_weights(edges: Tensor, times: Tensor) -> Tensor:
    """(2, N, B): by how much the trapezoid's weights on a step's two ends change, for `dated_times` (N + 1, B).

    A residual is singular before a date. With the midpoint rule in the root of the time left, its sum is unbiased.
    """
    period = (times[:-1, :1] >= edges[1:-1]).sum(1)
    counts, opens = period.bincount()[period, None] - 1, (times[:-1, 0] == edges[period])[:, None]
    left, h = edges[period + 1, None] - times[:-1], times.diff(dim=0)
    whole = 2 * (left * edges.diff()[period, None]).sqrt() / counts * ~opens
    own = h.where(opens.roll(-1, 0), h / 2) * ~opens
    return 2 * torch.stack([own, pad((whole - own)[1:], (0, 0, 0, 1))]) / h
