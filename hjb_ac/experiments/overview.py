"""The README's first table: the default recipe on every class of problem."""

import statistics

from hjb_ac.experiments.boundaries import cases as boundaries
from hjb_ac.experiments.choices import cases as choices
from hjb_ac.experiments.display.exhibit import Exhibit, fast_runs
from hjb_ac.experiments.display.formats import Cell, Number, Table
from hjb_ac.experiments.grid import cases as grid
from hjb_ac.experiments.jumps.cases import jump_runs
from hjb_ac.experiments.options import cases as options
from hjb_ac.experiments.paper.recipes import FAST
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.systems import cases as systems
from hjb_ac.experiments.systems.tables import value_error
from hjb_ac.experiments.textbook import cases as textbook
from hjb_ac.experiments.textbook.tables import ERRORS
from hjb_ac.experiments.using import cases as using
from hjb_ac.experiments.walls import cases as walls

RUNS_OF = {
    "boundaries": boundaries.runs_of,
    "choices": choices.runs_of,
    "grid": grid.runs_of,
    "options": options.runs_of,
    "systems": systems.unseen_runs,
    "textbook": textbook.unseen_runs,
    "using": using.runs_of,
    "walls": walls.runs_of,
}


def _runs(**cases: str) -> list[str]:
    """The runs of the cases that are listed under each subject."""
    return [name for subject, keys in cases.items() for key in keys.split() for name in RUNS_OF[subject](key)]


GENERAL = {
    "Nonlinear systems with no noise": _runs(
        systems="van_der_pol car cart_pole satellite burgers_d10 burgers_d20 quadcopter"
    ),
    "Nonlinear and noisy, with coupled states": _runs(
        systems="bent_d4 bent_d8 bent_d16 bent_d32 bent_forever shares fishery turned_wells turned_barriers"
    ),
    "Separable or radial costs; a thin layer": _runs(
        textbook="wells_d5 wells_d20 barriers log_cost1 log_cost5 log_cost50 layer"
    ),
    "American options": _runs(
        grid="put perpetual heston max_d2 max_d3", options="geometric_d3 geometric_d20 geometric_d100"
    ),
    "Barriers, dates and stochastic rates": _runs(
        boundaries="knock_out double bond dividends heston inside_d5 inside_d10 max_d2 basket"
    ),
    "Angles": _runs(boundaries="pendulum anywhere cart_pole"),
    "Borrowing limits and regimes": _runs(walls="household diffusing put regimes_bent"),
    "Queues and the long run": _runs(
        walls="linear linear_discounted quadratic quadratic_discounted tandem tandem_discounted queues average_bent"
    ),
    "Finite actions, switching and impulses": _runs(choices="finite finite_2 modes exchange modes_10 exchange_10"),
    "Games": _runs(choices="game_bent h_infinity pursuit aircraft"),
    "Ranges of parameters": _runs(using="ranged_put ranged_heston ranged_tracking"),
    "The paper's problems": [name for case in FAST for name in fast_runs(case)],
}
# Their value is a quadratic, a power or an exponential, which the first features hold.
EXACT = {
    "Exact start: linear-quadratic, also games": _runs(
        textbook="dense_d10 dense_d30 dense_d60 oscillators execution",
        options="regulator_d10 regulator_d30",
        walls="regimes average",
        choices="game",
    ),
    "Exact start: portfolios and consumption": _runs(
        textbook="consumption consumption_share predictable predictable_n5 gamma1", options="consumption"
    ),
    "Exact start: either, with jumps": [*jump_runs()],
}
GROUPS = GENERAL | EXACT


def _median_and_worst(figures: list[float | None], spec: str) -> Cell:
    """A run that diverged spoils its cell."""
    if len(known := [figure for figure in figures if figure is not None]) < len(figures):
        return Number(None)
    return f"{Number(statistics.median(known), spec)} ({Number(max(known), spec)})"


def overview(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for label, names in GROUPS.items():
        summaries = [results[name]["summary"] for name in names]
        row: list[Cell] = [label, f"{max(summary['dim'] for summary in summaries):,}"]
        row.append(_median_and_worst([value_error(results, name) for name in names], ".0e"))
        row.append(_median_and_worst([summary["train_seconds"] for summary in summaries], ".0f"))
        rows.append([*row, f"{sum(run.get('check', {}).get('ok', False) for run in summaries)} of {len(names)}"])
    notes = [
        f"Default settings: the median over the runs, and the worst. {ERRORS} Seconds are of training on one thread.",
        "The last three rows are not typical: there the value is a quadratic, a power or an exponential, which the "
        "solver tries first. The same holds for several of the paper's problems. The solver was tuned on every family "
        "here, and on the paper's very cases; the other rows are nearly all of unseen instances. A new family "
        "may do worse.",
    ]
    return Table(title, ["Problems", "Largest d", "Value error", "Seconds", "Checks passed"], rows, notes)


TABLES = [Exhibit("overview", "The default recipe in brief", [n for names in GROUPS.values() for n in names], overview)]
