"""The default recipe's runs on problems with these parts, and their targets."""

from hjb_ac.experiments.walls.cases import Case

UNSEEN = ((901, 41), (902, 42))  # instances and seeds: nothing was tuned on them
THRESHOLDS = 0.01  # the exchange rate's other target

BOX = "problem.actions=box"
CASES = {
    "finite": Case("Bang-bang with Finite", "problem=bang_bang", 1e-4, 0.7),
    "box": Case("The same with a Box", f"problem=bang_bang {BOX}", 1e-4, 0.7),
    "finite_2": Case("Bang-bang with Finite, d = 2", "problem=bang_bang dim=2", 1e-3, 0.7),
    "box_2": Case("The same with a Box", f"problem=bang_bang dim=2 {BOX}", 1e-3, 0.7),
    "modes": Case("Two modes", "problem=two_modes", 5e-4, 0.5),
    "exchange": Case("Exchange rate", "problem=exchange_rate", 5e-4, 0.5),
    "modes_10": Case("Two modes, turned, d = 10", "problem=two_modes dim=10", 1e-2, 5, 1),
    "exchange_10": Case("Exchange rate, turned, d = 10", "problem=exchange_rate dim=10", 1e-2, 5, 1),
    "game": Case("Linear-quadratic game, d = 20", "problem=lq_game dim=20", 1e-5, 1),
    "game_bent": Case("The same, bent", "problem=disguise problem.family=lq_game dim=20", 1e-2, 5, 1),
    "h_infinity": Case("Nonlinear H∞", "problem=h_infinity", 1e-3, 2),
    "pursuit": Case("Pursuit, d = 10", "problem=pursuit", 1e-2, 5, 1),
    "aircraft": Case("Two aircraft", "problem=aircraft", 2e-2, 5, 1),
    "market": Case("Market making", "problem=market_making", 1e-5, 1),
}


def runs_of(key: str) -> list[str]:
    return [f"choice_{key}.unseen{i}" for i in range(CASES[key].instances)]


def choice_runs() -> dict[str, str]:
    """Each run's name and its overrides."""
    shared = "recipe=fast evaluation.points=2e4 evaluation.utility_paths=0"
    return {
        name: f"{case.overrides} {shared} problem.instance={instance} seed={seed}"
        for key, case in CASES.items()
        for name, (instance, seed) in zip(runs_of(key), UNSEEN, strict=False)
    }
