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
    "critic_mse critic_re actor_mse actor_re critic_re_interior actor_re_interior mean_utility mean_cost train_seconds"
).split()
INCIDENTAL = ("seed", "device", "threads", "resume", "continue_existing", "checkpoint_seconds", "wandb.")


def _read(folder: Path) -> dict[str, Any]:
    try:
        summary = json.loads((folder / files.SUMMARY).read_bytes())
        config = yaml.safe_load((folder / files.CONFIG).read_bytes())
        if summary["format_version"] > files.FORMAT_VERSION:
            raise InputError(f"{folder} has the newer format {summary['format_version']}. Upgrade hjb_ac.")
        settings = files.flatten(config | {"dim": summary["dim"]}, lists=True)
        return settings | {key: summary.get(key) for key in ("status", "steps", *METRICS)}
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


def over_seeds(runs: pd.DataFrame) -> pd.DataFrame:
    """One row per combination of the settings that vary, over its finished runs."""
    finished = runs[runs["status"] == "finished"].convert_dtypes()
    if finished.empty:
        return finished[["folder", "status"]]
    metrics = [name for name in METRICS if name in runs]
    settings = [c for c in runs if c not in ("folder", "status", "steps", *metrics) and not c.startswith(INCIDENTAL)]
    keys = ["problem.name", "dim", "recipe"]
    # A further setting gets a column only if it splits runs that the earlier columns put together.
    for column in (c for c in settings if c not in keys):
        if finished.groupby(keys, dropna=False)[column].nunique(dropna=False).max() > 1:
            keys.append(column)
    groups = finished.groupby(keys, dropna=False)
    table = groups[metrics].agg(["median", "min", "max"])
    table.columns = [f"{metric}_{statistic}" for metric, statistic in table.columns]
    table.insert(0, "runs", groups.size())
    return table.reset_index()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="hjb-ac-gather", description="Gather the runs under folders into a table.")
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--runs", action="store_true", help="one row per run, not per setting")
    parser.add_argument("--csv", type=Path, help="also write the table to this file")
    options = parser.parse_args(arguments)
    with command():
        runs = gather(*options.folders)
        table = runs if options.runs else over_seeds(runs)
        print(table.to_string(index=False, float_format="{:.4g}".format))
        for _, run in runs[runs["status"] != "finished"].iterrows():
            print(f"Not finished: {run['folder']} ({run['status']})")
        if options.csv:
            rows = table.astype(object).where(table.notna(), "").to_numpy().tolist()
            files.write_atomically(options.csv, csv_text([list(table.columns), *rows]))
