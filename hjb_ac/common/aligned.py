"""Common random numbers: what a path draws depends on its number and its step, not on which others still run."""

import math

import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng

# The constants of SplitMix64 (Steele, Lea and Flood), as signed integers
GOLDEN, FIRST, SECOND = (n - (1 << 64) for n in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


def _shifted(n: Tensor, bits: int) -> Tensor:
    """Without the copies of the sign that >> brings in."""
    return (n >> bits) & ((1 << 64 - bits) - 1)


def _mixed(n: Tensor) -> Tensor:
    n = (n ^ _shifted(n, 30)) * FIRST
    n = (n ^ _shifted(n, 27)) * SECOND
    return n ^ _shifted(n, 31)


class Aligned(Rng):
    """Each draw has a row for each of the paths last given to `at`. Only `draw` still goes by the order of calls."""

    def __init__(self, rng: Rng):
        self.dtype, self.device, self.host, self.generator = rng.dtype, rng.device, rng.host, rng.generator
        self.key = rng.integers(1 << 62, 1)

    def at(self, path: Tensor, step: Tensor) -> None:
        """Both are (B,) integers."""
        self.state, self.used = _mixed(_mixed(self.key + path * GOLDEN) + step * GOLDEN), 0

    def _bits(self, shape: tuple[int, ...], bits: int) -> Tensor:
        first, self.used = self.used, self.used + math.prod(shape[1:])
        counts = torch.arange(first + 1, self.used + 1, device=self.device)
        return _shifted(_mixed(self.state[:, None] + counts * GOLDEN), 64 - bits).view(shape)

    def uniform(self, *shape: int) -> Tensor:
        """Strictly between 0 and 1, and exact in the dtype."""
        bits = round(-math.log2(torch.finfo(self.dtype).eps))
        return (self._bits(shape, bits).to(self.dtype) + 0.5) / (1 << bits)

    def normal(self, *shape: int) -> Tensor:
        return torch.erfinv(2 * self.uniform(*shape) - 1) * math.sqrt(2)

    def integers(self, high: int, n: int) -> Tensor:
        return self._bits((n,), 62) % high
