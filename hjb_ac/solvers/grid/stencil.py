"""Differences on a grid of N nodes, as weights on the changes from each node to its K neighbours.

Next to a curved boundary, a neighbour is the point where the line to it leaves the domain (Shortley and Weller).
"""

from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import dia_array
from torch import Tensor

from hjb_ac.model.equation import Equation
from hjb_ac.solvers.grid.spline import Floors, is_discrete

Array = np.ndarray
STEPS = (1, -1, 2, -2)  # to the neighbours along an axis
CORNERS = ((1, 1), (-1, -1), (1, -1), (-1, 1))  # and in a plane: two for a positive correlation, two for a negative
ROUNDING = 1e-12
HALVINGS, NEAREST = 40, 1e-3  # to find a boundary, and the least share of a cell that is taken to lie before it


class Slope(NamedTuple):
    """A derivative from one side: the weight (N,) of its nearest neighbour, which alone is monotone, and what third
    order adds (3, N) on the neighbours `rows`. Those are the nearest, the opposite and the next.
    """

    plain: Array
    added: Array
    rows: list[int]


def _lagrange(distances: Array, known: Array) -> Array:
    """The weights (n, N) of the changes at the signed `distances` (n, N) in a slope, with those that are `known`."""
    weights = known / distances
    for k, m in ((k, m) for k in range(len(known)) for m in range(len(known)) if k != m):
        weights[k] *= np.where(known[m], distances[m] / (distances[m] - distances[k]), 1)
    return weights


def shares_noise(equation: Equation, z: Tensor, a: Tensor) -> bool:
    """Whether any two states do, at the points z (B, D) under the actions a (B, k)."""
    columns = equation.diffusion(z, a).columns
    return bool((columns.mT @ columns).nan_to_num(0).triu(1).any())


class Stencil:
    """`x` (N, d) are the nodes, and `inside` (N,) those at which the process goes on. `pairs` of states share noise.

    Both ends of a periodic state are nodes, with the same neighbours. The `rim` (N,) lies on an absorbing boundary.
    A path that would leave a grid with no boundary is reflected: the change to a missing neighbour is 0.
    `walled` (d, 2, N) says where the next or the last one is missing for a wall. Regimes are no one's neighbours.
    With `logs`, a logged state's differences are those in its logarithm, over its distance from the floor. The
    `bends` then exceed the second derivative by `turns` (d, N) times the first.
    """

    def __init__(self, equation: Equation, nodes: list[Array], floors: Floors, correlated: bool, logs: bool = False):
        self.floors, periodic = floors, equation.circles.states if equation.circles else []
        self.nodes, self.shape, d = nodes, tuple(map(len, nodes)), len(nodes)
        self.continuous = sum(not is_discrete(own) for own in nodes)
        self.pairs, axes = [*combinations(range(self.continuous), 2)] * correlated, np.eye(d, dtype=int)
        moves = [step * axis for axis in axes for step in STEPS]
        moves += [p * axes[i] + q * axes[j] for i, j in self.pairs for p, q in CORNERS]
        self.offsets = np.array(moves) @ [prod(self.shape[i + 1 :]) for i in range(d)]
        index = np.indices(self.shape).reshape(d, -1)
        self.x = torch.from_numpy(np.stack([own[rank] for own, rank in zip(nodes, index, strict=True)], 1))
        self.inside, self.rim = self._interior(equation, index.T)
        turns = np.array([(len(own) - 1) * (i in periodic) for i, own in enumerate(nodes)])
        self.exists = np.zeros((len(moves), len(self.x)), bool)
        self.seams: list[tuple[Array, Array]] = []  # for each neighbour: the nodes that reach it round a seam, and it
        for exists, move in zip(self.exists, moves, strict=True):
            to = (plain := index.T + move) + turns * ((plain < 0) * 1 - (plain >= self.shape))
            exists[:] = ((to >= 0) & (to < self.shape)).all(1) & self.inside & ~move[self.continuous :].any()
            round_ = np.flatnonzero(exists & (to != plain).any(1))
            self.seams.append((round_, np.ravel_multi_index(tuple(to[round_].T), self.shape)))
        self.linked = self.exists & np.stack([self.beside(k, self.inside) for k in range(len(moves))])
        self.walled = np.zeros((d, 2, len(self.x)), bool)
        for wall, side, place in equation.walls.faces if equation.walls else ():
            own, end = nodes[wall.state], 0 if side > 0 else len(nodes[wall.state]) - 1
            if abs(own[end] - place) < 1e-9 * np.ptp(own):
                self.walled[wall.state, int(side > 0)] = index[wall.state] == end
                self.x[self.walled[wall.state, int(side > 0)], wall.state] = place
        self.shares, self.paid = np.ones(self.exists.shape), np.zeros(self.exists.shape)
        self._find_boundary(equation)
        self.slopes: list[tuple[Slope, Slope]] = []  # for each axis: ahead and behind
        self.bends: list[Array] = []  # (2, N), on the two nearest
        self.gaps: list[Array] = []  # (2, N), to those two
        self.turns = 1 / (self.x.numpy() - [-np.inf if floor is None else floor for floor in floors]).T
        for i, (own, floor) in enumerate(zip(nodes, floors, strict=True)):
            own, unit = (np.log(own - floor), 1 / self.turns[i]) if logs and floor is not None else (own, 1.0)
            padded, rank = np.pad(own, 2, "reflect", reflect_type="odd"), index[i] + 2
            if i in periodic:
                padded[:2], padded[-2:] = own[-3:-1] - np.ptp(own), own[1:3] + np.ptp(own)
            self._add_axis(4 * i, unit * np.stack([padded[rank + step] - padded[rank] for step in STEPS]))

    def _interior(self, equation: Equation, index: Array) -> tuple[Array, Array]:
        """`inside` and `rim`, from the nodes' ranks (N, d). Rounding must not put an end on a boundary inside."""
        ends = (index + 1 == self.shape) * 1 - (index == 0)
        if not equation.path_sampled:
            return equation.running(self.x).numpy() & ~ends.any(1), np.zeros(len(ends), bool)
        nudge = torch.from_numpy(ROUNDING * ends) * (self.x.abs() + self.x.abs().median(0).values)
        inside, near = (~equation.has_left(self.x + sign * nudge).numpy() for sign in (1, -1))
        return inside, near & ~inside

    def beside(self, k: int, values: Array) -> Array:
        """The values (N,) at each node's k-th neighbour, where that exists."""
        found, (nodes, others) = np.roll(values, -self.offsets[k]), self.seams[k]
        found[nodes] = values[others]
        return found

    def pay(self, equation: Equation, t: float) -> None:
        """Set what is `paid` (K, N) at the neighbours on the boundary."""
        if len(self._exits):
            self.paid[self._cuts] = equation.exit_cost(equation.at(t, self._exits)).numpy()

    def _find_boundary(self, equation: Equation) -> None:
        far = [k for k in range(4 * len(self.nodes)) if abs(STEPS[k % 4]) > 1]
        self.linked[far] &= self.linked[[k - 2 for k in far]]
        self.exists[far] = self.linked[far]
        rows, cut = (self.exists & ~self.linked).nonzero()
        self._cuts, self._exits = (rows, cut), self.x[:0]
        if not len(cut):
            return
        order = np.arange(len(self.x))
        others = np.concatenate([self.beside(k, order)[cut[rows == k]] for k in range(len(self.offsets))])
        here, there = self.x[cut], self.x[others]
        there = here + equation.circles.shortest(there - here) if equation.circles else there
        share = torch.ones_like(here[:, :1])
        for halving in range(1, HALVINGS):
            trial = share - 0.5**halving
            share = share.where(~equation.has_left(torch.lerp(here, there, trial))[:, None], trial)
        self.shares[rows, cut] = share[:, 0].clamp_min(NEAREST).numpy()
        self._exits = torch.lerp(here, there, share)
        self.pay(equation, equation.span if equation.timed else 0.0)

    def _add_axis(self, first: int, spans: Array) -> None:
        rows = slice(first, first + 4)
        distances, exists = spans * self.shares[rows], self.exists[rows]
        sides = []
        for near, opposite, following in ((0, 1, 2), (1, 0, 3)):
            used, plain = [near, opposite, following], exists[near] / distances[near]
            added = _lagrange(distances[used], exists[used] & exists[near])
            added[0] -= plain
            sides.append(Slope(plain, added, [first + row for row in used]))
        self.slopes.append((sides[0], sides[1]))
        lengths = np.abs(distances[:2])
        self.bends.append(2 * exists[:2] / lengths / np.maximum((exists[:2] * lengths).sum(0), 1e-300))
        self.gaps.append(np.abs(spans[:2]))

    def changes(self, values: Array) -> Array:
        """From each node to each neighbour, (K, N)."""
        found, n = np.zeros_like(self.paid), len(values)
        for row, offset, (nodes, others) in zip(found, self.offsets, self.seams, strict=True):
            row[max(0, -offset) : n - max(0, offset)] = values[max(0, offset) : n + min(0, offset)]
            if len(nodes):
                row[nodes] = values[others]
        found *= self.linked
        found += self.paid
        found -= values
        found *= self.exists
        return found

    def mixed(self, pair: int, positive: Array) -> list[tuple[int, Array]]:
        """Rows and weights (N,) of a mixed derivative, along the diagonal that suits a `positive` (N,) correlation.

        In three states it is along both: three such diagonals together are unstable beyond a correlation of ½.
        """
        (i, j), terms = self.pairs[pair], []
        for corner, (p, q) in enumerate(CORNERS):
            row, u, v = 4 * (len(self.nodes) + pair) + corner, int(p < 0), int(q < 0)
            weight = p * q * (self.exists[row] & (positive == (p == q))) / (2 * self.gaps[i][u] * self.gaps[j][v])
            if self.continuous > 2:
                weight = p * q * self.exists[row] / (self.gaps[i].sum(0) * self.gaps[j].sum(0))
            if self.walled.any():  # half of the corners are missing there
                weight = weight * (1 + self.walled[[i, j]].any((0, 1)))
            terms += [(k, sign * weight / self.shares[k]) for k, sign in ((row, 1), (4 * i + u, -1), (4 * j + v, -1))]
        return terms

    def matrix(self, diagonal: Array, weights: Array) -> dia_array:
        """With these `weights` (K, N) on the neighbours that are nodes."""
        bands = np.zeros((1 + len(weights), n := len(diagonal)))
        bands[0], offsets = diagonal, [0, *self.offsets]
        every = dict(zip(offsets, bands, strict=True))  # of two with one offset, both add to the later
        for row, offset, (nodes, others) in zip(weights * self.linked, self.offsets, self.seams, strict=True):
            for jump in np.unique(others - nodes) if len(nodes) else ():
                own = others - nodes == jump
                every.setdefault(jump, np.zeros(n))[others[own]] += row[nodes[own]]
            row[nodes] = 0
            every[offset][max(0, offset) : n + min(0, offset)] += row[max(0, -offset) : n - max(0, offset)]
        return dia_array((bands if len(every) == len(bands) else np.stack([*every.values()]), [*every]), shape=(n, n))

    def continued(self, table: Array, degree: int, known: Array | None = None) -> Array:
        """The table (N, n), extrapolated beyond the domain so that a spline through it is smooth up to the boundary.

        Or else beyond the nodes that are `known` (N,).
        """
        known = (self.inside if known is None else known).reshape(self.shape).copy()
        table = table.reshape(*self.shape, -1).copy()
        for layer in range(sum(self.shape)):
            if known.all():
                break
            total, count = np.zeros_like(table), np.zeros(self.shape)
            for rule in ((3, -3, 1), (2, -1), (1,))[max(2 - degree, min(2, layer // 4)) :]:
                wanted = ~known & (count == 0)
                for axis, side in ((axis, side) for axis in range(len(self.shape)) for side in (1, -1)):
                    sums, counts, values, have, want = (
                        np.moveaxis(part, axis, 0)[::side] for part in (total, count, table, known, wanted)
                    )
                    behind = [slice(len(rule) - k - 1, -k - 1) for k in range(len(rule))]
                    able = want[len(rule) :] & np.all([have[rows] for rows in behind], 0)
                    sums[len(rule) :][able] += sum(w * values[rows][able] for w, rows in zip(rule, behind, strict=True))
                    counts[len(rule) :] += able
            table[count > 0] = total[count > 0] / count[count > 0, None]
            known |= count > 0
        return table.reshape(len(self.x), -1)
