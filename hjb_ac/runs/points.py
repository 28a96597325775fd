"""The arguments of a solution's queries, as points z of its equation."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import ordinary
from hjb_ac.model.equation import Equation

Named = dict[str, Any]  # any regime and parameters
MOST_PATHS = 10**7  # in one call: hours for a small problem
SLACK = 1e-5  # of a set's size: so little beyond it is rounding


def require_at_most(count: float, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"That is {count:.3g} {what}, and the limit is {limit:.0e}. Ask for fewer points or paths.")


def _tensor(given: Any) -> Tensor:
    return ordinary(given) if isinstance(given, Tensor) else torch.from_numpy(np.array(given, dtype=float))


def with_columns(equation: Equation, z: Tensor, named: Named) -> Tensor:
    """The points (…, n), followed by their parameters and their regimes."""
    columns, owner = equation.columns, type(equation.problem).__name__
    for name in named.keys() - columns.names:
        if name != "regime":
            known = f" It has {', '.join(columns.ranges)}." * bool(columns.ranges)
            raise InputError(f"{owner} has no {name} among its parameter_ranges: leave it out.{known}")
        if named[name] is not None:
            raise InputError(f"{owner} has no regimes: leave out regime.")
    alone = z.ndim == 1
    for name in columns.names:
        given, (low, high) = named.get(name), columns.ranges.get(name, (0, columns.regimes - 1))
        wanted = (
            f"{name} must be a {'whole ' * (name == 'regime')}number from {low:g} to {high:g}, or one for each point"
        )
        try:
            column = _tensor(given).to(z)
            batch = torch.broadcast_shapes(column.shape, z.shape[:-1])
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{wanted}; got {given!r}.") from None
        stray = name == "regime" and not (column == column.round().clamp(low, high)).all()
        if given is None or stray or not alone and batch != z.shape[:-1]:
            raise InputError(f"{wanted}{f', as in {name}={low:g}' * (given is None)}; got {given!r}.")
        z = torch.cat([z.expand(*batch, -1), column.expand(batch)[..., None]], -1)
    return z


def points(equation: Equation, arguments: tuple[Any, ...], named: Named, paths: int = 0) -> tuple[Tensor, torch.Size]:
    """The arguments as (B, D) points, and their batch shape. So many `paths` are to start from each."""
    d, timed = equation.columns.states, equation.timed
    if len(arguments) != 1 + timed:
        raise InputError(f"This solution takes {'t and x' if timed else 'x alone'}; got {len(arguments)} argument(s).")
    if isinstance(arguments[-1], Tensor | np.ndarray):  # before a broadcast view is written out
        require_at_most(paths * math.prod(arguments[-1].shape[:-1]), MOST_PATHS, "paths")
    try:
        *t, x = map(_tensor, arguments)
    except (TypeError, ValueError) as error:
        raise InputError(f"Points must be a regular array of numbers: {error}") from None
    x = x.reshape(1) if x.ndim == 0 else x
    if x.shape[-1] != d:
        raise InputError(f"x has shape {tuple(x.shape)}; expected (B, {d}), or ({d},) for one point.")
    precise = isinstance(arguments[-1], Tensor | np.ndarray) and arguments[-1].dtype in (torch.float64, np.float64)
    x = x if precise else x.to(equation.dtype)
    if t:
        if t[0].ndim and x.ndim > 1 and t[0].shape != x.shape[:-1]:
            raise InputError(f"t has shape {tuple(t[0].shape)}; expected {tuple(x.shape[:-1])} or a number.")
        batch = torch.broadcast_shapes(t[0].shape, x.shape[:-1])
        require_at_most(paths * batch.numel(), MOST_PATHS, "paths")
        x = torch.cat([t[0].to(x).expand(batch)[..., None], x.expand(*batch, d)], -1)
    x = with_columns(equation, x, named)
    require_at_most(paths * x.shape[:-1].numel(), MOST_PATHS, "paths")
    return x.reshape(-1, equation.dim), x.shape[:-1]


def outside(equation: Equation, z: Tensor) -> Tensor:
    """Whether z lies beyond the horizon, the closed domain, a wall or a parameter's range: (B,)."""
    *t, x = equation.arguments(z)
    found = ~z.isfinite().all(1)
    for region in filter(None, (equation.region, equation.exit if equation.path_sampled else None)):
        found |= ((region.project(x) - x).abs() > SLACK * (x.abs() + region.half_width.nan_to_num(posinf=1))).any(1)
    if (walls := equation.walls) is not None:
        found |= (walls.depths(x) < -1e-6 * (walls.places.abs() + 1e-3)).any(1)
    return found | (t[0] < 0) | (t[0] > equation.problem.horizon * (1 + 1e-6)) if t else found


def beyond_ranges(equation: Equation, z: Tensor) -> str:
    """What points that lie `outside` have left."""
    columns = equation.columns.split(equation.states(z.detach()))
    for name, (low, high) in equation.columns.ranges.items():
        if not ((columns[name] - (low + high) / 2).abs() <= (0.5 + SLACK) * (high - low)).all():
            return f"the range of {name}, {low:g} to {high:g}"
    return "the problem's domain"
