"""State constraints: on the wall, only those actions are allowed under which no drift or noise points out."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from hjb_ac.calculus.autodiff import derivative
from hjb_ac.model.boundaries.walls import Wall, Walls

Motion = Callable[[Tensor, Tensor], Tensor]  # z (B, D) and a (B, k) → (B, d), or (B, k) for the actions themselves
ON = 2.5e-7  # of a wall's place: a state this near lies on it, as float32 may have rounded either
STEPS = 24, 6  # of a projection, at most; and in an exported policy, which cannot stop early
SETTLED = 1e-9  # of an action: a projection that moves it by less has ended


class Constrain(Wall):
    """The state must stay above `low` or below `high`. At the wall, only the actions that keep it so are allowed."""


class Constraints(Walls):
    def touching(self, z: Tensor) -> Tensor:
        """(B, F)."""
        return self.depths(z[:, -len(self.low) :]) <= ON * self.places.abs()

    def inward(self, drift: Tensor) -> Tensor:
        """The speed (B, F) away from each face."""
        return drift[:, self.states] * self.sides

    def _step(
        self, z: Tensor, a: Tensor, squares: Callable[[Tensor, Tensor], Tensor], feasible: Motion, graph: bool
    ) -> Tensor:
        """Newton's step towards a root of the faults whose `squares` (B,) are given. It is exact for a linear one."""
        with torch.enable_grad():
            leaf = a if graph and a.requires_grad else a.detach().requires_grad_()
            total = squares(z, leaf)
            slope = derivative(total, leaf, graph=graph).nan_to_num(0, 0, 0)
        nudged = a.detach() - 1e-6 * (a.detach().abs() + 1e-6) * slope.detach().sign()
        slope = slope * (feasible(z, nudged) == nudged)  # a coordinate at its bound cannot help
        size, total = slope.square().sum(1, keepdim=True), total if graph else total.detach()
        return feasible(z, a - 2 * total[:, None] * slope / size.where(size > 0, 1))

    def restricted(self, z: Tensor, a: Tensor, feasible: Motion, drift: Motion, variance: Motion | None) -> Tensor:
        """The actions a (B, k), projected on those that keep the state inside. `feasible` keeps the usual bounds."""

        def leaving(z: Tensor, a: Tensor) -> Tensor:
            return (-self.inward(drift(z, a))).relu().where(self.touching(z), 0).square().sum(1)

        def shaking(z: Tensor, a: Tensor) -> Tensor:
            assert variance is not None
            return variance(z, a)[:, self.states].where(self.touching(z), 0).sum(1)

        faults, graph = [leaving] if variance is None else [shaking, leaving], torch.is_grad_enabled()
        if get_proxy_mode() is not None or z.device.type == "meta":
            for fault in faults * STEPS[1]:
                a = self._step(z, a, fault, feasible, False)
            return a
        if not len(rows := self.touching(z).any(1).nonzero()[:, 0]):
            return a
        z, own, graph = z[rows], a[rows], graph and (a.requires_grad or z.requires_grad)
        for _ in range(STEPS[0]):
            before = own
            for fault in faults:
                own = self._step(z, own, fault, feasible, graph) if fault(z, own).any() else own
            if not ((own - before).abs() > SETTLED * before.abs()).any():
                break
        return a.index_put((rows,), own)
