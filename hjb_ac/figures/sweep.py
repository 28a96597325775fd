"""One result of a sweep against the setting that was swept."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from pandas.api.types import is_numeric_dtype

from hjb_ac.figures.style import BLACK, panels

WIDE_RANGE = 100  # positive numbers that span such a factor get a logarithmic axis


def _plain(text: Any) -> str:
    """Or matplotlib would read what lies between two dollars as a formula."""
    return str(text).replace("$", r"\$")


def _scale(column: pd.Series) -> str:
    return "log" if column.min() > 0 and column.max() >= WIDE_RANGE * column.min() else "linear"


def draw_sweep(runs: pd.DataFrame, metric: str, against: str, others: list[str]) -> Figure:
    """A line through the medians for each combination of the `others`, and a dot for each run.

    A run's bar is two standard errors either way, if it has one, and a cross marks a failed check.
    """
    numeric = is_numeric_dtype(runs[against])
    setting = runs[against].astype(float) if numeric else runs[against].map(_plain)
    runs = runs.assign(_x=setting, _y=runs[metric].astype(float))
    with panels(1, 1) as (figure, ((axis,),)):
        figure.set_size_inches(5.5, 3.6)
        for values, group in runs.groupby(others, dropna=False) if others else [((), runs)]:
            medians = group.groupby("_x")["_y"].median()
            label = ", ".join(_plain(f"{key}={value}") for key, value in zip(others, values, strict=True))
            (line,) = axis.plot(medians.index, medians, label=label, linestyle="-" if numeric else "")
            bars = 2 * group[f"{metric}_se"].astype(float) if f"{metric}_se" in group else None
            axis.errorbar(group["_x"], group["_y"], bars, fmt="o", markersize=3, color=line.get_color())
        failed = runs[~runs["passed"].fillna(True).astype(bool)] if "passed" in runs else runs[:0]
        if len(failed):
            axis.plot(failed["_x"], failed["_y"], "x", color=BLACK, label="failed its check")
        axis.set(xlabel=_plain(against), ylabel=metric, yscale=_scale(runs["_y"]))
        if numeric:
            axis.set_xscale(_scale(runs["_x"]))
        if others or len(failed):
            axis.legend()
    return figure
