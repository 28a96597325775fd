"""Times the paper's update against the floor of its products, a user's ḡ, the threads and the command line."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import hjb_ac
from hjb_ac.calculus.diffusion import Dense
from hjb_ac.calculus.trace import differentiate
from hjb_ac.common.tensors import matmul
from hjb_ac.config.compose import compose
from hjb_ac.config.schema import parse
from hjb_ac.experiments.records.timing import alone, busy, medians, peak_megabytes
from hjb_ac.runs.build import build_model, build_trainer
from hjb_ac.runs.resources import cpu_threads, environment, keep_freed_memory

CPU = torch.device("cpu")
PRODUCTS: dict[str, Callable[[Tensor, Tensor, Tensor], object]] = {
    "torch": lambda a, b, out: torch.mm(a, b, out=out),
    "oneDNN": lambda a, b, out: matmul(a, b),
    "NumPy": lambda a, b, out: np.matmul(a.numpy(), b.numpy(), out=out.numpy()),
}
COMMANDS = ("--help", "--cfg job", "sede=1")


@dataclass(frozen=True)
class Bench:
    dims: tuple[int, ...] = (10, 50, 200, 2000)
    batch: int = 3000
    width: int = 512
    seconds: float = 4.0  # of timing per entry
    slow_limit: int = 200  # beyond this dimension a ψ″(0) or Hessian update takes minutes
    run_dim: int = 200
    run_points: int = 1_000_000
    isolated: bool = True  # a process per entry
    loads: tuple[int, ...] = (0, 1, 3)  # the numbers of other busy processes
    commands: tuple[str, ...] = COMMANDS


def _fastest(a: Tensor, b: Tensor, seconds: float) -> tuple[str, Callable[[], object]]:
    """The library and the call that give a @ b soonest, either way round and with b in either layout."""
    layouts = [(a, right) for right in (b.contiguous(), b.T.contiguous().T)] + [(b.T, a.T)]
    calls = {
        f"{name} {i}": partial(product, left, right, left.new_empty(len(left), right.shape[1]))
        for name, product in PRODUCTS.items()
        for i, (left, right) in enumerate(layouts)
    }
    times = medians(calls, seconds)
    best = min(times, key=lambda name: times[name])
    return best.split()[0], calls[best]


def _floor(batch: int, width: int, dim: int, seconds: float) -> tuple[list[str], Callable[[], object]]:
    """Seven (B, N, d) products and two sigmoids, and the libraries that do the products."""
    x, w, units = torch.randn(batch, dim), torch.randn(dim, width), torch.rand(batch, width)
    chosen = [_fastest(a, b, seconds / 4) for a, b in ((x, w), (units, w.T), (x.T, units))]
    wide, narrow, small = (call for _, call in chosen)
    sigmoid = partial(torch.sigmoid, units, out=torch.empty_like(units))
    calls = (wide, sigmoid, wide, sigmoid, narrow, narrow, narrow, small, small)
    return sorted({library for library, _ in chosen}), lambda: [call() for call in calls]


def time_update(derivatives: str, dim: int, batch: int, width: int, seconds: float) -> dict[str, Any]:
    """One critic step and two actor steps, the mix of LQR's round, per update."""
    sizes = [f"{role}.width={width}" for role in ("actor", "critic")] + [
        f"schedule.{r}_batch={batch}" for r in ("actor", "critic")
    ]
    steps = ["schedule.critic_steps=1", "schedule.actor_steps=2"]
    config = parse(compose(["problem=lqr", f"dim={dim}", f"method.derivatives={derivatives}", *sizes, *steps]))
    trainer = build_trainer(build_model(config, CPU))
    if derivatives != "closed_form":
        start = time.perf_counter()
        for _ in range(3):
            trainer.update()
        return {"update": 1e3 * (time.perf_counter() - start) / 3, "peak_mb": peak_megabytes()}
    for _ in range(6):
        trainer.update()
    peak = peak_megabytes()  # before the floor's arrays exist
    libraries, floor = _floor(batch, width, dim, seconds)
    jobs: dict[str, Callable[[], object]] = {"update": trainer.update, "floor": floor}
    thrice = {name: partial(lambda job: [job() for _ in range(3)], job) for name, job in jobs.items()}
    times = {name: value / 3 for name, value in medians(thrice, 3 * seconds).items()}
    return times | {"peak_mb": peak, "libraries": libraries}


def time_terminal_cost(dim: int, seconds: float) -> dict[str, float]:
    """The jet of a user's ḡ at 512 points: coordinate by coordinate, against four centres, and not traced."""
    x, centers = torch.randn(512, dim) / dim**0.5, torch.randn(4, dim) / dim**0.5
    shapes = {"diagonal": hjb_ac.Diagonal(torch.ones_like(x)), "column": Dense(x[:, :, None])}
    forms = {
        "traced": lambda x: (-x.square().sum(1)).exp(),
        "centres": lambda x: (-(x[:, None] - centers).square().sum(2)).logsumexp(1),
        "autodiff": lambda x: (-torch.einsum("bi,bi->b", x, x)).exp(),
    }
    jobs = {
        f"{form}_{shape}": partial(differentiate, f, x, phi)
        for form, f in forms.items()
        for shape, phi in shapes.items()
    }
    with torch.no_grad():
        return medians(jobs, seconds / 4)


def time_threads(load: int, batch: int, seconds: float) -> dict[str, float]:
    """Milliseconds for 30 of the paper's updates in `solve`, beside `load` busy processes."""
    settings = {"default": [], "one": ["threads=1"], "all": [f"threads={os.cpu_count()}"]}
    sizes = "dim=50", "max_steps=30", f"schedule.critic_batch={batch}", "evaluation.check=false"
    jobs = {
        name: partial(hjb_ac.solve, "lqr", *sizes, *how, recipe="paper", device="cpu") for name, how in settings.items()
    }
    with busy(load), cpu_threads(os.cpu_count()):  # what a caller has who sets nothing
        return medians(jobs, 4 * seconds)


def time_commands(commands: tuple[str, ...], seconds: float) -> dict[str, float]:
    """Milliseconds from start to exit, for `import torch` and for hjb-ac with each of these arguments."""
    lines = {command: ["from hjb_ac.cli.train import main; main()", *command.split()] for command in commands}
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            name: partial(subprocess.run, [sys.executable, "-c", *line], cwd=folder, capture_output=True)
            for name, line in ({"import torch": ["import torch"]} | lines).items()
        }
        return medians(jobs, 4 * seconds) if commands else {}


def whole_run(dim: int, points: int) -> dict[str, float | None]:
    """The peak memory of LQR's first round, followed by the evaluation, the check and the report."""
    overrides = f"dim={dim}", f"evaluation.points={points}", f"max_steps={min(300, points // 50)}"
    expected = warnings.catch_warnings(action="ignore", category=hjb_ac.AccuracyWarning)  # one round fails the check
    with tempfile.TemporaryDirectory() as folder, expected:
        hjb_ac.solve("lqr", *overrides, recipe="paper", device="cpu").save(folder)
    return {"peak_mb": peak_megabytes()}


def _on_one_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    from threadpoolctl import threadpool_limits  # NumPy has threads of its own

    keep_freed_memory()
    with cpu_threads(1), threadpool_limits(1, "blas"):
        return function(*arguments)


def run(bench: Bench) -> dict[str, Any]:
    call: Any = partial(alone, _on_one_thread) if bench.isolated else _on_one_thread
    entries = {}
    for dim in bench.dims:
        ways = ("closed_form", "psi", "hessian") if dim <= bench.slow_limit else ("closed_form",)
        entry = {way: call(time_update, way, dim, bench.batch, bench.width, bench.seconds) for way in ways}
        entries[str(dim)] = entry | {"terminal": call(time_terminal_cost, dim, bench.seconds)}
        print(f"d = {dim}: {entry['closed_form']['update']:.1f} ms an update", flush=True)
    return {
        "dims": entries,
        "whole_run": call(whole_run, bench.run_dim, bench.run_points),
        "threads": {str(load): time_threads(load, bench.batch, bench.seconds) for load in bench.loads},
        "commands": time_commands(bench.commands, bench.seconds),
    } | _on_one_thread(environment, CPU)
