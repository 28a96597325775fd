"""The tables of the wide-network limit and of the benchmark."""

import numpy as np

from hjb_ac.reports.exhibit import Exhibit
from hjb_ac.reports.formats import Cell, Number, Table
from hjb_ac.reports.records import Results

LIMIT_SETTINGS = {
    "small": "Small residual, truncated",
    "large": "Large residual, truncated",
    "large_identity": "Large residual, identity",
}
ENDINGS = {"convex": "Convex", "non_convex": "Non-convex, u* far from 0", "non_convex_near": "Non-convex, u* near 0"}


def limit_distances(results: Results, setting: str, role: str) -> np.ndarray:
    """(widths, seeds): the distance at the last training time."""
    return np.array(results["limit"][setting][role])[:, :, -1]


def limit(results: Results, title: str) -> Table:
    record = results["limit"]
    study, columns = record["config"], [(setting, role) for setting in LIMIT_SETTINGS for role in ("critic", "actor")]
    distances = [limit_distances(results, *column) for column in columns]
    rows: list[list[Cell]] = [
        [
            str(width),
            Number(level, ".2f"),
            *(Number(d[i].mean(), error=d[i].std(ddof=1) / len(d[i]) ** 0.5) for d in distances),
        ]
        for i, (width, level) in enumerate(zip(study["widths"], record["levels"], strict=True))
    ]
    rows.append(
        [
            "Fitted slope",
            None,
            *(Number(np.polyfit(np.log(study["widths"]), np.log(d.mean(1)), 1)[0], ".2f") for d in distances),
        ]
    )
    rows.append(["Slope 1/2 − β", None, *[Number(0.5 - study["beta"], ".2f")] * len(columns)])
    rows.append(
        ["The limit's own travel", None, *(Number(record[setting]["travel"][role]) for setting, role in columns)]
    )
    header = [
        "Width N",
        "Level N^δ",
        *(f"{LIMIT_SETTINGS[s]}: {'Q in H²' if role == 'critic' else 'U in L²'}" for s, role in columns),
    ]
    note = (
        f"Distance from the limit ODE at training time {study['span']:g}, β = {study['beta']}: mean ± standard "
        f"error over {study['seeds']} seeds. "
        f"The first residual peaks at {record['small']['first_residual']:.2f} (small) and "
        f"{record['large']['first_residual']:.2f} (large)."
    )
    return Table(title, header, rows, [note])


def limit_endings(results: Results, title: str) -> Table:
    endings = results["limit"]["endings"]
    rows: list[list[Cell]] = [
        [
            label,
            *(Number(endings[name][key][-1], ".1e") for key in ("times", "critic", "actor", "residual", "gradient")),
        ]
        for name, label in ENDINGS.items()
    ]
    return Table(
        title,
        ["Problem", "Time reached", "Q − V", "U − u*", "Residual", "Hamiltonian's gradient"],
        rows,
        ["Each is a root mean square over the interval."],
    )


def _machine(results: Results) -> str:
    record = results["bench"]
    hardware = record["hardware"]
    return f"{hardware['processor']}, {hardware['threads']} threads, torch {record['versions']['torch']}."


def bench(results: Results, title: str) -> Table:
    record, rows = results["bench"], []
    for dim, entry in record["dims"].items():
        ours = entry["closed_form"]
        row: list[Cell] = [
            dim,
            *(Number(ours[key], ".1f") for key in ("update", "floor")),
            Number(ours["update"] / ours["floor"], ".2f"),
        ]
        row += [Number(ours["floor_onednn"], ".1f"), Number(ours["peak_mb"], ".0f")]
        rows.append(
            row
            + [
                Number(entry[way][key], ".0f") if way in entry else None
                for way in ("psi", "hessian")
                for key in ("update", "peak_mb")
            ]
        )
    header = [
        "d",
        "Update (ms)",
        "Floor (ms)",
        "Ratio",
        "oneDNN floor (ms)",
        "Peak (MB)",
        "ψ″(0) (ms)",
        "ψ″(0) (MB)",
        "Hessian (ms)",
        "Hessian (MB)",
    ]
    size = record["config"]
    note = (
        f"LQR, batch {size['batch']:,}, width {size['width']}. {_machine(results)} A d = {size['run_dim']} run "
        "with its "
        f"{size['run_points']:,}-point evaluation peaks at {record['whole_run']['peak_mb']:.0f} MB."
    )
    return Table(title, header, rows, [note])


def bench_terminal(results: Results, title: str) -> Table:
    entries = results["bench"]["dims"]
    keys = list(next(iter(entries.values()))["terminal"])
    rows: list[list[Cell]] = [
        [dim, *(Number(entry["terminal"][key], ".2f") for key in keys)] for dim, entry in entries.items()
    ]
    note = f"Milliseconds for ḡ = exp(−x·x) at 512 points, with a diagonal diffusion or one column. {_machine(results)}"
    return Table(title, ["d", *(key.replace("_", ", ") for key in keys)], rows, [note])


TABLES = [
    Exhibit("limit", "Distance from the wide-network limit", ["limit"], limit),
    Exhibit("limit_endings", "Where the limit flow ends", ["limit"], limit_endings),
    Exhibit("bench", "Time and memory of one update", ["bench"], bench),
    Exhibit("bench_terminal", "The cost of a user's terminal cost", ["bench"], bench_terminal),
]
