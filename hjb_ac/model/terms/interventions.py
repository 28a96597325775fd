"""Switches of regime and impulses, which move the state at once: V ≤ 𝓜V = min over moves of [cost + V(landing)]."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import Function
from hjb_ac.common.tensors import moved, robust_spread
from hjb_ac.model.coefficients import Coefficients
from hjb_ac.model.columns import regime_of
from hjb_ac.model.controls.finite import Finite
from hjb_ac.model.optional import impulses_of, reads_switching

NODES, SCATTERED = 15, 40  # impulses that are tried first: along one number, and over several
REACH = 8.0  # times the range of the process: the largest move that is tried
ZOOMS, NARROWING = (3, 5), (6.0, 2.0)  # by one number, or several: parabolas that follow, and how their step shrinks
ROWS = 1 << 15  # landings that are valued at a time
TIE = 5e-7  # of the value: where moves pay, V = 𝓜V, and rounding must not decide
REPEATS = 4  # moves in one instant, at most


class Move(NamedTuple):
    """At B points: the `cost` (B,), the `landing` (B, D), and the `impulse` (B, m), which is 0 for a switch.

    `value` (B,) is the cost plus the worth of the landing. It is infinite where no move is open.
    """

    value: Tensor
    cost: Tensor
    landing: Tensor
    impulse: Tensor

    def or_else(self, better: Tensor, other: "Move") -> "Move":
        return Move(*(p.where(better.view(-1, *[1] * (p.ndim - 1)), q) for p, q in zip(self, other, strict=True)))


class Candidates(NamedTuple):
    """The impulses to try first, `nodes` (S, m), and the `steps` (S, m) by which the best may differ from each.

    With several numbers, few of them would land near the usual states. The impulse (x, 1)·`homing` (d + 1, m) does.
    """

    nodes: Tensor
    steps: Tensor
    homing: Tensor | None = None


Admits = Callable[[Tensor, Tensor], Tensor]  # z and a landing (B, D) → whether an impulse may go there (B,)
Rule = Callable[[Tensor], tuple[Tensor, Move]]  # z (B, D) → whether to move (B,), and how


class Interventions:
    """There may be `switches`, a set of `impulses`, or both."""

    def __init__(self, equation: Coefficients):
        self.equation, self.switches = equation, reads_switching(equation.source)
        self.impulses = (own := impulses_of(equation.source)) and moved(own, equation.dtype, equation.device)

    def switch(self, z: Tensor, target: Tensor) -> Move:
        """To the regimes `target` (B,), with the cost for its value. To stay is no move."""
        equation, here = self.equation, regime_of(z, self.equation.regimes)
        table = equation.sign * equation.problem.switching_cost(*equation.arguments(z)).flatten(1)
        cost = table.gather(1, (here * equation.regimes + target)[:, None])[:, 0].where(target != here, torch.inf)
        none = z.new_zeros(len(z), self.impulses.dim if self.impulses else 0)
        return Move(cost, cost, torch.cat([z[:, :-1], target[:, None].to(z.dtype)], 1), none)

    def push(self, z: Tensor, impulse: Tensor, admits: Admits | None = None) -> Move:
        """By the impulses (B, m), with the cost for its value. It is barred where the process may not be."""
        equation, arguments = self.equation, self.equation.arguments(z)
        landing = z + pad(equation.problem.impulse(*arguments, impulse), (equation.first_state, 0))
        cost, inside = equation.sign * equation.problem.impulse_cost(*arguments, impulse), equation.confine(landing)
        allowed = ((inside - landing).abs() <= 1e-6 * (landing.abs() + z.abs())).all(1)
        allowed = allowed if admits is None else allowed & admits(z.detach(), inside.detach())
        return Move(cost.where(allowed, torch.inf), cost, equation.wrapped(inside), impulse)

    def _valued(self, worth: Function, move: Move) -> Move:
        after = worth(move.landing)
        if self.equation.exit is not None:
            after = self.equation.exit_cost(move.landing).where(self.equation.has_left(move.landing), after)
        return move._replace(value=(move.value + after).nan_to_num(torch.inf, torch.inf, torch.inf))

    def _values(self, worth: Function, z: Tensor, make: Callable[[Tensor, Tensor], Move], trials: Tensor) -> Tensor:
        """Of the `trials` (n, B, …): (n, B)."""
        groups = trials.split(len(trials) if torch.compiler.is_exporting() else max(1, ROWS // max(1, len(z))))
        found = [self._valued(worth, make(z.repeat(len(part), 1), part.flatten(0, 1))).value for part in groups]
        return torch.cat(found).view(len(trials), len(z))

    @cached_property
    def candidates(self) -> Candidates:
        """They crowd around the one that moves a usual state least."""
        equation, own = self.equation, self.impulses
        assert own is not None
        if isinstance(own, Finite):
            return Candidates(own.rows, 0 * own.rows)
        z = equation.sample(64, equation.rng(0, "impulses"))
        a, x, span = equation.at_rest(z), equation.states(z), equation.span  # type: ignore[attr-defined]
        size = (
            robust_spread(x)
            + span * equation.drift(z, a).abs().mean(0)
            + (span * equation.variance(z, a).mean(0)).sqrt()
        )
        unit = own.half_width.clamp_max(1)
        trials = own.center + pad(unit.diag(), (0, 0, 1, 0))
        moves = torch.stack(
            [equation.problem.impulse(*equation.arguments(z), row.expand(len(z), -1)) for row in trials]
        )
        moves = moves.median(1).values / (size := size.where(size > 0, x.abs().mean(0) + 1))
        slopes = (moves[1:] - moves[0]) / unit[:, None]
        least = own.center - moves[0] @ (inverse := torch.linalg.pinv(slopes))
        anchor, back = own.project(least[None])[0], inverse / size[:, None]
        homing = torch.cat([-back, (least + x.mean(0) @ back)[None]]) if own.dim > 1 else None
        scale = (1 / slopes.norm(dim=1)).minimum(own.half_width).nan_to_num(posinf=1)
        first, last = (((end - anchor) / scale).clamp(-REACH, REACH).mul(2).asinh() for end in (own.low, own.high))
        if own.dim == 1:
            levels = torch.linspace(0, 1, NODES, dtype=z.dtype, device=z.device)[:, None]
        else:
            levels = torch.quasirandom.SobolEngine(own.dim, True, 0).draw(SCATTERED, dtype=z.dtype).to(z.device)
        places, gap = torch.lerp(first, last, levels), (last - first) / len(levels) ** (1 / own.dim) / 2
        if own.dim > 1:  # or nearly every one would be huge along some axis
            places = places * torch.linspace(0, 1, len(places) + 1, dtype=z.dtype, device=z.device)[1:, None]
        places = pad(places, (0, 0, 1, 0))
        steps = scale / 2 * places.cosh() * gap.clamp_max(0.5)
        return Candidates(own.project(anchor + scale / 2 * places.sinh()), steps, homing)

    def _best_impulse(self, worth: Function, z: Tensor, push: Callable[[Tensor, Tensor], Move]) -> Tensor:
        """The best of the candidates, and then the vertices of parabolas along each axis: (B, m)."""
        own, (nodes, steps, homing), rows = self.impulses, self.candidates, torch.arange(len(z), device=z.device)
        assert own is not None
        nodes = nodes[:, None].expand(-1, len(z), -1)
        if homing is not None:
            home = own.project(pad(self.equation.states(z), (0, 1), value=1.0) @ homing)
            nodes, steps = torch.cat([nodes, home[None]]), torch.cat([steps, steps[:1]])
        lowest, index = self._values(worth, z, push, nodes).min(0)
        best, step, axes = nodes[index, rows], steps[index], torch.eye(own.dim, dtype=z.dtype, device=z.device)[:, None]
        for _ in range(0 if own.discrete else ZOOMS[own.dim > 1]):
            trials = own.project((best + torch.cat([axes, -axes]) * step).flatten(0, 1)).view(2 * own.dim, *best.shape)
            if own.dim > 1:  # on a bound, both trials lie on the open side
                trials = trials.where((trials != best).any(2, keepdim=True), (best + trials.roll(own.dim, 0)) / 2)
            values = self._values(worth, z, push, trials)
            (rise, fall), (ahead, behind) = (
                (values - lowest).chunk(2),
                ((trials - best) * axes.repeat(2, 1, 1)).sum(2).chunk(2),
            )
            bend = (rise / ahead - fall / behind) / (ahead - behind)
            vertex = (
                ((ahead - rise / ahead / bend) / 2).where(bend > 0, 0).nan_to_num(0, 0, 0).T.clamp(-2 * step, 2 * step)
            )
            vertex = own.project(best + vertex)[None]
            lowest, index = torch.cat([lowest[None], self._values(worth, z, push, vertex), values]).min(0)
            before, best = best, torch.cat([best[None], vertex, trials])[index, rows]
            travels = ((best - before).abs() > 0.9 * step).any(1, keepdim=True) & (own.dim > 1)
            step = step.where(travels, step / NARROWING[own.dim > 1])
        return best

    def best(self, worth: Function, z: Tensor, admits: Admits | None = None) -> Move:
        """For the `worth` of a landing, which is infinite where it is not known. Autograd holds the choice fixed."""
        moves, count = [], self.equation.regimes
        if self.switches:
            with torch.no_grad():
                others = (regime_of(z, count) + torch.arange(1, count, device=z.device)[:, None]) % count
                if count > 2:
                    others = others.gather(0, self._values(worth, z.detach(), self.switch, others).argmin(0)[None])
            moves.append(self._valued(worth, self.switch(z, others[0])))
        if self.impulses is not None:
            push = partial(self.push, admits=admits)
            with torch.no_grad():
                impulse = self._best_impulse(worth, z.detach(), push)
            moves.append(self._valued(worth, push(z, impulse)))
        return moves[0].or_else(moves[0].value <= moves[-1].value, moves[-1]) if len(moves) > 1 else moves[0]

    def taking(self, z: Tensor, chosen: dict[str, Tensor]) -> tuple[Tensor, Move]:
        """As a `Rule`, for what `decisions.moves` has chosen. A move that is barred is not made."""
        found = []
        if self.switches:
            found.append((torch.ones_like(z[:, 0], dtype=torch.bool), self.switch(z, chosen["switch"])))
        if self.impulses is not None:
            found.append((chosen["act"], self.push(z, self.impulses.project(chosen["impulse"]))))
        (first, one), (last, other) = ((acts & move.value.isfinite(), move) for acts, move in (found[0], found[-1]))
        return first | last, one.or_else(first, other)

    def rule(self, critic: Function, covers: Function, admits: Admits | None = None) -> Rule:
        """Move where that does better than the `critic`, to a place that it `covers`."""

        def decide(z: Tensor) -> tuple[Tensor, Move]:
            move = self.best(lambda landing: critic(landing).where(covers(landing), torch.inf), z, admits)
            here = critic(z)
            return move.value < here + TIE * here.abs(), move

        return decide


@torch.no_grad()
def intervened(equation: Coefficients, z: Tensor) -> tuple[Tensor, Tensor | float]:
    """The points z (B, D) after the moves of the equation's rule, and what those cost, (B,)."""
    if equation.decide is None:
        return z, 0.0
    z, paid, rows = z.clone(), torch.zeros_like(z[:, 0]), torch.arange(len(z), device=z.device)
    for _ in range(REPEATS):
        if not len(rows := rows[~equation.has_left(z[rows]) & z[rows].isfinite().all(1)]):
            break
        acts, move = equation.decide(z[rows])
        rows = rows[acts]
        z[rows], paid[rows] = move.landing[acts], paid[rows] + move.cost[acts]
    return z, paid
