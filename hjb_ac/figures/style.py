"""One look for every figure, applied without touching matplotlib's global settings."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from cycler import cycler
from matplotlib.figure import Figure

from hjb_ac.common.tensors import GLOBAL_STATE

# Okabe and Ito's colours, which colour-blind readers can tell apart
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#000000",
)
STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.titlesize": 10,
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE, SKY]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "grid.alpha": 0.25,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "legend.fontsize": 8,
}


class _Shown(Figure):
    """Shows itself in a notebook, where a figure made without pyplot would be a line of text."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


@contextmanager
def panels(rows: int, columns: int, title: str = "") -> Iterator[tuple[Figure, Any]]:
    """A figure and its (rows, columns) array of axes, to draw on inside the context."""
    with GLOBAL_STATE, mpl.rc_context(STYLE):
        figure = _Shown(figsize=(3.4 * columns, 2.6 * rows + 0.3), dpi=140, layout="constrained")
        figure.suptitle(title, parse_math=False)
        yield figure, figure.subplots(rows, columns, squeeze=False)


def curve(axis: Any, rows: list[dict[str, Any]], name: str, *, x: str = "step", **style: Any) -> None:
    """One metric over training, leaving out the rows that lack it."""
    points = [(row[x], row[name]) for row in rows if row.get(name) is not None and abs(row[name]) < 1e150]
    axis.plot([p[0] for p in points], [p[1] for p in points], **style)
