"""`hjb-ac-gather`: the runs under a folder as one table, with the median and range over seeds."""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from hjb_ac.cli.console import command
from hjb_ac.common.errors import InputError
from hjb_ac.experiments.display.formats import csv_text
from hjb_ac.storage import folder as files

METRICS = (
    "start_value value_error average_cost average_cost_error mean_utility mean_utility_se mean_cost mean_cost_se "
    "critic_mse critic_re actor_mse actor_re critic_re_interior actor_re_interior train_seconds"
).split()
NAMES = ["problem.name", "dim", "recipe"]
INCIDENTAL = ("seed", "device", "threads", "resume", "continue_existing", "checkpoint_seconds", "wandb.")


def _read(folder: Path) -> dict[str, Any]:
    try:
        summary = json.loads((folder / files.SUMMARY).read_bytes())
        config = yaml.safe_load((folder / files.CONFIG).read_bytes())
        if summary["format_version"] > files.FORMAT_VERSION:
            raise InputError(f"{folder} has the newer format {summary['format_version']}. Upgrade hjb_ac.")
        settings = files.flatten(config | {"dim": summary["dim"]}, lists=True)
        verdict = {"passed": summary["check"]["ok"]} if "check" in summary else {}
        return settings | {key: summary.get(key) for key in ("status", "steps", *METRICS)} | verdict
    except InputError:
        raise
    except FileNotFoundError:
        return {"status": "failed"}
    except (OSError, ValueError, KeyError, TypeError, yaml.YAMLError) as error:
        warnings.warn(f"{folder} has a damaged summary or config ({type(error).__name__}).", stacklevel=2)
        return {"status": "unreadable"}


def gather(*roots: str | Path) -> pd.DataFrame:
    """One row per run: folder, settings, status and results."""
    names = (files.SUMMARY, files.ERROR_LOG)
    found = {path.parent for root in roots for name in names for path in Path(root).expanduser().rglob(name)}
    if not found:
        raise InputError(f"There is no run under {', '.join(map(str, roots))}. Give a sweep's folder.")
    return pd.DataFrame([{"folder": str(folder)} | _read(folder) for folder in sorted(found)]).dropna(axis=1, how="all")


def _finished(runs: pd.DataFrame) -> pd.DataFrame:
    return runs[runs["status"] == "finished"].convert_dtypes()


def _keys(finished: pd.DataFrame) -> list[str]:
    """The columns that tell settings apart."""
    results = ("folder", "status", "steps", "passed", *METRICS)
    settings, keys = [c for c in finished if c not in results and not c.startswith(INCIDENTAL)], [*NAMES]
    # A further setting gets a column only if it splits runs that the earlier columns put together.
    for column in (c for c in settings if c not in keys):
        if finished.groupby(keys, dropna=False)[column].nunique(dropna=False).max() > 1:
            keys.append(column)
    return keys


def over_seeds(runs: pd.DataFrame) -> pd.DataFrame:
    """One row per combination of the settings that vary, over its finished runs. `passed` counts their verdicts."""
    if (finished := _finished(runs)).empty:
        return finished[["folder", "status"]]
    groups = finished.groupby(_keys(finished), dropna=False)
    table = groups[[name for name in METRICS if name in runs]].agg(["median", "min", "max"])
    table.columns = [f"{metric}_{statistic}" for metric, statistic in table.columns]
    table.insert(0, "runs", groups.size())
    if "passed" in runs:
        table.insert(1, "passed", groups["passed"].sum(min_count=1))
    return table.reset_index()


def plot(runs: pd.DataFrame, metric: str, against: str | None = None) -> Any:
    """A figure of the `metric` against a setting that was swept, with a line for each combination of the others."""
    from hjb_ac.figures.sweep import draw_sweep  # matplotlib loads only when something is drawn

    finished = _finished(runs)
    if metric not in (offered := [name for name in METRICS if name in finished and finished[name].notna().any()]):
        raise InputError(f"No finished run has {metric!r}. Plot one of: {', '.join(offered) or 'none'}.")
    swept = [key for key in _keys(finished) if finished[key].nunique(dropna=False) > 1]
    if not swept:
        raise InputError("These runs differ in no setting but the seed, so there is nothing to plot against.")
    if against is None and len(swept) == 1:
        against = swept[0]
    if against is None or against not in finished or finished[against].nunique() < 2:
        raise InputError(f"Name the setting to plot against, with --against: one of {', '.join(swept)}.")
    return draw_sweep(finished.dropna(subset=[metric, against]), metric, against, [k for k in swept if k != against])


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    """With one run for each setting, a median, a least and a greatest are one number."""
    if "runs" not in table or table["runs"].max() > 1:
        return table
    table = table.drop(columns=[f"{name}_{end}" for name in METRICS for end in ("min", "max")], errors="ignore")
    return table.rename(columns={f"{name}_median": name for name in METRICS})


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="hjb-ac-gather", description="Gather the runs under folders into a table.")
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--runs", action="store_true", help="one row per run, not per setting")
    parser.add_argument("--csv", type=Path, help="also write the table to this file")
    parser.add_argument("--plot", metavar="COLUMN", help="draw this result, such as start_value, against the setting")
    parser.add_argument("--against", metavar="SETTING", help="that setting, if several were swept")
    parser.add_argument("--figure", type=Path, default=Path("sweep.png"), help="the plot's file (default: sweep.png)")
    options = parser.parse_args(arguments)
    if options.figure.suffix not in (".png", ".pdf", ".svg"):
        parser.error("--figure must end in .png, .pdf or .svg")
    if options.against and not options.plot:
        parser.error("--against needs --plot")
    with command():
        runs = gather(*options.folders)
        table = runs if options.runs else over_seeds(runs)
        print(_shown(table).to_string(index=False, float_format="{:.4g}".format))
        for _, run in runs[runs["status"] != "finished"].iterrows():
            print(f"Not finished: {run['folder']} ({run['status']})")
        if options.csv:
            rows = table.astype(object).where(table.notna(), "").to_numpy().tolist()
            files.write_atomically(options.csv, csv_text([list(table.columns), *rows]))
        if options.plot:
            files.write_figure(options.figure, plot(runs, options.plot, options.against))
            print(f"Wrote {options.figure}")
