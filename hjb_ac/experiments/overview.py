"""The README's first table: the default recipe on every kind of problem."""

import statistics

from hjb_ac.experiments.display.exhibit import Exhibit, fast_runs
from hjb_ac.experiments.display.formats import Cell, Number, Table
from hjb_ac.experiments.jumps.cases import jump_runs
from hjb_ac.experiments.options.cases import runs_of
from hjb_ac.experiments.paper.recipes import FAST
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.speed.cases import PROBLEMS
from hjb_ac.experiments.textbook.cases import unseen_runs
from hjb_ac.experiments.textbook.tables import ERRORS, POLICY, VALUE


def _families(keys: str) -> list[str]:
    return [name for key in keys.split() for name in unseen_runs(key)]


def _options(keys: str) -> list[str]:
    return [name for key in keys.split() for name in runs_of(key)]


GROUPS = {
    "The paper's problems": [name for case in FAST for name in fast_runs(case)],
    "Linear-quadratic: dense, stiff or long": _families("dense_d10 dense_d30 dense_d60 oscillators execution"),
    "Portfolios and consumption": _families("consumption consumption_share predictable predictable_n5 gamma1"),
    "Wells, barriers, log cost, a thin layer": _families(
        "wells_d5 wells_d20 barriers log_cost1 log_cost5 log_cost50 layer"
    ),
    "Bang-bang or saturated actions": _families("volatility car") + _options("spread"),
    "American options": _options("put perpetual geometric_d3 geometric_d20 geometric_d100 max_d2"),
    "No horizon": _options("regulator_d10 regulator_d30 consumption"),
    "Jumps": [*jump_runs()],
    "LQR and log cost, very wide": [f"scaling_{problem}.d10000" for problem in PROBLEMS],
}


def overview(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for label, names in GROUPS.items():
        summaries = [results[name]["summary"] for name in names]
        row: list[Cell] = [label, f"{max(summary['dim'] for summary in summaries):,}"]
        for key, spec in ((VALUE, ".0e"), (POLICY, ".0e"), ("train_seconds", ".0f")):
            values = [summary.get(key) for summary in summaries]
            if None not in values:
                row.append(f"{Number(statistics.median(values), spec)} ({Number(max(values), spec)})")
            else:  # an option has no action, and a run that diverged spoils its cell
                row.append(Number(None) if any(values) else None)
        rows.append(row)
    note = f"Default settings: the median over the runs, and the worst. {ERRORS} Seconds are of training on one thread."
    return Table(
        title, ["Problems with an exact answer", "Largest d", "Value error", "Policy error", "Seconds"], rows, [note]
    )


TABLES = [Exhibit("overview", "The default recipe in brief", [n for names in GROUPS.values() for n in names], overview)]
