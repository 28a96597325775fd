"""The machine: choice of device, a memory estimate, and the facts that a summary records."""

import ctypes
import platform
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil
import torch
from threadpoolctl import threadpool_limits

from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import GLOBAL_STATE
from hjb_ac.config.schema import Config
from hjb_ac.model.criteria.base import WIDE

MOST_EFFORT = 1000  # about half a day


def choose_device(name: str, job: int = 0) -> torch.device:
    """`auto` and `cuda` spread the jobs of a sweep over the GPUs."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if name == "cpu" or (name == "auto" and not count):
        return torch.device("cpu")
    if name != "auto" and not name.startswith("cuda"):
        raise InputError(f"device={name} is not valid: it must be auto, cpu, cuda or cuda:N.")
    if not count:
        raise InputError(f"device={name}, but torch finds no GPU. Use device=cpu, or install a CUDA build of torch.")
    index = int(name.split(":")[1]) if ":" in name else job % count
    if index >= count:
        raise InputError(f"device={name}, but there are only {count} GPUs, numbered from 0.")
    return torch.device("cuda", index)


class _BlasLimit:
    """The threads of NumPy's and SciPy's BLAS. The limit is the process's, so the last run to end lifts it."""

    def __init__(self) -> None:
        self.holders, self.first = 0, ExitStack()

    @contextmanager
    def held(self, count: int) -> Iterator[None]:
        with GLOBAL_STATE:
            limit = threadpool_limits(count, "blas")
            if not self.holders:
                self.first.enter_context(limit)
            self.holders += 1
        try:
            yield
        finally:
            with GLOBAL_STATE:
                self.holders -= 1
                if not self.holders:
                    self.first.close()


_BLAS = _BlasLimit()


@contextmanager
def cpu_threads(count: int | None) -> Iterator[None]:
    with ExitStack() as stack:
        if count is not None:
            stack.enter_context(_BLAS.held(count))
        if count is not None and count != (before := torch.get_num_threads()):
            stack.callback(torch.set_num_threads, before)
            torch.set_num_threads(count)
        yield


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks. Returning them costs a page fault per 4 kB at every update.

    This changes the whole process, so only our own commands call it.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(trim_threshold, 1 << 29)
        libc.mallopt(mmap_threshold, 1 << 25)


def release_freed_memory() -> None:
    """Return the holes in glibc's heap to the system. A wide problem's blocks, of many sizes, leave gigabytes."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def estimated_bytes(config: Config, dim: int) -> float:
    """Roughly the peak: weights with their gradients, moments and snapshots, plus batches of points."""
    weights, widest = 0.0, 0
    for role in ("actor", "critic"):
        network = config[role]
        width = network.get("width", 0) + network.get("rank", 0) * network.get("degree", 0)
        weights += width * 2 * (dim + 1) + (network.get("depth", 1) - 1) * width**2
        weights += 3 * dim * min(dim, WIDE) if network["name"] == "polynomial" else 0
        widest = max(widest, width)
    batch = max((value or 2048 for key, value in config["schedule"].items() if key.endswith("batch")), default=0)
    evaluation = config["evaluation"]
    points = 3 * batch + 30_000 + 4 * evaluation["monte_carlo_points"] * evaluation["monte_carlo"]
    square = config["market"] or "sigma" in config["problem"] or config["method"]["derivatives"] in ("psi", "hessian")
    floats = (
        8 * weights + points * dim + 3 * 4096 * widest + 32 * dim**2 * bool(square) + 40 * evaluation["utility_paths"]
    )
    return floats * (8 if config["dtype"] == "float64" else 4)


def require_memory(config: Config, dim: int, device: torch.device) -> None:
    needed = estimated_bytes(config, dim)
    total = torch.cuda.mem_get_info(device)[1] if device.type == "cuda" else psutil.virtual_memory().total
    if needed > total:
        raise InputError(
            f"This run needs about {needed / 1e9:,.1f} GB of memory, and the {device.type} has {total / 1e9:.1f} GB. "
            "Lower dim, the networks' width, or the number of points or paths."
        )


def require_an_end(config: Config) -> None:
    if config["effort"] > MOST_EFFORT and config["max_seconds"] is None and config["max_steps"] is None:
        raise InputError(
            f"effort={config['effort']:g} would take that many times the usual minute. The limit is {MOST_EFFORT}, "
            "unless max_seconds or max_steps ends the run."
        )


@cache
def _commit() -> str | None:
    root = Path(__file__).resolve().parents[2]
    if not (root / ".git").exists():
        return None
    try:
        command = ["git", "-C", str(root), "rev-parse", "--short=12", "HEAD"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    return names[0].split(":")[1].strip() if names else platform.processor() or platform.machine()


def environment(device: torch.device) -> dict[str, Any]:
    versions = {"python": platform.python_version(), "torch": str(torch.__version__)}
    for package in ("hjb_ac", "hydra-core", "pytorch-optimizer"):
        versions[package] = next((d.version for d in metadata.distributions(name=package)), "not installed")
    hardware = {
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else "cpu",
        "processor": _processor(),
        "instructions": torch.backends.cpu.get_cpu_capability(),  # virtual machines often hide the model
        "cores": psutil.cpu_count(),
        "threads": torch.get_num_threads(),
    }
    return {"versions": versions, "commit": _commit(), "hardware": hardware}
