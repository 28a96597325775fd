"""A problem as it stands now, which later edits of its attributes do not reach."""

import copy
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

T = TypeVar("T")
LARGEST = 1 << 24  # entries of an array that is still copied; a larger one is shared, to spare the memory


def _worth_copying(value: Any) -> bool:
    if isinstance(value, Tensor | np.ndarray):
        return int(np.prod(value.shape)) <= LARGEST
    return not isinstance(value, list | dict | set) or bool(value)  # an empty one is a log or a cache of the user's


def snapshot(problem: T) -> T:
    """A copy with its own data, that of its classes included. What cannot be copied is shared."""
    clone = copy.copy(problem)
    attributes: dict[str, Any] = {}
    for scope in [*reversed(type(problem).__mro__), problem]:
        attributes |= getattr(scope, "__dict__", {})
    memo: dict[int, Any] = {id(problem): clone}
    for name, value in attributes.items():
        is_method = name not in vars(problem) and hasattr(value, "__get__")
        if not name.startswith("__") and not is_method and _worth_copying(value):
            with suppress(Exception):  # a module, a file or a lock
                vars(clone)[name] = value.detach().clone() if isinstance(value, Tensor) else copy.deepcopy(value, memo)
    return clone
