"""The runs on the textbook families, and their targets."""

from dataclasses import dataclass

SEEDS = (11, 12, 13)
LATER = (201, 202, 203)  # for the families whose first instances showed a fault that the recipe was changed to mend


@dataclass(frozen=True)
class Family:
    """The targets are relative root mean squares. `time` is a multiple of descent's on the 10-dimensional LQR."""

    label: str
    overrides: str
    value: float | None
    policy: float | None
    time: int = 6
    start: float | None = None
    instances: tuple[int, ...] = (101, 102, 103)  # the recipe was tuned on none of these


FAMILIES = {
    "dense_d10": Family("Dense LQG, d = 10", "problem=dense_lqg dim=10", 1e-3, 2e-2),
    "dense_d30": Family("Dense LQG, d = 30", "problem=dense_lqg dim=30", 1e-3, 2e-2),
    "dense_d60": Family("Dense LQG, d = 60", "problem=dense_lqg dim=60", 3e-3, 5e-2, 15),
    "oscillators": Family("Oscillators, long horizon", "problem=oscillators", 1e-3, 2e-2),
    "execution": Family("Execution, stiff with no noise", "problem=execution", 1e-3, 2e-2),
    "consumption": Family("Consumption as a rate", "problem=consumption", 1e-3, 1e-2),
    "consumption_share": Family("Consumption as a share", "problem=consumption problem.spending=share", 1e-3, 1e-2),
    "predictable": Family("Predictable returns", "problem=predictable_returns", 1e-3, 1e-2),
    "predictable_n5": Family("Predictable returns, 5 stocks", "problem=predictable_returns dim=5", 1e-3, 1e-2),
    "wells_d5": Family("Several wells, d = 5", "problem=wells dim=5", 3e-3, 5e-2),
    "wells_d20": Family("Several wells, d = 20", "problem=wells dim=20", 3e-3, 5e-2),
    "barriers": Family("Barriers, d = 10", "problem=barriers", 3e-3, 5e-2),
    **{
        f"log_cost{n}": Family(
            f"Log cost, d = 100, λ = {n}", f"problem=log_cost problem.strength={n}", 1.5e-3, 1e-1, 15, 1e-3, LATER
        )
        for n in (1, 5, 50)
    },
    "volatility": Family("Uncertain volatility, bang-bang", "problem=uncertain_volatility", 3e-3, None),
    "layer": Family("Thin boundary layer", "problem=boundary_layer", 3e-3, None),
    "car": Family("Mountain car, saturated", "problem=mountain_car", 2e-2, None, instances=LATER),
    "gamma1": Family("Log utility, Gamma(1, 1)", "problem=merton_log problem.wealth_shape=1", None, 5e-2, instances=()),
}
TESTED = "evaluation.check=true evaluation.interval_points=8"  # sets the estimated errors against the true ones
UNTESTED = "evaluation.check=false evaluation.interval_points=0"
SHORT_STEPS = 3
TOLERANCES, MOST_SECONDS = (1e-2, 1e-3, 1e-4), 120
EFFORTS = (0.25, 3)
EFFORT_FAMILIES = (
    *("dense_d30", "oscillators", "execution", "consumption", "predictable", "wells_d5", "barriers", "log_cost50"),
    *("volatility", "layer", "car", "gamma1"),
)
GRIDDED = ("car",)  # where the default uses a grid, an ablation is set against recipe=neural
# Each ingredient, the setting that leaves it out, and the families on which that is tried
ABLATIONS = {
    "iteration": ("policy iteration (descent alone)", "iteration.enabled=false", ("dense_d10", "barriers", "layer")),
    "sweep": ("the quadratic start", "iteration.without=sweep", ("dense_d30", "oscillators")),
    "logs": ("logged coordinates", "iteration.without=logs", ("consumption",)),
    "multiplicative": ("the multiplicative critic", "method.ansatz=additive", ("consumption",)),
    "time": ("more polynomials in time", "iteration.without=time", ("log_cost50",)),
    "derived": ("bumps in ḡ and η", "iteration.without=derived", ("log_cost50", "layer")),
    "bumps": ("bumps in each state", "iteration.without=bumps", ("barriers",)),
    "products": ("products of states", "iteration.without=products", ("predictable_n5",)),
    "hidden": ("hidden layers", "iteration.without=hidden", ("wells_d5",)),
    "inertia": ("inertia", "iteration.without=inertia", ("car",)),
    "margin": ("the margin around the paths", "iteration.without=margin", ("barriers", "car")),
    "replay": ("older paths", "iteration.without=replay", ("car",)),
}


def unseen_runs(family: str) -> list[str]:
    return [f"field_{family}.unseen{i}" for i in range(len(SEEDS))]


def whole_run(family: str) -> str:
    """The run that an ablation is set against."""
    return f"field_{family}.neural" if family in GRIDDED else unseen_runs(family)[0]


def field_runs() -> dict[str, str]:
    """Each run's name and its overrides. The variants share the first unseen instance and its seed."""
    runs: dict[str, str] = {}
    for key, family in FAMILIES.items():
        base = f"{family.overrides} recipe=fast evaluation.points=2e4 evaluation.utility_paths=0 {TESTED}"
        drawn = [f" problem.instance={instance}" for instance in family.instances] or [""] * len(SEEDS)
        members = [f"{base} seed={seed}{instance}" for seed, instance in zip(SEEDS, drawn, strict=True)]
        runs |= dict(zip(unseen_runs(key), members, strict=True))
        variants = {f"effort{effort}": f"effort={effort}" for effort in EFFORTS if key in EFFORT_FAMILIES}
        if key in EFFORT_FAMILIES:
            variants["short"] = f"max_steps={SHORT_STEPS}"
            variants |= {
                f"tolerance{tolerance:.0e}": f"tolerance={tolerance} max_seconds={MOST_SECONDS} {UNTESTED}"
                for tolerance in TOLERANCES
            }
        if key in GRIDDED:
            variants["neural"] = f"recipe=neural {UNTESTED}"
        variants |= {f"no_{name}": f"{how} {UNTESTED}" for name, (_, how, keys) in ABLATIONS.items() if key in keys}
        runs |= {f"field_{key}.{name}": f"{members[0]} {settings}" for name, settings in variants.items()}
    return runs
