"""Kinks, stopping and problems with no horizon, beside their references."""

from typing import Any

from hjb_ac.experiments.display.exhibit import Exhibit
from hjb_ac.experiments.display.formats import Cell, Number, Table, worst
from hjb_ac.experiments.options.cases import CASES, runs_of
from hjb_ac.experiments.published import published
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.textbook.tables import POLICY, VALUE, YARDSTICKS, marked
from hjb_ac.problems.field.funding import FundedSpread

Summary = dict[str, Any]


def _width(summary: Summary) -> float | None:
    ends = summary.get("start_interval")
    return ends and (ends[1] - ends[0]) / abs(summary["start_value"])


def _off(summary: Summary, references: tuple[float, ...]) -> float | None:
    """The relative distance of the value at the start from the farthest of the `references`."""
    value = summary.get("start_value")
    return value and max(abs(value / reference - 1) for reference in references)


def options(results: Results, title: str) -> Table:
    unit = min(results[name]["summary"]["train_seconds"] for name in YARDSTICKS)
    quoted, bounds = published()["options"], FundedSpread().bounds(100 if results.quick else 8000)
    rows: list[list[Cell]] = []
    for key, case in CASES.items():
        runs = [results[name]["summary"] for name in runs_of(key)]
        usual, paths = runs[0], worst([run.get(VALUE) for run in runs]) if VALUE in runs[0] else None
        reference: Cell = Number(usual.get("start_exact"), ".6g")
        start = worst([run.get("start_error") for run in runs])
        if key == "max_d5":
            reference, start = f"at least {quoted[key][0]} (published)", worst([_width(run) for run in runs])
        elif key == "funded":
            reference, start = "{:.3f} to {:.3f}".format(*bounds), worst([_off(run, bounds) for run in runs])
        ends = usual.get("start_interval")
        policy = case.policy and marked(worst([run.get(POLICY) for run in runs]), case.policy)
        seconds = worst([run["train_seconds"] for run in runs], ".0f")
        passed = sum(run.get("check", {}).get("ok", False) for run in runs)
        rows.append(
            [
                *(case.label, reference, Number(usual.get("start_value"), ".6g", span=ends and tuple(ends))),
                *(marked(start, case.value), paths and marked(paths, case.value), Number(case.value, ".0e")),
                *(worst([run.get("value_error") for run in runs]), policy or None),
                *(marked(seconds, case.time * unit), Number(case.time * unit, ".0f"), f"{passed} of {len(runs)}"),
            ]
        )
    header = ["Case", "Reference", "Value [95% interval]", "Error at the start", "Error along paths", "Target"]
    header += ["Estimated error", "Policy error", "Seconds", "Seconds allowed", "Check passed"]
    from_quoted = worst([_off(results[name]["summary"], (quoted["funded"],)) for name in runs_of("funded")])
    notes = [
        "Default settings, on one CPU thread. The reference and the value are at the mean start of the usual instance. "
        "The other columns are the worst of that instance and two that nothing was tuned on, each with its own seed; "
        "the two rates have one instance. Errors are relative, and † marks a missed target. The estimated error is the "
        "check's, and compares with the error along paths. References are closed forms, or lattices good to about 2e-4 "
        "in two dimensions and 2e-5 in one.",
        f"The max-call at d = 5 has no exact price. With nine exercise dates it is worth {quoted['max_d5'][0]} to "
        f"{quoted['max_d5'][1]} (published by Becker, Cheridito and Jentzen), and its error here is the width of the "
        "interval.",
        "For the two rates, the error is the distance from the farther of two bounds that use no network. The price "
        f"published by E, Han and Jentzen, {quoted['funded']}, lies above the upper one; the distance from it is "
        f"{marked(from_quoted, CASES['funded'].value)}.",
    ]
    return Table(title, header, rows, notes)


RUNS = [name for key in CASES for name in runs_of(key)]
TABLES = [Exhibit("options", "Kinks, stopping and problems with no horizon", [*YARDSTICKS, *RUNS], options)]
