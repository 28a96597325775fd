"""The default recipe in one to three states, against independent references and beside QuantLib."""

from hjb_ac.experiments.display.exhibit import Exhibit, figure_of
from hjb_ac.experiments.display.formats import Cell, Number, Table, worst
from hjb_ac.experiments.grid.cases import CASES, FINE, TARGETS, fine_run, runs_of
from hjb_ac.experiments.grid.quantlib import LEVEL, OPTIONS
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.systems.tables import value_error
from hjb_ac.experiments.textbook.tables import ERRORS, marked

UNIT = 45.8  # seconds in which version 811b02a trained problem=mountain_car, on the machine of these records


def grid(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for key, case in CASES.items():
        runs, (target, units) = [results[name]["summary"] for name in runs_of(key)], TARGETS[case.states]
        methods = " and ".join(sorted({run.get("method", {}).get("name", "descent") for run in runs}))
        error = marked(worst([value_error(results, name) for name in runs_of(key)], ".1e"), target)
        seconds = worst([run["train_seconds"] + run.get("check_seconds", 0) for run in runs], ".1f")
        passed = sum(run.get("check", {}).get("ok", False) for run in runs)
        row: list[Cell] = [case.label, Number(case.states, "d"), methods, error, Number(target, ".0e")]
        row += [worst([run.get("value_error") for run in runs], ".1e"), marked(seconds, units * UNIT)]
        row += [Number(units * UNIT, ".1f"), f"{passed} of {len(runs)}", None, None]
        if case.smooth:
            fine = marked(Number(value_error(results, fine_run(key)), ".1e"), FINE)
            row[-2:] = fine, figure_of(results, fine_run(key), "train_seconds", ".0f")
        rows.append(row)
    header = ["Problem", "States", "Method", "Value error", "Target", "Estimated error", "Seconds", "Seconds allowed"]
    header += ["Check passed", f"Error with tolerance={FINE:g}", "Its seconds"]
    note = (
        "Default settings, on one CPU thread: the worse of two instances that nothing was tuned on. Seconds include "
        f"the check. {ERRORS} † marks a missed target. Where a reference is itself a lattice or a grid, the error "
        "includes its own."
    )
    return Table(title, header, rows, [note])


def quantlib(results: Results, title: str) -> Table:
    record, rows = results["quantlib"], []
    for name, (label, _) in OPTIONS.items():
        ours, theirs, size = (record["options"][name][key] for key in ("ours", "theirs", "size"))
        ratio = Number(ours / theirs if ours and theirs else None, ".1f")
        row: list[Cell] = [label, Number(ours, ".3f"), Number(theirs, ".3f"), " × ".join(map(str, size or [])), ratio]
        rows.append(row)
    note = (
        f"Seconds until the price at the mean start of the usual instance stays within {LEVEL:g} of the reference, in "
        "one run on one CPU thread, without imports or the check. Ours include choosing the grid and every coarser "
        f"one. QuantLib {record['quantlib']} is timed on one grid alone: the coarsest that is accurate enough, of a "
        "ladder that was tried against the reference."
    )
    return Table(title, ["Option", "Our seconds", "QuantLib's seconds", "QuantLib's grid", "Ratio"], rows, [note])


RUNS = [name for key, case in CASES.items() for name in runs_of(key) + [fine_run(key)] * case.smooth]
TABLES = [
    Exhibit("grid", "One to three states against their targets", RUNS, grid),
    Exhibit("quantlib", "The grid beside QuantLib's finite differences", ["quantlib"], quantlib),
]
