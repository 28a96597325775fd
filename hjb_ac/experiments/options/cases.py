"""The runs on kinks, stopping and problems with no horizon, and their targets."""

from dataclasses import dataclass

from hjb_ac.experiments.textbook.cases import SEEDS, TESTED

INSTANCES = (0, 101, 102)  # the usual one, which has the published references, and two that nothing was tuned on
LATER = (0, 201, 202)  # where one of those showed a fault that the recipe was changed to mend


@dataclass(frozen=True)
class Case:
    """`value` is the target of the value's relative error, or with no exact answer of its interval's width.

    `time` is a multiple of descent's on the 10-dimensional LQR.
    """

    label: str
    overrides: str
    value: float
    policy: float | None = None
    time: int = 6
    instances: tuple[int, ...] = INSTANCES


CASES = {
    "spread": Case("Call spread, uncertain volatility", "problem=call_spread", 5e-4),
    "put": Case("American put", "problem=american_put", 5e-4),
    "perpetual": Case("Perpetual put", "problem=perpetual_put", 5e-4, instances=LATER),
    **{
        f"geometric_d{d}": Case(
            f"American geometric call, d = {d}", f"problem=geometric_call dim={d}", 2e-3, None, time, instances
        )
        for d, time, instances in ((3, 6, INSTANCES), (20, 6, INSTANCES), (100, 15, LATER))
    },
    "max_d2": Case("American max-call, d = 2", "problem=max_call dim=2", 5e-4),
    "max_d5": Case("American max-call, d = 5", "problem=max_call dim=5", 5e-3),
    "funded": Case("Two interest rates, d = 100", "problem=funded_spread", 3e-3, None, 45, instances=()),
    **{f"regulator_d{d}": Case(f"Regulator, d = {d}", f"problem=regulator dim={d}", 1e-3, 2e-2) for d in (10, 30)},
    "consumption": Case("Consumption for ever", "problem=perpetual_consumption", 1e-3, 2e-2),
}


def runs_of(case: str) -> list[str]:
    return [f"option_{case}.run{i}" for i in range(len(SEEDS))]


def option_runs() -> dict[str, str]:
    """Each run's name and its overrides."""
    runs: dict[str, str] = {}
    for key, case in CASES.items():
        base = f"{case.overrides} recipe=fast evaluation.points=2e4 evaluation.utility_paths=0 {TESTED}"
        for name, seed, instance in zip(runs_of(key), SEEDS, case.instances or INSTANCES, strict=True):
            runs[name] = f"{base} seed={seed}" + f" problem.instance={instance}" * bool(case.instances)
    return runs
