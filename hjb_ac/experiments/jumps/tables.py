"""The default recipe on problems with jumps, beside the published errors."""

from hjb_ac.experiments.display.exhibit import Exhibit, figure_of
from hjb_ac.experiments.display.formats import Cell, Number, Table
from hjb_ac.experiments.jumps.cases import DIMS, SETTINGS, STOCKS, jump_runs
from hjb_ac.experiments.published import published
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.textbook.tables import ERRORS, POLICY, VALUE, marked

BELOW_PUBLISHED, CONTROL, SECONDS, PORTFOLIO = 10, 0.03, 300, (1e-3, 0.02)  # the targets


def _row(
    results: Results, name: str, label: str, quoted: list[float], targets: tuple[float | None, float]
) -> list[Cell]:
    row: list[Cell] = [label]
    for i, key in enumerate(("mae_critic", "mae_actor")):
        error = figure_of(results, name, key, ".1e")
        row += [marked(error, quoted[i] / BELOW_PUBLISHED), Number(quoted[i], ".1e")] if quoted else [None, None]
    row += [
        marked(figure_of(results, name, key, ".1e"), target)
        for key, target in zip((VALUE, POLICY), targets, strict=True)
    ]
    passed = results[name]["summary"].get("check", {}).get("ok")
    seconds = marked(figure_of(results, name, "train_seconds", ".0f"), SECONDS)
    return [*row, figure_of(results, name, "value_error", ".1e"), seconds, "yes" if passed else "no"]


def jumps(results: Results, title: str) -> Table:
    quoted, rates = published()["jump_lqr"], {"steered": "2|a|²", "constant": "1/4"}
    rows = [
        _row(
            results,
            f"jump_lqr_d{d}.{name}",
            f"LQR, rate {rates[name]}, d = {d}",
            quoted[d] if name == "steered" else [],
            (None, CONTROL),
        )
        for name in SETTINGS
        for d in DIMS
    ]
    rows += [_row(results, f"jump_portfolio_n{n}.fast", f"Portfolio, {n} stocks", [], PORTFOLIO) for n in STOCKS]
    header = ["Problem", "Value MAE", "value, published", "Control MAE", "control, published", "Value error"]
    header += ["Policy error", "Estimated error", "Seconds", "Check passed"]
    times = ", ".join(f"{row[2]:,}" for row in quoted.values())
    notes = [
        f"Default settings, one seed, one CPU thread. {ERRORS} MAE is the mean absolute error over the horizon and "
        "the cube from −2.5 to 2.5; the control's is a Euclidean length. † marks a missed target: a tenth of the "
        "published MAE, a policy within 3%, five minutes, and for the portfolio 1e-3 in value and 2% in weights.",
        f"The published errors are those of Cheridito, Dupret and Hainaut, in {times} s on a GPU. Their public code "
        "has other parameters, and which set gave their table is not known. The value here is quadratic, which the "
        "default recipe tries first; their networks assume nothing of the kind.",
    ]
    return Table(title, header, rows, notes)


TABLES = [Exhibit("jumps", "Problems with jumps", list(jump_runs()), jumps)]
