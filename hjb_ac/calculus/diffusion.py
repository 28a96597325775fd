"""The structure of Φ, which decides how tr(ΦΦᵀ∇²f) is contracted. A batch size of 1 broadcasts."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.common.tensors import matmul


class Diffusion(ABC):
    """Φ at a batch of points, with Σ = ΦΦᵀ."""

    is_diagonal: bool  # whether Σ is
    noise_dim: int

    @property
    @abstractmethod
    def variance(self) -> Tensor:
        """diag Σ, (B, d)."""

    @property
    @abstractmethod
    def columns(self) -> Tensor:
        """Φᵀ, (B, m, d)."""

    @abstractmethod
    def apply(self, noise: Tensor) -> Tensor:
        """Φξ: (B, m) → (B, d)."""

    @abstractmethod
    def scaled(self, factor: Tensor) -> "Diffusion":
        """The diffusion of factor ⊙ X, for a factor of shape (d,)."""

    @abstractmethod
    def with_time(self) -> "Diffusion":
        """The diffusion of (t, X): a zero row on top."""

    def without_time(self) -> "Diffusion":
        """What `with_time` was given."""
        return Diagonal(self.variance[:, 1:].sqrt()) if self.is_diagonal else Dense(self.columns[:, :, 1:].mT)

    def inner(self, g: Tensor, h: Tensor) -> Tensor:
        """gᵀΣh: (B, d), (B, d) → (B,)."""
        if self.is_diagonal:
            return (g * h * self.variance).sum(1)  # in this order, a gradient in Σ takes one pass
        along = self.loads(g)
        return (along * (along if h is g else self.loads(h))).sum(1)

    def loads(self, g: Tensor) -> Tensor:
        """Φᵀg: (B, d) → (B, m)."""
        return g @ self.columns[0].T if len(self.columns) == 1 else (self.columns * g[:, None]).sum(2)

    def between(self, v: Tensor, w: Tensor) -> Tensor:
        """vⱼᵀΣwⱼ for fixed directions: (d, N), (d, N) → (B, N)."""
        if self.is_diagonal:
            return matmul(self.variance, v * w)
        along = self.columns @ v
        return (along * (along if w is v else self.columns @ w)).sum(1)

    def spread(self, tangents: Tensor) -> Tensor:
        """tⱼᵀΣtⱼ for directions that vary by point: (B, d, N) → (B, N)."""
        if self.is_diagonal:
            return (self.variance[:, :, None] * tangents.square()).sum(1)
        return (self.columns @ tangents).square().sum(1)


class Diagonal(Diffusion):
    """Φ = diag(scale), for a scale of shape (B, d), or (d,) or a number if it is constant."""

    is_diagonal = True

    def __init__(self, scale: Tensor | float):
        scale = scale if isinstance(scale, Tensor) else torch.tensor(scale, dtype=torch.float64, device="cpu")
        self.scale = scale[None] if scale.ndim == 1 else scale

    @property
    def noise_dim(self) -> int:  # type: ignore[override]
        return self.scale.shape[1]

    @cached_property
    def variance(self) -> Tensor:
        return self.scale * self.scale

    @cached_property
    def columns(self) -> Tensor:
        return self.scale.diag_embed()

    def apply(self, noise: Tensor) -> Tensor:
        return self.scale * noise

    def scaled(self, factor: Tensor) -> Diffusion:
        return Diagonal(self.scale * factor)

    def with_time(self) -> Diffusion:
        return Diagonal(pad(self.scale, (1, 0)))


class Dense(Diffusion):
    """Φ as a (B, d, m) or (d, m) tensor, below `offset` rows of zeros."""

    def __init__(self, matrix: Tensor, offset: int = 0):
        self.matrix = matrix[None] if matrix.ndim == 2 else matrix
        self.offset = offset
        self.is_diagonal = self.matrix.shape[1] == 1  # one noisy state, however many noises drive it
        self.noise_dim = self.matrix.shape[2]

    def _padded(self, rows: Tensor) -> Tensor:
        return pad(rows, (self.offset, 0)) if self.offset else rows

    @cached_property
    def variance(self) -> Tensor:
        return self._padded((self.matrix * self.matrix).sum(2))

    @cached_property
    def columns(self) -> Tensor:
        return self._padded(self.matrix.mT)

    def apply(self, noise: Tensor) -> Tensor:
        if len(self.matrix) == 1:
            return self._padded(noise @ self.matrix[0].T)
        return self._padded((self.matrix * noise[:, None]).sum(2))

    def scaled(self, factor: Tensor) -> Diffusion:
        if self.is_diagonal:
            return _Variances(self.variance * (factor * factor))
        return Dense(self.matrix * factor[self.offset :, None], self.offset)

    def with_time(self) -> Diffusion:
        return Dense(self.matrix, self.offset + 1)


class _Variances(Diagonal):
    """A diagonal Φ known by its variances, whose square root has no derivative at zero."""

    def __init__(self, variance: Tensor):
        self.__dict__["variance"] = variance

    @cached_property
    def scale(self) -> Tensor:  # type: ignore[override]
        return (self.variance + 1e-30).sqrt()


def as_diffusion(phi: Tensor | Diffusion, x: Tensor | None = None) -> Diffusion:
    """The states x (B, d) give a diagonal that is one number its size."""
    if x is not None and type(phi) is Diagonal and not phi.scale.ndim:
        return Diagonal(phi.scale.to(x).expand(x.shape[1]))
    return phi if isinstance(phi, Diffusion) else Dense(phi)
