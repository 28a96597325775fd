"""Random streams, device moves and the large matrix product."""

import copy
import threading
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")
CPU = torch.device("cpu")
GLOBAL_STATE = threading.RLock()  # held while torch's own generator, its exporter or matplotlib's settings are in use


@contextmanager
def kept_generator() -> Iterator[None]:
    """Put torch's own generator back afterwards, but not in the middle of another thread's draw."""
    with GLOBAL_STATE:
        state = torch.get_rng_state()
    try:
        yield
    finally:
        with GLOBAL_STATE:
            torch.set_rng_state(state)


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """That of the constants which a problem's functions build."""
    if (before := torch.get_default_dtype()) == dtype:
        yield
        return
    with GLOBAL_STATE:
        torch.set_default_dtype(dtype)
        try:
            yield
        finally:
            torch.set_default_dtype(before)


def ordinary(x: Tensor) -> Tensor:
    """x, or if it was made under `torch.inference_mode()` a copy, which can take part in a derivative."""
    return x.clone() if x.is_inference() else x


class Rng:
    """A named random stream. Streams of one seed are independent and leave torch's own alone."""

    def __init__(self, seed: int, stream: str, dtype: torch.dtype = torch.float32, device: torch.device = CPU):
        seeds = np.random.SeedSequence([seed, zlib.crc32(stream.encode())]).generate_state(2)
        self.dtype, self.device = dtype, device
        self.host = torch.Generator().manual_seed(int(seeds[0]))
        self.generator = None if device.type == "meta" else torch.Generator(device).manual_seed(int(seeds[1]))

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=self.dtype, device=self.device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=self.dtype, device=self.device)

    def integers(self, high: int, n: int) -> Tensor:
        return torch.randint(high, (n,), generator=self.generator, device=self.device)

    def choice(self, chance: Tensor, *shape: int) -> Tensor:
        """Indices into `chance` (n,), drawn in proportion to it."""
        sums = chance.cumsum(0)
        return torch.bucketize(self.uniform(*shape) * sums[-1], sums[:-1])

    def draw(self, law: torch.distributions.Distribution, n: int) -> Tensor:
        """(n, d) points of a CPU distribution, which can only sample from torch's global generator."""
        with GLOBAL_STATE, kept_generator():
            torch.set_rng_state(self.host.get_state())
            points = law.sample(torch.Size([n]))
            self.host.set_state(torch.get_rng_state())
        return points.reshape(n, -1).to(self.device, self.dtype, non_blocking=self.device != CPU)

    def state_dict(self) -> dict[str, Tensor]:
        assert self.generator is not None
        return {"host": self.host.get_state(), self.device.type: self.generator.get_state()}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        assert self.generator is not None
        self.host.set_state(state["host"])
        if self.device.type in state:
            self.generator.set_state(state[self.device.type])


def _placed(value: Any, dtype: torch.dtype | None, device: torch.device) -> Any:
    """`value` itself if it holds no tensor. A law stays on the CPU, in its own dtype."""
    if isinstance(value, Tensor):
        return ordinary(value).detach().to(device, dtype if dtype and value.is_floating_point() else value.dtype)
    if isinstance(value, torch.nn.Module):
        return copy.deepcopy(value).to(device, dtype).requires_grad_(False)
    if isinstance(value, torch.distributions.Distribution):
        law = copy.copy(value)
        vars(law).update(_placed(vars(value), None, CPU))
        return law
    if type(value) in (list, tuple, dict, OrderedDict):
        items = dict(value) if isinstance(value, dict) else dict(enumerate(value))
        placed = {key: _placed(item, dtype, device) for key, item in items.items()}
        if any(placed[key] is not item for key, item in items.items()):
            return type(value)(placed if isinstance(value, dict) else placed.values())
    return value


def recast(law: Any, dtype: torch.dtype) -> Any:
    """A copy of a law, or of a part of one, with its parameters in `dtype`."""
    if isinstance(law, torch.distributions.Distribution):
        clone = copy.copy(law)
        vars(clone).update({name: recast(part, dtype) for name, part in vars(law).items()})
        return clone
    return _placed(law, dtype, CPU)


def moved(owner: T, dtype: torch.dtype, device: torch.device) -> T:
    """A shallow copy whose tensors and modules are on `device`: attributes, also of its class, and their items."""
    clone = copy.copy(owner)
    attributes: dict[str, Any] = {}
    for scope in [*reversed(type(owner).__mro__), owner]:
        attributes |= getattr(scope, "__dict__", {})
    for name, value in attributes.items():
        if not name.startswith("__") and (placed := _placed(value, dtype, device)) is not value:
            vars(clone)[name] = placed
    return clone


def pin(clone: Any, name: str, value: Any) -> None:
    """Give a copy this attribute, even if its class has a property of that name."""
    if isinstance(getattr(cls := type(clone), name, None), property):
        clone.__class__ = type(cls.__name__, (cls,), {name: None})
    vars(clone)[name] = value


@contextmanager
def usual_torch() -> Iterator[None]:
    """No inference mode or autocast, full precision in products and the CPU as the default device."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        for backend in (torch.backends.mkldnn.matmul, torch.backends.cuda.matmul):  # type: ignore[attr-defined]
            if backend.fp32_precision not in ("none", "ieee"):
                stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backend.fp32_precision = "ieee"
        if torch.get_default_device() != CPU:
            stack.enter_context(CPU)
        yield


def in_blocks(function: Callable[[Tensor], Tensor], x: Tensor, size: int = 4096) -> Tensor:
    """function(x), a block of rows at a time, which bounds its memory."""
    return function(x) if len(x) <= size else torch.cat([function(part) for part in x.split(size)])


def typical(values: Tensor) -> float:
    """The root mean square without the largest 1%, so that a few singular points do not decide it."""
    squares = values.detach().double().square().flatten().sort().values
    return float(squares[: max(1, int(0.99 * len(squares)))].mean().sqrt())


def robust_spread(values: Tensor) -> Tensor:
    """A standard deviation over the first axis, from quantiles, so that a few wild paths do not set it."""
    low, high = values.nanquantile(values.new_tensor([0.05, 0.95]), 0)
    return (high - low) / 3.29


_ONEDNN = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
_LARGE = 1 << 22  # multiplications below which oneDNN's set-up costs more than it saves


def _suits_onednn(a: Tensor, b: Tensor) -> bool:
    return (
        _ONEDNN
        and a.is_cpu
        and a.dtype == torch.float32
        and not torch.compiler.is_exporting()
        and a.numel() * max(b.shape[1], 4) >= _LARGE
        and bool(torch.backends.mkldnn.enabled)
    )


def _onednn(a: Tensor, b: Tensor, activation: str = "none", bias: Tensor | None = None) -> Tensor:
    weight = b.T if b.is_contiguous() else b.T.contiguous()
    return torch.ops.mkldnn._linear_pointwise.default(a, weight, bias, activation, [], "")


class _OneDNNProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        ctx.save_for_backward(a, b)
        return _onednn(a, b)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, Tensor | None]:
        a, b = ctx.saved_tensors
        left = matmul(g, b.T) if ctx.needs_input_grad[0] else None
        if not ctx.needs_input_grad[1]:
            return left, None
        # The left factor is copied, so transpose the narrower one.
        return left, matmul(a.T, g) if a.shape[1] <= g.shape[1] else matmul(g.T, a).T


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """(B, n) @ (n, k). Large float32 CPU products go to oneDNN, which on AMD is twice as fast as MKL."""
    if not _suits_onednn(a, b):
        return a @ b
    return (
        _OneDNNProduct.apply(a, b)
        if torch.is_grad_enabled() and (a.requires_grad or b.requires_grad)
        else _onednn(a, b)
    )


def sigmoid_of_product(a: Tensor, b: Tensor, bias: Tensor | None = None) -> Tensor:
    """σ(a @ b + bias) for constants, in one pass over the result where oneDNN can do so."""
    if _suits_onednn(a, b):
        return _onednn(a, b, "sigmoid", bias)
    return (a @ b if bias is None else torch.addmm(bias, a, b)).sigmoid_()
