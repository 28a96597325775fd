"""Whether the code still gives what a record holds, judged by the canary of the record's family."""

import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from tqdm import tqdm

from hjb_ac.common.tensors import CPU
from hjb_ac.experiments.records import canary
from hjb_ac.experiments.records.canary import Figures
from hjb_ac.experiments.records.fingerprint import PACKAGE, STUDIES, fingerprint, source_digest
from hjb_ac.runs.resources import environment
from hjb_ac.storage import folder as files

FORMAT_VERSION = 1
SAME = 1e-5  # a relative change below this is that of summing in another order
Reading = dict[str, Any]  # a canary's `figures`, and the `code`, `commit` and `processor` that gave them


def moved(before: Figures, now: Figures) -> list[str]:
    """The names of the figures that differ. One that is new has moved nothing."""

    def same(old: float | None, new: float | None) -> bool:
        return old == new if old is None or new is None else math.isclose(old, new, rel_tol=SAME)

    return [name for name, old in before.items() if name not in now or not same(old, now[name])]


def _replayed(commit: str, families: list[str]) -> dict[str, Figures]:
    """What an earlier commit's canaries give on this machine; nothing if git does not have it."""
    with tempfile.TemporaryDirectory() as folder, suppress(OSError, subprocess.CalledProcessError):
        export = ["git", "-C", str(PACKAGE.parent), "archive", "--end-of-options", commit, "hjb_ac", "conf"]
        subprocess.run(["tar", "-x"], input=subprocess.check_output(export), cwd=folder, check=True)
        module = "hjb_ac.reports.canary" if Path(folder, "hjb_ac", "reports").exists() else canary.__name__
        command = [sys.executable, "-m", module, *families]
        return json.loads(subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}))
    return {}


class Canaries:
    """Their latest readings, in the file `path`. One is taken again only after its family's code has been edited."""

    def __init__(self, path: Path):
        self.path = path
        self._earlier: dict[tuple[str, str], Figures | None] = {}

    @cached_property
    def _kept(self) -> dict[str, Reading]:
        with suppress(OSError, ValueError, KeyError, TypeError):
            if (stored := json.loads(self.path.read_bytes()))["format_version"] == FORMAT_VERSION:
                return dict(stored["families"])
        return {}

    @cached_property
    def _here(self) -> dict[str, Any]:
        return environment(CPU)

    @cached_property
    def _recipe(self) -> str:
        return source_digest(Path(canary.__file__).read_text(encoding="utf-8"))[:8]

    def _code(self, family: str) -> str:
        """All that decides a canary, but for the processor."""
        config = family if family in STUDIES else canary.config_of(family)
        settings = source_digest(repr([config]))[:8]
        return f"{fingerprint(config)} {settings} {self._recipe} torch {self._here['versions']['torch']}"

    def reading(self, family: str) -> Reading:
        if self._kept.get(family, {}).get("code") != (code := self._code(family)):
            processor = "{processor}, {instructions}".format(**self._here["hardware"])
            where = {"code": code, "commit": self._here["commit"], "processor": processor}
            self._kept[family] = where | {"figures": canary.run(family)}
            lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(self._kept[name])}" for name in sorted(self._kept))
            files.write_atomically(self.path, f'{{"format_version": {FORMAT_VERSION}, "families": {{\n{lines}\n}}}}\n')
        return self._kept[family]

    def _on_this_processor(self, family: str, then: Reading) -> Figures | None:
        key = then["commit"], family
        if key not in self._earlier:
            self._earlier[key] = _replayed(then["commit"], [family]).get(family) if then["commit"] else None
        return self._earlier[key]

    def unmoved(self, family: str, then: Reading) -> bool:
        """Another processor rounds otherwise, so there a difference counts only if the earlier code shows it too."""
        now = self.reading(family)
        if then["code"] == now["code"] or not moved(then["figures"], now["figures"]):
            return True
        before = self._on_this_processor(family, then) if then["processor"] != now["processor"] else None
        return before is not None and not moved(before, now["figures"])

    def refresh(self, families: Iterable[str]) -> None:
        due = [name for name in dict.fromkeys(families) if self._kept.get(name, {}).get("code") != self._code(name)]
        if due:
            print(f"The code has been edited, so {len(due)} canaries run, some for minutes.", flush=True)
        for family in tqdm(due, unit="canary", disable=None, leave=False):
            self.reading(family)
