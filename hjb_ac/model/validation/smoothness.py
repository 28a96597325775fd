"""A search for kinks and jumps of ḡ, which autodiff passes over without a word."""

from collections.abc import Callable

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import value_and_gradient
from hjb_ac.model.criteria.base import Equation

LINES, CELLS = 48, 33


def find_kink(equation: Equation, function: Callable[[Tensor], Tensor] | None = None) -> Tensor | None:
    """A point (D,) where `function`, by default ḡ, or its slope jumps, if there is one on some random segments.

    Each cell of each segment is halved repeatedly, towards the half whose slope or value changes more.
    The change vanishes with the width for a smooth function, and stays for a kink or a jump.
    """
    rng = equation.rng(0, "kinks")
    lines = LINES if equation.dim <= 300 else 8
    start, end = equation.segments(lines, rng)
    direction = (end - start).repeat_interleave(CELLS, 0)
    origin = start.repeat_interleave(CELLS, 0)

    def profile(s: Tensor) -> Tensor:
        """Value and slope along each segment, (2, cells); NaN outside the problem's set."""
        z = origin + s[:, None] * direction
        value, grad = value_and_gradient(function or equation.terminal, z)
        region = equation.region
        both = torch.stack([value, (grad * direction).sum(1)])
        both = both.where(~equation.has_left(z), torch.nan)
        return both if region is None else both.where(region.contains(equation.arguments(z)[-1]), torch.nan)

    halvings = 22 if equation.dtype == torch.float64 else 8
    for part in (0, 1):
        left = (torch.arange(CELLS, dtype=equation.dtype, device=equation.device) / CELLS).repeat(lines)
        width = 1 / CELLS
        low, high = profile(left)[part], profile(left + width)[part]
        size = torch.maximum(low.abs(), high.abs()).nan_to_num(0, 0, 0).view(lines, CELLS)
        size = size.clamp_min(1e-15 * size.max())  # a line may lie wholly where a Gaussian tail underflows
        size = size.amax(1, keepdim=True).expand(-1, CELLS).flatten()
        changes = []
        for _ in range(halvings):
            width /= 2
            middle = profile(left + width)[part]
            right = (high - middle).abs() > (middle - low).abs()
            left, low, high = left + width * right, middle.where(right, low), high.where(right, middle)
            changes.append((high - low).abs())
        found = (changes[-1] > 0.5 * changes[-5]) & (changes[-1] > 1e-3 * size)
        if found.any():
            return (origin + left[:, None] * direction)[found][0]
    return None
