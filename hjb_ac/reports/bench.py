"""Times one update of the paper's recipe on LQR, three ways, against the floor of its matrix products."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

import hjb_ac
from hjb_ac.config.compose import compose
from hjb_ac.config.schema import parse
from hjb_ac.core.diffusion import Dense
from hjb_ac.core.tensors import matmul
from hjb_ac.core.trace import differentiate
from hjb_ac.runs.build import build_model, build_trainer
from hjb_ac.runs.resources import environment, keep_freed_memory

CPU = torch.device("cpu")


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


def _medians(jobs: dict[str, Callable[[], object]], seconds: float) -> dict[str, float]:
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


def _floor(batch: int, width: int, dim: int, product: Callable[..., object]) -> Callable[[], None]:
    """Seven (B, N, d) products in their fastest layouts and two sigmoids, into arrays that exist already."""
    x, w, units = torch.randn(batch, dim), torch.randn(dim, width), torch.rand(batch, width)
    wide, narrow, small = torch.empty_like(units), torch.empty_like(x), torch.empty_like(w)

    def floor() -> None:
        for _ in range(2):
            product(x, w, out=wide)
            torch.sigmoid(units, out=wide)
        for _ in range(3):
            product(units, w.T, out=narrow)
        for _ in range(2):
            product(x.T, units, out=small)

    return floor


def _peak_megabytes() -> float:
    # Not ru_maxrss on Linux: a child inherits that from its parent.
    if sys.platform == "linux":
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6
    import resource  # absent on Windows

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def time_update(derivatives: str, dim: int, batch: int, width: int, seconds: float) -> dict[str, float]:
    """One critic step and two actor steps, the mix of LQR's round, per update."""
    sizes = [f"{role}.width={width}" for role in ("actor", "critic")] + [
        f"schedule.{r}_batch={batch}" for r in ("actor", "critic")
    ]
    steps = ["schedule.critic_steps=1", "schedule.actor_steps=2"]
    config = parse(compose(["problem=lqr", f"dim={dim}", f"method.derivatives={derivatives}", *sizes, *steps]))
    trainer = build_trainer(build_model(config, CPU))
    jobs: dict[str, Callable[[], object]] = {"update": trainer.update}
    if derivatives != "closed_form":
        start = time.perf_counter()
        for _ in range(3):
            trainer.update()
        return {"update": 1e3 * (time.perf_counter() - start) / 3, "peak_mb": _peak_megabytes()}
    for _ in range(6):
        trainer.update()
    peak = _peak_megabytes()  # before the floor's arrays exist
    jobs |= {
        "floor": _floor(batch, width, dim, torch.mm),
        "floor_onednn": _floor(batch, width, dim, lambda a, b, out: matmul(a, b)),
    }
    thrice = {name: lambda job=job: [job() for _ in range(3)] for name, job in jobs.items()}
    return {name: value / 3 for name, value in _medians(thrice, 3 * seconds).items()} | {"peak_mb": peak}  # type: ignore[arg-type]


def time_terminal_cost(dim: int, seconds: float) -> dict[str, float]:
    """The jet of a user's ḡ = exp(−‖x‖²) at 512 points: traced, and written so that it falls to autodiff."""
    x = torch.randn(512, dim) / dim**0.5
    shapes = {"diagonal": hjb_ac.Diagonal(torch.ones_like(x)), "column": Dense(x[:, :, None])}
    forms = {
        "traced": lambda x: (-x.square().sum(1)).exp(),
        "autodiff": lambda x: (-torch.einsum("bi,bi->b", x, x)).exp(),
    }
    jobs = {
        f"{form}_{shape}": lambda f=f, phi=phi: differentiate(f, x, phi)
        for form, f in forms.items()
        for shape, phi in shapes.items()
    }
    with torch.no_grad():
        return _medians(jobs, seconds / 4)  # type: ignore[arg-type]


def whole_run(dim: int, points: int) -> dict[str, float]:
    """The peak memory of LQR's first round, followed by the evaluation, the check and the report."""
    overrides = f"dim={dim}", f"evaluation.points={points}", f"max_steps={min(300, points // 50)}"
    expected = warnings.catch_warnings(action="ignore", category=hjb_ac.AccuracyWarning)  # one round fails the check
    with tempfile.TemporaryDirectory() as folder, expected:
        hjb_ac.solve("lqr", *overrides, recipe="paper", device="cpu").save(folder)
    return {"peak_mb": _peak_megabytes()}


def _alone(function: Callable[..., Any], *arguments: Any) -> dict[str, float]:
    """Call one of this module's functions in a new process, so that its peak memory is its own."""
    command = [sys.executable, "-m", __name__, function.__name__, json.dumps(arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()[-1])


def run(bench: Bench) -> dict[str, Any]:
    call: Any = _alone if bench.isolated else lambda function, *arguments: function(*arguments)
    entries = {}
    for dim in bench.dims:
        ways = ("closed_form", "psi", "hessian") if dim <= bench.slow_limit else ("closed_form",)
        entry = {way: call(time_update, way, dim, bench.batch, bench.width, bench.seconds) for way in ways}
        entries[str(dim)] = entry | {"terminal": time_terminal_cost(dim, bench.seconds)}
        print(f"d = {dim}: {entry['closed_form']['update']:.1f} ms an update", flush=True)
    return {"dims": entries, "whole_run": call(whole_run, bench.run_dim, bench.run_points)} | environment(CPU)


if __name__ == "__main__":
    keep_freed_memory()
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
