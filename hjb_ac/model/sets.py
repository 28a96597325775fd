"""Sets of actions, and domains that the state leaves."""

import math
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import value_and_gradient
from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import Rng


def _dimension(dim: Any) -> int:
    if isinstance(dim, bool) or not isinstance(dim, Integral) or int(dim) < 1:
        raise InputError(f"A set's dimension must be a whole number of at least 1, not {dim!r}.")
    return int(dim)


class Domain:
    """The bounded open set {x: η(x) > 0} within the box from `low` to `high`.

    A domain of your own calls `super().__init__(low, high)` and defines `eta`. Override `sample` too
    if it fills only a tiny part of its box.
    """

    discrete = False  # whether an action may have no others near it

    def __init__(self, low: Any, high: Any, dim: int | None = None):
        try:
            bounds = [torch.as_tensor(b, dtype=torch.float64, device="cpu") for b in (low, high)]
            row = bounds[0].new_empty(1 if dim is None else _dimension(dim))
            shape = torch.broadcast_tensors(*bounds, row)[0].shape  # broadcast_shapes would import sympy
        except (RuntimeError, TypeError):
            shape = torch.Size()
        if len(shape) != 1:
            raise InputError(f"low and high must be numbers or lists of one length, not {low!r} and {high!r}.")
        self.low, self.high = (b.expand(shape).clone() for b in bounds)
        if not (self.low < self.high).all():
            raise InputError(f"low must be below high in every coordinate, not {low!r} and {high!r}.")
        self.dim = shape[0]
        finite = self.low.isfinite() & self.high.isfinite()
        self.bounded = bool(finite.all())
        self.free = not bool((self.low.isfinite() | self.high.isfinite()).any())
        self.center = torch.where(
            finite, (self.low + self.high) / 2, torch.zeros_like(self.low).clamp(self.low, self.high)
        )
        self.half_width = (self.high - self.low) / 2

    def eta(self, x: Tensor) -> Tensor:
        """η: (B, d) → (B,). Smooth, positive inside, zero with a non-zero gradient on the boundary."""
        raise InputError(f"{type(self).__name__} must define eta(x): positive inside, zero on the boundary.")

    def contains(self, x: Tensor) -> Tensor:
        return (self.eta(x) > 0) & ((x > self.low) & (x < self.high)).all(1)

    def sample(self, n: int, rng: Rng) -> Tensor:
        """(n, d) uniform points."""
        kept, count = [], 0
        for _ in range(1000):
            x = self.low + (self.high - self.low) * rng.uniform(max(n, 1024), self.dim)
            kept.append(x[self.contains(x)])
            count += len(kept[-1])
            if count >= n:
                return torch.cat(kept)[:n]
        raise InputError(
            f"η is positive at under 0.1% of the box of {type(self).__name__}. "
            "Check its sign, tighten low and high, or define sample(n, rng)."
        )

    def interior(self, n: int, rng: Rng) -> Tensor:
        """Uniform points, each scaled by U(0, 1) towards the centre if that keeps it inside."""
        x = self.sample(n, rng)
        inner = torch.lerp(self.center, x, rng.uniform(n, 1))
        return torch.where(self.contains(inner)[:, None], inner, x)

    def _onto_boundary(self, x: Tensor) -> Tensor:
        for _ in range(12):  # Newton's method along ∇η
            eta, grad = value_and_gradient(self.eta, x)
            x = (x - grad * (eta / grad.square().sum(1).clamp_min(1e-30))[:, None]).clamp(self.low, self.high)
        return x

    def boundary(self, n: int, rng: Rng) -> Tensor:
        """(n, d) points on the boundary."""
        return self._onto_boundary(self.sample(n, rng))

    def project(self, x: Tensor) -> Tensor:
        """x itself inside the closed set, and a nearby boundary point outside."""
        return torch.where(self.contains(x)[:, None], x, self._onto_boundary(x))

    def clearance(self, x: Tensor, diffusion: Diffusion) -> Tensor:
        """The distance to the boundary in units of ‖Φᵀn‖, for its normal n; at most 0 outside. (B,)."""
        eta, grad = value_and_gradient(self.eta, x)
        return (eta / diffusion.inner(grad, grad).sqrt()).nan_to_num(0).where(self.contains(x), 0)

    def near_boundary(self, x: Tensor, diffusion: Diffusion, margin: float | Tensor) -> Tensor:
        """Whether x is outside, or within margin·‖Φᵀn‖ of the boundary. (B,)."""
        return self.clearance(x, diffusion) <= margin

    def release(self, excess: Tensor, grad: Tensor, passed: Tensor) -> Tensor:
        """The part of ∂H/∂a that a projection blocks although it points back into the set.

        `excess` is the raw action minus the admissible one and `passed` the gradient that got through.
        """
        return torch.where((passed == 0) & (grad * excess > 0), grad, 0.0)


class Searched(Domain):
    """A set of actions that knows how to find the best."""

    def optimum(self, search: Any, hamiltonian: Any, a: Tensor, steps: int, unrolled: bool) -> Tensor:
        """As `Search.descend`."""
        raise NotImplementedError


class Box(Domain):
    """low ≤ x ≤ high, with η = ∏ᵢ(1 − uᵢ²) for u = (x − centre)/half-width. Action sets may be unbounded."""

    def __init__(self, low: Any, high: Any, dim: int | None = None):
        super().__init__(low, high, dim)
        self.faces = [end.isfinite().nonzero()[:, 0].tolist() for end in (self.low, self.high)]  # the states with each

    def eta(self, x: Tensor) -> Tensor:
        return ((x - self.low) * (self.high - x) / self.half_width**2).prod(1)

    def contains(self, x: Tensor) -> Tensor:
        return ((x > self.low) & (x < self.high)).all(1)

    def sample(self, n: int, rng: Rng) -> Tensor:
        return torch.lerp(self.low, self.high, rng.uniform(n, self.dim))

    def boundary(self, n: int, rng: Rng) -> Tensor:
        face = rng.integers(self.dim, n)[:, None] == torch.arange(self.dim, device=rng.device)
        return torch.where(face, torch.where(rng.uniform(n, 1) < 0.5, self.low, self.high), self.sample(n, rng))

    def project(self, x: Tensor) -> Tensor:
        return x if self.free else x.clamp(self.low, self.high)

    def clearance(self, x: Tensor, diffusion: Diffusion) -> Tensor:
        return (torch.minimum(x - self.low, self.high - x) / diffusion.variance.sqrt()).nan_to_num(0).amin(1)


class Reals(Box):
    """All of ℝᵏ."""

    def __init__(self, dim: int):
        super().__init__(-math.inf, math.inf, dim)


class Orthant(Box):
    """[0, ∞)ᵏ."""

    def __init__(self, dim: int):
        super().__init__(0.0, math.inf, dim)


class NoActions(Box):
    """ℝ⁰, for a problem with nothing to steer."""

    def __init__(self) -> None:
        self.low = self.high = self.center = self.half_width = torch.zeros(0, dtype=torch.float64, device="cpu")
        self.dim, self.bounded, self.free = 0, False, True


class Ball(Domain):
    """‖x‖ ≤ radius, with η = radius² − ‖x‖²."""

    def __init__(self, dim: int, radius: float = 1.0):
        if not 0 < radius < math.inf:
            raise InputError(f"A ball's radius must be positive and finite, not {radius!r}.")
        super().__init__(-radius, radius, _dimension(dim))
        self.radius = float(radius)

    def eta(self, x: Tensor) -> Tensor:
        return self.radius**2 - x.square().sum(1)

    def contains(self, x: Tensor) -> Tensor:
        return self.eta(x) > 0

    def sample(self, n: int, rng: Rng) -> Tensor:
        x = rng.normal(n, self.dim)
        norm = x.norm(dim=1, keepdim=True).clamp_min(1e-30)
        return x.mul_(self.radius * rng.uniform(n, 1) ** (1 / self.dim) / norm)

    def boundary(self, n: int, rng: Rng) -> Tensor:
        return self.radius * torch.nn.functional.normalize(rng.normal(n, self.dim))

    def project(self, x: Tensor) -> Tensor:
        return x * (self.radius / x.norm(dim=1, keepdim=True).clamp_min(self.radius))

    def clearance(self, x: Tensor, diffusion: Diffusion) -> Tensor:
        norm = x.norm(dim=1)
        return ((self.radius - norm) * norm / diffusion.inner(x, x).sqrt()).nan_to_num(math.inf)  # 0/0 at the centre

    def release(self, excess: Tensor, grad: Tensor, passed: Tensor) -> Tensor:
        normal = torch.nn.functional.normalize(excess)
        return normal * (grad * normal).sum(1, keepdim=True).relu()
