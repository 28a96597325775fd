"""Two players as one set of actions (a, w): we lower H with a, and the opponent, who sees a, raises it with w."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjb_ac.common.tensors import pin
from hjb_ac.model.sets import Box, Domain, Searched

CORNERS = 8  # up to this many bounded actions, each bound is tried too
ANSWER = 3  # the least number of steps of the opponent's search, inside ours


class Players(Searched):
    def __init__(self, ours: Domain, theirs: Domain):
        self.each, self.sizes = (ours, theirs), [ours.dim, theirs.dim]
        self.low, self.high, self.center, self.half_width = (
            torch.cat([getattr(ours, name), getattr(theirs, name)]) for name in ("low", "high", "center", "half_width")
        )
        self.dim, self.bounded = sum(self.sizes), all(own.bounded for own in self.each if own.dim)
        self.free, self.discrete = ours.free and theirs.free, ours.discrete or theirs.discrete

    def project(self, x: Tensor) -> Tensor:
        return torch.cat([own.project(part) for own, part in zip(self.each, x.split(self.sizes, 1), strict=True)], 1)

    def optimum(self, search: Any, hamiltonian: Any, a: Tensor, steps: int, unrolled: bool) -> Tensor:
        """min over a of max over w. If the two do not meet in any one term, each is found against the other's last."""
        equation, (ours, theirs) = hamiltonian.equation, a.split(self.sizes, 1)

        def best(player: int, whole: Any, own: Tensor, other: Tensor, answer: Answer | None = None) -> Tensor:
            seat = Seat(equation, player, other, answer)
            part = whole._replace(equation=seated(equation, player), seat=seat)
            count = max(steps, ANSWER * equation.coupled)
            return self._search(search, player).descend(part, own, count, unrolled)

        def answer(whole: Any, ours: Tensor, theirs: Tensor) -> Tensor:
            return best(1, whole, theirs, ours)

        ours = best(0, hamiltonian, ours, theirs, answer if equation.coupled else None)
        return torch.cat([ours, answer(hamiltonian, ours, theirs)], 1)

    def _search(self, search: Any, player: int) -> Any:
        own, part = self.each[player], slice(player * self.sizes[0], self.dim if player else self.sizes[0])
        corners = [i for i in range(own.dim) if isinstance(own, Box) and own.bounded and own.dim <= CORNERS]
        metric = search.metric[part, part] if search.metric.ndim == 2 else search.metric[part]
        return replace(search, unit=search.unit[part], metric=metric, logged=search.logged[part], corners=corners)


Answer = Callable[[Any, Tensor, Tensor], Tensor]  # the whole Hamiltonian, a and a guess of w → the best w


def joined(player: int, own: Tensor, other: Tensor) -> Tensor:
    return torch.cat([other, own] if player else [own, other], 1)


class Seat(NamedTuple):
    """One player's view of the `equation`'s Hamiltonian, to be minimised, while the `other` (B, ·) holds or answers."""

    equation: Any
    player: int
    other: Tensor
    answer: Answer | None

    def __call__(self, hamiltonian: Any, own: Tensor) -> Tensor:
        whole, other = hamiltonian._replace(equation=self.equation, seat=None), self.other
        if self.answer is not None:  # by Danskin's theorem, the gradient need not go through the answer
            with torch.no_grad():
                other = self.answer(whole, own.detach(), other)
        value = whole(joined(self.player, own, other))
        return -value if self.player else value


def seated(equation: Any, player: int) -> Any:
    """The equation with that player's actions alone. Only what concerns their set is of use."""
    view, (ours, theirs) = copy.copy(equation), equation.actions.each

    def feasible(z: Tensor, a: Tensor) -> Tensor:
        if player:
            return theirs.project(a)
        return equation.feasible(z, joined(0, a, theirs.center.expand(len(a), -1)))[:, : ours.dim]

    view.actions = theirs if player else ours
    pin(view, "feasible", feasible)
    return view


@torch.no_grad()
def meet(equation: Any) -> bool:
    """Whether some coefficient is more than a function of a plus one of w. Only then can the order matter."""
    rng, actions, n = equation.rng(0, "players"), equation.actions, 32
    z = equation.sample(n, rng)
    one, other = (
        actions.project(actions.center + actions.half_width.clamp_max(1) * rng.normal(n, actions.dim)) for _ in "12"
    )
    ours, probe = torch.arange(actions.dim, device=z.device) < actions.sizes[0], rng.normal(n, equation.state_dim)

    def coefficients(a: Tensor) -> Tensor:
        a = equation.admissible(z, a)
        columns = [equation.cost(z, a), equation.rates(z, a), equation.diffusion(z, a).inner(probe, probe)]
        columns += [equation.jumps.term(lambda z: z.sin().sum(1), z, a)] if equation.jumps else []
        return torch.cat([equation.drift(z, a), torch.stack(columns, 1)], 1).nan_to_num(0, 0, 0)

    each = torch.stack([coefficients(a) for a in (one, other, one.where(ours, other), other.where(ours, one))])
    mixed = each[:2].sum(0) - each[2:].sum(0)
    return bool((mixed.abs() > 100 * torch.finfo(z.dtype).eps * each.abs().amax((0, 1))).any())
