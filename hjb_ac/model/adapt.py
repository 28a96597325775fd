"""Runs a problem's functions in another dtype or on another device than that of the constants which they build."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from hjb_ac.calculus.diffusion import Diagonal, as_diffusion
from hjb_ac.common.tensors import CPU, Rng, ordinary, pin
from hjb_ac.model.coefficients import Coefficients

Kind = TypeVar("Kind", bound=Coefficients)
Conversion = Callable[[Tensor], Tensor]
Call = tuple[Any, str, tuple[Tensor, ...]]  # a function's owner, its name, and arguments for it


def _mapped(convert: Conversion, value: Any) -> Any:
    if isinstance(value, Tensor):
        return convert(value)
    if type(value) is Diagonal:
        return Diagonal(convert(value.scale))
    return type(value)(_mapped(convert, item) for item in value) if type(value) in (list, tuple) else value


class _Converting(TorchFunctionMode):
    """Every tensor that enters or leaves a torch function is converted."""

    def __init__(self, convert: Conversion):
        super().__init__()
        self.convert = convert

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        keywords = {key: _mapped(self.convert, value) for key, value in (kwargs or {}).items()}
        return _mapped(self.convert, func(*_mapped(self.convert, args), **keywords))


def _converted(function: Callable[..., Any], convert: Conversion) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        with _Converting(convert):
            result = function(*arguments)
        return _mapped(convert, result)

    return call


def _calls(equation: Coefficients, z: Tensor) -> list[Call]:
    actions, problem = equation.actions, equation.problem
    a = (actions.center + actions.half_width.clamp_max(1) / 3).expand(len(z), -1).clone()
    arguments = (*equation.arguments(z), a)
    calls: list[Call] = [(problem, name, arguments) for name in ("drift", "diffusion", "running_cost", "constrain")]
    calls += [(problem, name, arguments[-2:-1]) for name in equation.endings if name != "stopping_cost"]
    calls += [(problem, "exit_cost", arguments[:-1])] * equation.own_exit_cost
    calls += [(problem, "discount", arguments)] * equation.discount_varies
    calls += [(problem, "stopping_cost", arguments[:-1])] * equation.stops + [(actions, "project", arguments[-1:])]
    calls += [(problem, "regime_rates", arguments)] * bool(equation.regimes)
    if (moves := getattr(equation, "interventions", None)) and moves.switches:
        calls.append((problem, "switching_cost", arguments[:-1]))
    if moves and moves.impulses:
        impulse = moves.impulses.center.expand(len(z), -1)
        calls += [(problem, name, (*arguments[:-1], impulse)) for name in ("impulse", "impulse_cost")]
    if problem.jumps is not None:
        marks = Rng(0, "calls").draw(problem.jumps, len(z)).to(z)
        calls += [(problem, name, (*arguments, marks)) for name in ("jump_rate", "jump")]
    return calls + ([] if equation.exit is None else [(equation.exit, "eta", arguments[-2:-1])])


def _result(function: Callable[..., Any], arguments: tuple[Tensor, ...]) -> Tensor:
    result = function(*(argument.clone() for argument in arguments))
    return result if isinstance(result, Tensor) else as_diffusion(result, arguments[-2]).variance


@torch.no_grad()
def in_float64(equation: Kind) -> Kind:
    """The equation in float64. Converting costs time at every call, so it is kept for the functions that it changes."""
    if equation.dtype == torch.float64:
        return equation
    precise = equation.to(equation.device, torch.float64)
    if equation.device.type == "meta":
        return precise
    for owner, name, arguments in _calls(precise, equation.sample(3, equation.rng(0, "precise")).double()):
        function = getattr(owner, name)
        doubled = _converted(function, lambda x: x.double() if x.dtype == torch.float32 else x)
        with suppress(RuntimeError):
            plain, converted = _result(function, arguments), _result(doubled, arguments)
            if plain.dtype == torch.float64 and torch.equal(plain.nan_to_num(), converted.nan_to_num()):
                continue
        pin(owner, name, doubled)
    return precise


def _runs_on(device: torch.device, function: Callable[..., Any], arguments: tuple[Tensor, ...]) -> bool:
    try:
        return _result(function, arguments).device == device
    except NotImplementedError:
        return True
    except Exception:
        return False


def _ordinary_in(dtype: torch.dtype, x: Tensor) -> Tensor:
    return ordinary(x).to(dtype) if x.is_floating_point() else ordinary(x)


def _needs_ordinary_constants(function: Callable[..., Any], arguments: tuple[Tensor, ...], dtype: torch.dtype) -> bool:
    """Whether it uses a tensor of inference mode, or builds float64 ones because that is torch's default."""
    try:
        with torch.enable_grad():
            wrong = _result(function, tuple(argument.clone().requires_grad_() for argument in arguments)).dtype != dtype
    except Exception as error:
        if "inference tensor" in str(error).lower():
            return True
        wrong = isinstance(error, RuntimeError) and "dtype" in str(error)
    return wrong and torch.get_default_dtype() == torch.float64 != dtype


@torch.no_grad()
def bring_constants(equation: Coefficients) -> list[str]:
    """Have each function that uses tensors on another device move them. Returns those that fail even so."""
    device, failing = equation.device, []
    z = torch.ones(3, equation.dim, dtype=equation.dtype, device=device)
    for owner, name, arguments in _calls(equation, z):
        if _needs_ordinary_constants(getattr(owner, name), arguments, equation.dtype):
            pin(owner, name, _converted(getattr(owner, name), partial(_ordinary_in, equation.dtype)))
        if not _runs_on(device, function := getattr(owner, name), arguments):
            if _runs_on(device, moving := _converted(function, lambda x: x.to(device)), arguments):
                pin(owner, name, moving)
            else:
                failing.append(f"{type(owner).__name__}.{name}")
    return failing


@torch.no_grad()
def keep_references_on_the_cpu(equation: Coefficients) -> None:
    """An exact answer that cannot run on the equation's device, as with NumPy, is computed on the CPU."""
    arguments = equation.arguments(torch.ones(3, equation.dim, dtype=equation.dtype, device=equation.device))

    def on_the_cpu(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        return lambda *points: function(*(part.to(CPU) for part in points)).to(equation.device)

    for name in ("exact_value", "exact_policy"):
        if not _runs_on(equation.device, getattr(equation.problem, name), arguments):
            vars(equation.problem)[name] = on_the_cpu(getattr(equation.to(CPU).problem, name))
