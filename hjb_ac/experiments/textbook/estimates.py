"""The estimated errors and intervals against the true errors, and the time to reach a tolerance."""

import statistics
from typing import Any

from matplotlib.figure import Figure

from hjb_ac.experiments.catalogue import EXPERIMENTS
from hjb_ac.experiments.display.exhibit import Exhibit, figure_of
from hjb_ac.experiments.display.formats import Cell, Number, Table
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.textbook.cases import EFFORT_FAMILIES, FAMILIES, MOST_SECONDS, TOLERANCES
from hjb_ac.figures.style import BLACK, BLUE, ORANGE, panels

TRUE, LOWEST, HIGHEST, LARGE = "critic_rms_visited", 1e-5, 1.0, 1e-2
TESTED = [
    name
    for name, overrides in EXPERIMENTS.items()
    if "evaluation.interval_points=8" in overrides
    and "evaluation.interval_points=0" not in overrides
    and not name.startswith("option_")  # their lattices are no more exact than they are
    and not name.startswith("audit_")
]
Summary = dict[str, Any]


def _cases(results: Results) -> dict[str, Summary]:
    """The runs that have both errors, with the true one in the range that matters."""
    summaries = {name: results[name]["summary"] for name in TESTED}
    return {n: s for n, s in summaries.items() if "value_error" in s and LOWEST <= (s.get(TRUE) or 0) <= HIGHEST}


def _ratio(summary: Summary) -> float:
    """Estimated over true. An estimate that is not finite counts as infinite."""
    return (summary["value_error"] or float("inf")) / summary[TRUE]


def _overview(label: str, cases: list[Summary]) -> list[Cell]:
    if not cases:
        return [label, Number(0, "d"), *[None] * 5]
    ratios = [_ratio(summary) for summary in cases]
    return [
        label,
        Number(len(cases), "d"),
        Number(100 * statistics.mean(1 / 3 <= ratio <= 3 for ratio in ratios), ".0f"),
        Number(min(ratios), ".2f"),
        Number(max(ratios), ".1f"),
        Number(100 * statistics.mean(summary["interval_coverage"] for summary in cases), ".0f"),
        Number(statistics.median(summary["interval_ratio"] or float("inf") for summary in cases), ".2f"),
    ]


def overview(results: Results, title: str) -> Table:
    cases = list(_cases(results).values())
    groups = {
        "All": cases,
        **{f"recipe={recipe}": [s for s in cases if s["recipe"] == recipe] for recipe in ("fast", "paper")},
        f"True error above {LARGE:g}": [s for s in cases if s[TRUE] > LARGE],
    }
    header = ["Runs", "Number", "Estimate within 3×, %", "Least estimate / true", "Greatest estimate / true"]
    header += ["Intervals that hold V, %", "Half-width / critic's error, median"]
    note = (
        f"Of {len(TESTED)} runs, whole and deliberately short, those with a true value error from {LOWEST:g} to "
        f"{HIGHEST:g}. Each has intervals at 8 points of the optimal paths."
    )
    return Table(title, header, [_overview(*group) for group in groups.items()], [note])


def each_run(results: Results, title: str) -> Table:
    columns = {"True error": (TRUE, ".1e"), "Estimate": ("value_error", ".1e")}
    columns |= {"Coverage": ("interval_coverage", ".2f"), "Half-width / error": ("interval_ratio", ".2f")}
    cases = _cases(results)
    rows: list[list[Cell]] = [
        [name, *(figure_of(results, name, *how) for how in columns.values())]
        for name in sorted(cases, key=lambda name: cases[name][TRUE])
    ]
    return Table(title, ["Record", *columns], rows, ["Coverage is the share of the 8 intervals that hold V."])


def plot(results: Results, title: str) -> Figure:
    cases, ends = _cases(results).values(), [LOWEST, HIGHEST]
    with panels(1, 2, title) as (figure, axes):
        left, right = axes[0]
        left.fill_between(ends, [e / 3 for e in ends], [e * 3 for e in ends], color=BLACK, alpha=0.1, lw=0)
        for recipe, color in (("fast", BLUE), ("paper", ORANGE)):
            chosen = [summary for summary in cases if summary["recipe"] == recipe]
            for axis, key in ((left, "value_error"), (right, "interval_ratio")):
                axis.plot([s[TRUE] for s in chosen], [s[key] for s in chosen], "o", ms=3, color=color, label=recipe)
        right.plot(ends, [1, 1], color=BLACK, lw=1, ls="--")
        for axis, label in ((left, "estimate; shaded within 3×"), (right, "interval's half-width / error")):
            axis.set(xscale="log", yscale="log", xlabel="true value error", ylabel=label)
        left.legend()
    return figure


def _tolerance_runs(family: str) -> list[str]:
    return [f"field_{family}.tolerance{tolerance:.0e}" for tolerance in TOLERANCES]


def tolerances(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for family in EFFORT_FAMILIES:
        row: list[Cell] = [FAMILIES[family].label]
        for name, tolerance in zip(_tolerance_runs(family), TOLERANCES, strict=True):
            summary = results[name]["summary"]
            error, claimed = summary.get(TRUE), summary.get("goal", {}).get("met")
            mark = "‡" if not claimed else "†" * (error is None or error > tolerance)
            row += [Number(error, ".1e", mark=mark), figure_of(results, name, "train_seconds", ".0f")]
        rows.append(row)
    header = ["Family", *(f"{what} at {tolerance:.0e}" for tolerance in TOLERANCES for what in ("Error", "Seconds"))]
    note = (
        f"The true value error under each tolerance, with max_seconds={MOST_SECONDS}, on the first unseen instance. "
        "‡ marks a refusal with a warning, and † a tolerance that was claimed but not met. The seconds include the "
        "checks, on one CPU thread."
    )
    return Table(title, header, rows, [note])


TABLES = [
    Exhibit("estimates", "Estimated against true error", TESTED, overview),
    Exhibit("estimates_by_run", "Estimated against true error, run by run", TESTED, each_run),
    Exhibit("tolerance", "Time to a tolerance", [r for f in EFFORT_FAMILIES for r in _tolerance_runs(f)], tolerances),
]
FIGURES = [Exhibit("estimates", "Estimated against true error", TESTED, plot)]
