"""The default recipe's runs on problems with these parts, and their targets."""

from typing import NamedTuple

UNSEEN = ((701, 31), (702, 32))  # instances and seeds: nothing was tuned on them
CONSUMPTION, ASSETS = 2e-3, 1e-2  # the household's other targets; the second is in spreads


class Case(NamedTuple):
    """The `target` is for the average cost if there is one, and else for the value. `units` are of time."""

    label: str
    overrides: str
    target: float
    units: float
    instances: int = 2


QUADRATIC, DISCOUNTED = "problem.service=quadratic", "problem.discount=0.1"
CASES = {
    "household": Case("Household", "problem=household", 1e-4, 0.2),
    "diffusing": Case("Household with a diffusing income", "problem=diffusing_household", 1e-3, 1),
    "household_neural": Case("Household, by recipe=neural", "problem=household recipe=neural", 2e-3, 3),
    "put": Case("American put with two regimes", "problem=regime_put", 1e-4, 0.2),
    "linear": Case("One queue, linear cost, average", "problem=queues", 1e-4, 0.2),
    "linear_discounted": Case("The same, discounted", f"problem=queues {DISCOUNTED}", 1e-4, 0.2),
    "quadratic": Case("One queue, quadratic cost, average", f"problem=queues {QUADRATIC}", 1e-4, 0.2),
    "quadratic_discounted": Case("The same, discounted", f"problem=queues {QUADRATIC} {DISCOUNTED}", 1e-4, 0.2),
    "tandem": Case("Oblique tandem, average", "problem=tandem", 1e-3, 1),
    "tandem_discounted": Case("The same, discounted", f"problem=tandem {DISCOUNTED}", 1e-3, 1),
    "queues": Case("30 queues, average", "problem=queues dim=30", 5e-3, 10, 1),
    "regimes": Case("Regulator with three regimes, d = 20", "problem=regime_regulator dim=20", 1e-5, 1),
    "regimes_bent": Case("The same, bent", "problem=disguise problem.family=regime_regulator dim=20", 1e-2, 5, 1),
    "average": Case("Average-cost regulator, d = 20", "problem=average_regulator dim=20", 1e-5, 1),
    "average_bent": Case("The same, bent", "problem=disguise problem.family=average_regulator dim=20", 1e-2, 5, 1),
}


def runs_of(key: str) -> list[str]:
    return [f"wall_{key}.unseen{i}" for i in range(CASES[key].instances)]


def wall_runs() -> dict[str, str]:
    """Each run's name and its overrides."""
    runs, shared = {}, "evaluation.points=2e4 evaluation.utility_paths=0"
    for key, case in CASES.items():
        recipe = "" if "recipe=" in case.overrides else "recipe=fast"
        for name, (instance, seed) in zip(runs_of(key), UNSEEN, strict=False):
            runs[name] = f"{case.overrides} {recipe} {shared} problem.instance={instance} seed={seed}"
    return runs
