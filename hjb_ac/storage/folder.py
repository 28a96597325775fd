"""The run folder: versioned files, each written atomically and read without running any code."""

import csv
import io
import json
import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from hjb_ac.common.errors import InputError

FORMAT_VERSION, CHECKPOINT_VERSION = 1, 3  # the first is the summary's
CHECKPOINT, CONFIG, METRICS, SUMMARY, REPORT = (
    "checkpoint.pt",
    "config.yaml",
    "metrics.csv",
    "summary.json",
    "report.png",
)
ERROR_LOG, LOCK = "error.log", ".lock"
STOP = ".stop"  # asks the process that trains in the folder to save and end
KEYS = {"config", "identity", "scales", "market", "region", "trainer", "rows", "status", "run_id"}


def write_atomically(path: Path, content: bytes | str) -> None:
    """A crash or a full disk leaves the earlier file whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise _unwritable(path, error) from None


def _unwritable(path: Path | str, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {path}: {error.strerror}. Free some space, or choose a folder that you can write to."
    )


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(data: Any, indent: int | None = 1) -> str:
    """Strict JSON: a non-finite number becomes null."""
    return json.dumps(_finite(data), indent=indent, allow_nan=False) + "\n"


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (CHECKPOINT, CONFIG, METRICS, SUMMARY))


def require_free(folder: Path) -> None:
    if holds_run(folder):
        raise InputError(f"{folder} already holds a run. Choose another folder, or continue it with resume={folder}.")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One process at a time. A file system with flock frees the lock when its holder dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held = FileLock(folder / LOCK, timeout=0).acquire()
    except Timeout:
        raise InputError(
            f"Another process is training in {folder}. Stop it, or choose another folder. If there is none, a "
            f"killed one has left its lock behind: delete {folder / LOCK}."
        ) from None
    except OSError as error:
        raise _unwritable(folder, error) from None
    with held:
        yield


def in_use(folder: Path) -> bool:
    try:
        with locked(folder):
            return False
    except InputError:
        return True


def write_metrics(folder: Path, rows: list[dict[str, float]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys(key for row in reversed(rows) for key in row)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(folder / METRICS, text.getvalue())


def write_checkpoint(folder: Path, state: dict[str, Any]) -> None:
    import torch  # not above, as the commands use this module before they need torch

    buffer = io.BytesIO()
    torch.save(state | {"format_version": CHECKPOINT_VERSION}, buffer)
    write_atomically(folder / CHECKPOINT, buffer.getvalue())
    write_atomically(folder / CONFIG, yaml.safe_dump(state["config"], sort_keys=False, allow_unicode=True))
    write_metrics(folder, state["rows"])


def read_checkpoint(folder: Path) -> dict[str, Any]:
    import torch

    path = folder / CHECKPOINT
    if not path.is_file():
        raise InputError(f"There is no {CHECKPOINT} in {folder}. Give the folder of a run, as printed when it started.")
    try:
        content = io.BytesIO(path.read_bytes())
        with zipfile.ZipFile(content) as archive:  # torch does not look at the checksums
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        content.seek(0)
        state = torch.load(content, map_location="cpu", weights_only=True)
        version = int(state["format_version"])
    except Exception:  # a damaged archive fails in many ways
        state, version = {}, CHECKPOINT_VERSION
    if version > CHECKPOINT_VERSION:
        raise InputError(
            f"{path} has the newer format {version}; this release reads {CHECKPOINT_VERSION}. Upgrade hjb_ac."
        )
    if not state.keys() >= KEYS:
        raise InputError(
            f"{path} is truncated, damaged, or holds more than tensors and plain data. Copy it again, or retrain."
        )
    return state


def write_figure(path: Path, figure: Any) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix[1:])
    write_atomically(path, buffer.getvalue())


def flatten(data: dict[str, Any], prefix: str = "", *, lists: bool = False) -> dict[str, Any]:
    """The scalars of a nested dictionary, under dotted keys. With `lists`, its lists too, as text."""
    flat: dict[str, Any] = {}
    for key, value in data.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.", lists=lists)
        elif lists or not isinstance(value, list):
            flat[f"{prefix}{key}"] = str(value) if isinstance(value, list) else value
    return flat
