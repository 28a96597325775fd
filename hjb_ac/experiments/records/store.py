"""The small record that each run leaves under results/records, and whether it is still current."""

import copy
import json
from dataclasses import asdict, dataclass
from functools import cache, cached_property, reduce
from operator import getitem
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from hjb_ac.common.errors import InputError
from hjb_ac.config.compose import compose, to_plain
from hjb_ac.config.schema import GROUPS, Config, parse, training_settings
from hjb_ac.experiments.catalogue import EXPERIMENTS, toy_size
from hjb_ac.experiments.grid.quantlib import Ladder
from hjb_ac.experiments.limit.study import Study
from hjb_ac.experiments.records.canary import TOY_STUDY, family_of
from hjb_ac.experiments.records.fingerprint import fingerprint
from hjb_ac.experiments.records.staleness import Canaries
from hjb_ac.experiments.speed.bench import Bench
from hjb_ac.experiments.speed.race import Race
from hjb_ac.storage import folder as files

FORMAT_VERSION = 1
CURVE_ROWS, DENSE_ROUNDS = 100, 300  # a curve is thinned to the first, beyond the rounds of the paper's Figure 2
TOY_BENCH = Bench(
    dims=(2, 3),
    batch=8,
    width=4,
    seconds=0.01,
    slow_limit=2,
    isolated=False,
    run_dim=2,
    run_points=100,
    loads=(),
    commands=(),
)
TOY_RACE = Race(problems=("barriers",), seeds=(0,), seconds=0.01, trial_seconds=0.0)
TOY_LADDER = Ladder(rungs=1, repeats=1, seconds=0.0)
Record = dict[str, Any]


def _essentials(config: Config) -> Config:
    """The settings that decide a record's figures."""
    return training_settings(config) | {
        key: config[key] for key in ("max_steps", "tolerance", "max_seconds", "evaluation")
    }


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return float(f"{value:.7g}") if isinstance(value, float) else value


@cache
def _composed(overrides: tuple[str, ...]) -> Config:
    return compose(overrides)


@cache
def _setting(override: str) -> tuple[list[str], Any]:
    key, _, text = override.partition("=")
    return key.split("."), to_plain(OmegaConf.from_dotlist([f"value={text}"]))["value"]


@cache
def _config(overrides: tuple[str, ...]) -> Config:
    # Composing and merging are slow, so runs that pick the same options share one composition.
    choices = tuple(o for o in overrides if o.partition("=")[0] in (*GROUPS, "recipe", "method"))
    config = copy.deepcopy(_composed(choices))
    for (*sections, key), value in (_setting(o) for o in overrides if o not in choices):
        reduce(getitem, sections, config)[key] = value
    return parse(config)


@dataclass
class Results:
    """A results folder. Reading a record that is missing raises KeyError with its name."""

    folder: Path
    quick: bool = False

    @cached_property
    def studies(self) -> dict[str, Any]:
        """The experiments that are not training runs, with their settings."""
        settings = (TOY_STUDY, TOY_BENCH, TOY_RACE, TOY_LADDER) if self.quick else (Study(), Bench(), Race(), Ladder())
        return dict(zip(("limit", "bench", "race", "quantlib"), settings, strict=True))

    def path(self, name: str) -> Path:
        return self.folder / "records" / f"{name}.json"

    def config(self, name: str) -> Config:
        return copy.deepcopy(_config(tuple(toy_size(EXPERIMENTS[name]) if self.quick else EXPERIMENTS[name])))

    def __getitem__(self, name: str) -> Record:
        try:
            record = json.loads(self.path(name).read_bytes())
            version = record["format_version"]
        except (OSError, ValueError, KeyError, TypeError):
            raise KeyError(name) from None
        if version > FORMAT_VERSION:
            raise InputError(f"{self.path(name)} has the newer format {version}. Upgrade hjb_ac.")
        return record

    def is_current(self, name: str) -> bool:
        """Whether the record exists and was made with the settings that the experiment has now."""
        try:
            stored = self[name]["config"]
        except KeyError:
            return False
        if name in self.studies:
            return bool(stored == json.loads(json.dumps(asdict(self.studies[name]))))
        try:
            stored = parse(stored)
        except InputError:  # it has a setting that no longer exists
            return False
        return _essentials(stored) == _essentials(self.config(name))

    @cached_property
    def canaries(self) -> Canaries:
        return Canaries(self.folder / "canaries.json")

    def is_fresh(self, name: str) -> bool:
        """Whether the record is current, and the code that made it is unchanged or gives its canary's figures still."""
        if not self.is_current(name):
            return False
        record = self[name]
        if record.get("fingerprint") == self._fingerprint(name):
            return True
        return "canary" in record and self.canaries.unmoved(family_of(name), record["canary"])

    def stale(self, names: list[str]) -> list[str]:
        """Those that are not fresh."""
        edited = [n for n in names if self.is_current(n) and self[n].get("fingerprint") != self._fingerprint(n)]
        self.canaries.refresh(family_of(name) for name in edited if "canary" in self[name])
        return [name for name in names if not self.is_fresh(name)]

    def stamp(self, names: list[str]) -> None:
        """Give the records that this code has just made their canaries. A toy record is quicker to make again."""
        for name in [] if self.quick else names:
            record = self[name]
            if "canary" not in record and record.get("fingerprint") == self._fingerprint(name):
                self._store(name, record | {"canary": self.canaries.reading(family_of(name))})

    def _fingerprint(self, name: str, config: Config | None = None) -> str:
        return fingerprint(name if name in self.studies else config or self.config(name))

    def write(self, name: str, config: Config, content: dict[str, Any]) -> None:
        record = {"format_version": FORMAT_VERSION, "fingerprint": self._fingerprint(name, config), "config": config}
        self._store(name, record | _rounded(content))

    def _store(self, name: str, record: Record) -> None:
        lines = (f"{json.dumps(key)}: {files.to_json(value, None).strip()}" for key, value in record.items())
        files.write_atomically(self.path(name), "{\n" + ",\n".join(lines) + "\n}\n")

    def write_run(self, name: str, run_folder: Path, **more: Any) -> None:
        """`more` is kept beside the summary and the curves."""
        state, summary = files.read_checkpoint(run_folder), json.loads((run_folder / files.SUMMARY).read_bytes())
        rows = state["rows"]
        stride = max(1, len(rows) // CURVE_ROWS)
        kept = [row for i, row in enumerate(rows) if i % stride == 0 or row["round"] <= DENSE_ROUNDS or row is rows[-1]]
        curves = {key: [row.get(key) for row in kept] for key in kept[-1]}
        self.write(name, state["config"], {"summary": summary, "curves": curves} | more)
