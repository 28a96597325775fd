"""What the families share: the draws behind `instance`, and the passage to NumPy for their references."""

import zlib

import numpy as np
import torch
from torch import Tensor


class Draws:
    """The parameters of one member of a family. Instance 0 has the usual values, in units of 1."""

    def __init__(self, family: str, instance: int):
        self.usual = instance == 0
        self.generator = np.random.default_rng([zlib.crc32(family.encode()), instance])

    def between(self, usual: float, low: float, high: float) -> float:
        drawn = float(self.generator.uniform(low, high))
        return float(usual) if self.usual else drawn

    def near(self, usual: float, factor: float) -> float:
        """Log-uniform within `factor` of the usual value."""
        return usual * factor ** self.between(0, -1, 1)

    def units(self, n: int, factor: float) -> Tensor:
        return torch.tensor([self.near(1, factor) for _ in range(n)], dtype=torch.float64)

    def normal(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.generator.standard_normal(shape))

    def positive_matrix(self, n: int) -> Tensor:
        """A dense symmetric matrix with eigenvalues from 0.2 to about 4."""
        root = self.normal(n, n)
        return root @ root.T / n + 0.2 * torch.eye(n, dtype=root.dtype)


def array(x: Tensor) -> np.ndarray:
    return x.detach().cpu().double().numpy()


def like(values: np.ndarray, x: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values)).to(x)
