"""scripts/reproduce.py: runs the experiments that tables and figures need, then builds those."""

import argparse
import shutil
import sys
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from hjb_ac.cli.console import Interrupted, command, plain_warnings
from hjb_ac.cli.job import continued, run_job
from hjb_ac.cli.sweeps import sweep_job
from hjb_ac.cli.train import run_hydra
from hjb_ac.common.errors import DivergedError, InputError
from hjb_ac.common.tensors import CPU
from hjb_ac.experiments import gallery, problem_gallery
from hjb_ac.experiments.boundaries.heston import against_quantlib
from hjb_ac.experiments.catalogue import EXPERIMENTS
from hjb_ac.experiments.choices.references import against_reachability, thresholds
from hjb_ac.experiments.grid import quantlib
from hjb_ac.experiments.limit import study
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.records.timing import alone, peak_megabytes
from hjb_ac.experiments.speed import bench, race
from hjb_ac.experiments.systems.tables import against_collocation
from hjb_ac.experiments.using import measures
from hjb_ac.experiments.using.cases import case_of
from hjb_ac.experiments.walls.tables import against_upwinding
from hjb_ac.problems.boundaries.knock_out import HestonKnockOut
from hjb_ac.problems.systems.base import System
from hjb_ac.problems.walls.household import Household
from hjb_ac.runs.api import load, restore
from hjb_ac.runs.resources import cpu_threads, keep_freed_memory
from hjb_ac.runs.solution import Solution
from hjb_ac.storage import folder as files

RECORDED = ".recorded"  # marks a run folder whose record was written, so that the next run trains afresh
SLOW_IMPORTS = ("wandb", "pytorch_optimizer", "torch._dynamo")  # seconds each, which every run would pay
STUDY_SECONDS = {"limit": 300, "bench": 600, "race": 1100, "quantlib": 120}
STUDIES: dict[str, Callable[[Any], dict[str, Any]]] = {
    "limit": study.run,
    "bench": bench.run,
    "race": race.run,
    "quantlib": quantlib.run,
}


def _measure(name: str) -> Callable[[Solution], dict[str, Any]] | None:
    """What that run's record holds beside its summary, if it is read from the solution."""
    if case := case_of(name):
        return lambda solution: getattr(measures, case.measure)(solution, *case.given)
    return {"choice_exchange": thresholds, "choice_aircraft": against_reachability}.get(name.split(".")[0])


def run_experiment(results: Results, name: str, work: Path, device: str, wandb: str, job: int = 0) -> None:
    """Train into work/name, going on from an interrupted run of the same settings, and write the record."""
    config, folder = results.config(name), work / name
    config = config | {"device": device, "continue_existing": True}
    config["wandb"] = config["wandb"] | {"mode": wandb, "tags": ["reproduce", name]}
    try:
        same = continued(files.read_checkpoint(folder)["config"], config) == config
    except InputError:
        same = False
    if not same or (folder / RECORDED).exists():
        shutil.rmtree(folder, ignore_errors=True)
    started, pictured = time.perf_counter(), name in problem_gallery.RUNS
    # report.png often takes longer than training. W&B shows it, and the scaling runs time the whole command.
    report = not results.quick and (wandb != "disabled" or name.startswith("scaling_"))
    try:
        with plain_warnings():
            run_job(config, folder, job=job, report=report)
    except DivergedError as error:  # a result like any other
        print(error)
        pictured = False
    more: dict[str, Any] = {"usage": {"seconds": time.perf_counter() - started, "peak_mb": peak_megabytes()}}
    if pictured:
        model = restore(files.read_checkpoint(folder), config, CPU)
        more["sketch"] = problem_gallery.sketch(model.actor, model.critic, 3 if results.quick else 80)
    if name.startswith(("system_", "grid_", "boundary_", "wall_household.", "audit_")) and not results.quick:
        model = restore(state := files.read_checkpoint(folder), config, CPU)
        if isinstance(model.equation.source, System) and state["status"] == "finished":
            with cpu_threads(1):
                more["reference"] = against_collocation(model)
        if isinstance(model.equation.source, HestonKnockOut) and state["status"] == "finished":
            more["reference"] = against_quantlib(model)
        if isinstance(model.equation.source, Household) and name.startswith("wall_") and state["status"] == "finished":
            more["reference"] = against_upwinding(model)
    if (measure := _measure(name)) and not results.quick and files.read_checkpoint(folder)["status"] == "finished":
        with cpu_threads(1), plain_warnings():
            more["reference"] = measure(load(folder, device="cpu"))
    results.write_run(name, folder, **more)
    (folder / RECORDED).touch()


def _run_one(results: Results, *arguments: Any) -> None:
    """In a process of its own, so that its memory is neither another run's nor left to the next."""
    if results.quick:
        run_experiment(results, *arguments)
    else:
        alone(run_experiment, results, *arguments, preload=SLOW_IMPORTS)


def _task(job: DictConfig) -> None:
    results, work, runtime = Results(Path(job.results), job.quick), Path(job.work), HydraConfig.get()
    sweep_job(
        lambda: _run_one(results, job.run, work, job.device, job.wandb, runtime.job.num),
        Path(runtime.runtime.output_dir),
    )


def _quoted(value: object) -> str:
    return "'" + str(value).replace("'", "\\'") + "'"


def _expected_seconds(results: Results, name: str) -> float:
    """From the last record of the run or of a sibling, plus evaluation."""
    if results.quick or name in STUDY_SECONDS:
        return 1 if results.quick else STUDY_SECONDS[name]
    for sibling in (name, name[:-1] + "0", name[:-1] + "1"):
        if results.path(sibling).exists():
            try:
                record = results[sibling]
                return float((record.get("usage") or {}).get("seconds") or record["summary"]["train_seconds"] + 10)
            except KeyError:
                continue
    return 160 if "recipe=paper" in EXPERIMENTS[name] else 25


def _listed(results: Results, names: list[str]) -> str:
    minutes = sum(_expected_seconds(results, name) for name in names) / 60
    return f"about {minutes:.1f} minutes on one core: {', '.join(names[:6])}" + ", …" * (len(names) > 6)


def _run(results: Results, names: list[str], options: argparse.Namespace, known: Results | None = None) -> None:
    print(f"{len(names)} experiment(s) to run, {_listed(known or results, names)}", flush=True)
    runs = [name for name in names if name in EXPERIMENTS]
    if runs and options.launcher:
        settings = {
            "results": results.folder.resolve(),
            "work": options.work.resolve(),
            "device": options.device,
            "wandb": options.wandb,
        }
        overrides = [f"{key}={_quoted(value)}" for key, value in settings.items()] + [f"quick={results.quick}"]
        launcher, *tuning = options.launcher.split()
        sys.argv[1:] = ["-m", f"hydra/launcher={launcher}", *tuning, *overrides, "run=" + ",".join(map(_quoted, runs))]
        run_hydra(_task, "reproduce")
    else:
        trained: dict[str, str] = {}
        for name in sorted(runs, key=lambda name: name not in problem_gallery.RUNS):  # first those that keep a picture
            # Runs with the same settings share a record, unless it holds a measurement of its own.
            if _measure(name) or (twin := trained.setdefault(files.to_json(results.config(name)), name)) == name:
                _run_one(results, name, options.work, options.device, options.wandb)
            else:
                files.write_atomically(results.path(name), results.path(twin).read_bytes())
    for name in (name for name in names if name in results.studies):
        keep_freed_memory()
        settings = results.studies[name]
        with cpu_threads(1):
            results.write(name, asdict(settings), STUDIES[name](settings))


def _run_all_again(results: Results, names: list[str], options: argparse.Namespace) -> None:
    """Run everything into a staging folder, so that an interrupted round goes on and the records stay whole."""
    staged = Results(options.work / "staged", results.quick)
    if stale := [name for name in names if not staged.is_fresh(name)]:
        _run(staged, stale, options, results)
    for name in names:
        files.write_atomically(results.path(name), staged.path(name).read_bytes())
    for name in names:
        staged.path(name).unlink()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Build the paper's tables and figures, training what they lack.")
    parser.add_argument("what", choices=("tables", "figures", "all"))
    parser.add_argument("--only", nargs="*", default=[], help="names or numbers of tables or figures")
    parser.add_argument("--again", action="store_true", help="rerun their experiments even if the records are current")
    parser.add_argument("--stale", action="store_true", help="also rerun those that other code has recorded")
    parser.add_argument("--part", choices=gallery.PARTS, help="only the paper's tables and figures, or only the rest")
    parser.add_argument("--quick", action="store_true", help="toy sizes, into another folder")
    parser.add_argument("--results", type=Path, help="default: results, or outputs/quick with --quick")
    parser.add_argument("--work", type=Path, help="for the run folders; default: outputs/reproduce")
    parser.add_argument("--pdf", action="store_true", help="also write the figures as PDF")
    parser.add_argument("--launcher", help="a Hydra launcher, such as parallel or slurm, then any overrides for it")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--wandb", default="disabled", choices=("auto", "online", "offline", "disabled"))
    options = parser.parse_args(arguments)
    results = Results(options.results or Path("outputs/quick" if options.quick else "results"), options.quick)
    options.work = options.work or (results.folder / "work" if options.quick else Path("outputs/reproduce"))
    with command():
        chosen = gallery.choose(options.what, options.only, options.part)
        needed = list(dict.fromkeys(name for exhibit in chosen for name in exhibit.needs))
        try:
            if options.again:
                _run_all_again(results, needed, options)
            elif (
                lacking := results.stale(needed) if options.stale else [n for n in needed if not results.is_current(n)]
            ):
                _run(results, lacking, options)
        except (KeyboardInterrupt, Interrupted):  # a run's own advice, resume=…, would write no record
            raise Interrupted(f"Stopped, with the work saved in {options.work}. Repeat the command to go on.") from None
        results.stamp(needed)
        gallery.build(results, chosen, pdf=options.pdf)
        print(f"Built {len(chosen)} table(s) and figure(s) in {results.folder}.")
        if stale := results.stale(needed):
            print(f"{len(stale)} of their {len(needed)} records are stale: the code now gives other numbers.")
            print(f"Add STALE=1 to run them again, which takes {_listed(results, stale)}")
