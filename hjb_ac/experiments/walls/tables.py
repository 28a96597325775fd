"""The default recipe on problems with walls, regimes or an average cost."""

from typing import Any

from hjb_ac.experiments.display.exhibit import Exhibit
from hjb_ac.experiments.display.formats import Cell, Number, Table, worst
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.systems.tables import UNIT
from hjb_ac.experiments.textbook.tables import ERRORS, POLICY, VALUE, marked
from hjb_ac.experiments.walls.cases import ASSETS, CASES, CONSUMPTION, runs_of
from hjb_ac.problems.walls.household import Household
from hjb_ac.runs.build import Model
from hjb_ac.solvers.stationary import stationary

DRAWS = 100_000


def against_upwinding(model: Model) -> dict[str, float]:
    """The error of the household's long-run mean assets, over their spread."""
    assert isinstance(household := model.equation.source, Household)
    mean, reference = float(stationary(model.actor, model.critic, DRAWS, 0)[:, 0].mean()), household.reference()
    return {"assets": abs(mean - reference.mean) / reference.spread}


def _average_errors(run: dict[str, Any]) -> tuple[float | None, float | None]:
    """The relative error of the average cost, and its estimate."""
    if (exact := run.get("average_cost_exact")) is None:
        return None, None
    estimate = run.get("average_cost_error")
    return abs(run["average_cost"] / exact - 1), estimate and estimate / abs(exact)


def _household(results: Results) -> str:
    records = [results[name] for name in runs_of("household")]
    policy = marked(worst([record["summary"].get(POLICY) for record in records], ".1e"), CONSUMPTION)
    assets = marked(worst([record.get("reference", {}).get("assets") for record in records], ".1e"), ASSETS)
    return f"The household's consumption is off by {policy}, and its long-run mean assets by {assets} of their spread."


def walls(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for key, case in CASES.items():
        runs = [results[name]["summary"] for name in runs_of(key)]
        methods = " and ".join(sorted({run.get("method", {}).get("name", "descent") for run in runs}))
        value, estimate = (worst([run.get(name) for run in runs], ".1e") for name in (VALUE, "value_error"))
        average, doubt = (worst([*column], ".1e") for column in zip(*map(_average_errors, runs), strict=True))
        ergodic = "average_cost" in runs[0]
        errors = [value, marked(average, case.target)] if ergodic else [marked(value, case.target), None]
        row: list[Cell] = [case.label, methods, *errors, Number(case.target, ".0e"), doubt if ergodic else estimate]
        row += [marked(worst([run["train_seconds"] for run in runs], ".0f"), case.units * UNIT)]
        row += [Number(case.units * UNIT, ".0f")]
        rows.append([*row, f"{sum(run.get('check', {}).get('ok', False) for run in runs)} of {len(runs)}"])
    header = ["Problem", "Method", "Value error", "Error of the average", "Target", "Estimated error", "Seconds"]
    note = (
        f"Default settings, on one CPU thread: the worst of the instances, which nothing was tuned on. {ERRORS} "
        "Where there is an average cost, the target and the estimate are for that, and the value is the relative one. "
        "Records keep seven digits of an average. † marks a missed target."
    )
    return Table(title, [*header, "Allowed", "Check passed"], rows, [note, _household(results)])


RUNS = [name for key in CASES for name in runs_of(key)]
TABLES = [Exhibit("walls", "Walls, regimes and the long run", RUNS, walls)]
