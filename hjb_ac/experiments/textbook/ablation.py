"""The default recipe with and without each of its ingredients."""

from hjb_ac.experiments.display.exhibit import Exhibit, figure_of
from hjb_ac.experiments.display.formats import Cell, Number, Table
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.systems import cases as system_cases
from hjb_ac.experiments.systems.tables import value_error
from hjb_ac.experiments.textbook import cases as field_cases
from hjb_ac.experiments.textbook.tables import ERRORS, POLICY

# The ingredient, the problem, and the runs with and without it
PAIRS = [
    (label, field_cases.FAMILIES[key].label, [field_cases.whole_run(key), f"field_{key}.no_{name}"])
    for name, (label, _, keys) in field_cases.ABLATIONS.items()
    for key in keys
] + [
    (label, system_cases.CASES[key].label, [system_cases.system_run(key), f"system_{key}.no_{name}"])
    for name, (label, _, keys) in system_cases.ABLATIONS.items()
    for key in keys
]


def ablation(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for ingredient, problem, pair in PAIRS:
        rows.append([ingredient, problem, *(Number(value_error(results, run), ".1e") for run in pair)])
        known = POLICY in results[pair[0]]["summary"]  # collocation gives no policy
        rows[-1] += [figure_of(results, run, POLICY, ".1e") if known else None for run in pair]
        rows[-1] += [figure_of(results, run, "train_seconds", ".0f") for run in pair]
    columns = (
        f"{name} {state}" for name in ("Value error", "Policy error", "Seconds") for state in ("with", "without")
    )
    note = f"One instance of each, with the other settings unchanged. {ERRORS}"
    return Table(title, ["Ingredient", "Problem", *columns], rows, [note])


RUNS = [run for *_, pair in PAIRS for run in pair]
TABLES = [Exhibit("ablation", "The fast recipe without each ingredient", RUNS, ablation)]
