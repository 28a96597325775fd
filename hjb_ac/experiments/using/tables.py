"""Greeks, ranges of parameters, a start from an earlier answer, and exported policies, against their targets."""

from typing import Any

from hjb_ac.experiments.display.exhibit import Exhibit
from hjb_ac.experiments.display.formats import Cell, Number, Table, worst
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.textbook.tables import VALUE, marked
from hjb_ac.experiments.using.cases import CASES, GREEKS, MANY, ONE, PUT_SECONDS, RANGES, SHARE, VEGA, runs_of
from hjb_ac.runs.distil import MOST_EXCESS

HOW = "Default settings, one CPU thread, and instances that nothing was tuned on. † marks a missed target."
VEGAS = {"ranged_heston": "x2"}  # the slope that stands for it, if not that in sigma


def _keys(measure: str) -> list[str]:
    return [key for key, case in CASES.items() if case.measure == measure]


def _worst(results: Results, key: str, part: str, name: str, spec: str = ".1e") -> Number:
    return worst([results[run].get(part, {}).get(name) for run in runs_of(key)], spec)


def _method(results: Results, key: str) -> str:
    return str(results[runs_of(key)[0]]["summary"].get("method", {}).get("name", "descent"))


def greeks(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for key in _keys("greeks"):
        errors = [marked(_worst(results, key, "reference", name), target) for name, target in GREEKS.items()]
        clear = marked(_worst(results, key, "reference", "clear_gamma"), GREEKS["gamma"])
        rows.append([CASES[key].label, *errors, clear if "put" in key else None])
    note = (
        "Relative root mean square errors over the start law, at times up to nine tenths of the horizon: the worse of "
        f"two instances. The targets are {', '.join(f'{target:g}' for target in GREEKS.values())}. Gamma jumps at the "
        f"stopping boundary, so the last column leaves out the points within 1% of it. {HOW}"
    )
    return Table(title, ["Option", "Delta", "Gamma", "Theta", "Gamma, off the boundary"], rows, [note])


def ranges(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for key, target in RANGES.items():
        vega = _worst(results, key, "reference", VEGAS.get(key, "sigma"))
        seconds = _worst(results, key, "summary", "train_seconds", ".0f")
        row: list[Cell] = [
            CASES[key].label,
            _method(results, key),
            marked(_worst(results, key, "summary", VALUE), target),
        ]
        row += [Number(target, ".0e") if target else None, _worst(results, key, "summary", "value_error")]
        row += [_worst(results, key, "reference", "mean"), marked(vega, VEGA if key in VEGAS else None)]
        rows.append([*row, marked(seconds, PUT_SECONDS if "put" in key else None)])
    header = ["Problem", "Method", "Value error", "Target", "Estimated error", "Mean error", "Vega", "Seconds"]
    note = (
        "Errors are over the whole ranges. That of the value is a relative root mean square along paths. The mean "
        "error is that of |error|/(1 + |V|) over the start law at all times: for the put, Berner, Dablander and Grohs "
        "publish 1.0e-3 after 4,722 s on GPUs. Vega is the slope in σ, or under Heston's model in the variance, and "
        f"its error is a relative root mean square. {HOW}"
    )
    return Table(title, header, rows, [note])


def _ratio(part: float | None, whole: float | None) -> Number:
    return marked(Number(part / whole if part and whole else None, ".2f"), SHARE)


def starts(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for key in _keys("started"):
        record = results[runs_of(key)[0]]
        first: dict[str, Any] = record["summary"]
        again: dict[str, Any] = record.get("reference", {})
        whole = first["train_seconds"] + first.get("check_seconds", 0)
        row: list[Cell] = [CASES[key].label, _method(results, key), Number(whole, ".0f")]
        row += [_ratio(again.get("train_seconds"), first["train_seconds"]), _ratio(again.get("seconds"), whole)]
        rows.append([*row, *(Number(part.get("value_error"), ".1e") for part in (first, again))])
    header = ["Problem and what grows by 10%", "Method", "Seconds at first", "Share of the training", "With the check"]
    note = f"The shares are the time of the second solve over that of the first; the target is a third. {HOW}"
    return Table(title, [*header, "Estimated error at first", "Afterwards"], rows, [note])


def exports(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for key in _keys("deployed"):
        found = results[runs_of(key)[0]].get("reference", {})
        row: list[Cell] = [
            CASES[key].label,
            _method(results, key),
            marked(Number(found.get("excess"), ".0e"), MOST_EXCESS),
        ]
        row += [marked(Number(found.get("onnx_one"), ".3f"), ONE), marked(Number(found.get("onnx_many"), ".0f"), MANY)]
        for size in ("one", "some"):
            own = found.get(f"policy_{size}")
            row += [marked(Number(found.get(f"pt2_{size}"), ".1f"), own), Number(own, ".1f")]
        rows.append(row)
    header = ["Problem", "Method", "Excess cost", "ONNX, 1", "ONNX, 100,000", ".pt2, 1", "policy, 1"]
    note = (
        f"Median milliseconds for so many states. The targets are an excess of {MOST_EXCESS:g}, {ONE:g} and {MANY:g} "
        f"ms in ONNX Runtime, and a .pt2 no slower than `policy`, which here includes `stop` if there is one. {HOW}"
    )
    return Table(title, [*header, ".pt2, 1,000", "policy, 1,000"], rows, [note])


TABLES = [
    Exhibit(draw.__name__, title, [run for key in _keys(measure) for run in runs_of(key)], draw)
    for draw, measure, title in (
        (greeks, "greeks", "Greeks"),
        (ranges, "over_ranges", "Ranges of parameters"),
        (starts, "started", "Solving again from an earlier answer"),
        (exports, "deployed", "Exported policies"),
    )
]
