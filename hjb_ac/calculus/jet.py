"""Jets: a function's value, gradient and tr(ΦΦᵀ∇²f), carried through sums, products and chains."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diffusion

Derivatives = tuple[Tensor, Any, Any]  # f, f′, f″; a constant derivative may be a number


def _exp(v: Tensor) -> Derivatives:
    f = v.exp()
    return f, f, f


def _log(v: Tensor) -> Derivatives:
    inverse = v.reciprocal()
    return v.log(), inverse, -inverse * inverse


def _sin(v: Tensor) -> Derivatives:
    f = v.sin()
    return f, v.cos(), -f


def _cos(v: Tensor) -> Derivatives:
    f = v.cos()
    return f, -v.sin(), -f


def sigmoid(v: Tensor) -> Derivatives:
    f = v.sigmoid()
    first = torch.addcmul(f, f, f, value=-1)
    return f, first, torch.addcmul(first, first, f, value=-2)


def tanh(v: Tensor) -> Derivatives:
    f = 2 * (2 * v).sigmoid() - 1  # several times faster than torch.tanh on CPUs
    first = 1 - f * f
    return f, first, -2 * f * first


def _softplus(v: Tensor, beta: float = 1.0, threshold: float = 20.0) -> Derivatives:
    first, second, _ = sigmoid(beta * v)
    return torch.nn.functional.softplus(v, beta, threshold), first, beta * second


def _power(v: Tensor, p: float) -> Derivatives:
    if not isinstance(p, int | float) or p == 0:
        raise TypeError("only a constant, non-zero exponent is traced")
    if p == 1:
        return v, 1.0, 0.0
    if p == 2:
        return v * v, v + v, 2.0
    return v**p, p * v ** (p - 1), p * (p - 1) * v ** (p - 2)


ELEMENTWISE: dict[str, Callable[..., Derivatives]] = {
    "exp": _exp,
    "log": _log,
    "log1p": lambda v: _log(1 + v),
    "sin": _sin,
    "cos": _cos,
    "sinh": lambda v: (v.sinh(), v.cosh(), v.sinh()),
    "cosh": lambda v: (v.cosh(), v.sinh(), v.cosh()),
    "tanh": tanh,
    "sigmoid": sigmoid,
    "softplus": _softplus,
    "pow": _power,
    "square": lambda v: _power(v, 2),
    "sqrt": lambda v: _power(v, 0.5),
    "reciprocal": lambda v: _power(v, -1),
}
_FROM_VALUE = {"shape", "dtype", "device", "ndim", "size", "dim", "new_zeros", "new_ones", "new_full", "new_tensor"}
_LIKE = {"zeros_like", "ones_like", "full_like"}
_BINARY = {"add": "add", "sub": "sub", "mul": "mul", "div": "truediv", "matmul": "matmul"}


class Traced(ABC):
    """Stands in for a tensor in a torch function. An operation without a rule raises."""

    value: Tensor
    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to us

    @abstractmethod
    def chain(self, f: Tensor, first: Any, second: Any) -> Self:
        """φ ∘ self, given φ, φ′ and φ″ at self.value."""

    @abstractmethod
    def __add__(self, other: Any) -> Any: ...

    @abstractmethod
    def __mul__(self, other: Any) -> Any: ...

    def __getattr__(self, name: str) -> Any:
        if name in ELEMENTWISE:
            return lambda *args, **kwargs: self.chain(*ELEMENTWISE[name](self.value, *args, **kwargs))
        if name in _FROM_VALUE:
            return getattr(self.value, name)
        raise AttributeError(name)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: tuple[Any, ...], kwargs: Any = None) -> Any:
        name, kwargs = func.__name__.removeprefix("linalg_").removeprefix("vector_"), kwargs or {}
        if name in _LIKE:
            return func(args[0].value, *args[1:], **kwargs)
        if name in _BINARY and not kwargs:
            left, right = args
            if isinstance(left, Traced):
                return getattr(left, f"__{_BINARY[name]}__")(right)
            return getattr(right, f"__r{_BINARY[name]}__")(left)
        if not isinstance(args[0], Traced):
            return NotImplemented
        return getattr(args[0], name)(*args[1:], **kwargs)

    def __len__(self) -> int:
        return len(self.value)

    def __bool__(self) -> bool:
        raise TypeError("a branch on a traced value has no derivative rule")

    def __eq__(self, other: object) -> bool:
        raise TypeError("a comparison of traced values has no derivative rule")

    def __radd__(self, other: Any) -> Any:
        return self + other

    def __rmul__(self, other: Any) -> Any:
        return self * other

    def __neg__(self) -> Any:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1.0 / other)

    def __rtruediv__(self, other: Any) -> Any:
        return self.reciprocal() * other

    def __pow__(self, exponent: float) -> Any:
        return self.pow(exponent)


class Jet(Traced):
    """A scalar function at B points: value (B,), grad (B, d) and curvature tr(ΦΦᵀ∇²f) (B,)."""

    def __init__(self, value: Tensor, grad: Tensor, curvature: Tensor, diffusion: Diffusion):
        self.value, self.grad, self.curvature, self.diffusion = value, grad, curvature, diffusion

    def generator(self, drift: Tensor) -> Tensor:
        """b·∇f + ½ tr(ΦΦᵀ∇²f), (B,)."""
        return torch.add((drift * self.grad).sum(1), self.curvature, alpha=0.5)

    def chain(self, f: Tensor, first: Any, second: Any) -> "Jet":
        curvature = first * self.curvature + second * self.diffusion.inner(self.grad, self.grad)
        return Jet(f, _per_point(first) * self.grad, curvature, self.diffusion)

    def __add__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            curvature = self.curvature + other.curvature
            return Jet(self.value + other.value, self.grad + other.grad, curvature, self.diffusion)
        _per_point(other)
        return Jet(self.value + other, self.grad, self.curvature, self.diffusion)

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value * other, self.grad * _per_point(other), self.curvature * other, self.diffusion)
        grad = torch.addcmul(self.value[:, None] * other.grad, other.value[:, None], self.grad)
        curvature = torch.addcmul(self.value * other.curvature, other.value, self.curvature)
        curvature = torch.add(curvature, self.diffusion.inner(self.grad, other.grad), alpha=2)
        return Jet(self.value * other.value, grad, curvature, self.diffusion)


def _per_point(factor: Any) -> Any:
    """A number or (B,) tensor, shaped to scale a (B, d) gradient."""
    if isinstance(factor, int | float):
        return factor
    if isinstance(factor, Tensor) and factor.ndim <= 1:
        return factor[..., None]
    raise TypeError("a jet combines with jets, numbers and (B,) tensors")


def leave_one_out(factors: Tensor) -> tuple[Tensor, Tensor]:
    """∏ᵢ fᵢ and each ∏ⱼ≠ᵢ fⱼ over the first axis. No division, so a zero factor is handled exactly."""
    rows = factors.unbind()
    before, after = [torch.ones_like(rows[0])], [torch.ones_like(rows[0])]
    for left, right in zip(rows[:-1], rows[:0:-1], strict=True):
        before.append(before[-1] * left)
        after.append(after[-1] * right)
    others = [a * b for a, b in zip(before, reversed(after), strict=True)]
    return before[-1] * rows[-1], torch.stack(others)


def product_jet(f: Tensor, first: Tensor, second: Tensor, diffusion: Diffusion) -> Jet:
    """The jet of Σᵣ ∏ᵢ fᵢᵣ(xᵢ), from the factors and their derivatives, each (d, R, B)."""
    product, others = leave_one_out(f)
    grad = (others * first).sum(1).T
    if diffusion.is_diagonal:
        curvature = ((others * second).sum(1).T * diffusion.variance).sum(1)
    else:
        # The product and its two derivatives along each column of Φ, one factor at a time: (m, R, B).
        p0: Any = 1.0
        p1: Any = 0.0
        p2: Any = 0.0
        for f0, f1, f2, step in zip(f, first, second, diffusion.columns.permute(2, 1, 0)[:, :, None], strict=True):
            slope = f1 * step
            p0, p1, p2 = p0 * f0, p1 * f0 + p0 * slope, p2 * f0 + 2 * p1 * slope + p0 * f2 * step * step
        curvature = p2.sum((0, 1))
    return Jet(product.sum(0), grad, curvature, diffusion)
