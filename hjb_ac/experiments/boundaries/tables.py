"""The default recipe on problems with barriers, exercise dates, angles or a discount that varies."""

from hjb_ac.experiments.boundaries.cases import CASES, UNITS, Case, runs_of
from hjb_ac.experiments.display.exhibit import Exhibit
from hjb_ac.experiments.display.formats import Cell, Number, Table, worst
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.systems.tables import UNIT, value_error
from hjb_ac.experiments.textbook.tables import ERRORS, marked


def _error(results: Results, name: str, case: Case) -> float | None:
    if case.bounds is None or (price := results[name]["summary"].get("start_value")) is None:
        return value_error(results, name)
    return max(abs(price / bound - 1) for bound in case.bounds)


def _published(results: Results, key: str) -> str:
    case, found = CASES[key], []
    for run in (results[name]["summary"] for name in runs_of(key)):
        low, high = (Number(end, ".3f") for end in run.get("start_interval", [None, None]))
        found.append(f"{Number(run.get('start_value'), '.3f')} within [{low}, {high}]")
    assert case.bounds is not None
    return (
        f"{case.label}, is the usual instance under two seeds, and its error is the distance from the farther of the "
        f"published bounds, {case.bounds[0]} and {case.bounds[1]} (Becker, Cheridito and Jentzen). Our prices and "
        f"their 95% intervals are {' and '.join(found)}."
    )


def boundaries(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for key, case in CASES.items():
        runs = [results[name]["summary"] for name in runs_of(key)]
        methods = " and ".join(sorted({run.get("method", {}).get("name", "descent") for run in runs}))
        error = worst([_error(results, name, case) for name in runs_of(key)], ".1e")
        row: list[Cell] = [case.label, methods, marked(error, case.target) if case.target else error]
        row += [
            Number(case.target, ".0e") if case.target else None,
            worst([run.get("value_error") for run in runs], ".1e"),
        ]
        row.append(marked(worst([run["train_seconds"] for run in runs], ".0f"), UNITS * UNIT))
        row.append(worst([run.get("check_seconds") for run in runs], ".0f"))
        rows.append([*row, f"{sum(run.get('check', {}).get('ok', False) for run in runs)} of {len(runs)}"])
    header = ["Problem", "Method", "Value error", "Target", "Estimated error", "Seconds", "Seconds of the check"]
    note = (
        f"Default settings, on one CPU thread: the worse of two instances that nothing was tuned on. {ERRORS} "
        "Under Heston's model they are against QuantLib at six starts, and with an angle against collocation. † marks "
        f"a missed target; training is allowed {UNITS * UNIT:.0f} s."
    )
    notes = [note, *(_published(results, key) for key, case in CASES.items() if case.bounds)]
    return Table(title, [*header, "Check passed"], rows, notes)


RUNS = [name for key in CASES for name in runs_of(key)]
TABLES = [Exhibit("boundaries", "Barriers, exercise dates, angles and stochastic rates", RUNS, boundaries)]
