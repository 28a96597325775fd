"""The check's verdicts, estimates, intervals and time on the drawn problems, against their targets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from hjb_ac.experiments.audit.cases import CLASSES, EFFORTS, NEURAL, PROBLEMS
from hjb_ac.experiments.display.exhibit import Exhibit
from hjb_ac.experiments.display.formats import Cell, Number, Table
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.systems.tables import value_error

WRONG, RIGHT = 0.02, 0.01  # an answer with a larger error must fail its check, and one with a smaller must pass
RESOLVED = 1e-5  # smaller errors count as this, as many references are no better
CLOSE, BLIND = 3.0, 10.0  # an estimate should be within the first factor, and never too small by the second
LONG, SHARE = 20.0, 1 / 3  # of a solve of more than so many seconds, the check may take that share
WITHIN, COVERED, ALARMS = 90.0, 93.0, 3.0  # the targets in per cent


class Trial(NamedTuple):
    """A run that diverged has failed, with errors that are infinite."""

    label: str
    overrides: str
    method: str
    error: float
    estimate: float
    failed: list[str]
    coverage: float | None
    seconds: float
    check_seconds: float

    @property
    def ratio(self) -> float:
        same = self.estimate == self.error
        return 1.0 if same else max(self.estimate, RESOLVED) / max(self.error, RESOLVED)

    @property
    def silent(self) -> bool:
        return self.error > WRONG and not self.failed

    @property
    def alarming(self) -> bool:
        return self.error < RIGHT and bool(self.failed)

    @property
    def by_default(self) -> bool:
        return "recipe=fast" in self.overrides and self.overrides.endswith("effort=1")


def trial(results: Results, name: str) -> Trial:
    summary = results[name]["summary"]
    findings = summary.get("check", {}).get("findings", [{"name": summary["status"], "ok": False}])
    error, estimate = (math.inf if e is None else e for e in (value_error(results, name), summary.get("value_error")))
    failed, checking = [finding["name"] for finding in findings if not finding["ok"]], summary.get("check_seconds", 0)
    method, coverage = summary.get("method", {}).get("name", "descent"), summary.get("interval_coverage")
    return Trial(
        *PROBLEMS[name], method, error, estimate, failed, coverage, summary["train_seconds"] + checking, checking
    )


def _count(flags: Sequence[bool], missed: bool) -> Number:
    return Number(sum(flags), "d", mark=f"of {len(flags)}" + " †" * missed)


def _percent(shares: Sequence[float], target: float) -> Number | None:
    percent = 100 * sum(shares) / max(1, len(shares))
    return Number(percent, ".0f", mark="†" * (percent < target)) if shares else None


def _row(label: str, trials: list[Trial], judged: bool) -> list[Cell]:
    silent, alarms = [t.silent for t in trials if t.error > WRONG], [t.alarming for t in trials if t.error < RIGHT]
    blind, slow = sum(t.ratio < 1 / BLIND for t in trials), [t for t in trials if t.seconds > LONG]
    late = [t.check_seconds > SHARE * t.seconds for t in slow]
    return [
        label,
        Number(len(trials), "d"),
        _count(silent, judged and any(silent)),
        _count(alarms, judged and 100 * sum(alarms) >= ALARMS * len(alarms) > 0),
        _percent([1 / CLOSE <= t.ratio <= CLOSE for t in trials], WITHIN * judged),
        Number(blind, "d", mark="†" * (judged and blind > 0)),
        _percent([t.coverage for t in trials if t.coverage is not None], COVERED * judged),
        _count(late, judged and any(late)),
    ]


def audit(results: Results, title: str) -> Table:
    trials = [trial(results, name) for name in PROBLEMS]
    groups = {"All": trials, "Default settings": [t for t in trials if t.by_default]}
    groups["Passed the check"] = [t for t in trials if not t.failed]
    groups |= {f"By the {m}": [t for t in trials if t.method == m] for m in ("grid", "features", "networks")}
    groups |= {label: [t for t in trials if t.label == label] for label in CLASSES}
    header = ["Problems", "Number", "Wrong, and passed", "Right, and failed", f"Estimate within {CLOSE:g}×, %"]
    header += [f"Estimate {BLIND:g}× too small", "Intervals that hold V, %", "Slow checks"]
    efforts = ", ".join(f"{effort:g}" for effort in sorted(set(EFFORTS)))
    notes = [
        f"Built-in families with drawn parameters, sizes and disguises, under a seed that the check was not developed "
        f"on. The effort is one of {efforts}, and {NEURAL:.0%} of the problems in few states are kept off the grid, "
        "so that some answers are wrong. The families themselves were tuned on.",
        f"Wrong is more than {WRONG:.0%} off along optimal paths, and right is within {RIGHT:.0%}. Errors below "
        f"{RESOLVED:g} count as that. Each problem with noise has intervals at 8 points. A check is slow if it takes "
        f"over a third of a solve of more than {LONG:g} s. † marks a missed target in the first row: no wrong answer "
        f"passes, under {ALARMS:g}% of the right ones fail, {WITHIN:g}% of the estimates are close and none far too "
        f"small, {COVERED:g}% of the intervals hold, and no check is slow.",
    ]
    return Table(title, header, [_row(label, own, label == "All") for label, own in groups.items()], notes)


def misses(results: Results, title: str) -> Table:
    trials = [trial(results, name) for name in PROBLEMS]
    rows: list[list[Cell]] = [
        [t.overrides, t.method, Number(t.error, ".1e"), Number(t.estimate, ".1e"), ", ".join(t.failed) or None]
        for t in trials
        if t.silent or t.alarming or not 1 / BLIND <= t.ratio <= BLIND
    ]
    note = f"The problems with a wrong verdict, or an estimate that is off by over {BLIND:g} times."
    return Table(title, ["Problem", "Method", "True error", "Estimate", "Failed"], rows, [note])


TABLES = [
    Exhibit("audit", "The check on drawn problems", [*PROBLEMS], audit),
    Exhibit("audit_misses", "Where the check missed", [*PROBLEMS], misses),
]
