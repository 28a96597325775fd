"""The parts of policy iteration as tensors and plain data, for checkpoints."""

from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from hjb_ac.model.controls.newton import Search
from hjb_ac.model.controls.scan import Scan
from hjb_ac.solvers.features.expansion.actor import Greedy
from hjb_ac.solvers.features.expansion.basis import Features, Hidden, Quadratic
from hjb_ac.solvers.features.expansion.coordinates import Transform
from hjb_ac.solvers.features.expansion.critic import Expansion
from hjb_ac.solvers.features.expansion.mollifier import Mollifier
from hjb_ac.solvers.features.expansion.sums import Uncoupled

Part = TypeVar("Part", bound=type)

# These names and their fields are part of the checkpoint's format.
STORED_AS = {"Transform": "Chart", "Mollifier": "Rounding"}
PARTS: dict[str, type] = {
    STORED_AS.get(part.__name__, part.__name__): part
    for part in (Transform, Expansion, Features, Greedy, Hidden, Quadratic, Mollifier, Scan, Search, Uncoupled)
}


def stored(part: Part) -> Part:
    """Let a solver's own dataclass into checkpoints."""
    PARTS[part.__name__] = part
    return part


def packed(value: Any) -> Any:
    if is_dataclass(value):
        name = type(value).__name__
        return {"part": STORED_AS.get(name, name)} | {f.name: packed(getattr(value, f.name)) for f in fields(value)}
    return [packed(item) for item in value] if isinstance(value, list) else value


def unpacked(data: Any, device: torch.device) -> Any:
    if isinstance(data, dict):
        return PARTS[data["part"]](**{name: unpacked(item, device) for name, item in data.items() if name != "part"})
    if isinstance(data, list):
        return [unpacked(item, device) for item in data]
    return data.to(device) if isinstance(data, Tensor) else data
