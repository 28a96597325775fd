"""A change of regime as a jump of the last state: 𝓙f = Σⱼ λᵢⱼ(x, a)·(f(x, j) − f(x, i))."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import Rng
from hjb_ac.model.columns import regime_of
from hjb_ac.model.terms.jumps import Jumps, Marks


class Switching(Jumps):
    """A mark's last entry says by how many regimes it moves on. With 0 there, it is one of the problem's own jumps."""

    @property
    def _kinds(self) -> Tensor:
        equation = self.equation
        return torch.arange(int(not self.own), equation.regimes, dtype=equation.dtype, device=equation.device)

    def _rule(self, variant: int) -> Marks:
        moves = self._kinds[int(self.own) :, None]
        if not self.own:
            return Marks(moves, torch.ones_like(moves[:, 0]))
        nodes, weights = super()._rule(variant)
        others = torch.cat([nodes[:1].expand(len(moves), -1), moves], 1)
        return Marks(torch.cat([pad(nodes, (0, 1)), others]), pad(weights, (0, len(moves)), value=1.0))

    def random(self, points: int, each: int, rng: Rng) -> Marks:
        kinds = self._kinds
        nodes = kinds[rng.integers(len(kinds), points * each)].view(points, each, 1)
        nodes = torch.cat([super().random(points, each, rng).nodes, nodes], 2) if self.own else nodes
        return Marks(nodes, nodes.new_full((each,), len(kinds) / each))

    def _call(self, name: str, z: Tensor, a: Tensor, nodes: Tensor) -> Tensor:
        equation, here = self.equation, regime_of(z, self.equation.regimes)[:, None]
        there = (here + nodes[..., -1].long()) % equation.regimes
        if name == "jump":
            found = pad((there - here).to(z.dtype)[:, :, None], (equation.continuous_dim, 0))
        else:
            rates = equation.problem.regime_rates(*equation.arguments(z), a)
            found = rates.flatten(1).gather(1, here * equation.regimes + there)
        if not self.own:
            return found
        stays = there == here
        return super()._call(name, z, a, nodes[..., :-1]).where(stays[:, :, None] if name == "jump" else stays, found)

    def require_sound(self, z: Tensor, a: Tensor, rates: Tensor, landings: Tensor | None) -> None:
        table = self.equation.problem.regime_rates(*self.equation.arguments(z), a)
        if (faults := table - table.diagonal(0, 1, 2).diag_embed() < 0).any():
            row, i, j = faults.nonzero()[0].tolist()
            raise InputError(
                f"{type(self.equation.problem).__name__}.regime_rates is {float(table[row, i, j]):.4g} from regime {i} "
                f"to {j}: a rate is at least 0, but on the diagonal, which is ignored."
            )
        super().require_sound(z, a, rates, landings)
