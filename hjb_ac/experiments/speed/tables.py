"""The tables of speed: the benchmark, the cost as the dimension grows, and the race against Deep BSDE."""

import math
import statistics

from matplotlib.figure import Figure

from hjb_ac.experiments.display.exhibit import Exhibit, figure_of
from hjb_ac.experiments.display.formats import Cell, Number, Table
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.speed import race
from hjb_ac.experiments.speed.cases import DIMS, PROBLEMS, scaling_runs
from hjb_ac.experiments.textbook.tables import POLICY, marked
from hjb_ac.figures.style import panels

THREADS, COMMAND, SECONDS, MEGABYTES = 1.3, 1.2, 1200, 4000  # the targets
ACCURACY = {"lqr": (3e-3, 3e-2), "log_cost": (1e-3, None)}


def _machine(results: Results) -> str:
    record = results["bench"]
    hardware = record["hardware"]
    return f"{hardware['processor']} with {hardware['cores']} cores, torch {record['versions']['torch']}."


def bench(results: Results, title: str) -> Table:
    record = results["bench"]
    rows: list[list[Cell]] = []
    for dim, entry in record["dims"].items():
        ours = entry["closed_form"]
        ratio = marked(Number(ours["update"] / ours["floor"], ".2f"), 1.5 if int(dim) >= 50 else 2.0)
        row: list[Cell] = [dim, *(Number(ours[key], ".1f") for key in ("update", "floor")), ratio]
        row += [", ".join(ours.get("libraries", ["torch"])), Number(ours["peak_mb"], ".0f")]
        slow = [(way, key) for way in ("psi", "hessian") for key in ("update", "peak_mb")]
        rows.append(row + [Number(entry[way][key], ".0f") if way in entry else None for way, key in slow])
    header = ["d", "Update (ms)", "Floor (ms)", "Ratio", "The floor's products", "Peak (MB)"]
    header += ["ψ″(0) (ms)", "ψ″(0) (MB)", "Hessian (ms)", "Hessian (MB)"]
    size = record["config"]
    note = (
        f"LQR, batch {size['batch']:,}, width {size['width']}, one thread. † marks a ratio above 1.5, or 2 at d = 10. "
        f"{_machine(results)} A d = {size['run_dim']} run with its {size['run_points']:,}-point evaluation peaks at "
        f"{Number(record['whole_run']['peak_mb'], '.0f')} MB."
    )
    return Table(title, header, rows, [note])


def bench_terminal(results: Results, title: str) -> Table:
    entries = results["bench"]["dims"]
    keys = list(next(iter(entries.values()))["terminal"])
    rows: list[list[Cell]] = [
        [dim, *(Number(entry["terminal"][key], ".2f") for key in keys)] for dim, entry in entries.items()
    ]
    note = (
        "Milliseconds at 512 points, with a diagonal diffusion or one column. Traced: exp(−x·x). Centres: a mixture of "
        f"four Gaussians, by broadcasting. Autodiff: exp(−x·x) by einsum, which is not traced. {_machine(results)}"
    )
    return Table(title, ["d", *(key.replace("_", ", ") for key in keys)], rows, [note])


def bench_machine(results: Results, title: str) -> Table:
    record = results["bench"]
    rows: list[list[Cell]] = []
    for load, times in record["threads"].items():
        for name, label, target in (("default", "Default threads", THREADS), ("all", "A thread for each core", None)):
            ratio = marked(Number(times[name] / times["one"], ".2f"), target)
            rows.append(
                [f"{label}, other busy processes: {load}", Number(times[name] / 1e3, ".2f"), "threads=1", ratio]
            )
    for command in record["config"]["commands"]:
        time, torch = (record["commands"][name] for name in (command, "import torch"))
        ratio = marked(Number(time / torch, ".2f"), COMMAND)
        rows.append([f"hjb-ac {command}", Number(time / 1e3, ".2f"), "import torch", ratio])
    note = (
        "The threads are timed on a solve of 30 of the paper's updates, on LQR at d = 50. † marks a default above "
        f"{THREADS}, or a command above {COMMAND}. {_machine(results)}"
    )
    return Table(title, ["Case", "Seconds", "Against", "Ratio"], rows, [note])


def _errors(results: Results, problem: str, dim: int) -> list[float | None]:
    summary = results[f"scaling_{problem}.d{dim}"]["summary"]
    if problem == "lqr":
        squares = (summary.get(f"{role}_re_interior") for role in ("critic", "actor"))
        return [square and square**0.5 for square in squares]
    return [summary.get("start_error"), summary.get(POLICY)]


def scaling(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for problem, (label, _) in PROBLEMS.items():
        for dim in DIMS:
            record = results[name := f"scaling_{problem}.d{dim}"]
            errors = zip(_errors(results, problem, dim), ACCURACY[problem], strict=True)
            row: list[Cell] = [label, f"{dim:,}", *(marked(Number(error, ".0e"), most) for error, most in errors)]
            seconds, peak = (record["usage"][key] for key in ("seconds", "peak_mb"))
            row += [figure_of(results, name, "train_seconds", ".0f"), marked(Number(seconds, ".0f"), SECONDS)]
            passed = record["summary"].get("check", {}).get("ok")
            rows.append([*row, marked(Number(peak, ".0f"), MEGABYTES), "yes" if passed else "no"])
    header = ["Problem", "d", "Value error", "Policy error", "Training (s)", "Whole run (s)", "Peak (MB)"]
    note = (
        "Default training, one seed, one CPU thread. The whole run includes the evaluation "
        "(with evaluation.utility_paths=10000), the check and the report. "
        "Errors are relative root mean squares: for LQR on interior points; for the log cost at the start (value) and "
        "along optimal paths (policy). † marks a missed target: 3e-3 and 3e-2 for LQR, 1e-3 for the log cost's value, "
        "20 minutes and 4 GB. Published for the log cost at d = 10,000: 2.4e-3 in 2,800 s on up to eight A100s "
        "(DF-MartNet)."
    )
    return Table(title, [*header, "Check passed"], rows, [note])


def scaling_plot(results: Results, title: str) -> Figure:
    with panels(1, 3, title) as (figure, axes):
        time, memory, error = axes[0]
        for problem, (label, _) in PROBLEMS.items():
            usage = [results[f"scaling_{problem}.d{dim}"]["usage"] for dim in DIMS]
            (line,) = time.plot(DIMS, [used["seconds"] for used in usage], "o-", label=label)
            memory.plot(DIMS, [used["peak_mb"] for used in usage], "o-")
            errors = zip(*(_errors(results, problem, dim) for dim in DIMS), strict=True)
            for values, style in zip(errors, ("o-", "o--"), strict=True):
                error.plot(DIMS, values, style, color=line.get_color())
        time.set(xscale="log", yscale="log", xlabel="d", ylabel="seconds for the whole run")
        memory.set(xscale="log", xlabel="d", ylabel="peak memory (MB)", ylim=(0, None))
        error.set(xscale="log", yscale="log", xlabel="d", ylabel="error: value, and policy (dashed)")
        time.legend()
    return figure


def _word(setting: float) -> str:
    return ("yes" if setting else "no") if isinstance(setting, bool) else str(setting)


def deep_bsde(results: Results, title: str) -> Table:
    record = results["race"]
    limit, methods = record["config"]["seconds"], ("default", "deep_bsde")
    rows: list[list[Cell]] = []
    for name, entry in record["problems"].items():
        row: list[Cell] = [race.PROBLEMS[name][0]]
        for i in range(len(race.LEVELS)):
            ours, theirs = (statistics.median(run["seconds"][i] or math.inf for run in entry[m]) for m in methods)
            row += [Number(time, ".2g") if time < math.inf else "never" for time in (ours, theirs)]
            bound = "> " * (theirs == math.inf) + "< " * (ours == math.inf)
            known = [limit if time == math.inf else time for time in (ours, theirs)]
            row.append(None if ours == theirs == math.inf else f"{bound}{Number(known[1] / known[0], '.2g')}")
        errors = ([math.inf if run["error"] is None else run["error"] for run in entry[m]] for m in methods)
        row += [Number(statistics.median(values), ".0e") for values in errors]
        rows.append([*row, ", ".join(f"{key} {_word(entry['choice'][key])}" for key in race.OPTIONS)])
    header = ["Problem", "To 1%: default (s)", "Deep BSDE (s)", "Ratio", "To 0.2%: default (s)", "Deep BSDE (s)"]
    header += ["Ratio", "Last error: default", "Deep BSDE", "Deep BSDE's settings"]
    searched = "; ".join(f"{key} {', '.join(map(_word, sorted(vs)))}" for key, vs in race.OPTIONS.items())
    notes = [
        f"Seconds on one CPU thread from which the error in V at the start stays within the level, in runs of up to "
        f"{limit:g} s; medians of {len(record['config']['seeds'])} seeds. A ratio above 1 favours the default recipe, "
        "which has no setting and solves for all the states that paths visit. Deep BSDE solves for the one start.",
        f"Deep BSDE's settings were searched for each problem, one after another, in trials of "
        f"{record['config']['trial_seconds']:g} s that were scored by the exact answer, on another seed: {searched}. "
        "Steered paths follow the learned control. The search is not counted in its time.",
    ]
    return Table(title, header, rows, notes)


TABLES = [
    Exhibit("bench", "Time and memory of one update", ["bench"], bench),
    Exhibit("bench_terminal", "The cost of a user's terminal cost", ["bench"], bench_terminal),
    Exhibit("bench_machine", "Threads on a busy machine, and the command line", ["bench"], bench_machine),
    Exhibit("scaling", "The default recipe from 10 to 10,000 dimensions", list(scaling_runs()), scaling),
    Exhibit("deep_bsde", "The default recipe against Deep BSDE", ["race"], deep_bsde),
]
FIGURES = [Exhibit("scaling", "Time, memory and error against the dimension", list(scaling_runs()), scaling_plot)]
