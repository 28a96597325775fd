"""The paper's method against its relatives and the default recipe."""

import math
import statistics

from matplotlib.figure import Figure

from hjb_ac.experiments.display.exhibit import Exhibit, over_seeds
from hjb_ac.experiments.display.formats import Cell, Table
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.relatives import search
from hjb_ac.experiments.relatives.cases import METHODS, PAIRS, PATHS, POINTS, PROBLEMS, SECONDS, WIDTH, found, runs_of
from hjb_ac.experiments.textbook.tables import ERRORS, POLICY, VALUE
from hjb_ac.figures.style import BLACK, BLUE, GREEN, ORANGE, PURPLE, RED, SKY, panels

LABELS = METHODS | {"default": "The default recipe"}
COLORS = dict(zip(LABELS, (BLUE, ORANGE, RED, GREEN, PURPLE, SKY, BLACK), strict=True))
MEASURES = {"value": VALUE, "policy": POLICY}


def _methods(problem: str) -> list[str]:
    return [*(method for name, method in PAIRS if name == problem), "default"]


def _figures(results: Results, problem: str, method: str, key: str) -> list[float | None]:
    return [results[name]["summary"].get(key) for name in runs_of(problem, method)]


def _median(results: Results, problem: str, method: str, key: str) -> float:
    return statistics.median(math.inf if value is None else value for value in _figures(results, problem, method, key))


def _listed(values: tuple[float, ...]) -> str:
    return ", ".join(f"{value:g}" for value in sorted(values))


def comparison(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for problem, (label, *_) in PROBLEMS.items():
        for method in _methods(problem):
            cells = [over_seeds(_figures(results, problem, method, key), ".1e") for key in MEASURES.values()]
            seconds = over_seeds(_figures(results, problem, method, "train_seconds"), ".0f")
            beats = [
                name
                for name, key in MEASURES.items()
                if _median(results, problem, method, key) < _median(results, problem, "qpde", key)
            ]
            best = found().get(f"{problem}.{method}", {}).get("best", "").split()
            chosen = ", ".join(setting.partition("=")[2] for setting in best)
            rows.append([label, LABELS[method], *cells, seconds, chosen or None, " and ".join(beats) or None])
    header = ["Problem", "Method", "Value error", "Policy error", "Seconds", "Rates and weight", "Beats the paper's in"]
    notes = [
        f"Median [min, max] over three seeds. {ERRORS} The six methods share their networks (one layer of "
        f"{WIDTH}), Adam, the schedule, the scaling and the sampler, with {POINTS} points or {PATHS} paths a batch. "
        f"Each takes as many updates as lasted {SECONDS} s on one CPU thread of the search's machine. The default "
        "recipe has no setting, and stops by itself.",
        f"The search (make search) is the same for all, in trials of {search.TRIAL_SECONDS} s on a seed that is not "
        f"reported. It picks the critic's rate from {_listed(search.RATES)}; then the actor's, as "
        f"{_listed(search.ACTOR_SHARES)} times that; then the boundary's penalty from {_listed(search.PENALTIES)}, or "
        f"Jia and Zhou's temperature from {_listed(search.TEMPERATURES)}. The paper's method has no such weight.",
        "Without jumps GPI-PINN 1 is DGM-PIA, and VR-LSTD takes none; its paths have 12 steps, which did better in "
        "this time than the authors' 50. Jia and Zhou's critic includes the entropy, and its error is measured against "
        "the value without it. The authors train larger networks for far longer.",
    ]
    return Table(title, header, rows, notes)


def curves(results: Results, title: str) -> Figure:
    with panels(2, len(PROBLEMS), title) as (figure, axes):
        for column, (problem, (label, *_)) in zip(axes.T, PROBLEMS.items(), strict=True):
            for axis, (measure, key) in zip(column, MEASURES.items(), strict=True):
                for method in _methods(problem):
                    record, style = (
                        results[runs_of(problem, method)[0]],
                        {"color": COLORS[method], "label": LABELS[method]},
                    )
                    summary, steps = record["summary"], record["curves"]["step"]
                    if method == "default":  # its steps differ in length, so only its end is shown
                        axis.plot(summary["train_seconds"], summary[key], "*", ms=9, **style)
                    else:
                        times = [step * summary["train_seconds"] / max(1, steps[-1]) for step in steps]
                        axis.plot(times, record["curves"][key], **style)
                axis.set(yscale="log", xlabel="seconds", ylabel=f"{measure} error", title=label)
        lines = {line.get_label(): line for axis in axes[0] for line in axis.lines}
        figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=len(lines))
    return figure


RUNS = [name for problem in PROBLEMS for method in _methods(problem) for name in runs_of(problem, method)]
TABLES = [Exhibit("relatives", "The paper's method, its five relatives and the default recipe", RUNS, comparison)]
FIGURES = [Exhibit("relatives_in_time", "Error against time, on the first seed", RUNS, curves)]
