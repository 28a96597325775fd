"""What a table or a figure declares, and the cells that several tables share."""

import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from hjb_ac.experiments.catalogue import CASES, SEEDS
from hjb_ac.experiments.display.formats import Number
from hjb_ac.experiments.records.store import Results

METRICS = {"critic_mse": "Critic MSE", "critic_re": "Critic RE", "actor_mse": "Actor MSE", "actor_re": "Actor RE"}
FAST_NOTE = "Fast: median [min, max] over seeds. Times are of the updates alone, on one CPU thread."


@dataclass(frozen=True)
class Exhibit:
    """`draw(results, title)` gives a Table or a matplotlib Figure, from the records in `needs` alone."""

    name: str
    title: str
    needs: list[str]
    draw: Callable[[Results, str], Any]


def fast_runs(case: str) -> list[str]:
    return [f"{case}.fast{seed}" for seed in SEEDS[: CASES[case].fast_seeds]]


def both_recipes(cases: Iterable[str]) -> list[str]:
    return [name for case in cases for name in (f"{case}.paper", *fast_runs(case))]


def figure_of(results: Results, name: str, key: str, spec: str = ".2e") -> Number:
    return Number(results[name]["summary"].get(key), spec)


def over_seeds(values: list[float | None], spec: str = ".2e") -> Number | None:
    """The median and the range. A seed that diverged spoils the cell, and is not left out."""
    known = [value for value in values if value is not None]
    if not values or len(known) < len(values):
        return Number(None) if values else None
    return Number(statistics.median(known), spec, span=(min(known), max(known)) if len(known) > 1 else None)


def fast_figure(results: Results, case: str, key: str, spec: str = ".2e") -> Number | None:
    return over_seeds([results[name]["summary"].get(key) for name in fast_runs(case)], spec)
