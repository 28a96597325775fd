"""A problem's equation in float64, also where the problem builds its own constants in float32."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from hjb_ac.core.diffusion import as_diffusion
from hjb_ac.core.equation import Equation


def _doubled(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.double() if value.dtype == torch.float32 else value
    return type(value)(map(_doubled, value)) if type(value) in (list, tuple) else value


class _InDouble(TorchFunctionMode):
    """Every float32 tensor that enters or leaves a torch function becomes float64."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _doubled(func(*_doubled(args), **{key: _doubled(value) for key, value in (kwargs or {}).items()}))


class _Converted:
    def __init__(self, function: Callable[..., Any]):
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        with _InDouble():
            result = self.function(*arguments)
        if hasattr(result, "scale") and result.scale.dtype == torch.float32:  # a stored Diagonal
            return type(result)(result.scale.double())
        return _doubled(result)


def _needs_converting(function: Callable[..., Any], arguments: tuple[Tensor, ...]) -> bool:
    """Converting costs time at every call, so it is kept for the functions that it changes."""
    try:
        results = [f(*arguments) for f in (function, _Converted(function))]
    except RuntimeError:
        return True
    plain, converted = (r if isinstance(r, Tensor) else as_diffusion(r).variance for r in results)
    return plain.dtype != torch.float64 or not torch.equal(plain.nan_to_num(), converted.nan_to_num())


@torch.no_grad()
def in_float64(equation: Equation) -> Equation:
    if equation.dtype == torch.float64:
        return equation
    precise, z = equation.to(equation.device, torch.float64), equation.sample(3, equation.rng(0, "precise"))
    if z.is_meta:
        return precise
    a = equation.admissible(z, equation.actions.center + equation.actions.half_width.clamp_max(1).expand(3, -1) / 3)
    arguments, problem = (*equation.arguments(z.double()), a.double()), precise.problem
    calls = [(problem, name, arguments) for name in ("drift", "diffusion", "running_cost", "constrain")]
    calls += [(problem, "terminal_cost", arguments[-2:-1]), (precise.actions, "project", arguments[-1:])]
    calls += [(problem.domain, "eta", arguments[:1])] if not equation.timed else []
    for owner, name, given in calls:
        if _needs_converting(function := getattr(owner, name), given):
            vars(owner)[name] = _Converted(function)
    return precise
