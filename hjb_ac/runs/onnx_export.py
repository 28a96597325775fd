"""The policy as a plain ONNX graph."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from hjb_ac.calculus.written_out import WrittenOut
from hjb_ac.common.errors import AccuracyWarning, InputError
from hjb_ac.common.tensors import CPU, GLOBAL_STATE
from hjb_ac.model.decisions import decisions
from hjb_ac.model.equation import Equation
from hjb_ac.runs.build import Model, copied, place
from hjb_ac.runs.distil import MOST_EXCESS, Exported, distilled
from hjb_ac.runs.export import Joined
from hjb_ac.storage.folder import write_atomically

FORMAT_VERSION = 1  # of the graph's inputs, outputs and metadata


class _Outputs(Joined):
    def forward(self, *given: Tensor) -> tuple[Tensor, ...]:
        return found if isinstance(found := super().forward(*given), tuple) else (found,)


@contextmanager
def _quietly() -> Iterator[None]:
    """The converter talks of its own optional packages and of its future."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _proto(module: nn.Module, example: dict[str, Tensor], outputs: list[str]) -> Any:
    batch = torch.export.Dim("batch")
    shapes = (tuple({0: batch} for _ in example),)
    # The converter would export too, but where the batch cannot vary it fixes its size in silence.
    program = torch.export.export(module, tuple(example.values()), dynamic_shapes=shapes)
    converted = torch.onnx.export(program, dynamic_shapes=shapes, verbose=False)
    assert converted is not None
    graph, names = converted.model.graph, [*example, *outputs]
    for value in [*graph.initializers.values(), *(value for node in graph for value in node.outputs)]:
        if value.name in names:  # a transpose is called t too
            value.name = f"inner_{value.name}"
    for value, name in zip([*graph.inputs, *graph.outputs], names, strict=True):
        value.name = name
    return converted.model_proto


@torch.no_grad()
def _converted(policy: nn.Module, equation: Equation, report: Exported) -> bytes:
    from onnx.helper import set_model_props

    z = equation.sample(equation.dim + equation.actions.dim + 11, equation.rng(0, ""))  # a size that no other axis has
    module, example = _Outputs(policy.requires_grad_(False), equation.dtype).eval(), equation.columns.apart(z)
    stops = z[:, 0] > 0 if equation.stops else None
    outputs, proto = [*decisions(equation, z, equation.at_rest(z), stops, equation.decide)], None
    if equation.constraints is None:
        with suppress(RuntimeError):
            proto = _proto(module, example, outputs)
    proto = proto or _proto(WrittenOut(module, [*example.values()]), example, outputs)
    graph = proto.graph
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer):
        part.ClearField("metadata_props")  # they hold the user's file paths
    set_model_props(proto, {key: str(v) for key, v in ({"format_version": FORMAT_VERSION} | asdict(report)).items()})
    return bytes(proto.SerializeToString())


def export_onnx(model: Model, path: Path) -> Exported:
    if not all(map(find_spec, ("onnx", "onnxscript"))):
        raise InputError("Writing ONNX needs two more packages: pip install 'hjb_ac[onnx]'")
    if not (model.equation.actions.dim or model.equation.stops or model.equation.interventions):
        raise InputError(f"{type(model.equation.problem).__name__} has no actions and never stops: there is no policy.")
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent}: create it, or name another.")
    model = place(copied(model), CPU)
    plain = getattr(model.actor, "greedy", None) is None
    policy, report = (model.actor, Exported(distilled=False)) if plain else distilled(model)
    try:
        with GLOBAL_STATE, _quietly():
            content = _converted(policy, model.equation, report)
    except (RuntimeError, AssertionError) as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise InputError(
            f"The policy cannot be written as ONNX ({cause}). The graph holds the problem's constrain and "
            "stopping_cost, and its dynamics at a Constrain: write those with plain torch operations."
        ) from error
    write_atomically(path, content)
    if not report.ok:
        warnings.warn(
            f"The exported policy loses {report.excess:.1e} ± {report.excess_error:.0e} of the value, which may be "
            f"over {MOST_EXCESS:g}. A .pt2 file keeps the policy exactly.",
            AccuracyWarning,
            stacklevel=4,
        )
    return report
