"""Reference solutions on a (t, x) grid."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray


def march(rate: Callable[[Array, float], Array], start: Array, span: float, slices: int, max_step: float) -> Array:
    """Solve dw/ds = rate(w, s) by Heun's method. Returns w at `slices` + 1 even times from 0 to `span`."""
    substeps = int(np.ceil(span / slices / max_step))
    w, ds, kept = start, span / slices / substeps, [start]
    for step in range(slices * substeps):
        slope = rate(w, step * ds)
        w = w + ds / 2 * (slope + rate(w + ds * slope, (step + 1) * ds))
        if (step + 1) % substeps == 0:
            kept.append(w)
    return np.stack(kept)


def interpolate(table: Array, s: Tensor, x: Tensor) -> Tensor:
    """Bilinear values of a table over [0, 1]², extended linearly beyond it. s and x broadcast."""
    values = torch.from_numpy(table).to(x.device)
    cells = []
    for position, size in zip((s, x), table.shape, strict=True):
        position = position.double() * (size - 1)
        cell = position.floor().clamp(0, size - 2)
        cells.append((cell.long(), position - cell))
    (i, down), (j, across) = cells
    early, late = (torch.lerp(values[row, j], values[row, j + 1], across) for row in (i, i + 1))
    return torch.lerp(early, late, down).to(x.dtype)
