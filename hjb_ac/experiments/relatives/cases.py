"""The paper's method and its relatives on equal terms, at the settings that `make search` has found for each."""

from functools import cache
from pathlib import Path
from typing import Any

import yaml

FOUND = Path(__file__).with_name("search.yaml")
METHODS = {
    "qpde": "The paper's",
    "dgm_pia": "DGM-PIA",
    "gpi_pinn1": "GPI-PINN 1",
    "gpi_pinn2": "GPI-PINN 2",
    "vr_lstd": "VR-LSTD",
    "jia_zhou": "Jia and Zhou",
}
# Each problem's label and overrides, and the methods that cannot take it or that equal another on it
PROBLEMS = {
    "lqr": ("LQR on a ball, d = 10", "problem=lqr dim=10", ("gpi_pinn1",)),
    "wells": ("Several wells, d = 5", "problem=wells dim=5", ("gpi_pinn1",)),
    "jumps": (
        "LQR with jumps at the rate 1/4, d = 10",
        "problem=jump_lqr dim=10 problem.base_rate=0.25 problem.action_rate=0",
        ("dgm_pia", "vr_lstd"),
    ),
}
PAIRS = [(problem, method) for problem, (*_, barred) in PROBLEMS.items() for method in METHODS if method not in barred]
SEEDS, SECONDS = (0, 1, 2), 20
WIDTH, POINTS, PATHS = 128, 512, 128
EVALUATION = "evaluation.points=2e4 evaluation.curve_points=512 evaluation.check=false evaluation.utility_paths=0"
LONGER, LONGER_DIMS = 12, (10, 20)  # VR-LSTD's runs for the paper's Table 2 take this many times as many updates


def shared(problem: str, method: str) -> str:
    """The settings that are not searched."""
    batch = PATHS if method in ("vr_lstd", "jia_zhou") else POINTS
    parts = f"recipe=paper method={method} schedule=warm_decay sampler=mixed method.scaling=samples"
    if method == "vr_lstd":  # their step, but in so short a run fewer of them leave time for more updates
        parts += " method.path_steps=12 method.look_ahead=0.048"
    return (
        f"{PROBLEMS[problem][1]} {parts} actor.width={WIDTH} critic.width={WIDTH} schedule.batch={batch} {EVALUATION}"
    )


@cache
def found() -> dict[str, Any]:
    """By "<problem>.<method>": the `best` overrides, the `rounds` that take SECONDS, and the `trials`."""
    return yaml.safe_load(FOUND.read_text(encoding="utf-8"))


def runs_of(problem: str, method: str) -> list[str]:
    return [f"versus_{problem}.{method}_{seed}" for seed in SEEDS]


def _tuned(problem: str, method: str, factor: int = 1) -> str:
    best = found()[f"{problem}.{method}"]
    return f"{shared(problem, method)} {best['best']} schedule.rounds={factor * best['rounds']}"


def relative_runs() -> dict[str, str]:
    """Each run's name and its overrides."""
    settings = {pair: _tuned(*pair) for pair in PAIRS if ".".join(pair) in found()}
    settings |= {(name, "default"): f"{how} recipe=fast {EVALUATION}" for name, (_, how, _) in PROBLEMS.items()}
    runs = {
        name: f"{how} seed={seed}"
        for pair, how in settings.items()
        for name, seed in zip(runs_of(*pair), SEEDS, strict=True)
    }
    if "lqr.vr_lstd" in found():
        runs |= {f"lqr_d{d}.vr_lstd": f"{_tuned('lqr', 'vr_lstd', LONGER)} dim={d}" for d in LONGER_DIMS}
    return runs
