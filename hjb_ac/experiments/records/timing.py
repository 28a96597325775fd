"""Clocks, memory readings and separate processes, for the benchmark and the records."""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from subprocess import Popen
from typing import Any, TypeVar

T = TypeVar("T")


def medians(jobs: Mapping[str, Callable[[], object]], seconds: float) -> dict[str, float]:
    """Median milliseconds. The jobs take turns, so that a slow spell of the machine falls on all alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(2):  # the first pass warms up
        end = time.perf_counter() + seconds / 2
        warm = {name: len(values) for name, values in times.items()}
        while time.perf_counter() < end or all(len(times[name]) == warm[name] for name in jobs):
            for name, job in jobs.items():
                start = time.perf_counter()
                job()
                times[name].append(1e3 * (time.perf_counter() - start))
    return {name: statistics.median(values[warm[name] :]) for name, values in times.items()}


def peak_megabytes() -> float | None:
    """Of this process, where the system tells."""
    # Not ru_maxrss on Linux: a child inherits that from its parent.
    if sys.platform == "linux":
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def alone(function: Callable[..., T], *arguments: Any, preload: Sequence[str] = ()) -> T:
    """Call a module's function in a new process, whose peak memory is its own and is freed at its end.

    The modules that the first call names in `preload` are imported once for all such processes.
    """
    context = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
    context.set_forkserver_preload([function.__module__, *preload])
    if multiprocessing.get_start_method(allow_none=True) == "loky":
        # In a worker of joblib's: the child would inherit this name, which it does not know.
        multiprocessing.set_start_method(context.get_start_method(), force=True)
    with ProcessPoolExecutor(1, context) as process:
        return process.submit(function, *arguments).result()


@contextmanager
def busy(processes: int) -> Iterator[None]:
    """Other programs, each of which keeps a core at work."""
    with ExitStack() as stack:
        for _ in range(processes):
            stack.callback(stack.enter_context(Popen([sys.executable, "-c", "while True: pass"])).kill)
        yield
