"""The default recipe's runs on nonlinear systems, and their targets."""

from typing import NamedTuple

UNSEEN = (501, 21), (504, 22), (505, 23)  # instances and seeds, other than those that the recipe was tuned on
BENT, TURNED = "problem=disguise", "problem=disguise problem.how=turned"


class Case(NamedTuple):
    """The targets: relative errors of the value and of the policy's cost, and a multiple of `UNIT`'s time."""

    label: str
    overrides: str
    value: float
    excess: float | None
    time: int


CASES = {
    "van_der_pol": Case("Van der Pol", "problem=van_der_pol", 3e-3, 2e-3, 2),
    "car": Case("Car", "problem=car", 3e-3, 2e-3, 2),
    "cart_pole": Case("Cart-pole swing-up", "problem=cart_pole", 3e-3, 2e-3, 2),
    "satellite": Case("Satellite", "problem=satellite", 3e-3, 2e-3, 2),
    **{f"burgers_d{d}": Case(f"Burgers, d = {d}", f"problem=burgers dim={d}", 1e-2, 5e-3, 5) for d in (10, 20)},
    "quadcopter": Case("Quadcopter", "problem=quadcopter", 1e-2, 5e-3, 5),
    **{f"bent_d{d}": Case(f"Bent regulator, d = {d}", f"{BENT} dim={d}", 2e-3, None, 2) for d in (4, 8)},
    **{f"bent_d{d}": Case(f"Bent regulator, d = {d}", f"{BENT} dim={d}", 1e-2, None, 5) for d in (16, 32)},
    "bent_forever": Case("Bent regulator, no horizon", f"{BENT} problem.family=regulator", 3e-3, None, 2),
    "shares": Case("Shares on a simplex, no horizon, d = 5", "problem=shares dim=5", 3e-3, None, 2),
    "fishery": Case("Fishery", "problem=fishery", 3e-3, None, 2),
    "no_bequest": Case("Consumption with no bequest", "problem=consumption problem.bequest=false", 3e-3, None, 2),
    "turned_wells": Case("Turned wells, d = 6", f"{TURNED} problem.family=wells dim=6", 2e-3, None, 2),
    "turned_barriers": Case("Turned barriers, d = 6", f"{TURNED} problem.family=barriers dim=6", 2e-3, None, 2),
}


EFFORTS = (1, 4, 16)
CONVERGING = {"bent_d4": EFFORTS, "satellite": EFFORTS, "turned_wells": EFFORTS[:2]}  # until the error is below 1e-4
# Each ingredient, the setting that leaves it out, and the systems on which that is tried
ABLATIONS = {
    "networks": ("the neural actor-critic", "iteration.without=networks", ("car", "bent_d8")),
    "shooting": ("routes for the first policy", "iteration.without=shooting", ("car", "cart_pole")),
}


def system_run(key: str, effort: int = 1) -> str:
    return f"system_{key}.unseen0" if effort == 1 else f"system_{key}.effort{effort}"


def unseen_runs(key: str) -> list[str]:
    return [f"system_{key}.unseen{i}" for i in range(len(UNSEEN))]


def system_runs() -> dict[str, str]:
    """Each run's name and its overrides."""
    shared = "recipe=fast seed={1} evaluation.points=2e4 evaluation.utility_paths=0"
    runs = {
        name: f"{case.overrides} problem.instance={{0}} {shared}".format(*unseen)
        for key, case in CASES.items()
        for name, unseen in zip(unseen_runs(key), UNSEEN, strict=True)
    }
    for name, (_, how, keys) in ABLATIONS.items():
        runs |= {f"system_{key}.no_{name}": f"{runs[system_run(key)]} {how}" for key in keys}
    return runs | {
        system_run(k, e): f"{runs[system_run(k)]} effort={e}" for k, own in CONVERGING.items() for e in own[1:]
    }
