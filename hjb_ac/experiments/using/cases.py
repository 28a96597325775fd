"""The default recipe's runs whose answers are put to work, and their targets."""

from typing import NamedTuple

UNSEEN = ((801, 41), (802, 42))  # instances and seeds: nothing was tuned on them


class Case(NamedTuple):
    """`measure` names a function of `measures`, and `given` are its further arguments."""

    label: str
    overrides: str
    measure: str
    instances: int = 1
    given: tuple[str, ...] = ()


CASES = {
    "call": Case("Black-Scholes call", "problem=call", "greeks", 2),
    "put": Case("American put", "problem=american_put", "greeks", 2),
    "heston_call": Case("Heston call", "problem=heston_call", "greeks", 2),
    "heston_put": Case("Heston American put", "problem=heston_put", "greeks", 2),
    "ranged_put": Case("Put: σ and K", "problem=ranged_put", "over_ranges", 2),
    "ranged_put_neural": Case("The same, by recipe=neural", "problem=ranged_put recipe=neural", "over_ranges"),
    "ranged_heston": Case("Heston call: κ, θ, ξ, ρ and r", "problem=ranged_heston", "over_ranges"),
    "ranged_tracking": Case("Controlled, two states: σ, c and w", "problem=ranged_tracking", "over_ranges"),
    "satellite": Case("Satellite: angular momentum", "problem=satellite", "started", given=("momentum",)),
    "wells": Case("Wells: their centres", "problem=wells", "started", given=("centers",)),
    "car": Case("Car: horizon", "problem=car", "started", given=("horizon",)),
    "cart_pole": Case("Cart-pole: the pole's length", "problem=cart_pole", "started", given=("half_length",)),
    "lqg": Case("Dense LQG, d = 20", "problem=dense_lqg dim=20", "deployed"),
    "oscillator": Case("Van der Pol", "problem=van_der_pol", "deployed"),
    "exercise": Case("American put", "problem=american_put", "deployed"),
    "household": Case("Household, with a wall", "problem=household", "deployed"),
    "attitude": Case("Satellite", "problem=satellite", "deployed"),
}
GREEKS = {"delta": 1e-3, "gamma": 5e-3, "theta": 5e-3}
RANGES = {"ranged_put": 3e-4, "ranged_put_neural": None, "ranged_heston": 2e-3, "ranged_tracking": 1e-3}
VEGA, PUT_SECONDS, SHARE = 1e-2, 120.0, 1 / 3
ONE, MANY = 0.05, 100.0  # milliseconds in ONNX Runtime


def runs_of(key: str) -> list[str]:
    return [f"using_{key}.unseen{i}" for i in range(CASES[key].instances)]


def case_of(run: str) -> Case | None:
    return next((case for key, case in CASES.items() if run in runs_of(key)), None)


def using_runs() -> dict[str, str]:
    """Each run's name and its overrides."""
    runs, shared = {}, "evaluation.points=2e4 evaluation.utility_paths=0"
    for key, case in CASES.items():
        recipe = "" if "recipe=" in case.overrides else "recipe=fast"
        for name, (instance, seed) in zip(runs_of(key), UNSEEN, strict=False):
            runs[name] = f"{case.overrides} {recipe} {shared} problem.instance={instance} seed={seed}"
    return runs
