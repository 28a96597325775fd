"""Hutchinson's estimate of tr(ΦΦᵀ∇²f): Φ is replaced by ΦS, for a few random columns S with E[SSᵀ] = I."""

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Dense, Diffusion
from hjb_ac.common.tensors import Rng

COUNT = 8  # columns of S
GROUPS = 16  # of points that share their S, where Φ is one matrix for all
WINDOWS = 1 << 18


@cache
def _tape(length: int) -> Tensor:
    """Random signs. A column of S is a window on them."""
    return (Rng(0, "probes").uniform(WINDOWS + length) < 0.5).to(torch.int8) * 2 - 1


@dataclass(frozen=True)
class Probes:
    """A trace is exact if it takes up to `most` passes. Estimates with different `draw` are independent.

    S is chosen by the digits of the point itself, so an estimate has no state, and a resumed run repeats it.
    """

    most: float = 256
    draw: int = 0

    def needed(self, diffusion: Diffusion) -> bool:
        """For a function that takes one pass for each column of Φ, or for each coordinate if those are fewer."""
        return min(diffusion.noise_dim, diffusion.variance.shape[1]) > self.most

    def sketch(self, diffusion: Diffusion, x: Tensor) -> Diffusion:
        """ΦS at the points x (B, D)."""
        shared = not diffusion.is_diagonal and len(diffusion.columns) == 1
        keys = x.detach()[: GROUPS if shared else None].float().contiguous().view(torch.int32).sum(1) % 1_000_003
        columns = torch.arange(COUNT * self.draw, COUNT * (self.draw + 1), device=x.device)
        starts = (keys[:, None] * 7919 + columns * 104_729) % WINDOWS
        signs = _tape(diffusion.noise_dim).to(x.device).unfold(0, diffusion.noise_dim, 1)[starts].to(x.dtype)
        if diffusion.is_diagonal:
            return Dense(torch.stack([diffusion.apply(noise) for noise in signs.unbind(1)], 1).mT / COUNT**0.5)
        sketch = signs / COUNT**0.5 @ (diffusion.columns[0] if shared else diffusion.columns)
        return Dense((sketch[torch.arange(len(x), device=x.device) % GROUPS] if shared else sketch).mT)


USUAL, EXACT = Probes(), Probes(torch.inf)
