"""scripts/dashboard.py: replays the records as W&B runs, with a section of panels for each table."""

import argparse
import hashlib
import shlex
import shutil
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import wandb
from tqdm import tqdm

from hjb_ac.cli.console import command
from hjb_ac.cli.tracking import FINISH_SECONDS, INIT_SECONDS, PROJECT, choose_mode
from hjb_ac.common.errors import HJBError, InputError
from hjb_ac.experiments import gallery
from hjb_ac.experiments.catalogue import EXPERIMENTS
from hjb_ac.experiments.display.exhibit import METRICS, Exhibit
from hjb_ac.experiments.published import errors_of
from hjb_ac.experiments.records.store import Record, Results
from hjb_ac.experiments.textbook.tables import POLICY, VALUE
from hjb_ac.storage.folder import flatten, write_atomically

OURS = {VALUE: "Value error", POLICY: "Policy error", "critic_loss": "Mean squared residual"}
WORKERS = 8  # a run spends most of its time waiting
MOST_RUNS = 1000  # W&B's cap. A panel looks at the first so many runs of the project, with its key or without


def _panels(table: Exhibit) -> dict[str, str]:
    """The curves of a table's section, with their titles."""
    return METRICS if table in gallery.PARTS["paper"] else OURS


def _published(name: str) -> dict[str, float]:
    return errors_of(name.partition(".")[0])


def _rows(name: str, record: Record, tables: list[Exhibit]) -> Iterator[dict[str, float]]:
    """A panel shows every run that has its key, so each table has keys of its own."""
    curves, quoted = record["curves"], _published(name)
    keys = [(f"{table.name}/{key}", key) for table in tables for key in _panels(table) if key in curves]
    level = {f"{shown}_published": quoted[key] for shown, key in keys if key in quoted}
    for i, step in enumerate(curves["step"]):
        yield {"step": step} | level | {shown: curves[key][i] for shown, key in keys if curves[key][i] is not None}


def _known_ids(where: dict[str, Any]) -> list[str]:
    """Those of the runs that exist. W&B refuses the id of a deleted run, so no other is used twice."""
    if where["mode"] != "online":
        return [folder.name.rpartition("-")[2] for folder in where["dir"].glob("wandb/offline-run-*")]
    with suppress(ValueError):  # the project is new
        return [run.id for run in wandb.Api(timeout=INIT_SECONDS).runs(where["project"], per_page=MOST_RUNS)]
    return []


def _replay(
    results: Results, name: str, tables: list[Exhibit], where: dict[str, Any], known: list[str]
) -> tuple[str, str]:
    """One run, in the group of the first table that needs it. Returns its entity and its project."""
    record, digest = results[name], hashlib.sha256(name.encode() + results.path(name).read_bytes()).hexdigest()[:16]
    run_id = next((other for other in known if other.startswith(digest)), digest + uuid.uuid4().hex[:6])
    for earlier in where["dir"].glob(f"wandb/offline-run-*-{run_id}*"):
        shutil.rmtree(earlier)
    settings = wandb.Settings(
        silent=True,
        console="off",
        disable_git=True,  # what W&B would note of this machine is not of the run
        x_disable_meta=True,
        x_disable_stats=True,
        x_disable_machine_info=True,
        x_save_requirements=False,
        init_timeout=INIT_SECONDS,
        finish_timeout=FINISH_SECONDS,
        finish_timeout_raises=True,
    )
    with wandb.init(
        id=run_id,
        resume="allow" if where["mode"] == "online" else None,
        name=name,
        group=tables[0].name,
        job_type="replay",
        tags=[table.name for table in tables],
        config=record["config"] | {"dim": record["summary"]["dim"]},
        reinit="create_new",
        settings=settings,
        **where,
    ) as run:
        run.define_metric("*", step_metric="step")
        sent = run.summary.get("step", -1) if where["mode"] == "online" else -1
        for row in _rows(name, record, tables):
            if row["step"] > sent:
                run.log(row)
        run.summary.update(flatten(record["summary"] | {"published": _published(name)}))
        return run.entity, run.project


def workspace(tables: list[Exhibit], entity: str, project: str) -> Any:
    """A section for each table, not yet saved."""
    from wandb_workspaces.reports.v2 import LinePlot
    from wandb_workspaces.workspaces import Section, Workspace, WorkspaceSettings

    def section(table: Exhibit) -> Any:
        ends = ("", "_published") if table in gallery.PARTS["paper"] else ("",)
        panels: list[Any] = [
            LinePlot(
                title=title,
                x="step",
                y=[f"{table.name}/{key}{end}" for end in ends],
                log_y=True,
                max_runs_to_show=MOST_RUNS,
            )
            for key, title in _panels(table).items()
        ]
        return Section(name=table.title, panels=panels, is_open=table is tables[0])

    settings = WorkspaceSettings(x_axis="step", max_runs=MOST_RUNS)
    return Workspace(entity, project, "Tables", [*map(section, tables)], settings)


def _updated(view: Any, note: Path) -> Any:
    """The view whose address is in `note`, with the sections of `view`; or `view` itself if that one is gone."""
    with suppress(FileNotFoundError, ValueError):
        earlier = type(view).from_url(note.read_text(encoding="utf-8"))
        earlier.sections, earlier.settings = view.sections, view.settings
        return earlier
    return view


def _save_workspace(tables: list[Exhibit], entity: str, project: str, folder: Path) -> None:
    note = folder / f"workspace-{hashlib.sha256(f'{entity}/{project}'.encode()).hexdigest()[:8]}.txt"
    try:
        write_atomically(note, url := _updated(workspace(tables, entity, project), note).save().url)
        print(f"The workspace: {url}")
    except ImportError:
        print('For a workspace with titled sections, pip install ".[dashboard]" and repeat this command.')
    except Exception as error:
        warnings.warn(f"The runs are in W&B, but their workspace could not be saved ({error}).", stacklevel=2)


def replay(results: Results, chosen: list[Exhibit], folder: Path, mode: str) -> None:
    tables = [table for table in chosen if EXPERIMENTS.keys() & table.needs]
    names = list(dict.fromkeys(name for table in tables for name in table.needs if name in EXPERIMENTS))
    if not names:
        raise InputError("These tables have no training runs to replay. Choose others.")
    if lacking := [name for name in names if not results.is_current(name)]:
        raise InputError(f"{results.path(lacking[0])} is missing, damaged or of other settings. Run `make tables`.")
    if (mode := choose_mode(mode)) == "disabled":
        raise InputError("W&B is disabled. Unset WANDB_MODE, or run `wandb enabled`.")
    folder.mkdir(parents=True, exist_ok=True)
    where = {"mode": mode, "dir": folder.resolve(), "project": wandb.setup().settings.project or f"{PROJECT}-results"}
    everywhere = {name: [table for table in gallery.TABLES if name in table.needs] for name in names}
    pool = ThreadPoolExecutor(WORKERS)
    try:
        known = _known_ids(where)
        first = _replay(results, names[0], everywhere[names[0]], where, known)  # alone, so that a fault shows once
        runs = pool.map(lambda name: _replay(results, name, everywhere[name], where, known), names[1:])
        list(tqdm(runs, total=len(names), initial=1, unit="run", disable=None, leave=False))
    except (wandb.Error, TimeoutError) as error:
        raise HJBError(f"W&B failed ({error}). Repeat this to go on, or set WANDB_MODE=offline.") from None
    finally:
        pool.shutdown(cancel_futures=True)
    print(f"Replayed {len(names)} runs of {len(tables)} tables.")
    if mode == "online":
        return _save_workspace(tables, *first, folder)
    logs = shlex.quote(str(folder / "wandb"))
    print(f"W&B is offline. To browse here: wandb leet {logs}\nTo upload: wandb sync {logs}/offline-run-*")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Replay the records as W&B runs, without training.")
    parser.add_argument("--only", nargs="*", default=[], help="names or numbers of tables")
    parser.add_argument("--part", choices=gallery.PARTS, help="only the paper's tables, or only the rest")
    parser.add_argument("--results", type=Path, default=Path("results"))
    parser.add_argument("--work", type=Path, default=Path("outputs/dashboard"), help="for W&B's files")
    parser.add_argument("--wandb", default="auto", choices=("auto", "online", "offline"))
    options = parser.parse_args(arguments)
    with command():
        tables = gallery.choose("tables", options.only, options.part)
        replay(Results(options.results), tables, options.work, options.wandb)
