"""A finite set of actions."""

from typing import Any

import torch
from torch import Tensor

from hjb_ac.common.errors import InputError
from hjb_ac.model.sets import Searched


class Finite(Searched):
    """The `rows` (n, k) are the allowed actions. A flat list stands for n actions of one number each."""

    discrete = True

    def __init__(self, rows: Any):
        try:
            table = torch.as_tensor(rows, dtype=torch.float64, device="cpu").detach().clone()
        except (TypeError, ValueError, RuntimeError):
            table = torch.zeros(0)
        if table.ndim not in (1, 2) or not table.numel() or not table.isfinite().all():
            raise InputError(
                "Finite needs at least one row of finite numbers, all of one length, as in [[-1.0], [1.0]]; "
                f"got {rows!r}."
            )
        self.rows = table.reshape(len(table), -1)
        self.low, self.high = self.rows.aminmax(dim=0)
        self.dim, self.bounded, self.free = self.rows.shape[1], True, False
        self.half_width = ((self.high - self.low) / 2).where(self.high > self.low, 1)
        self.center = self.project((self.low + self.high)[None] / 2)[0]

    def project(self, x: Tensor) -> Tensor:
        """The nearest row, in units of each coordinate's range."""
        rows = self.rows.to(x)
        return rows[((x[:, None] - rows) / self.half_width.to(x)).square().sum(2).argmin(1)]

    def optimum(self, search: Any, hamiltonian: Any, a: Tensor, steps: int, unrolled: bool) -> Tensor:
        """Each row is tried. In a tie, a stays."""
        trials = torch.cat([a[None], self.rows[:, None].expand(-1, len(a), -1)])
        return hamiltonian.best_of(trials, together=unrolled)[0]
