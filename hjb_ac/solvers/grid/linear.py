"""The sparse system of one implicit step, by SciPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_banded
from scipy.sparse import csr_array, dia_array, sparray
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

Array = np.ndarray
Inverse = Callable[[Array], Array]
TOLERANCE = (
    1e-5,
    1e-3,
)  # of a correction: with no horizon, and in a time step, whose own error is larger
ITERATIONS = 100, 2000  # before a factorisation is made instead, and where none can be
BANDED = 16  # diagonals on each side, up to which a banded solve is the quicker
MOST_FACTORED = 20_000  # nodes in three states: an exact factorisation of more would take gigabytes


class System(NamedTuple):
    """`local` − `jumps`, on a grid of this `shape`.

    It resembles a monotone one, with the `diagonal` (N,) and the `rates` (d, 2, N) to the next and the last node.
    """

    local: dia_array
    jumps: csr_array | None
    diagonal: Array
    rates: Array
    shape: tuple[int, ...]
    states: int  # the axes that are not of regimes
    near: bool = False  # whether the jumps are between regimes alone, and so can be factored with the rest


def factored(matrix: sparray) -> Inverse:
    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}).solve
    except RuntimeError:  # it is singular
        return lambda b: b * np.nan


def _exactly(matrix: dia_array, sizes: Array) -> Inverse:
    """In the `sizes` (N,) of the unknowns, which may span so many digits that pivots would mix them up."""
    rows, bands = matrix.diagonal() * sizes, matrix.data * sizes
    for band, offset in zip(bands, matrix.offsets, strict=True):
        band /= np.roll(rows, offset)
    if (width := int(np.abs(matrix.offsets).max())) <= BANDED:
        full = np.zeros((2 * width + 1, len(rows)))
        full[width - matrix.offsets] = bands
        return lambda b: sizes * solve_banded((width, width), full, b / rows, check_finite=False)
    inverse = factored(dia_array((bands, matrix.offsets), matrix.shape))
    return lambda b: sizes * inverse(b / rows)


def _by_lines(system: System) -> Inverse:
    """That of the monotone system, roughly: a tridiagonal solve along each axis in turn."""
    shape, factors = system.shape, []

    def lined(values: Array, axis: int) -> Array:
        return values.reshape(shape).swapaxes(axis, -1)

    for axis, (ahead, behind) in enumerate(system.rates / -system.diagonal):
        bands = lined(behind, axis).ravel()[1:], np.ones(len(ahead)), lined(ahead, axis).ravel()[:-1]
        factors.append(lapack.dgttrf(*bands)[:-1])

    def inverse(b: Array) -> Array:
        b = b / system.diagonal
        for axis, own in enumerate(factors):
            lines = lined(b, axis)
            b = lapack.dgttrs(*own, lines.ravel(), overwrite_b=True)[0].reshape(lines.shape).swapaxes(axis, -1)
        return b.ravel()

    return inverse


def solved(system: System, rest: Array, sizes: Array, short: bool) -> Array:
    """δ (N,) with system·δ = rest, to a small share of the `sizes` (N,) of the values.

    Over a `short` time the diagonal dominates, and a Krylov method needs no factorisation.
    """
    local, jumps, states = system.local, system.jumps, system.states
    if not np.isfinite(rest).all():
        return rest
    affordable = states < 3 or len(rest) <= MOST_FACTORED
    exact = states == 1 or affordable and not short
    if exact and jumps is not None and system.near:
        local, jumps = (local - jumps).todia(), None
    inverse = _exactly(local, sizes) if exact else _by_lines(system)
    if exact and jumps is None:
        return inverse(rest)

    def apply(y: Array) -> Array:
        y = y * sizes
        return inverse(local @ y if jumps is None else local @ y - jumps @ y) / sizes

    target = inverse(rest) / sizes
    size = float(np.abs(target).max()) + 1e-300  # SciPy's tests for a breakdown are absolute
    operator, last = LinearOperator(local.shape, apply, dtype=float), exact or not affordable
    found, failed = bicgstab(operator, target / size, rtol=TOLERANCE[short], maxiter=ITERATIONS[last])
    return solved(system, rest, sizes, False) if failed and not last else found * size * sizes
