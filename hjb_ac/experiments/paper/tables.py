"""The paper's eleven tables, and the results that it gives in its text."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import yaml

from hjb_ac.experiments.catalogue import CASES
from hjb_ac.experiments.display.exhibit import METRICS, Exhibit, figure_of
from hjb_ac.experiments.display.formats import Cell, Number, Table
from hjb_ac.experiments.published import errors_of, published
from hjb_ac.experiments.records.store import Results

CONTROLS = {
    "learned": "Learned",
    "optimal": "Exact optimal control",
    "clipped": "Clipped",
    "zero": "Zero",
    "uniform": "Uniform",
    "one_rate": "Classical, at the lending rate",
    "linear": "Linear selling",
    "almgren_chriss": "Almgren-Chriss",
}


class Marks:
    """Marks each reproduced error above 3 times the published one, and collects the line that explains it."""

    def __init__(self) -> None:
        self.reasons = yaml.safe_load(Path(__file__).with_name("differences.yaml").read_text(encoding="utf-8"))
        self.notes: dict[str, str] = {}

    def __call__(self, figure: Number, reference: float | None, kind: str, case: str) -> Number:
        if reference is None or (figure.value is not None and figure.value <= 3 * reference):
            return figure
        reason = self.reasons[kind].get(case, "The cause is not known.")
        self.notes[case] = f"† {CASES[case].label}: more than 3 times the published error. {reason}"
        return replace(figure, mark="†")


def _quoted(value: float | None, spec: str = ".2e") -> Cell:
    return None if value is None else Number(value, spec)


def errors_table(
    results: Results, title: str, cases: list[str], *, zhou: bool = False, notes: tuple[str, ...] = ()
) -> Table:
    rows: list[list[Cell]] = []
    mark = Marks()
    for case in cases:
        known, label = errors_of(case), CASES[case].label
        for key, metric in METRICS.items():
            other = (
                [_quoted(published()["zhou_han_lu"][case].get(key)), figure_of(results, f"{case}.vr_lstd", key)]
                if zhou
                else []
            )
            ours = mark(figure_of(results, f"{case}.paper", key), known.get(key), "errors", case)
            rows.append([label, metric, *other, _quoted(known.get(key)), ours])
        seconds = figure_of(results, f"{case}.paper", "train_seconds", ".0f")
        other = [None, figure_of(results, f"{case}.vr_lstd", "train_seconds", ".0f")] if zhou else []
        rows.append([label, "Training time (s)", *other, None, seconds])
    header = [
        "Case",
        "Measure",
        *["Zhou, Han and Lu (published)", "Their method, our run"] * zhou,
        "Published",
        "Reproduced",
    ]
    return Table(
        title, header, rows, ["Times are of the updates alone, on one CPU thread.", *notes, *mark.notes.values()]
    )


def utility_table(results: Results, title: str, cases: list[str]) -> Table:
    rows: list[list[Cell]] = []
    notes = [
        "All controls of a case meet the same simulated paths; ± is one standard error, and the paired difference has "
        "a far smaller one than the means."
    ]
    for case in cases:
        summary, label, known = (
            results[f"{case}.paper"]["summary"],
            CASES[case].label,
            published()["mean_utility"][case],
        )
        simulation = summary["simulation"]
        optimal = simulation["controls"]["optimal"]
        for name, control in simulation["controls"].items():
            mean = Number(control["mean"], ".4f", control["se"], mark="‡" * control["heavy_tail"])
            gap = control["difference_from_optimal"], control["difference_from_optimal_se"]
            paired = None if control is optimal else Number(gap[0], ".1e", gap[1])
            seconds = Number(summary["train_seconds"], ".0f") if name == "learned" else None
            rows.append(
                [
                    label,
                    CONTROLS.get(name, name.replace("lambda_", "λ = ")),
                    _quoted(known.get(name), ".4f"),
                    mean,
                    paired,
                    seconds,
                ]
            )
        rows.append([label, "Exact optimum, not simulated", None, Number(simulation["optimum"], ".5f"), None, None])
        halving = Number(simulation["halving_change"], ".1e", simulation["halving_change_se"])
        notes.append(
            f"{label}: {simulation['paths']:,} paths of {simulation['steps']} steps; halving the step moves the "
            f"learned mean by {halving}."
        )
        if any(control["heavy_tail"] for control in simulation["controls"].values()):
            notes.append(
                "‡ A few paths carry most of the variance, so neither the mean nor its standard error is reliable."
            )
        notes += filter(None, [Marks().reasons["utility"].get(case)])
    header = ["Case", "Control", "Published", "Mean utility", "Minus the optimal control's", "Training time (s)"]
    return Table(title, header, rows, notes)


def agreement_table(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    mark, capped = Marks(), 0.0
    for case, known in published()["agreement"].items():
        modes = [results[f"{case}.paper"]["summary"]["monte_carlo"][mode] for mode in ("plain", "corrected")]
        capped = max(capped, *(mode["capped_share"] for mode in modes))
        for name, reference in zip(("e1", "e2", "e3"), known, strict=True):
            plain, *others = (Number(mode[name], error=mode[f"{name}_se"]) for mode in modes)
            rows.append(
                [CASES[case].label, name.upper(), Number(reference), mark(plain, reference, "agreement", case), *others]
            )
    header = ["Case", "Measure", "Published", "Reproduced, plain", "Reproduced, corrected"]
    notes = [
        "Mean squares of: E1, exact minus simulated; E2, exact minus critic; E3, critic minus simulated. ± is the "
        "standard error over the starting points. Corrected: with steps that suit the noise and shrink at the "
        "boundary, the boundary shift and the control variate, on a tenth of the paths. "
        f"At most {capped:.3%} of paths met the cap on their length.",
        "The published values come from a script that pays 1 in place of sin 1 on exit in Problem 2 and, on the "
        "cube, tests exit over all paths at once and starts in the unit ball. A correct simulation cannot match "
        "those rows.",
    ]
    return Table(title, header, rows, [*notes, *mark.notes.values()])


def _errors(name: str, title: str, cases: list[str], *notes: str, zhou: bool = False) -> Exhibit:
    needs = [f"{case}.paper" for case in cases] + [f"{case}.vr_lstd" for case in cases if zhou]
    return Exhibit(name, title, needs, partial(errors_table, cases=cases, notes=notes, zhou=zhou))


def _utility(name: str, title: str, cases: list[str]) -> Exhibit:
    return Exhibit(name, title, [f"{case}.paper" for case in cases], partial(utility_table, cases=cases))


TABLES = [
    _errors("table01", "Table 1. LQR", [f"lqr_d{d}" for d in (10, 20, 50, 100, 200)]),
    _errors(
        "table02",
        "Table 2. LQR against Zhou, Han and Lu",
        ["lqr_d10", "lqr_d20"],
        "Zhou, Han and Lu's figures are as the paper prints them. Their public configs use ε = 0.1 and 0.01, not −1. "
        "Our run of their method has the settings that make search found for it.",
        zhou=True,
    ),
    _errors("table03", "Table 3. Problem 1", [f"p1_d{d}" for d in (10, 20, 50, 100)]),
    _errors(
        "table04",
        "Table 4. Problem 3 in three regimes",
        ["p3_standard", "p3_reduced", "p3"],
        "The paper does not state the reduced rates; ours are the standard ones ÷ 25.",
    ),
    _errors("table05", "Table 5. Merton, synthetic market", [f"merton_d{n}" for n in (10, 20, 50, 100, 200)]),
    _errors("table06", "Table 6. Merton, synthetic and calibrated", ["merton_d100", "merton_sp100"]),
    _utility("table07", "Table 7. Mean CARA utility, classical Merton", ["merton_d100", "merton_sp100"]),
    _utility("table08", "Table 8. Mean CARA utility, no shorting", ["merton_no_short"]),
    _utility("table09", "Table 9. Mean CARA utility, two rates", ["merton_two_rates"]),
    _utility("table10", "Table 10. Mean CARA utility, liquidation", ["liquidation"]),
    Exhibit(
        "table11",
        "Table 11. Agreement of critic, actor and exact value",
        [f"{case}.paper" for case in published()["agreement"]],
        agreement_table,
    ),
    _errors(
        "text_results",
        "Results that the paper gives in its text",
        ["p2a", "p2a_star", "p2b", "p4", "p5", "merton_log", "merton_log_gamma1"],
        "With ζ* the paper prints an actor RE of 2.31e-3; its own MSE makes that 2.3e-2.",
    ),
]
