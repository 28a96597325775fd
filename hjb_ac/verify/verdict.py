"""The outcome of a check: each figure against its limit, and the estimated errors."""

import math
from dataclasses import asdict, dataclass
from typing import Any

ORDER_LIMIT = 0.02
ORDER = (
    "The order of the players matters. This is the value if the opponent sees our action, and we would do better if "
    "we saw the opponent's."
)


@dataclass
class Finding:
    """One measured figure against its limit. `meaning` says what a failure points to."""

    name: str
    value: float
    limit: float
    ok: bool
    meaning: str

    @property
    def reason(self) -> str:
        size = f"is {self.value:.2g}, above {self.limit:g}" if math.isfinite(self.value) else "is not finite"
        return f"{self.name} {size}: {self.meaning}"


@dataclass
class Verdict:
    """`ok` if every finding is. `simulation` has the critic, the simulated cost and its half-width at each start.

    Three figures are estimates. `value_error` is ‖Q − V‖/‖V‖ over the states that the policy visits, and
    `slope_error` roughly that of ∇Q. `regret` is the mean over the start law of what the policy loses.
    If Q is relative to a long-run average cost, `average_error` is the absolute error of that. In a game, `regret`
    is the most that either player could gain alone, and `order_gap` the share of H that moving first costs us.
    """

    findings: list[Finding]
    simulation: dict[str, list[float]]
    value_error: float = math.nan
    regret: float = math.nan
    slope_error: float = math.nan
    average_error: float | None = None
    order_gap: float | None = None

    @property
    def ok(self) -> bool:
        return all(finding.ok for finding in self.findings)

    @property
    def reasons(self) -> list[str]:
        return [finding.reason for finding in self.findings if not finding.ok]

    @property
    def order_matters(self) -> bool:
        return self.order_gap is not None and self.order_gap > ORDER_LIMIT

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = ["Check passed." if self.ok else "Check failed: do not trust this solution."]
        for f in self.findings:
            outcome = "ok" if f.ok else f"FAILED: {f.meaning}"
            lines.append(f"  {f.name:<18} {f.value:8.1e}  (limit {f.limit:g})  {outcome}")
        lines.append(f"  {'regret':<18} {self.regret:8.1e}  in the problem's units")
        return "\n".join([*lines, *[ORDER] * self.order_matters])

    __repr__ = __str__

    def to_dict(self) -> dict[str, Any]:
        return {"ok": self.ok, "reasons": self.reasons} | {k: v for k, v in asdict(self).items() if v is not None}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Verdict":
        rest = {key: value for key, value in stored.items() if key not in ("ok", "reasons", "findings")}
        return cls([Finding(**finding) for finding in stored["findings"]], **rest)
