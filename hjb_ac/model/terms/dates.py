"""Stopping on given dates alone. Q is the cost of going on, and just before a date it is min(Q, ψ) of that date."""

import torch
from torch import Tensor

SAME = 3e-7  # of the horizon: a time so near a date is that date, as float32 cannot tell them apart


class Dates:
    """The `inner` dates split the horizon into periods, from the `starts` to the `ends`, both (K + 1,).

    A date belongs to the period that it begins. `opening` says whether 0 is a date.
    """

    def __init__(self, times: list[float], horizon: float, dtype: torch.dtype, device: torch.device):
        self.slack, self.horizon = SAME * horizon, horizon
        self.opening, self.inner = any(t <= self.slack for t in times), list[float]()
        for t in sorted(times):
            if max(self.inner, default=0.0) + 10 * self.slack < t < horizon - 10 * self.slack:
                self.inner.append(t)
        edges = torch.tensor([0.0, *self.inner, horizon], dtype=dtype, device=device)
        self.starts, self.ends = edges[:-1].clone(), edges[1:].clone()

    def period(self, t: Tensor) -> Tensor:
        """The index of each time's period, (B,)."""
        return (t.detach()[:, None] + self.slack >= self.starts[1:]).sum(1)

    def left(self, t: Tensor) -> Tensor:
        """The time to the end of the period, (B,)."""
        return self.ends[self.period(t)] - t

    def due(self, t: Tensor) -> Tensor:
        """Whether the process may stop at t, (B,)."""
        period = self.period(t)
        begins = (t - self.starts[period] <= self.slack) & ((period > 0) | self.opening)
        return begins | (t >= self.horizon - self.slack)
