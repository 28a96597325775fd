"""The policy as a file for `torch.export.load`, which names no device."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, fx, nn

from hjb_ac.common.tensors import CPU, GLOBAL_STATE
from hjb_ac.runs.build import Model, copied, place

aten = torch.ops.aten
FACTORIES = {"arange", "empty", "eye", "full", "linspace", "ones", "scalar_tensor", "zeros"}


@contextmanager
def _without_stack_traces() -> Iterator[None]:
    """They slow an export, and would write the user's file paths into it."""
    before, fx.config.do_not_emit_stack_traces = fx.config.do_not_emit_stack_traces, True
    try:
        yield
    finally:
        fx.config.do_not_emit_stack_traces = before


class _TimedPolicy(nn.Module):
    """Its arguments have names, for callers who use them."""

    def __init__(self, actor: nn.Module):
        super().__init__()
        self.actor = actor

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.actor(torch.cat([t[:, None], x], 1))


class Joined(nn.Module):
    """A policy of z, as one of the parts that `Columns.apart` gives."""

    def __init__(self, policy: nn.Module, dtype: torch.dtype):
        super().__init__()
        self.policy, self.dtype = policy, dtype

    def forward(self, *given: Tensor) -> Any:
        columns = [part if part.ndim == 2 else part[:, None].to(self.dtype) for part in given]
        return self.policy(columns[0] if len(columns) == 1 else torch.cat(columns, 1))


def _follow(graph: fx.Graph, node: fx.Node, points: fx.Node, after: fx.Node) -> None:
    """Have the users of `node`, a tensor of the CPU, take its copy on the device of `points`."""
    value, users = node.meta["val"], list(node.users)

    def call(function: object, *arguments: object, **keywords: object) -> fx.Node:
        nonlocal after
        with graph.inserting_after(after):
            after = graph.call_function(function, arguments, keywords)  # type: ignore[arg-type]
        after.meta["val"] = value.shape[arguments[1]] if function is aten.sym_size.int else value
        return after

    shape = [n if isinstance(n, int) else call(aten.sym_size.int, node, i) for i, n in enumerate(value.shape)]
    placed = call(aten.copy.default, call(aten.new_empty.default, points, shape, dtype=value.dtype), node)
    for user in users:
        user.replace_input_with(node, placed)


def _free_of_devices(module: fx.GraphModule, points: fx.Node, constants: list[fx.Node]) -> None:
    """Tracing writes device=cpu into the graph. Let every tensor follow the input `points` instead."""
    graph = module.graph
    for node in constants:
        _follow(graph, node, points, graph.find_nodes(op="placeholder")[-1])
    for node in list(graph.nodes):
        if node.target is aten._assert_tensor_metadata.default:
            graph.erase_node(node)
        elif node.target is aten.to.device:
            node.target, node.args = aten.to.dtype, (node.args[0], *node.args[2:])
        elif "device" in node.kwargs:
            node.kwargs = {key: value for key, value in node.kwargs.items() if key != "device"}
            if node.target.overloadpacket.__name__ in FACTORIES:
                _follow(graph, node, points, node)
    module.recompile()


def _program(model: Model, blocks: bool) -> torch.export.ExportedProgram:
    equation, batch = model.equation, torch.export.Dim("batch")
    z = equation.sample(5, equation.rng(0, ""))
    policy, example = model.actor.standalone(z, blocks=blocks), tuple(equation.columns.apart(z).values())
    module = _TimedPolicy(policy) if equation.timed else policy
    shapes: Any = [{0: batch} for _ in example]
    if equation.columns.names:
        module, shapes = Joined(policy, equation.dtype), [tuple(shapes)]
    return torch.export.export(module.requires_grad_(False), example, dynamic_shapes=shapes)


def export_policy(model: Model, path: str | Path) -> None:
    model = place(copied(model), CPU)
    further = len(model.equation.columns.names)
    with GLOBAL_STATE, _without_stack_traces():
        try:
            program = _program(model, False)
        except (RuntimeError, AssertionError, IndexError):  # the graph has fixed a size that follows from the batch's
            program = _program(model, True)
        for part in program.graph_module.modules():
            inputs = part.graph.find_nodes(op="placeholder")
            if part is program.graph_module:  # its own inputs come after the weights; a loop's body has them first
                lifted = program.graph_signature.inputs_to_lifted_tensor_constants
                _free_of_devices(part, inputs[-1 - further], [node for node in inputs if node.name in lifted])
            else:
                _free_of_devices(part, inputs[0], [])
        torch.export.save(program, path)
