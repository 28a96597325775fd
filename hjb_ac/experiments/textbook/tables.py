"""The default recipe on the textbook families: against its targets, at other efforts, and without each ingredient."""

import math
from dataclasses import replace

from hjb_ac.experiments.display.exhibit import Exhibit, fast_runs, figure_of
from hjb_ac.experiments.display.formats import Cell, Number, Table, worst
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.textbook.cases import EFFORT_FAMILIES, EFFORTS, FAMILIES, SEEDS, unseen_runs

YARDSTICKS = ["lqr_d10.descent", *fast_runs("lqr_d10")]  # descent alone settles that problem
VALUE, POLICY = "critic_rms_visited", "actor_rms_visited"
ERRORS = "Errors are relative root mean squares along optimally controlled paths."


def _worst(results: Results, family: str, key: str, spec: str = ".1e") -> Number:
    return worst([results[name]["summary"].get(key) for name in unseen_runs(family)], spec)


def marked(figure: Number, target: float | None) -> Number:
    missed = target is not None and (math.inf if figure.value is None else figure.value) > target
    return replace(figure, mark="†" * missed)


def _passes(results: Results, family: str) -> str:
    passed = sum(results[name]["summary"].get("check", {}).get("ok", False) for name in unseen_runs(family))
    return f"{passed} of {len(SEEDS)}"


def field(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    unit = min(results[name]["summary"]["train_seconds"] for name in YARDSTICKS)
    for key, family in FAMILIES.items():
        row: list[Cell] = [family.label]
        for name, target in ((VALUE, family.value), (POLICY, family.policy), ("start_error", family.start)):
            shown = name != "start_error" or target is not None
            row += [marked(_worst(results, key, name), target) if shown else None]
            row += [None if target is None else Number(target, ".1e")]
        seconds = _worst(results, key, "train_seconds", ".0f")
        ratio = marked(Number(seconds.value and seconds.value / unit, ".1f"), family.time)
        checking = _worst(results, key, "check_seconds", ".1f")
        rows.append([*row, seconds, ratio, Number(family.time, "d"), checking, _passes(results, key)])
    header = ["Family", "Value error", "value target", "Policy error", "policy target", "Error at the start"]
    header += ["start target", "Seconds", "Time ratio", "ratio target", "Seconds to check", "Check passed"]
    note = (
        "The worst of three instances, each with a seed of its own. The recipe was tuned on other instances. "
        f"Log utility has one instance. {ERRORS} † marks a missed target. Times are of training on one CPU thread; "
        f"the ratio is to the {unit:.0f} s of the fastest run of descent on the 10-dimensional LQR."
    )
    return Table(title, header, rows, [note])


def _effort_runs(family: str) -> list[str]:
    low, high = (f"field_{family}.effort{effort}" for effort in EFFORTS)
    return [low, unseen_runs(family)[0], high]


def effort(results: Results, title: str) -> Table:
    columns = {"Value error": (VALUE, ".1e"), "Policy error": (POLICY, ".1e"), "Seconds": ("train_seconds", ".0f")}
    rows: list[list[Cell]] = [
        [FAMILIES[key].label, *(figure_of(results, run, *how) for how in columns.values() for run in _effort_runs(key))]
        for key in EFFORT_FAMILIES
    ]
    header = ["Family", *(f"{name}, effort {level}" for name in columns for level in sorted((1, *EFFORTS)))]
    note = f"The first of the three instances. {ERRORS} They are measured in float32, which resolves about 1e-7."
    return Table(title, header, rows, [note])


ALL_UNSEEN = [name for key in FAMILIES for name in unseen_runs(key)]
TABLES = [
    Exhibit("field", "The textbook families against their targets", [*YARDSTICKS, *ALL_UNSEEN], field),
    Exhibit("effort", "Error against effort", [run for key in EFFORT_FAMILIES for run in _effort_runs(key)], effort),
]
