"""What a sweep needs beyond Hydra: its folder named, an earlier record kept, and workers that save on a signal."""

import itertools
import math
import shutil
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from hjb_ac.cli.console import Interrupted, plain_warnings
from hjb_ac.common.errors import DivergedError, HJBError, InputError
from hjb_ac.storage import folder as files

SIGNALS, GRACE_SECONDS = (signal.SIGINT, signal.SIGTERM), 20
AFTERWARDS = ExitStack()  # Hydra calls nothing after a sweep that fails, so its caller closes this
_stopped = threading.Event()  # in a worker: it has been told to stop, and starts no other job


def worst_objective(sweeper: DictConfig) -> float | None:
    """What a trial without an answer returns to a sweeper that optimises, or None if it only lists its jobs."""
    if sweeper._target_.endswith("BasicSweeper"):
        return None
    return -math.inf if "maximize" in str(sweeper.get("direction")) else math.inf


def sweep_job(job: Callable[[], float | None], folder: Path, worst: float | None = None) -> float | None:
    """Run one job of a sweep. Hydra would show only the first failure, and log none."""
    if _stopped.is_set():
        raise KeyboardInterrupt
    taken = files.holds_run(folder)
    try:
        with plain_warnings():
            value = job()
        if worst is not None and value is None:
            raise InputError("The run is saved, but has no figure for the sweeper: name one, as in objective=regret.")
        return worst if worst is not None and value == math.inf else value
    except Interrupted as error:
        _stopped.set()
        raise KeyboardInterrupt(str(error)) from None  # an ordinary exception would start the next job
    except Exception as error:
        text = f"{error}\n" if isinstance(error, HJBError) else traceback.format_exc()
        print(f"The job in {folder} failed: {text}", end="", flush=True)
        if taken and isinstance(error, InputError):  # the folder is another run's
            raise HJBError(f"A job of the sweep was refused; the others ran. {error}") from None
        with suppress(OSError), (folder / files.ERROR_LOG).open("a", encoding="utf-8") as log:
            log.write(text)
        if worst is not None and isinstance(error, DivergedError):  # an exception would end the whole search
            return worst
        raise HJBError(
            f"A job of the sweep failed; the others ran. See {folder / files.ERROR_LOG} and its like."
        ) from None


@contextmanager
def _keeping_record(folder: Path) -> Iterator[None]:
    """Hydra overwrites multirun.yaml. The earlier one is kept under a number, and put back if no job has trained."""

    def checkpoints() -> dict[Path, int]:
        return {path: path.stat().st_mtime_ns for path in folder.rglob(files.CHECKPOINT)}

    record, before = folder / "multirun.yaml", checkpoints()
    kept = next(path for n in itertools.count(1) if not (path := folder / f"multirun.{n}.yaml").exists())
    shutil.copy2(record, kept)
    try:
        yield
    finally:
        if checkpoints() == before:
            kept.replace(record)


@contextmanager
def _handling(handler: Any) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in SIGNALS}
    try:
        yield
    finally:
        for number, usual in before.items():
            signal.signal(number, usual)


def _keep_worker() -> None:
    """joblib replaces a worker that has grown since its first task, and after this one any job would count so."""
    from joblib.externals.loky import process_executor

    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf


@contextmanager
def _patient_workers(launcher: DictConfig, folder: Path) -> Iterator[None]:
    """joblib kills all its workers when one dies, or when this process is interrupted.

    So the workers are started deaf to signals, which they hear only while they train, and this process asks them
    to stop and waits for them to save.
    """
    from joblib import Parallel, delayed

    def stop(number: int, frame: object) -> None:
        deadline = time.monotonic() + GRACE_SECONDS
        with _handling(signal.default_int_handler):  # a second signal does not wait
            while time.monotonic() < deadline and any(files.in_use(lock.parent) for lock in folder.rglob(files.LOCK)):
                for lock in folder.rglob(files.LOCK):  # not a signal, which on Windows would kill
                    if files.in_use(lock.parent):
                        lock.with_name(files.STOP).touch()
                time.sleep(0.1)
        raise KeyboardInterrupt(f"Stopped, with the runs saved in {folder}. Continue each with resume=<its folder>.")

    # The launcher reuses the workers that were started with its settings.
    settings = {key: launcher[key] for key in ("n_jobs", "temp_folder", "max_nbytes", "mmap_mode")}
    with _handling(signal.SIG_IGN):
        Parallel(backend="loky", **settings)([delayed(_keep_worker)()])
    with _handling(stop):
        yield


class Start(Callback):
    def on_multirun_start(self, config: DictConfig, **details: Any) -> None:
        folder, launcher = Path(str(config.hydra.sweep.dir)), config.hydra.launcher
        _stopped.clear()
        print(f"The sweep's folder is {folder}", flush=True)
        if (folder / "multirun.yaml").is_file():
            AFTERWARDS.enter_context(_keeping_record(folder))
        if "joblib" in launcher._target_ and OmegaConf.select(launcher, "n_jobs") != 1:
            AFTERWARDS.enter_context(_patient_workers(launcher, folder))

    def on_multirun_end(self, config: DictConfig, **details: Any) -> None:
        """A sweeper reports its best trial through Hydra's logging, which is off."""
        if (best := Path(str(config.hydra.sweep.dir), "optimization_results.yaml")).is_file():
            print(f"The best trial, from {best}:\n{best.read_text(encoding='utf-8')}", end="", flush=True)
