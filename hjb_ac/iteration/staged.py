"""The released name of `solvers.staged`."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    return getattr(import_module("hjb_ac.solvers.staged"), name)
