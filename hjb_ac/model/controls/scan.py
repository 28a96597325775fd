"""The global search for the best action: along lines through the whole action set, and from points scattered over it.

A `survey` of a few lines tells whether descent can miss the minimum. Only then does each point pay for a search.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.common.tensors import Rng
from hjb_ac.model.sets import Box, Domain

# H at the points `rows` (R,) under the actions (R, k), once those are made admissible: (R,)
Objective = Callable[[Tensor, Tensor], Tensor]

FINE = 1025  # nodes of a surveyed line
EVEN, NEAR = 32, 48  # of a searched line: over its whole length, and twice where the survey has found minima
FINEST, FARTHEST = 0.01, 1e7  # on an unbounded line, nodes are even up to the first, and geometric up to the second
WELLS, ZOOMS, SIDE = 3, 3, 3  # so many minima of a line are refined so often, by so many nodes on either side
SPOTS = 256  # scattered points, for wells that no line meets
MISSED = 1e-3  # descent has failed if a line gains this share of what the choice of action is worth
ENTRIES = 1 << 21  # of the trial points that are held at a time


def _values(objective: Objective, rows: Tensor, trials: Tensor) -> Tensor:
    """(R, N, k) → (R, N), infinite where H is undefined."""
    found = objective(rows.repeat_interleave(trials.shape[1]), trials.flatten(0, 1))
    return found.nan_to_num(torch.inf, torch.inf, torch.inf).view(trials.shape[:2])


def _placed(actions: Domain, levels: Tensor, reach: Tensor) -> Tensor:
    """The coordinates at `levels` (…, k) from 0 to 1, which run across the set, or as far as `reach` (k,)."""
    anchor = torch.zeros_like(actions.low).clamp(actions.low, actions.high)
    scale = actions.half_width.clamp_max(1).where(actions.half_width.isfinite(), FINEST)
    low, high = actions.low.maximum(anchor - reach), actions.high.minimum(anchor + reach)
    first, last = (((end - anchor) / scale).asinh() for end in (low, high))
    inner = (anchor + scale * torch.lerp(first, last, levels).sinh()).clamp(low, high)
    return low.where(levels <= 0, high.where(levels >= 1, inner))


def _minima(values: Tensor, closed: Tensor) -> Tensor:
    """Which of the values (R, N) are local minima. An end counts if `closed` (R, 2): else H may fall for ever."""
    beyond = torch.where(closed, torch.inf, -torch.inf).to(values)
    padded = torch.cat([beyond[:, :1], values, beyond[:, 1:]], 1)
    return (values < padded[:, :-2]) & (values <= padded[:, 2:])


@dataclass(frozen=True)
class Scan:
    """`nodes` (N, k) rise along each axis, and `closed` (k, 2) says which of their ends are bounds of the set.

    With several actions there are `spots` (S, k) too, and the `neighbours` (S, n) of each.
    """

    nodes: Tensor
    closed: Tensor
    spots: Tensor | None
    neighbours: Tensor | None

    @property
    def cost(self) -> int:
        """Evaluations of H for each point."""
        lines = self.nodes.shape[1] * (len(self.nodes) + 2 * SIDE * ZOOMS * WELLS)
        return lines + (0 if self.spots is None else len(self.spots))

    def block(self, width: int) -> int:
        """How many points to search at a time, if an evaluation holds `width` numbers."""
        return max(1, ENTRIES // (SPOTS * (width + self.nodes.shape[1])))

    def along_axes(self, objective: Objective, rows: Tensor, a: Tensor) -> Tensor:
        """The actions a (R, k), with each coordinate in turn moved to the lowest point of its line."""
        lowest, k = _values(objective, rows, a[:, None])[:, 0], a.shape[1]
        for i in range(k):
            axis = torch.arange(k, device=a.device) == i

            def line(places: Tensor, a: Tensor = a, axis: Tensor = axis) -> Tensor:
                return _values(objective, rows, places.flatten(1)[:, :, None].where(axis, a[:, None])).view_as(places)

            place, value = _lowest_well(line, self.nodes[:, i].expand(len(a), -1), self.closed[i].expand(len(a), -1))
            better = value < lowest - 100 * torch.finfo(a.dtype).eps * value.abs()
            a, lowest = place[:, None].where(axis & better[:, None], a), value.where(better, lowest)
        return a

    def wells(self, objective: Objective, rows: Tensor) -> Tensor:
        """(R, WELLS, k): the lowest spots that lie below their neighbours. There must be spots."""
        assert self.spots is not None and self.neighbours is not None
        values = _values(objective, rows, self.spots.expand(len(rows), -1, -1))
        sunk = values <= values[:, self.neighbours].amin(2)
        return self.spots[values.where(sunk, torch.inf).topk(WELLS, largest=False).indices]


def _lowest_well(line: Callable[[Tensor], Tensor], nodes: Tensor, closed: Tensor) -> tuple[Tensor, Tensor]:
    """The place and the value, both (R,), of the least minimum of a function with these nodes (R, N)."""
    values = line(nodes)
    best, index = values.where(_minima(values, closed), torch.inf).topk(WELLS, largest=False)
    real = best < torch.inf
    left, middle, right = (nodes.gather(1, (index + shift).clamp(0, nodes.shape[1] - 1)) for shift in (-1, 0, 1))
    shares = torch.arange(SIDE + 1, dtype=nodes.dtype, device=nodes.device) / (SIDE + 1)
    for _ in range(ZOOMS):
        lower, upper = (torch.lerp(p[..., None], q[..., None], shares) for p, q in ((left, middle), (middle, right)))
        below, above = line(torch.cat([lower[..., 1:], upper[..., 1:]], 2)).chunk(2, 2)
        best, index = torch.cat([below, best[..., None], above], 2).min(2)
        places = torch.cat([lower, upper, right[..., None]], 2)
        left, middle, right = (places.gather(2, index[..., None] + shift)[..., 0] for shift in (0, 1, 2))
    best, index = best.where(real, torch.inf).min(1)
    return middle.gather(1, index[:, None])[:, 0], best


def _humps(values: Tensor, minima: Tensor, noise: float) -> Tensor:
    """Whether each line (R, N) rises between two of its minima by more than rounding and `noise`: (R,)."""
    sunk = values.where(minima, torch.inf)
    floor = torch.maximum(sunk.cummin(1).values, sunk.flip(1).cummin(1).values.flip(1))
    return (values - floor > 1e3 * torch.finfo(values.dtype).eps * (values.abs() + floor.abs()) + noise).any(1)


def survey(
    objective: Objective,
    actions: Domain,
    a: Tensor,
    lines: int,
    rng: Rng,
    *,
    reach: Tensor,
    descended: bool,
    noise: float = 0.0,
) -> Scan | None:
    """The search that H needs, judged from about so many `lines`; None if it has one well on each.

    The lines run along the axes, through the actions a (B, k) or, if there are several, through random ones too.
    If a has `descended` to a local minimum, a line that gains over it calls for the search as well, as at a kink.
    A hump that is lower than the `noise` of H is none.
    """
    k, device = a.shape[1], a.device
    rows, axes = rng.integers(len(a), lines), (torch.arange(lines, device=device) + rng.integers(k, 1)) % k
    steps = torch.arange(FINE, dtype=a.dtype, device=device)
    levels = ((steps + (rng.uniform(lines, 1) - 0.5) * (steps % (FINE - 1) > 0)) / (FINE - 1))[:, :, None]
    chosen = (torch.arange(k, device=device) == axes[:, None])[:, None]
    moved = (rng.uniform(lines, 1) < 0.5) & (k > 1)
    spread = a[rows].abs().nan_to_num(0, 0, 0) + actions.half_width.where(actions.half_width.isfinite(), 2)
    through = actions.project(a[rows] + moved * spread * rng.normal(lines, k) / 2)
    trials = _placed(actions, levels, reach).where(chosen, through[:, None])
    values = _values(objective, rows, trials)
    if not isinstance(actions, Box):  # along a curved bound even a convex H has humps
        values = values.where(actions.contains(trials.flatten(0, 1)).view_as(values), torch.inf)
    ends = _placed(actions, torch.arange(2, device=device).to(a)[:, None], reach)
    closed = torch.stack([ends[0] == actions.low, ends[1] == actions.high], 1)
    minima = _minima(values, closed[axes])
    needed = _humps(values, minima, noise)
    if descended:
        here, central = _values(objective, rows, torch.stack([a[rows], actions.center.expand(lines, -1)], 1)).T
        gain = here - values.where(minima, torch.inf).amin(1)
        stake = (central - here).abs().nan_to_num(0, 0).mean() + 1e-6 * here.abs()
        needed |= gain > MISSED * stake
    if not needed.any():
        return None
    found = [levels[:, :, 0][minima & (needed & (axes == i))[:, None]] for i in range(k)]
    pooled = levels[:, :, 0][minima & needed[:, None]]
    return _fitted(actions, [own if len(own) >= NEAR else pooled for own in found], closed, reach, rng)


def _fitted(actions: Domain, minima: list[Tensor], closed: Tensor, reach: Tensor, rng: Rng) -> Scan:
    """The search whose nodes crowd at the levels of each axis's `minima`."""
    k, like = len(minima), minima[0]
    even, near = (torch.linspace(0, 1, n, dtype=like.dtype, device=like.device) for n in (EVEN, NEAR))
    low, high = (torch.stack([levels.quantile(share) for levels in minima]) for share in (0.0, 1.0))
    low, high = (low - 1 / EVEN).clamp_min(1e-3), (high + 1 / EVEN).clamp_max(1 - 1e-3)
    crowded = torch.stack([levels.quantile(near) for levels in minima], 1) + (rng.uniform(NEAR, k) - 0.5) / FINE
    levels = [even[:, None].expand(-1, k), torch.lerp(low, high, near[:, None]), crowded.clamp(0, 1)]
    # Costs have their kinks at 0.
    nodes = (
        pad(_placed(actions, torch.cat(levels), reach), (0, 0, 0, 1)).clamp(actions.low, actions.high).sort(0).values
    )
    if k == 1:
        return Scan(nodes, closed, None, None)
    cube = torch.quasirandom.SobolEngine(k, scramble=True, seed=0).draw(SPOTS, dtype=like.dtype).to(like.device)
    first, last = (_placed(actions, end, reach) for end in (low, high))
    neighbours = torch.cdist(cube, cube).topk(min(2 * k + 3, SPOTS // 8), largest=False).indices[:, 1:]
    return Scan(nodes, closed, actions.project(torch.lerp(first, last, cube)), neighbours)
