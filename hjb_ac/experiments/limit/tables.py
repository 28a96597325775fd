"""The tables of the wide-network limit."""

import numpy as np

from hjb_ac.experiments.display.exhibit import Exhibit
from hjb_ac.experiments.display.formats import Cell, Number, Table
from hjb_ac.experiments.records.store import Results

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


TABLES = [
    Exhibit("limit", "Distance from the wide-network limit", ["limit"], limit),
    Exhibit("limit_endings", "Where the limit flow ends", ["limit"], limit_endings),
]
