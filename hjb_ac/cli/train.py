"""`train.py` and `hjb-ac`: the Hydra entry point."""

import os
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from hjb_ac.cli.console import Interrupted, command, plain_warnings
from hjb_ac.cli.job import run_job
from hjb_ac.config.compose import CONF, CONFIG_ERRORS, config_error, to_plain
from hjb_ac.core.errors import HJBError, InputError
from hjb_ac.storage import folder as files


def sweep_job(job: Callable[[], object], folder: Path) -> None:
    """Run one job of a sweep. Hydra would show only the first failure, and log none."""
    try:
        with plain_warnings():
            job()
    except Interrupted as error:
        raise KeyboardInterrupt(str(error)) from None  # an ordinary exception would start the next job
    except Exception as error:
        text = f"{error}\n" if isinstance(error, HJBError) else traceback.format_exc()
        print(f"The job in {folder} failed: {text}", end="", flush=True)
        with suppress(OSError), (folder / files.ERROR_LOG).open("a", encoding="utf-8") as log:
            log.write(text)
        raise HJBError(
            f"A job of the sweep failed; the others ran. See {folder / files.ERROR_LOG} and its like."
        ) from None


def _require_unshadowed(runtime: Any) -> None:
    """Hydra prefers a built-in option to the user's file of the same name, without a word."""
    for source in runtime.config_sources:
        for group, option in runtime.choices.items():
            own = Path(source.path, group, f"{option}.yaml")
            if source.provider == "command-line" and own.is_file() and (CONF / group / own.name).is_file():
                raise InputError(f"{own} is hidden by the built-in {group}={option}: rename your file.")


def _task(composed: DictConfig) -> None:
    runtime = HydraConfig.get()
    folder, overrides = Path(runtime.runtime.output_dir), list(runtime.overrides.task)
    try:
        _require_unshadowed(runtime.runtime)
        if runtime.mode == RunMode.MULTIRUN:
            # submitit requeues a pre-empted job into the folder that it has begun.
            requeued = {"continue_existing": True} if "submitit" in runtime.launcher._target_ else {}
            sweep_job(lambda: run_job(to_plain(composed) | requeued, folder, overrides, runtime.job.num), folder)
        else:
            with command():  # here, or Hydra adds a line of its own
                run_job(to_plain(composed), folder, overrides)
    finally:
        if not files.holds_run(folder):
            with suppress(OSError):  # Hydra made it before the run was refused, or resumed elsewhere
                folder.rmdir()


def run_hydra(task: Callable[[DictConfig], None], config_name: str) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then passes errors on, where we word them
    try:
        hydra.main(str(CONF), config_name, version_base="1.3")(task)()
    except CONFIG_ERRORS as error:
        raise config_error(error) from None


def main() -> None:
    with command():
        run_hydra(_task, "config")
