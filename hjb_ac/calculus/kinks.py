"""Runs a function with its kinks rounded: those of relu, clamp, abs, maximum, amax and their relatives.

Each is written with two primitives, max(y, 0) and the largest of a vector. The function's argument, a tensor or a
traced stand-in, is wrapped so that every use of them on a value that depends on it is seen, in order.
"""

import math
import operator
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjb_ac.calculus.jet import Traced

FEW = 3  # a kink in up to this many numbers has a mark for each


def _value(y: Any) -> Tensor:
    return y.value if isinstance(y, Traced) else y


def _mean_ramp(y: Any) -> Any:
    """E max(y + ξ, 0) = yΦ(y) + φ(y), for a standard normal ξ."""
    v = _value(y)
    first, second = (v / -math.sqrt(2)).erfc() / 2, (v * v).clamp_max(400).mul(-0.5).exp() / math.sqrt(2 * math.pi)
    return y.chain(v * first + second, first, second) if isinstance(y, Traced) else v * first + second


def _columns(y: Any) -> Any:
    """(B, …) → (B, n)."""
    return y if _value(y).ndim == 2 else y.flatten(1)


class Kink(NamedTuple):
    """One use of a primitive: on (B, …) numbers, or if `peak` on the last axis of (B, …, n)."""

    argument: Any
    peak: bool


class Rounder:
    """Rounds the i-th kink over `factor` (B,) times `widths[i]`, or leaves it sharp if there is no such width.

    A width is the standard deviation of the noise in the kink's argument, or for a peak in the lead of its largest.
    `marks`, each (B,), tell how near the rounded kinks are, in their own widths.
    """

    def __init__(self, widths: list[Tensor] | None = None, factor: Tensor | None = None):
        self.widths, self.factor = widths or [], factor
        self.kinks: list[Kink] = []
        self.marks: list[Any] = []

    def __call__(self, function: Callable[..., Any], x: Any) -> Any:
        return _unwrapped(function(_Watched(x, self)))

    def _width(self, kink: Kink) -> Tensor | None:
        self.kinks.append(kink)
        if self.factor is None or len(self.kinks) > len(self.widths) or not self.widths[len(self.kinks) - 1].numel():
            return None
        return self.factor.view(-1, *[1] * (_value(kink.argument).ndim - 1)) * self.widths[len(self.kinks) - 1]

    def ramp(self, y: Any) -> Any:
        """max(y, 0), rounded to its mean under Gaussian noise."""
        if (width := self._width(Kink(y, False))) is None:
            return y * (_value(y) > 0).to(y.dtype)
        offset = y / width
        near = offset * (offset.square() + 9).pow(-0.5)
        if _value(y).ndim == 1:
            self.marks.append(near)
        elif (near := _columns(near)).shape[1] <= FEW:
            self.marks += near.unbind(1)
        else:
            self.marks += [near.mean(1), near.square().mean(1)]
        return _mean_ramp(offset) * width

    def peak(self, y: Any, dim: int, keepdim: bool) -> Any:
        """The largest along `dim`, rounded to a log-sum-exp that has the Gaussian mean where all are equal."""
        if (dim := dim % y.ndim) != y.ndim - 1:
            y = y.movedim(dim, -1)
        n, width = y.shape[-1], self._width(Kink(y, True))
        if width is None:
            best = _value(y).argmax(-1, keepdim=True) == torch.arange(n, device=y.device)
            top = (y * best.to(y.dtype)).sum(-1)
        else:
            heat = width * NormalDist().inv_cdf((n - 0.375) / (n + 0.25)) / (math.sqrt(2) * math.log(n))
            cool, top, warm = ((y / (k * heat)).logsumexp(-1) * k for k in (0.5, 1.0, 2.0))
            self.marks += [gap if gap.ndim == 1 else _columns(gap).mean(1) for gap in (top - cool, warm - top)]
            top = top * heat[..., 0]
        return top.unsqueeze(dim) if keepdim else top


def _clamp(rounder: Rounder, y: Any, min: Any = None, max: Any = None) -> Any:
    raised = y if min is None else rounder.ramp(y - min) + min
    return raised if max is None else raised - rounder.ramp(y - max)


def _amax(rounder: Rounder, y: Any, dim: Any, keepdim: bool = False) -> Any:
    (dim,) = dim if isinstance(dim, tuple | list) else (dim,)
    return rounder.peak(y, dim, keepdim)


def _extreme(sign: float) -> Callable[..., Any]:
    """torch.max or torch.min, of two values or along an axis."""

    def rule(rounder: Rounder, y: Any, other: Any = None, keepdim: bool = False, *, dim: int | None = None) -> Any:
        if dim is None and not isinstance(other, int):
            return rounder.ramp((y - other) * sign) * sign + other
        dim = other if dim is None else dim
        return _Extreme(rounder.peak(y * sign, dim, keepdim) * sign, (_value(y) * sign).argmax(dim, keepdim))

    return rule


class _Extreme(NamedTuple):
    values: Any
    indices: Any


RULES: dict[str, Callable[..., Any]] = {
    "relu": lambda rounder, y, inplace=False: rounder.ramp(y),
    "clamp_min": _clamp,
    "clamp_max": lambda rounder, y, max: _clamp(rounder, y, None, max),
    "amax": _amax,
    "amin": lambda rounder, y, *args, **kwargs: -_amax(rounder, -y, *args, **kwargs),
    **dict.fromkeys(("clamp", "clip"), _clamp),
    **dict.fromkeys(("abs", "absolute"), lambda rounder, y: rounder.ramp(y) * 2.0 - y),
    **dict.fromkeys(("max", "maximum", "fmax"), _extreme(1.0)),
    **dict.fromkeys(("min", "minimum", "fmin"), _extreme(-1.0)),
}


def _unwrapped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_unwrapped(item) for item in value)
    return value.inner if isinstance(value, _Watched) else value


def _rounder_of(values: Any) -> Rounder:
    flat = [item for value in values for item in (value if type(value) in (list, tuple) else [value])]
    return next(item.rounder for item in flat if isinstance(item, _Watched))


class _Watched:
    """Passes everything on to the value inside, but for the operations in RULES."""

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to us

    def __init__(self, inner: Any, rounder: Rounder):
        self.inner, self.rounder = inner, rounder

    @staticmethod
    def _apply(rounder: Rounder, name: str, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        args, kwargs = _unwrapped(tuple(args)), {key: _unwrapped(value) for key, value in kwargs.items()}
        if name in RULES:
            aliases = {"axis": "dim", "keepdims": "keepdim"}
            result = RULES[name](rounder, *args, **{aliases.get(key, key): value for key, value in kwargs.items()})
        else:
            result = function(*args, **kwargs)
        return _wrapped(result, rounder)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: tuple[Any, ...], kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        return cls._apply(_rounder_of([*args, *kwargs.values()]), func.__name__, func, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name not in RULES and not callable(attribute := getattr(self.inner, name)):
            return _wrapped(attribute, self.rounder)

        def method(inner: Any, *args: Any, **kwargs: Any) -> Any:
            return getattr(inner, name)(*args, **kwargs)

        return lambda *args, **kwargs: self._apply(self.rounder, name, method, (self, *args), kwargs)

    def __len__(self) -> int:
        return len(self.inner)

    def __bool__(self) -> bool:
        return bool(self.inner)


def _wrapped(value: Any, rounder: Rounder) -> Any:
    if isinstance(value, _Extreme):
        return value._replace(values=_Watched(value.values, rounder))
    if type(value) in (list, tuple):
        return type(value)(_wrapped(item, rounder) for item in value)
    return value if value is None or isinstance(value, _PLAIN) else _Watched(value, rounder)


def _operator(name: str, order: int) -> Callable[..., Any]:
    function = getattr(operator, f"__{name}__")
    return lambda *args: _Watched._apply(args[0].rounder, name, function, args[::order], {})


_PLAIN = (int, float, tuple, torch.dtype, torch.device)
for _name in ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"):
    setattr(_Watched, f"__{_name}__", _operator(_name, 1))
    setattr(_Watched, f"__r{_name}__", _operator(_name, -1))
for _name in ("neg", "pos", "abs", "invert", "getitem", "setitem", "lt", "le", "gt", "ge"):
    setattr(_Watched, f"__{_name}__", _operator(_name, 1))
