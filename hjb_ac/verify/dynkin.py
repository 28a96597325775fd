"""The critic's error, from integrals of its residual along the actor's paths. docs/checking.md derives them.

By Dynkin's formula, Vᵘ − Q = E∫e^(−γs)𝓛ᵘQ ds. A reflecting wall adds (direction·∇Q + cost)dL to the integrand.
The signs here are those of a cost.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng, in_blocks
from hjb_ac.model.equation import Equation
from hjb_ac.networks.operator import block_size, residual_in_blocks, stopping
from hjb_ac.networks.pair import Actor, Critic
from hjb_ac.verify.gains import all_gains
from hjb_ac.verify.moves import at_moves

SEARCH_STEPS, REACH = 14, 30.0
SIGNIFICANT = 4.0  # about three standard deviations of a sum of squared means
MOST_CAPPED, OUTLIER, UNRESOLVED = 0.9, 5.0, 1e-4
ALIKE = 1 / 3  # of an even share of the error that falls to a steered state, as measured where those vary least
PUSHES = 4  # times as many pushes are kept as points, as each stands for one face alone
LONGEST = 1 << 40  # a multiple of every stride


class PathBuffer:
    """Every `stride`-th point of the first `paths` paths of a simulation. The stride doubles to keep within `room`.

    Each exercise date is kept too, as a point that takes no time. Its turn is 0, or −LONGEST at a path's start.
    """

    def __init__(self, critic: Critic, paths: int, room: int, rng: Rng):
        self.critic, self.paths, self.room, self.stride, self.size = critic, paths, room, 1, 0
        self.phases = rng.integers(1 << 20, paths)
        self.parts: list[tuple[Tensor, ...]] = []
        # For each path: its discount factor if it was capped, and what a critic with no hard constraint misses of ḡ.
        # With a horizon, also the discounted time that a capped one had left.
        self.capped, self.mismatch, self.left = torch.zeros(3, paths, dtype=torch.float64, device=rng.device)
        self.rng, self.pushes, self.pushed = rng, list[tuple[Tensor, ...]](), 1.0  # the chance that a push is kept
        self.going: Tensor | bool = True  # after `integrate`, whether the policy has yet to stop at each point

    def step(self, path: Tensor, count: Tensor, z: Tensor, a: Tensor, time: Tensor, discount: Tensor) -> None:
        if (dates := self.critic.equation.dates) is not None:
            due = (dates.due(z[:, 0]) & (path < self.paths)).nonzero()[:, 0]
            self.parts.append(tuple(part[due] for part in (-LONGEST * (count == 0), path, z, a, 0 * time, discount)))
        turn = count + self.phases[path.clamp_max(self.paths - 1)]
        kept = ((turn % self.stride == 0) & (path < self.paths)).nonzero()[:, 0]
        self.parts.append(tuple(column[kept] for column in (turn, path, z, a, time, discount)))
        self.size += len(kept)
        if self.size > self.room:
            self.stride, columns = 2 * self.stride, self.columns()
            self.parts = [tuple(column[columns[0] % self.stride == 0] for column in columns)]
            self.size = len(self.parts[0][0]) - int((self.parts[0][0] <= 0).sum()) * (dates is not None)

    def push(self, path: Tensor, z: Tensor, pushes: Tensor) -> None:
        """One face is drawn to stand for all of a step. Half are dropped whenever they exceed the room."""
        total = pushes.sum(1)
        rows = ((total > 0) & (path < self.paths) & (self.rng.uniform(len(z)) < self.pushed)).nonzero()[:, 0]
        face = (pushes[rows].cumsum(1)[:, :-1] < total[rows, None] * self.rng.uniform(len(rows), 1)).sum(1)
        self.pushes.append((path[rows], z[rows], face, total[rows]))
        if len(self.pushes) > 16:
            columns = [torch.cat(column) for column in zip(*self.pushes, strict=True)]
            share = 0.5 if len(columns[0]) > PUSHES * self.room else 1.0
            kept = self.rng.uniform(len(columns[0])) < share
            self.pushes, self.pushed = [tuple(column[kept] for column in columns)], self.pushed * share

    def at_walls(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each push (R,): its path, its size, and by how much the critic misses the wall's condition there."""
        critic, (path, z, face, size) = self.critic, (torch.cat(column) for column in zip(*self.pushes, strict=True))
        assert (walls := critic.equation.reflection) is not None
        blocks = zip(z.split(block_size(critic)), face.split(block_size(critic)), strict=True)
        misses = torch.cat([walls.misses(critic.continuation, *pair).detach() for pair in blocks]) if len(z) else size
        if critic.equation.stops_anytime and len(z):  # where the process has stopped, no wall acts
            size = size * (critic.continuation(on := walls.onto(z, face)) < critic.equation.stopping(on))
        return path, size / self.pushed, misses.double()

    def end(self, path: Tensor, z: Tensor, discount: Tensor, cut: Tensor) -> None:
        path, z, discount, cut = (column[path < self.paths] for column in (path, z, discount, cut))
        self.capped[path], equation = discount * cut, self.critic.equation
        left, rate = (equation.to_cross - equation.time(z)).double(), equation.discount
        self.left[path] = discount * cut * (-(-rate * left).expm1() / rate if rate else left)
        if equation.infinite_horizon and rate and not (equation.ends_early or equation.forgetting):
            self.left[path] = discount * (cut & (discount > MOST_CAPPED)) / rate  # the discount has hardly begun
        if not self.critic.hard and len(z):
            self.mismatch[path] = discount * (self.critic.equation.terminal(z) - self.critic(z)).where(~cut, 0)

    def columns(self) -> list[Tensor]:
        return [torch.cat(column) for column in zip(*self.parts, strict=True)]


@dataclass
class Integrals:
    """Discounted integrals along each of K paths from each of P starts, all (P, K).

    `residual` is that of 𝓛ᵘQ, `gain` of what the best nearby action gains, `stake` of what the choice of action is
    worth, and `variation` of ‖Φᵀ∇Q‖². `capped` is the discount factor of a path that did not end, and else 0.
    With stopping, they run until the policy stops, and `slack` is what stopping with hindsight would have gained.
    With switches or impulses, it is what making each of them later would have gained.
    In a game, `rival` is what the opponent's best answer gains, and the `residual` is taken under that answer.
    `sway` is the path's length times the integral of (k/D)‖Δb‖², for the drift Δb that the action adds, in spreads.
    """

    residual: Tensor
    gain: Tensor
    stake: Tensor
    variation: Tensor
    capped: Tensor
    slack: Tensor
    rival: Tensor | None = None
    sway: Tensor | None = None

    def __getitem__(self, starts: slice) -> "Integrals":
        return Integrals(**{k: v[starts] if isinstance(v, Tensor) else v for k, v in vars(self).items()})

    @property
    def whole(self) -> float:
        """The factor that makes up for the parts of the paths beyond their cap."""
        return 1 / (1 - min(float(self.capped.mean()), MOST_CAPPED))

    def slope_error(self, values: Tensor, weights: Tensor) -> float:
        """‖∇(Vᵘ − Q)‖/‖∇Q‖ roughly, from how much each varies on paths and between starts, or along steered states.

        Q has the `values` (P,) there, and the `weights` (P,) add up to 1.
        """
        # The gain is known at few points, so taking it off helps only where it is the greater part of the residual.
        parts = (self.residual, self.residual - self.gain)
        error = torch.minimum(*(weights @ (part - weights @ part.mean(1)).square().mean(1) for part in parts))
        whole = weights @ (self.variation.mean(1) + (values - weights @ values).square())
        share = (error / whole).nan_to_num(0)
        if self.sway is not None and self.variation.any():
            # Q may vary little along the steered states, while its error varies alike along all. A slope that errs
            # by δ then loses (δ·Δb)²/(4·stake).
            steered = ALIKE * error * (weights @ self.sway.mean(1)) / (2 * weights @ self.stake.mean(1)).square()
            share = share.maximum(steered.nan_to_num(0, 0))
        return float(share.clamp_max(1).sqrt())

    def regret(self, slope_error: float) -> Tensor:
        """Vᵘ − V, (P,): what the actor loses against Q, and what acting on the wrong slopes of Q loses."""
        gain = self.gain.mean(1).clamp_min(0) + self.slack.mean(1)
        gain = gain.maximum(self.rival.mean(1)) if self.rival is not None else gain
        return (gain + slope_error**2 * self.stake.mean(1)) * self.whole

    def value_error(self, values: Tensor, weights: Tensor, slope_error: float) -> float:
        """‖Q − V‖/‖V‖ over the starts. The squared means are cleared of their noise, down to what it leaves unsure."""
        each = (self.residual - self.gain - self.slack) * self.whole
        mean, noise = each.mean(1), each.var(1) / each.shape[1]
        square = torch.maximum(weights @ (mean * mean - noise), (weights * noise).norm())
        square = square + weights @ (slope_error**2 * self.stake.mean(1) * self.whole).square()
        return float((square / (weights @ (values + mean).square() + 1e-300)).sqrt())

    def mean_error(self, weights: Tensor, slope_error: float) -> tuple[float, float]:
        """The size of the mean of V − Q over the starts, and its standard error."""
        each = (self.residual - self.gain) * self.whole
        blind = slope_error**2 * weights @ self.stake.mean(1) * self.whole
        noise = (weights.square() @ each.var(1) / each.shape[1]).sqrt()
        return float((weights @ each.mean(1)).abs() + blind), float(noise)

    def proven_error(self, values: Tensor, weights: Tensor) -> float:
        """The part of `value_error` that noise cannot explain.

        V lies between the policy's cost and the bound from hindsight, so only a Q outside that range is surely wrong.
        """
        each = (self.residual - self.gain) * self.whole
        mean, noise = each.mean(1), each.var(1) / each.shape[1]
        mean = mean - mean.clamp_min(0).minimum(self.slack.mean(1).clamp_min(0) * self.whole)
        square = weights @ (mean * mean - noise) - SIGNIFICANT * (weights * noise).norm()
        return float((square.clamp_min(0) / (weights @ values.square() + 1e-300)).sqrt())


def _priority_sample(sizes: Tensor, count: int, rng: Rng) -> tuple[Tensor, Tensor]:
    """`count` indices into `sizes` (N,), the large ones for certain, and the chance of each: sums stay unbiased."""
    weights = 1 + (sizes / sizes.quantile(0.9)).nan_to_num(0, 0)
    priorities, order = (weights / (1 - rng.uniform(len(sizes)).double())).sort(descending=True)
    threshold = priorities[count] if count < len(sizes) else 1.0
    return order[:count], (weights[order[:count]] / threshold).clamp_max(1)


def _leaps(critic: Critic, turn: Tensor, z: Tensor, discount: Tensor) -> Tensor:
    """At the points of a trail that are dates, the discounted rise of Q from just before. 0 at the others."""
    leaps = torch.zeros_like(discount)
    if (dates := critic.equation.dates) is None or not len(rows := (turn <= 0).nonzero()[:, 0]):
        return leaps
    before = z[rows].double()
    before[:, 0] -= 3 * dates.slack * (turn[rows] == 0)
    rise = in_blocks(critic.continuation, z[rows].double()) - in_blocks(critic.continuation, before).minimum(
        critic.equation.stopping(before.to(z))
    )
    return leaps.index_put((rows,), rise * discount[rows] * dates.due(z[rows, 0]))


def _until_stopping(trail: PathBuffer, errors: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each point, the residual and whether the policy has yet to stop. For each path, its loss and its slack.

    Along a path, stopping at s costs Q(start) + ∫₀ˢ𝓛Q + (ψ − Q)(s), less a martingale. So the least of that over s
    has a mean below the value: Rogers's dual bound. Paths on which the policy has stopped are capped no longer.
    """
    critic, (turn, path, z, a, time, discount) = trail.critic, trail.columns()
    size = block_size(critic)
    blocks = [stopping(critic, *pair) for pair in zip(z.split(size), a.split(size), strict=True)]
    gap, term, stops, loss = (torch.cat(column) for column in zip(*blocks, strict=True))
    errors = errors + term
    order, counts = path.argsort(stable=True), path.bincount(minlength=trail.paths)
    rank = order.argsort() - (counts.cumsum(0) - counts)[path]

    def by_path(values: Tensor, fill: float = 0.0) -> Tensor:
        return time.new_full((trail.paths, int(counts.max())), fill).index_put((path, rank), values.double())

    parts, halts = by_path(errors * time * trail.stride), by_path(stops)
    leaps, first = by_path(_leaps(critic, turn, z, discount)), halts * (halts.cumsum(1) == 1)
    going, gathered = halts.cumsum(1) == 0, (parts + leaps).cumsum(1)
    lost = (by_path(discount * loss) * first + leaps * (going + first)).sum(1)
    gap = gap.clamp_min(0) if critic.equation.stops_anytime else gap  # on a date, Q may lie far above ψ
    best = (gathered - parts + by_path(discount * gap, torch.inf)).amin(1).minimum(gathered[:, -1])
    trail.capped *= going[:, -1]
    return errors, going[path, rank], lost, (parts * going).sum(1) + lost - best


def _swayed(equation: Equation, z: Tensor, a: Tensor, rows: Tensor) -> Tensor:
    """(k/D)‖Δb‖² at those rows, (R,), in spreads of all the points z (B, D)."""
    spread, z, a = equation.states(z).std(0), z[rows], a[rows]
    added = equation.drift(z, a) - equation.drift(z, equation.at_rest(z))
    return (added / spread).nan_to_num(0, 0, 0).double().square().sum(1) * min(1, equation.actions.dim / equation.dim)


@torch.no_grad()
def integrate(actor: Actor, trail: PathBuffer, starts: int, searched: int, rng: Rng) -> Integrals:
    """The residual at every point of the trail, and the dearer integrands at `searched` of them."""
    critic, (_, path, z, a, steps, discount) = trail.critic, trail.columns()
    time = steps * trail.stride
    errors = residual_in_blocks(critic, z, a)
    lost = slack = torch.zeros_like(trail.capped)
    if critic.equation.stops:
        errors, going, lost, slack = _until_stopping(trail, errors)
        time, trail.going = time * going, going
    if critic.equation.interventions is not None and critic.own_error is None:  # on a grid, Q = 𝓜Q where moves pay
        changes = at_moves(actor, critic, z, a, (steps / discount).to(z.dtype), rng)
        lost, slack = (torch.zeros_like(lost).index_add_(0, path, part * discount * trail.stride) for part in changes)
    if trail.left.any():  # the part of a long horizon that was followed stands for the rest
        covered = torch.zeros_like(trail.capped).index_add_(0, path, time)
        time = time * (1 + trail.left / covered).where(trail.capped > 0, 1).nan_to_num(1, 1)[path]
        trail.capped = torch.zeros_like(trail.capped)
    few, chances = _priority_sample((errors * time).abs().nan_to_num(0, 0), searched, rng)
    gain, _, stake, rival, _ = all_gains(actor, critic, z[few], SEARCH_STEPS, REACH, rng).nan_to_num(0, 0, 0).unbind(1)
    # Where H is all but flat its minimum lies far off, and gains much only on paper. But undoing a huge residual is
    # real, and what is left of one is rounding.
    most = torch.fmax(OUTLIER * gain.quantile(0.9), errors[few])
    gain = gain.where(gain < (1 - UNRESOLVED) * most, most)
    stake = stake.clamp_max(OUTLIER * stake.quantile(0.9))
    grad = critic.gradient(z[few]).double()
    variation = critic.equation.dynamics(z[few], a[few])[1].scaled(grad.new_ones(z.shape[1])).inner(grad, grad)

    def along(values: Tensor, rows: Tensor | slice) -> Tensor:
        return torch.zeros_like(trail.capped).index_add_(0, path[rows], values * time[rows]).view(starts, -1)

    # Under a poor actor the gain follows the residual, which is known at every point: a control variate.
    whole, control = along(errors, slice(None)), errors[few].double()
    weighed = control * (time[few] / chances).square() * (1 - chances)
    share = ((weighed @ gain.double()) / (weighed @ control)).nan_to_num(0).clamp(0, 1)
    gain, stake, variation = (along(part / chances, few) for part in (gain - share * control, stake, variation))
    if trail.pushes:
        pushed, size, misses = trail.at_walls()
        lost = lost.index_add(0, pushed, size * misses)
    last, capped, slack = (part.view(starts, -1) for part in (trail.mismatch + lost, trail.capped, slack))
    rival = along(rival.clamp_max(torch.fmax(OUTLIER * rival.quantile(0.9), -errors[few])) / chances, few)
    sway = None
    if critic.equation.actions.dim and critic.own_error is None:
        sway = along(torch.ones_like(time), slice(None)) * along(_swayed(critic.equation, z, a, few) / chances, few)
    return Integrals(whole + last + rival, gain + share * whole, stake, variation, capped, slack, rival, sway)
