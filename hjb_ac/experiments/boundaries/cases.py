"""The default recipe's runs on problems with these parts, and their targets."""

from typing import NamedTuple

UNSEEN = ((601, 21), (602, 22))  # instances and seeds: nothing was tuned on them
UNITS = 3.0  # of time, for each


class Case(NamedTuple):
    """With `bounds`, the price of the usual instance is published, and others have none."""

    label: str
    overrides: str
    target: float | None
    bounds: tuple[float, float] | None = None


CASES = {
    "knock_out": Case("Down-and-out call with a rebate", "problem=knock_out", 1e-4),
    "double": Case("Double knock-out call", "problem=double_knock_out", 1e-4),
    "bond": Case("Bond under a short rate", "problem=bond", 1e-4),
    "dividends": Case("Dividends until ruin", "problem=dividends", None),
    "heston": Case("Up-and-out call under Heston's model", "problem=heston_knock_out", 1e-3),
    "inside_d5": Case("Staying in a box, d = 5", "problem=stay_inside dim=5", 5e-3),
    "inside_d10": Case("Staying in a box, d = 10", "problem=stay_inside dim=10", 5e-3),
    "max_d2": Case("Bermudan max-call, d = 2", "problem=bermudan_max_call dim=2", 1e-3),
    "max_d5": Case("Bermudan max-call, d = 5", "problem=bermudan_max_call dim=5", 1e-3, (26.138, 26.174)),
    "basket": Case("Bermudan geometric call, d = 20", "problem=bermudan_basket dim=20", 1e-3),
    "pendulum": Case("Pendulum, hanging", "problem=pendulum", 2e-3),
    "anywhere": Case("Pendulum, from any angle", "problem=pendulum problem.anywhere=true", 2e-3),
    "cart_pole": Case("Cart-pole", "problem=periodic_cart_pole", 5e-3),
}


def runs_of(key: str) -> list[str]:
    return [f"boundary_{key}.unseen{i}" for i in range(len(UNSEEN))]


def boundary_runs() -> dict[str, str]:
    """Each run's name and its overrides."""
    runs, shared = {}, "recipe=fast evaluation.points=2e4 evaluation.utility_paths=0"
    for key, case in CASES.items():
        for name, (instance, seed) in zip(runs_of(key), UNSEEN, strict=True):
            own = "evaluation.interval_points=1" if case.bounds else f"problem.instance={instance}"
            runs[name] = f"{case.overrides} {shared} {own} seed={seed}"
    return runs
