"""The default recipe on problems with finite actions, switches, impulses or an opponent."""

from hjb_ac.experiments.choices.cases import CASES, THRESHOLDS, runs_of
from hjb_ac.experiments.display.exhibit import Exhibit
from hjb_ac.experiments.display.formats import Cell, Number, Table, worst
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.systems.tables import UNIT
from hjb_ac.experiments.textbook.tables import ERRORS, VALUE, marked


def _measured(results: Results, key: str, name: str) -> Number:
    return worst([results[run].get("reference", {}).get(name) for run in runs_of(key)], ".1e")


def choices(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for key, case in CASES.items():
        runs = [results[name]["summary"] for name in runs_of(key)]
        methods = " and ".join(sorted({run.get("method", {}).get("name", "descent") for run in runs}))
        error, estimate = (worst([run.get(name) for run in runs], ".1e") for name in (VALUE, "value_error"))
        error = _measured(results, key, "value") if key == "aircraft" else error
        seconds, allowed = worst([run["train_seconds"] for run in runs], ".0f"), case.units * UNIT
        passed = f"{sum(run.get('check', {}).get('ok', False) for run in runs)} of {len(runs)}"
        row: list[Cell] = [case.label, methods, marked(error, case.target), Number(case.target, ".0e"), estimate]
        rows.append([*row, marked(seconds, allowed), Number(allowed, ".0f"), passed])
    header = ["Problem", "Method", "Value error", "Target", "Estimated error", "Seconds", "Allowed", "Check passed"]
    trigger, target = (marked(_measured(results, "exchange", name), THRESHOLDS) for name in ("trigger", "target"))
    notes = [
        f"Default settings, on one CPU thread: the worst of the instances, which nothing was tuned on. {ERRORS} "
        "† marks a missed target.",
        f"At t = 0 the exchange rate at which the bank acts is off by {trigger}, and the one it moves to by {target}. "
        "The aircraft are set against hj_reachability over the start law at t = 0. With half as many nodes along each "
        f"axis, that reference moves by {_measured(results, 'aircraft', 'coarser')}.",
    ]
    return Table(title, header, rows, notes)


RUNS = [name for key in CASES for name in runs_of(key)]
TABLES = [Exhibit("choices", "Choices and games", RUNS, choices)]
