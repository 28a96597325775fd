"""Both recipes on the paper's problems: headline figures, interior errors, ablations and verdicts."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from hjb_ac.experiments import catalogue as runs
from hjb_ac.experiments.catalogue import CASES, EXPERIMENTS
from hjb_ac.experiments.display.exhibit import (
    FAST_NOTE,
    METRICS,
    Exhibit,
    both_recipes,
    fast_figure,
    fast_runs,
    figure_of,
)
from hjb_ac.experiments.display.formats import Cell, Number, Table
from hjb_ac.experiments.paper.tables import errors_table
from hjb_ac.experiments.published import errors_of, published
from hjb_ac.experiments.records.store import Results

HEADLINE = ["lqr_d200", "p1_d100", "p2a", "p5", "merton_sp100"]
TARGETED = [name for name, case in CASES.items() if case.fast_seeds == len(runs.SEEDS)]
FAST = [name for name, case in CASES.items() if case.fast_seeds]
BOUNDED = [name for name in CASES if name.startswith(("lqr", "p"))]


def _published_re(results: Results, case: str, role: str) -> float | None:
    """The published RE; where only an MSE is given, that over the mean square of the exact answer."""
    known = errors_of("merton_log" if case == "merton_log_gamma1" else case)  # the better of its regimes
    if f"{role}_re" in known or not known:
        return known.get(f"{role}_re")
    summary = results[f"{case}.paper"]["summary"]
    return known[f"{role}_mse"] * summary[f"{role}_re"] / summary[f"{role}_mse"]


def _median(results: Results, case: str, key: str, spec: str = ".1e") -> Number:
    return replace(fast_figure(results, case, key, spec) or Number(None), span=None)


def headline(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for case in HEADLINE:
        paper = f"{case}.paper"
        row: list[Cell] = [CASES[case].label]
        for role in ("critic", "actor"):
            quoted = Number(_published_re(results, case, role), ".1e")
            row += [quoted, figure_of(results, paper, f"{role}_re", ".1e"), _median(results, case, f"{role}_re")]
        row += [figure_of(results, paper, "train_seconds", ".0f"), _median(results, case, "train_seconds", ".0f")]
        rows.append(row)
    header = ["Case", "Critic RE: published", "reproduced", "fast", "Actor RE: published", "reproduced", "fast"]
    note = (
        "RE is the paper's measure, the square of a relative root mean square. Reproduced is recipe=paper; fast is the "
        "default recipe, the median of three seeds. One CPU thread, on machines of different speeds. "
        "Problem 2A's published RE is derived from its MSE."
    )
    return Table(title, [*header, "Seconds: reproduced", "fast"], rows, [note])


def fast_errors(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = [
        [CASES[case].label, *(fast_figure(results, case, key) for key in METRICS)]
        + [fast_figure(results, case, "train_seconds", ".0f")]
        for case in FAST
    ]
    return Table(title, ["Case", *METRICS.values(), "Training time (s)"], rows, [FAST_NOTE])


def fast_utility(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for case in published()["mean_utility"]:
        first = results[f"{case}.fast0"]["summary"]
        mean = replace(_median(results, case, "mean_utility", ".4f"), error=first.get("mean_utility_se"))
        gap = replace(_median(results, case, "optimality_gap"), error=first.get("optimality_gap_se"))
        rows.append([CASES[case].label, mean, gap])
    note = "Medians of three seeds, ± one standard error, on the simulated paths of the paper's Tables 7 to 10."
    return Table(title, ["Case", "Mean utility", "Below the optimal control's by"], rows, [note])


def fast_agreement(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for case in published()["agreement"]:
        run = results[f"{case}.fast0"]["summary"]["monte_carlo"]
        for mode in ("plain", "corrected"):
            measures = (Number(run[mode][name], error=run[mode][f"{name}_se"]) for name in ("e1", "e2", "e3"))
            rows.append([CASES[case].label, mode, *measures])
    return Table(title, ["Case", "Simulation", "E1", "E2", "E3"], rows, ["Seed 0. Table 11 defines the measures."])


def _against(figure: Number, limit: float, *, at_least: bool = False) -> Number:
    met = figure.value is not None and (figure.value >= limit if at_least else figure.value <= limit)
    return figure if met else replace(figure, mark="†")


def targets(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for case in TARGETED:
        row: list[Cell] = [CASES[case].label]
        worst = []
        for role in ("critic", "actor"):
            reference, ours = _published_re(results, case, role), fast_figure(results, case, f"{role}_re")
            if reference is None or ours is None or not ours.value or ours.span is None:
                row.append(None)
                continue
            row.append(_against(Number(reference / ours.value, ".1e"), 100, at_least=True))
            worst.append(reference / ours.span[1])
        row.append(_against(Number(min(worst), ".1e"), 1, at_least=True) if worst else None)
        seconds = _median(results, case, "train_seconds").value
        row.append(
            _against(Number(seconds and seconds / results[f"{case}.paper"]["summary"]["train_seconds"], ".2f"), 0.25)
        )
        limits = {"critic_re_interior": 1e-5, "actor_re_interior": 1e-3, "center_error": 1e-3}
        row += [
            _against(_median(results, case, key), limit) if case in BOUNDED else None for key, limit in limits.items()
        ]
        rows.append([*row, None if errors_of(case) else _against(_median(results, case, "optimality_gap"), 2e-4)])
    header = [
        "Case",
        "Critic gain",
        "Actor gain",
        "Worst seed's gain",
        "Time share",
        "Interior critic RE",
        "Interior actor RE",
        "Error at 0",
        "Utility gap",
    ]
    note = (
        "Medians of three seeds; † marks a missed target. Gain is the published RE over ours (target 100; 1 for "
        "the worst seed), "
        "against the better published regime for Problem 3 and log utility. Time share is of our paper recipe's "
        "(0.25). "
        "Interior targets: 1e-5 and 1e-3. The error at 0 is relative to the range of V (1e-3). Utility gap: 2e-4."
    )
    return Table(title, header, rows, [note])


def interior(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for case in CASES:
        paper = f"{case}.paper"
        row: list[Cell] = [
            CASES[case].label,
            figure_of(results, paper, "baseline_re"),
            figure_of(results, paper, "critic_re"),
        ]
        for key in ("critic_re_interior", "actor_re_interior", "center_error"):
            row += (
                [figure_of(results, paper, key), fast_figure(results, case, key)] if case in BOUNDED else [None, None]
            )
        rows.append(row)
    measures = ("Interior critic RE", "Interior actor RE", "Error at 0")
    header = [
        "Case",
        "RE of untrained Q = ḡ",
        "Critic RE, reproduced",
        *(f"{m}, {r}" for m in measures for r in ("reproduced", "fast")),
    ]
    return Table(
        title,
        header,
        rows,
        [
            "Interior points are uniform points scaled by U(0, 1) towards the centre. The error at 0 is relative "
            "to the range of V."
        ],
    )


def _variants(results: Results, title: str, names: dict[str, str], note: str) -> Table:
    """One row per run: its label, its errors and its time."""
    rows: list[list[Cell]] = []
    for name, label in names.items():
        case = name.split(".")[0]
        errors: list[Cell] = [figure_of(results, name, key) for key in ("critic_re", "actor_re")]
        errors.append(figure_of(results, name, "critic_re_interior") if case in BOUNDED else None)
        rows.append([CASES[case].label, label, *errors, figure_of(results, name, "train_seconds", ".0f")])
    return Table(
        title,
        ["Case", "Variant", METRICS["critic_re"], METRICS["actor_re"], "Interior critic RE", "Time (s)"],
        rows,
        [note],
    )


def _variants_exhibit(name: str, title: str, names: dict[str, str], note: str) -> Exhibit:
    return Exhibit(name, title, list(names), lambda results, title: _variants(results, title, names, note))


ABLATIONS = {
    f"{case}.{name}": label
    for case in runs.ABLATION_CASES
    for name, (label, _) in ({"descent": ("every ingredient", "")} | runs.ABLATIONS).items()
    if f"{case}.{name}" in EXPERIMENTS
} | {"p5.fast0": "every ingredient", "p5.quadratic": "quadratic critic for separable"}
JUDGED = {f"{case}.paper": "paper" for case in CASES} | {name: "fast" for case in CASES for name in fast_runs(case)[:1]}
JUDGED = dict(
    sorted(
        (JUDGED | {f"{case}.untrained": "untrained" for case in runs.UNTRAINED_CASES}).items(),
        key=lambda item: list(CASES).index(item[0].split(".")[0]),
    )
)


def verdicts(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for name, recipe in JUDGED.items():
        case, check = name.split(".")[0], results[name]["summary"].get("check")
        failed = ", ".join(f["name"].replace("_", " ") for f in check["findings"] if not f["ok"]) if check else ""
        inner = figure_of(results, name, "critic_re_interior", ".1e") if case in BOUNDED else None
        errors = figure_of(results, name, "critic_re", ".1e"), inner, figure_of(results, name, "actor_re", ".1e")
        rows.append(
            [CASES[case].label, recipe, *errors, check and ("accepted" if check["ok"] else "rejected"), failed or None]
        )
    header = ["Case", "Recipe", "Critic RE", "Interior critic RE", "Actor RE", "Verdict", "Failed tests"]
    return Table(title, header, rows, ["Seed 0. The verdict uses no exact answer; the errors do."])


def _exhibit(name: str, title: str, cases: Iterable[str], draw: Callable[[Results, str], Table]) -> Exhibit:
    return Exhibit(name, title, [run for case in cases for run in fast_runs(case)], draw)


def _paper_errors(name: str, title: str, cases: list[str]) -> Exhibit:
    return Exhibit(name, title, [f"{case}.paper" for case in cases], partial(errors_table, cases=cases))


PRINTED, UNPUBLISHED = ["p3_printed", "p4_printed"], ["merton_no_short", "merton_two_rates", "liquidation"]
TABLES = [
    Exhibit("headline", "Published, reproduced and fast", both_recipes(HEADLINE), headline),
    Exhibit("fast_targets", "The fast recipe against its targets", both_recipes(TARGETED), targets),
    Exhibit("interior", "Interior errors and the untrained baseline", both_recipes(CASES), interior),
    _exhibit("fast_errors", "The fast recipe on the paper's problems", FAST, fast_errors),
    _exhibit("fast_utility", "The fast recipe's mean utility", published()["mean_utility"], fast_utility),
    _exhibit("fast_agreement", "The fast recipe against simulation", published()["agreement"], fast_agreement),
    _paper_errors("as_printed", "The paper's recipe on Problems 3 and 4 as printed", PRINTED),
    _paper_errors("reference_errors", "The paper's recipe against our references", UNPUBLISHED),
    _variants_exhibit(
        "sgd",
        "Problem 2A with ζ* under Adam and SGD",
        {"p2a_star.paper": "Adam", "p2a_star.sgd": "SGD"},
        f"SGD: {runs.SGD}.",
    ),
    _variants_exhibit(
        "ablation_descent",
        "The fast recipe's descent without each ingredient",
        ABLATIONS,
        "Seed 0, with the other settings unchanged. " + FAST_NOTE.split(". ", 1)[1],
    ),
    Exhibit("verdicts", "The verdict against the true error", list(JUDGED), verdicts),
]
