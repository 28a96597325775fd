"""One implicit step of the discrete equation, by policy iteration (Howard's method).

The drift is upwinded. That alone is monotone, and so converges to the viscosity solution, but at first order. Third
order is added as far as it changes a slope by less than a multiple of √h, which keeps that limit (a filtered scheme).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjb_ac.common.tensors import CPU
from hjb_ac.model.controls.jumps import steered_jumps
from hjb_ac.model.controls.newton import Hamiltonian, Search
from hjb_ac.model.equation import Equation
from hjb_ac.model.sets import Searched
from hjb_ac.solvers.features import measure
from hjb_ac.solvers.grid.interventions import best_moves
from hjb_ac.solvers.grid.jumps import jump_rates
from hjb_ac.solvers.grid.linear import System, solved
from hjb_ac.solvers.grid.payoff import paid_at
from hjb_ac.solvers.grid.powers import Power, has_wealth
from hjb_ac.solvers.grid.reflection import Pushes
from hjb_ac.solvers.grid.spline import Spline
from hjb_ac.solvers.grid.stencil import Stencil

Array = np.ndarray
FILTER = 3.0  # over the root of an axis's nodes: the share of a slope that third order may change
SMOOTH = 30.0  # and so many times more where the values are smooth
BETWEEN = 0.6  # of the way to the slope on the other side: a parabola needs a half, and the whole might change its sign
UNDERSHOOT = 0.1  # of the values' size: less is the error of a coarse grid
TOLL = 30.0  # times the slope: what the search is charged for leaving the grid, where reflection would be a free ride
CHIEFLY = 0.3  # of the most that an action moves any state, in lengths of the grid: less, and the toll is one slope
FIRMER = 30  # times at most that the toll is raised in a step
FASTEST = 1e5  # crossings of the grid in a step: an infinite best action, as in singular control, grows no further
AFRESH = 4  # Newton steps from the action at rest, where the search has run away
SURVEYED = 256  # nodes at which the Hamiltonian is searched for other wells
APART = 0.2  # of an action: a neighbour's that is nearer lies in the same well
BROAD = 0.15  # of a state like wealth: in wider cells third order fades, as no cubic follows a steep power
AJAR = 1e-3  # of a value: a node that moved in the last step goes on doing so from a guess that much too low
LEEWAY = 0.9  # or of its fee, as the search for an impulse is rough. Less than the whole fee still rules out a circle
SETTLED = 1e-7  # of a value: if no node would gain more by stopping or by going on, the region stands


class Coefficients(NamedTuple):
    """Of 𝓛V = b·∇V + ½tr(ΦΦᵀ∇²V) + cost − decay·V: a row (N,) for each state, or each of the stencil's pairs."""

    drift: Array
    variance: Array
    covariance: Array
    cost: Array
    decay: Array | float


def _finite(values: Tensor, fill: float = 0.0) -> Array:
    return values.nan_to_num(fill, fill, fill).numpy()


class Scheme:
    """Holds the actions `a` (N, k) and where the process has `stopped` (N,), from one step to the next.

    `watched` are the indices of nodes that paths visit. `steered` says whether the action changes the noise.
    The filter takes h to be one over the `cells`. A scheme is `touchy` if unbounded actions meet a state like wealth.
    If the equation is relative, so are the values, to the `average` cost.
    """

    def __init__(
        self,
        equation: Equation,
        stencil: Stencil,
        search: Search,
        steered: bool,
        watched: Array,
        cells: float,
        power: Power | None = None,
    ):
        self.equation, self.stencil, self.search, self.steered = equation, stencil, search, steered
        self.power, self.fallbacks = power, 0
        self.pays = False  # whether some switch or impulse does, which leaves the values no known floor
        self.watched, self.z = watched, equation.at(0.0, stencil.x)
        self.cells, self.allowed = cells, FILTER / cells**0.5
        self.a = equation.actions.center.expand(len(self.z), -1)
        self.stopped, self.margin = np.zeros(len(self.z), bool), np.zeros(len(self.z))
        self.trust = np.zeros((len(stencil.shape), 2, len(self.z)))  # the share of third order, by axis and side
        self.noisy = np.zeros(self.trust[:, 0].shape, bool)
        self.gaps = torch.from_numpy(np.stack([gaps[0] for gaps in stencil.gaps], 1))
        ends = stencil.exists[: 4 * len(stencil.shape)].reshape(len(stencil.shape), 4, -1)
        closed = ends[:, :2] | stencil.walled
        self.outward = torch.from_numpy(closed[:, 1].T * 1.0 - closed[:, 0].T)  # (N, d): ±1 at the grid's own ends
        self.pushes, self.average = Pushes(equation, stencil), 0.0
        self.straight = np.ones(ends[:, :2].shape, bool)  # the links to the nearest nodes that cross no seam
        for axis, side in np.ndindex(len(ends), 2):
            self.straight[axis, side, stencil.seams[4 * axis + side][0]] = False
        self.firm = self._firm_ends()
        self.touchy = has_wealth(equation, stencil.floors) and power is None
        self.tolls = torch.zeros_like(self.gaps)  # beyond the usual ones
        self.drift = np.zeros(self.noisy.shape)  # under the last actions
        self.covariance = np.zeros((len(stencil.pairs), len(self.z)))

    def _firm_ends(self) -> Tensor:
        """The axes (d,) with the full toll, which makes absurd an unbounded action that chiefly moves other states."""
        equation, z, a = self.equation, self.z[self.watched], self.a[self.watched]
        firm = torch.tensor([floor is not None for floor in self.stencil.floors], device=CPU)
        if self.steered or equation.actions.bounded or not equation.timed:
            return firm | True
        lengths, arguments = self.stencil.x[-1] - self.stencil.x[0], equation.arguments(z)
        still = equation.problem.drift(*arguments, a)
        for push in equation.actions.half_width.clamp_max(1).diag():
            moves = (equation.problem.drift(*arguments, a + push) - still).abs().nanmean(0) / lengths
            firm |= moves > CHIEFLY * moves.max()
        return firm

    def move_to(self, t: float) -> None:
        self.z = self.equation.at(t, self.stencil.x)
        if self.equation.timed:  # a problem reads the states column by column
            self.z = self.z.T.contiguous().T
        self.a = self.equation.admissible(self.z, self.a)
        self.obstacle = _finite(self.equation.stopping(self.z), np.inf) if self.equation.stops_anytime else None
        self.stencil.pay(self.equation, t)

    def opening(self, times: Array) -> tuple[Array, Array]:
        """The rising times to march over, and the values (N,) at the last."""
        return times, paid_at(self.equation, self.stencil)

    def trend(self, values: Array, before: Array) -> Array:
        """The change (N,) to extrapolate from. That of a collapse would overshoot."""
        trend = values - before
        return trend * (-np.sign(values) * trend < np.abs(values) / 2 + self.usual(values))

    def usual(self, values: Array) -> float:
        """The size of the values (N,) where paths go."""
        return float(np.abs(values[self.watched]).mean())

    def relief(self, values: Array) -> Array:
        """How far each of the values (N,) lies from their mean where paths go."""
        return np.abs(values - values[self.watched].mean())

    def undershoots(self, found: Array, values: Array, inertia: float) -> bool:
        """Whether a step from the values broke the maximum principle. Actions can exploit third order to that end."""
        inside, decay = self.stencil.inside, inertia + self.latest.decay
        if (
            not np.isfinite(found).all()
            or np.min(decay) <= 0
            or self.equation.jumps
            and self.equation.exit
            or self.pays
        ):
            return not np.isfinite(found).all()
        lowest = min(((self.latest.cost + inertia * values) / decay)[inside].min(), values.min())
        lowest = min(lowest, self.stencil.paid[self.stencil.exists & ~self.stencil.linked].min(initial=np.inf))
        lowest = lowest if self.obstacle is None else min(lowest, self.obstacle.min())
        return found.min() < lowest - UNDERSHOOT * (abs(lowest) + self.usual(self.relief(values)))

    def _filter(self, values: Array, changes: Array, axis: int, side: int, plain: Array, added: Array) -> Array:
        """The share (N,) of what third order has `added` to the `plain` slope that is let through."""
        stencil, first = self.stencil, 4 * axis
        share = np.minimum(1, np.abs(values) / (self.usual(values) + 1e-300))  # a power of a state fades far out
        limit, unfaded = (self.allowed * (np.abs(plain) + part * self.usual(plain)) for part in (share, 1))
        # What the curvatures on both sides of the cell agree on is smooth, as at a minimum.
        bend = np.einsum("kn,kn->n", stencil.bends[axis], changes[first : first + 2])
        beyond = stencil.beside(first + side, bend)
        agreed = np.minimum(np.abs(bend), np.abs(beyond)) * (bend * beyond > 0) * stencil.gaps[axis][side]
        limit = np.clip(BETWEEN * agreed, limit, SMOOTH * unfaded)
        share = limit / (np.maximum(limit, np.abs(added)) + 1e-300)
        return share * (2 - stencil.gaps[axis][0] * stencil.turns[axis] / BROAD).clip(0, 1) if self.touchy else share

    def slopes(self, values: Array, changes: Array, refilter: bool = True) -> Array:
        """For a drift ahead and behind, (2, d, N)."""
        found = np.empty((2, len(self.stencil.shape), changes.shape[1]))
        for i, sides in enumerate(self.stencil.slopes):
            for side, (weight, weights, rows) in enumerate(sides):
                plain, added = weight * changes[rows[0]], np.einsum("kn,kn->n", weights, changes[rows])
                if refilter:
                    self.trust[i, side] = self._filter(values, changes, i, side, plain, added)
                # With no second node upwind the difference is central, which only noise can steady.
                self.trust[i, side] *= self.stencil.exists[rows[2]] | self.noisy[i]
                found[side, i] = plain + self.trust[i, side] * added
        return found

    def toll(self, axis: int, slopes: Array, values: Array) -> Array:
        """The outward slope (2, N) that the search sees at the upper and the lower end of an axis."""
        stencil = self.stencil
        usual: Array | float = self.usual(slopes[0])
        if self.touchy and stencil.floors[axis] is not None:  # a power of a state fades far out
            usual = np.minimum(usual, np.abs(values) * stencil.turns[axis])
        toll = (TOLL if self.firm[axis] else 1) * (np.abs(slopes[::-1]) + usual) + self.tolls[:, axis].numpy()
        toll = toll * (not self.equation.game)  # what one player is charged, the other would gain
        return toll * (~stencil.exists[4 * axis : 4 * axis + 2] & self.equation.path_sampled & ~stencil.walled[axis])

    def hamiltonian(self, values: Array, changes: Array, slopes: Array) -> Hamiltonian:
        stencil, d = self.stencil, len(self.stencil.shape)
        hessian = np.zeros((len(values), d, d)) if self.steered else None
        at_walls = self.pushes.outward_slopes(slopes)
        for i in range(d):
            toll = self.toll(i, slopes[:, i], values) + at_walls[i]
            slopes[:, i] += toll * [[1], [-1]]
            if hessian is not None:
                hessian[:, i, i] = (stencil.bends[i] * changes[4 * i : 4 * i + 2] + 2 * toll / stencil.gaps[i]).sum(0)
        for pair, (i, j) in enumerate(stencil.pairs if hessian is not None else ()):
            terms = stencil.mixed(pair, self.covariance[pair] >= 0)
            hessian[:, i, j] = hessian[:, j, i] = sum(weight * changes[row] for row, weight in terms)  # type: ignore[index]
        jumps = None
        if self.equation.jumps and self.equation.jumps.steered:
            table = stencil.continued(values, 2).reshape(*stencil.shape, 1)
            spline = Spline.through(stencil.nodes, table, stencil.floors, 3)
            jumps = steered_jumps(self.equation, lambda z: spline(self.equation.wrapped(z)[:, -d:])[:, 0], self.z)
        ahead, behind = (torch.from_numpy(side.T) for side in slopes)
        bends = None if hessian is None else torch.from_numpy(hessian)
        level = torch.from_numpy(values) if self.equation.discount_varies else None
        return Hamiltonian(self.equation, self.z, ahead, bends, torch.arange(d), jumps, behind=behind, level=level)

    def tune(self, hamiltonian: Hamiltonian) -> None:
        """Suit the search to the Hamiltonian where paths go. Upwinding is left out, as it makes wells at each ridge."""
        rows = torch.from_numpy(self.watched[:: 1 + len(self.watched) // SURVEYED])
        part = hamiltonian.at(rows)._replace(behind=None)
        a = self.search.descend(part, self.a[rows], 12)
        search = measure.scanning(self.search, part, a, 1 << 16, self.equation.rng(0, "wells"))
        self.search = measure.tuned(search, part, a)

    def _parting(self) -> Tensor:
        """The nodes (N,) whose last drift led away from a neighbour's. Upwinding has a well on each side there."""
        found = np.zeros(len(self.z), bool)
        for drift, offset in zip(self.drift, self.stencil.offsets[::4], strict=False):
            between = (drift[:-offset] < 0) & (drift[offset:] > 0)
            found[:-offset] |= between
            found[offset:] |= between
        return torch.from_numpy(found)

    def improve(self, hamiltonian: Hamiltonian, steps: int, inertia: float) -> None:
        """A node may also take a neighbour's action, by which a better well spreads over a ridge."""
        if isinstance(self.equation.actions, Searched):
            self.a = self.search.improve(hamiltonian, self.a, steps)
            return
        offsets = self.stencil.offsets[: 4 * len(self.stencil.shape)].reshape(-1, 4)[:, :2].flat
        a, trials = self.a.clone(), torch.stack([self.a.roll(-int(offset), 0) for offset in (0, *offsets)])
        apart = (trials[1:] - a).abs().amax(0) > APART * a.abs().clamp_min(self.search.unit)
        if len(rows := (apart.any(1) | self._parting()).nonzero()[:, 0]):
            a[rows] = hamiltonian.at(rows).best_of(trials[:, rows])[0]
        a = self.search.improve(hamiltonian, a, steps)
        if not self.equation.actions.bounded:
            a = self._held_in(hamiltonian, self._capped(hamiltonian, a, trials[1:], FASTEST * inertia))
        self.a = a

    def _too_fast(self, a: Tensor, rows: Tensor | slice, most: float) -> Tensor:
        """Whether the actions a would cross the grid at more than that rate from these nodes, and have grown."""
        (drift, diffusion), gaps = self.equation.dynamics(self.z[rows], a), self.gaps[rows] * self.cells
        d = gaps.shape[1]
        pace = torch.maximum(drift[:, -d:].abs(), diffusion.variance[:, -d:] / gaps) / gaps
        return ~(pace < most).all(1) & ~(a.abs() <= self.a[rows].abs()).all(1)

    def _capped(self, hamiltonian: Hamiltonian, a: Tensor, neighbours: Tensor, most: float) -> Tensor:
        """Where the new actions a are too fast, the best of the old, the `neighbours` (n, N, k) and a fresh search.

        A poor action bends the values until H has no minimum, and would else stay for ever.
        Coordinates of a that can improve alone do so.
        """
        rows = self._too_fast(a, slice(None), most).nonzero()[:, 0]
        if not len(rows):
            return a
        kept, part = self.a[rows], hamiltonian.at(rows)

        def better(trial: Tensor) -> Tensor:
            trial = self.equation.admissible(part.z, trial)
            return trial.where(((part(trial) < part(kept)) & ~self._too_fast(trial, rows, most))[:, None], kept)

        for other in (*neighbours[:, rows], self.search.descend(part, self.equation.at_rest(part.z), AFRESH)):
            kept = better(other)
        for own in torch.eye(a.shape[1], dtype=torch.bool, device=CPU)[: a.shape[1] * (a.shape[1] > 1)]:
            kept = better(a[rows].where(own, kept))
        return a.index_put((rows,), kept)

    def walls(self) -> Tensor:
        """(N, d): ±1 at the ends that no path should cross."""
        return self.outward * self.firm

    def _held_in(self, hamiltonian: Hamiltonian, a: Tensor) -> Tensor:
        """At the grid's ends, where the values are flat, the toll follows the cost for as long as that slows a path."""
        equation, rows, last = self.equation, self.outward.any(1).nonzero()[:, 0], torch.inf
        for _ in range(FIRMER if equation.path_sampled else 0):
            z, outward = self.z[rows], self.walls()[rows]
            speeds = (equation.problem.drift(*equation.arguments(z), a[rows]) * outward).relu()
            cells = (speeds / self.gaps[rows]).sum(1) * equation.span
            if not (fast := (cells > 1) & (cells < 0.7 * last)).any():
                break
            rows, last, part = rows[fast], cells[fast], hamiltonian.at(rows[fast])
            toll = (TOLL * equation.cost(part.z, a[rows]).abs()[:, None] / speeds[fast]).nan_to_num(0, 0)
            assert part.behind is not None
            self.tolls[rows] += toll
            toll = toll * outward[fast]
            part = part._replace(grad=part.grad + toll.relu(), behind=part.behind - (-toll).relu())
            a[rows] = self.search.descend(part, a[rows], 3)
        return a

    def coefficients(self, values: Array, changes: Array) -> Coefficients:
        """Under the present actions. Where a coefficient is undefined, nothing moves, at the highest cost."""
        equation = self.equation
        self.drift = drift = _finite(equation.problem.drift(*equation.arguments(self.z), self.a)).T
        diffusion, cost = equation.diffusion(self.z, self.a), equation.cost(self.z, self.a)
        variance = _finite(diffusion.variance.expand(len(self.z), -1)).T
        for pair, (i, j) in enumerate(self.stencil.pairs):
            self.covariance[pair] = _finite((diffusion.columns[:, :, i] * diffusion.columns[:, :, j]).sum(1))
        worst = 0.0 if (defined := cost.isfinite()).all() else float(cost.where(defined, 0).abs().max())
        rate = equation.rate(self.z, self.a)
        decay = _finite(rate) if isinstance(rate, Tensor) else rate
        drift, paid = self.pushes.added(drift, variance)
        return Coefficients(drift, variance, self.covariance, _finite(cost, worst) + paid - self.average, decay)

    def weights(self, own: Coefficients) -> tuple[Array, Array]:
        """Of the changes (K, N) in 𝓛V; and those of the monotone scheme along each axis, (d, 2, N)."""
        stencil, (drift, variance, covariances, *_) = self.stencil, own
        weights, nearest = np.zeros(stencil.exists.shape), np.empty((len(drift), 2, len(self.z)))
        self.noisy = variance > np.abs(drift) * self.gaps.numpy().T
        for i, sides in enumerate(stencil.slopes):
            speeds = np.maximum(drift[i], 0), np.minimum(drift[i], 0)
            for side, ((plain, added, rows), trust, speed) in enumerate(zip(sides, self.trust[i], speeds, strict=True)):
                nearest[i, side] = variance[i] / 2 * stencil.bends[i][side] + speed * plain
                weights[rows[0]] += nearest[i, side]
                for row, weight in zip(rows, added * (speed * trust), strict=True):
                    weights[row] += weight
        for pair, covariance in enumerate(covariances):
            for row, weight in stencil.mixed(pair, covariance >= 0):
                weights[row] += covariance * weight
        return weights, nearest

    def evaluate(self, values: Array, changes: Array, anchor: Array, inertia: float, short: bool) -> Array:
        """V with inertia·(V − anchor) = 𝓛V under the present actions, or V = ψ where that is less. From `values`.

        With switches or impulses, ψ is the cost of the best move plus V where it lands.
        """
        equation, stencil, obstacle = self.equation, self.stencil, self.obstacle
        self.latest = own = self.coefficients(values, changes)
        (weights, nearest), jumps = self.weights(own), None
        decay, source = inertia + own.decay, own.cost + inertia * anchor
        if equation.jumps:
            jumps, total, paid = jump_rates(equation, stencil, self.z, self.a)
            decay, source = decay + total, source + paid
        diagonal, sizes = decay + np.einsum("kn,kn->n", weights, stencil.exists), np.abs(values) + self.usual(values)
        sizes = sizes + (np.abs(source / diagonal)[self.watched].mean() or 1.0)
        near = equation.problem.jumps is None and "impulses" not in equation.parts
        moves = best_moves(equation, stencil, self.z, values) if equation.interventions else None
        self.pays = moves is not None and bool((moves.fees < 0).any())
        for sweep in range(sum(stencil.shape)):
            rest = np.einsum("kn,kn->n", weights, changes) + source - decay * values
            if jumps is not None:
                rest += jumps @ stencil.continued(values, 2)[:, 0]
            obstacle = obstacle if moves is None else moves.fees + moves.landings @ values
            if obstacle is not None:
                self.margin = values + rest / diagonal - obstacle
                stopped = (self.margin > 1e-12 * sizes) & stencil.inside
                if moves is not None:  # only nodes that a move would improve may begin one, so that none go in a circle
                    leeway = np.fmax(AJAR * sizes, 0 if self.pays else LEEWAY * moves.fees.clip(max=1e300))
                    stopped &= values > obstacle - self.stopped * leeway
                moved = np.abs(self.margin / sizes)[stopped != self.stopped].max(initial=0)
                if sweep and moved < SETTLED * (1 if short else 1e-3):
                    break
                self.stopped, rest = stopped, np.where(stopped, diagonal * (obstacle - values), rest)
            going = stencil.inside & ~self.stopped
            local, leaps = stencil.matrix(diagonal, -weights * going), None if jumps is None else jumps * going[:, None]
            if moves is not None:
                onward = (moves.landings * (diagonal * self.stopped)[:, None]).tocsr()
                leaps = onward if leaps is None else leaps + onward
            links = stencil.linked[: 4 * len(nearest)].reshape(len(nearest), 4, -1)[:, :2] & going
            links &= self.straight
            system = System(
                local, leaps, decay + nearest.sum((0, 1)), nearest * links, stencil.shape, stencil.continuous, near
            )
            values = values + solved(system, rest * stencil.inside, sizes, short)
            if obstacle is None:
                break
            changes = stencil.changes(values)
        return values
