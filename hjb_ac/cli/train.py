"""`train.py` and `hjb-ac`: the Hydra entry point."""

import atexit
import gc
import math
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from hjb_ac.cli.console import command
from hjb_ac.cli.sweeps import AFTERWARDS, sweep_job, worst_objective
from hjb_ac.common.errors import InputError
from hjb_ac.config.compose import CONF, CONFIG_ERRORS, config_error, to_plain
from hjb_ac.config.sections import require_plausible
from hjb_ac.storage import folder as files


def _require_unshadowed(runtime: Any) -> None:
    """Hydra prefers a built-in option to the user's file of the same name, without a word."""
    for source in runtime.config_sources:
        for group, option in runtime.choices.items():
            own = Path(source.path, group, f"{option}.yaml")
            if source.provider == "command-line" and own.is_file() and (CONF / group / own.name).is_file():
                raise InputError(f"{own} is hidden by the built-in {group}={option}: rename your file.")


def _objective(summary: dict[str, Any], key: str | None) -> float | None:
    """The number that a sweeper such as Optuna optimises."""
    figures = {name: value for name, value in files.flatten(summary).items() if isinstance(value, int | float)}
    if key is not None and key not in figures:
        raise InputError(f"The run is saved, but objective={key} is not in its summary. Choose: {', '.join(figures)}.")
    value = figures.get(key or ("critic_re" if "critic_re" in figures else "value_error"))
    return value if value is None or math.isfinite(value) else math.inf


@cache
def _runner() -> Callable[..., dict[str, Any]]:
    """Loads torch. The garbage collector is kept off its objects, as walking them takes a third of that time."""
    gc.disable()
    try:
        from hjb_ac.cli.job import run_job
    finally:
        gc.freeze()
        gc.enable()
    return run_job


def _task(composed: DictConfig) -> float | None:
    runtime = HydraConfig.get()
    folder, overrides = Path(runtime.runtime.output_dir), list(runtime.overrides.task)

    def job(number: int = 0, **more: Any) -> float | None:
        require_plausible(raw := to_plain(composed) | more)
        return _objective(_runner()(raw, folder, overrides, number), raw.get("objective"))

    try:
        _require_unshadowed(runtime.runtime)
        if runtime.mode == RunMode.MULTIRUN:
            # submitit requeues a pre-empted job into the folder that it has begun.
            requeued = {"continue_existing": True} if "submitit" in runtime.launcher._target_ else {}
            return sweep_job(lambda: job(runtime.job.num, **requeued), folder, worst_objective(runtime.sweeper))
        with command():  # here, or Hydra adds a line of its own
            return job()
    finally:
        if not files.holds_run(folder):
            with suppress(OSError):  # Hydra made it before the run was refused, or resumed elsewhere
                folder.rmdir()


def run_hydra(task: Callable[[DictConfig], object], config_name: str) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then passes errors on, where we word them
    try:
        with AFTERWARDS:
            hydra.main(str(CONF), config_name, version_base="1.3")(task)()
    except CONFIG_ERRORS as error:
        raise config_error(error) from None


def main() -> None:
    atexit.register(gc.freeze)  # collecting torch's objects at exit takes a second
    with command():
        run_hydra(_task, "config")
