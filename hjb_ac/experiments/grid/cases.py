"""The default recipe's runs on problems of one to three states, and their targets."""

from typing import NamedTuple

UNSEEN = ((307, 17), (308, 18))  # instances and seeds: nothing was tuned on them
TARGETS = {1: (1e-4, 0.1), 2: (5e-4, 0.7), 3: (5e-3, 3.0)}  # by the states: the value's error, and units of time
FINE = 1e-6  # the tolerance that is asked of smooth values


class Case(NamedTuple):
    label: str
    overrides: str
    states: int
    smooth: bool = False


CASES = {
    "put": Case("American put", "problem=american_put", 1),
    "perpetual": Case("Perpetual put", "problem=perpetual_put", 1),
    "spread": Case("Uncertain volatility, kinked", "problem=call_spread", 1),
    "volatility": Case("Uncertain volatility, smoothed", "problem=uncertain_volatility", 1),
    "digital": Case("Digital call", "problem=digital", 1, smooth=True),
    "leland": Case("Leland's equity", "problem=leland", 1),
    "far_reward": Case("A far reward", "problem=far_reward", 1, smooth=True),
    "short_window": Case("A short window", "problem=short_window", 1),
    "double_well": Case("A double well", "problem=barriers dim=1", 1),
    "wells": Case("Several wells", "problem=wells dim=1", 1, smooth=True),
    "layer": Case("A thin layer", "problem=boundary_layer dim=1", 1, smooth=True),
    "car": Case("Mountain car", "problem=mountain_car", 2),
    "van_der_pol": Case("Van der Pol", "problem=van_der_pol", 2),
    "heston": Case("Heston's American put", "problem=heston_put", 2),
    "asian": Case("Asian call", "problem=asian_call", 2),
    "max_d2": Case("American max-call", "problem=max_call dim=2", 2),
    "max_d3": Case("American max-call", "problem=max_call dim=3", 3),
    "unicycle": Case("Unicycle", "problem=unicycle", 3),
}


def runs_of(key: str) -> list[str]:
    return [f"grid_{key}.unseen{i}" for i in range(len(UNSEEN))]


def fine_run(key: str) -> str:
    return f"grid_{key}.fine"


def grid_runs() -> dict[str, str]:
    """Each run's name and its overrides."""
    runs, shared = {}, "recipe=fast evaluation.points=2e4 evaluation.utility_paths=0"
    for key, case in CASES.items():
        for name, (instance, seed) in zip(runs_of(key), UNSEEN, strict=True):
            runs[name] = f"{case.overrides} {shared} problem.instance={instance} seed={seed}"
        if case.smooth:
            runs[fine_run(key)] = f"{runs[runs_of(key)[0]]} tolerance={FINE}"
    return runs
