"""One small search, the same for every relative: the critic's rate, then the actor's, then the method's own weight."""

import math
from typing import Any

from hjb_ac.common.errors import DivergedError
from hjb_ac.experiments.relatives.cases import SECONDS, shared
from hjb_ac.runs.api import solve

SEED, TRIAL_SECONDS, TIMED_ROUNDS = 99, 4, 40
RATES, ACTOR_SHARES = (0.003, 0.01, 0.03, 0.1), (0.5, 0.1, 2.0)
PENALTIES, TEMPERATURES = (10.0, 0.1, 1.0, 100.0), (0.1, 0.01, 0.03, 0.3)  # each stage starts from the first


def search(problem: str, method: str, seconds: float = TRIAL_SECONDS) -> dict[str, Any]:
    """A trial scores the geometric mean of the value's and the policy's errors along the optimal paths."""
    own = {"qpde": [""], "jia_zhou": [f"method.temperature={t}" for t in TEMPERATURES]}
    weights = own.get(method, [f"method.penalty={penalty}" for penalty in PENALTIES])
    trials: dict[str, float] = {}
    paces: list[float] = []

    def run(overrides: str, rounds: int) -> float:
        settings = f"{shared(problem, method)} {overrides} schedule.rounds={rounds} evaluation.every={rounds}"
        name, *rest = f"{settings} evaluation.points=2048 threads=1".split()
        try:
            summary = solve(
                name.removeprefix("problem="), *(o for o in rest if o != "recipe=paper"), recipe="paper", seed=SEED
            ).summary
        except DivergedError:
            return math.inf
        paces.append(rounds / summary["train_seconds"])
        score = math.sqrt(summary["critic_rms_visited"] * summary["actor_rms_visited"])
        return float(f"{score:.3g}") if math.isfinite(score) else math.inf

    def words(rate: float, share: float, weight: str) -> str:
        return f"schedule.critic_lr={rate} schedule.actor_lr={rate * share:.3g} {weight}".strip()

    def score(*choice: Any) -> float:
        if (overrides := words(*choice)) not in trials:
            trials[overrides] = run(overrides, rounds)
        return trials[overrides]

    for _ in range(2):  # the first updates of a process are slow
        run("schedule.critic_lr=1e-4 schedule.actor_lr=1e-4", TIMED_ROUNDS)
    rounds = max(1, round(seconds * paces[-1]))
    rate = min(RATES, key=lambda rate: score(rate, ACTOR_SHARES[0], weights[0]))
    share = min(ACTOR_SHARES, key=lambda share: score(rate, share, weights[0]))
    weight = min(weights, key=lambda weight: score(rate, share, weight))
    pace = sorted(paces)[len(paces) // 2]
    return {"best": words(rate, share, weight), "rounds": int(float(f"{SECONDS * pace:.2g}")), "trials": trials}
