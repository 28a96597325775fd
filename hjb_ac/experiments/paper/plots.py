"""The paper's thirteen figures, and ours."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hjb_ac.experiments.catalogue import CASES, EFFORT_CASES, EFFORTS
from hjb_ac.experiments.display.exhibit import Exhibit
from hjb_ac.experiments.limit.tables import ENDINGS, LIMIT_SETTINGS, limit_distances
from hjb_ac.experiments.published import errors_of, published
from hjb_ac.experiments.records.store import DENSE_ROUNDS, Results
from hjb_ac.figures.style import BLACK, BLUE, GREEN, ORANGE, curve, panels

LINES: list[dict[str, Any]] = [{"color": BLUE}, {"color": ORANGE, "ls": "--"}, {"color": GREEN, "ls": "-."}]


def _rows(results: Results, name: str) -> list[dict[str, Any]]:
    curves = results[name]["curves"]
    return [dict(zip(curves, values, strict=True)) for values in zip(*curves.values(), strict=True)]


def error_curves(results: Results, title: str, cases: list[str]) -> Figure:
    with panels(len(cases), 2, title) as (figure, axes):
        for row, case in zip(axes, cases, strict=True):
            for axis, role in zip(row, ("actor", "critic"), strict=True):
                curve(axis, _rows(results, f"{case}.paper"), f"{role}_mse", x="round", color=BLUE, label="reproduced")
                axis.axhline(errors_of(case)[f"{role}_mse"], color=BLACK, ls=":", label="published, final")
                axis.set(
                    yscale="log",
                    xlabel="round",
                    ylabel=f"{role} MSE",
                    title=CASES[case].label if len(cases) > 1 else "",
                )
        axes[0, 0].legend()
    return figure


def oscillation(results: Results, title: str, name: str, rounds: float) -> Figure:
    rows = [row for row in _rows(results, name) if row["round"] <= rounds]
    with panels(2, 2, title) as (figure, axes):
        for column, role in zip(axes.T, ("actor", "critic"), strict=True):
            for axis, kind, label in zip(column, ("mse", "loss"), ("MSE", "loss"), strict=True):
                curve(axis, rows, f"{role}_{kind}", x="round", color=BLUE)
                axis.set(
                    xlabel="round",
                    ylabel=f"{role} {label}",
                    yscale="linear" if (role, kind) == ("actor", "loss") else "log",
                )
    return figure


def histograms(results: Results, title: str, case: str) -> Figure:
    modes = results[f"{case}.paper"]["summary"]["monte_carlo"]
    labels = {"e1": "$V - V^u$", "e2": "$V - Q$", "e3": "$Q - V^u$"}
    with panels(1, 3, title) as (figure, axes):
        for axis, (name, label) in zip(axes[0], labels.items(), strict=True):
            plain, corrected = (modes[mode][f"{name}_differences"] for mode in ("plain", "corrected"))
            edges = np.histogram_bin_edges(plain + corrected, 40)
            axis.hist(plain, edges, color=BLUE, alpha=0.6, label="plain simulation")
            if name != "e2":  # which involves no simulation
                axis.hist(corrected, edges, histtype="step", color=BLACK, lw=1.1, label="corrected")
            axis.set(xlabel=label, ylabel="starting points")
            axis.xaxis.set_major_locator(MaxNLocator(5))
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _effort_runs(case: str) -> list[str]:
    return [*(f"{case}.effort{effort}" for effort in EFFORTS), f"{case}.fast0"]


def error_against_time(results: Results, title: str) -> Figure:
    with panels(2, len(EFFORT_CASES), title) as (figure, axes):
        for column, case in zip(axes.T, EFFORT_CASES, strict=True):
            paper, rows = results[f"{case}.paper"]["summary"], _rows(results, f"{case}.paper")[1:]
            rows = [row | {"seconds": paper["train_seconds"] * row["step"] / paper["steps"]} for row in rows]
            fast = [results[name]["summary"] for name in _effort_runs(case)]
            for axis, role in zip(column, ("critic", "actor"), strict=True):
                curve(axis, rows, f"{role}_re", x="seconds", color=BLUE, label="recipe=paper, during its run")
                curve(
                    axis,
                    fast,
                    f"{role}_re",
                    x="train_seconds",
                    color=ORANGE,
                    marker="o",
                    label="recipe=fast, whole runs at effort 1/8 to 1",
                )
                axis.axhline(errors_of(case)[f"{role}_re"], color=BLACK, ls=":", label="published")
                axis.set(xscale="log", yscale="log", xlabel="training time (s)", ylabel=f"{role} RE")
            column[0].set_title(CASES[case].label)
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def limit(results: Results, title: str) -> Figure:
    record = results["limit"]
    study = record["config"]
    widths, times = np.array(study["widths"]), np.linspace(0, study["span"], study["looks"] + 1)
    norms = {"critic": r"$\|Q^N - Q\|_{H^2}$", "actor": r"$\|U^N - U\|_{L^2}$"}
    with panels(2, 2, title) as (figure, axes):
        for (top, bottom), (role, norm) in zip(axes.T, norms.items(), strict=True):
            for (setting, label), line in zip(LIMIT_SETTINGS.items(), LINES, strict=True):
                means = limit_distances(results, setting, role).mean(1)
                slope = np.polyfit(np.log(widths), np.log(means), 1)[0]
                top.plot(widths, means, marker="o", ms=3, label=f"{label}: {slope:.2f}", **line)
            first = limit_distances(results, "small", role).mean(1)[0]
            reference = 0.6 * first * (widths / widths[0]) ** (0.5 - study["beta"])
            top.plot(widths, reference, ":", color=BLACK, label=rf"$N^{{1/2-\beta}}$: {0.5 - study['beta']:.2f}")
            top.set(xscale="log", yscale="log", xlabel="width $N$", ylabel=norm, title="At the end, with fitted slopes")
            top.set_ylim(bottom=reference[-1] / 8)
            top.legend(fontsize=7, loc="lower left")
            for width, distances, shade in zip(
                widths, record["small"][role], np.linspace(0.35, 1, len(widths)), strict=True
            ):
                bottom.plot(times, np.mean(distances, 0), color=BLUE, alpha=shade)
                bottom.annotate(f" {width}", (times[-1], np.mean(distances, 0)[-1]), fontsize=7, va="center")
            bottom.set(
                yscale="log",
                xlabel="training time",
                ylabel=norm,
                title="Small residual, by width",
                xlim=(0, 1.15 * times[-1]),
            )
    return figure


def limit_endings(results: Results, title: str) -> Figure:
    with panels(1, 3, title) as (figure, axes):
        for axis, (key, label) in zip(
            axes[0], {"critic": "$Q - V$", "actor": "$U - u^*$", "residual": "residual"}.items(), strict=True
        ):
            for (name, problem), line in zip(ENDINGS.items(), LINES, strict=True):
                ending = results["limit"]["endings"][name]
                axis.plot(ending["times"], ending[key], label=problem, **line)
            axis.set(xscale="log", yscale="log", xlabel="training time", ylabel=f"{label}, root mean square")
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _curves(number: int, title: str, *cases: str) -> Exhibit:
    return Exhibit(
        f"figure{number:02}",
        f"Figure {number}. {title}",
        [f"{c}.paper" for c in cases],
        partial(error_curves, cases=list(cases)),
    )


OF_THE_PAPER = [
    _curves(1, "Problem 1", "p1_d10"),
    Exhibit(
        "figure02",
        "Figure 2. Problem 2A with ζ*, first 300 rounds",
        ["p2a_star.paper"],
        partial(oscillation, name="p2a_star.paper", rounds=DENSE_ROUNDS),
    ),
    _curves(3, "Problem 2B", "p2b"),
    _curves(4, "Problem 3 in three regimes", "p3_standard", "p3_reduced", "p3"),
    _curves(5, "Problem 4", "p4"),
    _curves(6, "Problem 5", "p5"),
    *(
        Exhibit(
            f"figure{number:02}",
            f"Figure {number}. Disagreement for {CASES[case].label}",
            [f"{case}.paper"],
            partial(histograms, case=case),
        )
        for number, case in enumerate(published()["agreement"], 7)
    ),
]
FIGURES = [
    *OF_THE_PAPER,
    Exhibit(
        "sgd",
        "Problem 2A with ζ* under SGD",
        ["p2a_star.sgd"],
        partial(oscillation, name="p2a_star.sgd", rounds=np.inf),
    ),
    Exhibit(
        "error_against_time",
        "Error against training time",
        [name for case in EFFORT_CASES for name in (f"{case}.paper", *_effort_runs(case))],
        error_against_time,
    ),
    Exhibit("limit", "Distance from the wide-network limit", ["limit"], limit),
    Exhibit("limit_endings", "Where the limit flow ends", ["limit"], limit_endings),
]
