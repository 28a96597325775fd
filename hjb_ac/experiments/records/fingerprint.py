"""A digest of the code that decides a record's numbers. While it is unchanged, no canary need run.

It is taken of the syntax trees, without docstrings, type annotations and the messages of errors, so that rewording
or reformatting leaves it as it was.
"""

import ast
import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

from hjb_ac.common.registry import lookup
from hjb_ac.config.schema import Config

PACKAGE = Path(__file__).resolve().parents[2]
DESCENT: tuple[str, ...] = ("common", "calculus", "model", "networks", "solvers/descent", "solvers/learner", "verify")
DESCENT += ("runs/build", "runs/goal", "runs/session", "runs/summary")
ITERATION = ("solvers", "runs/methods")
SPEED, LIMIT = "experiments/speed/", "experiments/limit/"
STUDIES = {
    "limit": (*DESCENT, *(LIMIT + name for name in ("flow", "kernel", "problems", "study"))),
    "bench": (*DESCENT, "problems/lqr", SPEED + "bench", "experiments/records/timing"),
    "race": (*DESCENT, *ITERATION, "problems/field", SPEED + "race", SPEED + "deep_bsde"),
    "quantlib": (*DESCENT, *ITERATION, "problems/field/claims", SPEED + "race", "experiments/grid/quantlib"),
}
_IGNORED = ("annotation", "returns", "exc", "ctx", "kind")


def _outline(node: Any) -> Any:
    """The tree as nested lists, alike in every supported Python."""
    if isinstance(node, list):
        return [part for part in map(_outline, node) if part]
    if isinstance(node, ast.Constant):
        return repr(node.value) * (node.value != "")
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return None
    if not isinstance(node, ast.AST):
        return node
    fields = ((name, _outline(value)) for name, value in ast.iter_fields(node) if name not in _IGNORED)
    return [type(node).__name__, *([name, part] for name, part in fields if part)]


def source_digest(source: str) -> str:
    return hashlib.sha256(ascii(_outline(ast.parse(source))).encode()).hexdigest()


@cache
def _file_digest(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    return source_digest(text) if path.suffix == ".py" else hashlib.sha256(text.encode()).hexdigest()


@cache
def _files(part: str) -> tuple[Path, ...]:
    """Those of a package or a module, and for a problem also those of the problems that it imports."""
    if (folder := PACKAGE / part).is_dir():
        return tuple(path for path in folder.rglob("*") if path.suffix in (".py", ".json"))
    path = folder.with_suffix(".py")
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    modules = [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    used = [_part(name) for name in modules if part.startswith("problems") and name.startswith("hjb_ac.problems")]
    return path, *(file for other in used for file in _files(other))


def _part(module: str) -> str:
    return module.removeprefix("hjb_ac.").replace(".", "/")


def _digest(parts: Iterable[str]) -> str:
    files = {path for part in parts for path in _files(part) if path.name != "__init__.py"}
    return hashlib.sha256("".join(sorted(map(_file_digest, files))).encode()).hexdigest()[:16]


def fingerprint(experiment: Config | str) -> str:
    """Of a run with this config, or of the study of this name."""
    if isinstance(experiment, str):
        return _digest(STUDIES[experiment])
    problem = _part(lookup("problem", experiment["problem"]["name"]).__module__)
    extras = ITERATION * experiment["iteration"]["enabled"] + ("market",) * bool(experiment["market"])
    return _digest((*DESCENT, problem, *extras))
