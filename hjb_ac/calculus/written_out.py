"""A function as plain operations on a batch of any size, as export can follow neither autograd nor `len`."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.fx.experimental.proxy_tensor import make_fx

Function = Callable[..., tuple[Tensor, ...]]
PRIME = 257  # a batch's size that other sizes are seldom a multiple of
BLOCK = 256


def _traced(function: Function, example: Sequence[Tensor], count: int) -> fx.GraphModule:
    """On so many points."""
    given = [part[torch.arange(count) % len(part)] for part in example]
    function(*given)  # what is computed once must not be traced
    traced = make_fx(lambda *parts: function(*parts))(*given)
    traced.graph.eliminate_dead_code()
    for name, constant in list(traced.named_buffers()):  # export cannot store a view without its base
        setattr(traced, name, constant.clone(memory_format=torch.contiguous_format))
    traced.recompile()
    return traced


class WrittenOut(nn.Module):
    """It is traced on PRIME points, and every multiple of that number among the sizes is then made one of the batch's.

    If that goes wrong on the `example`, whose size must be another, it raises an AssertionError or a RuntimeError.
    """

    def __init__(self, function: Function, example: Sequence[Tensor]):
        super().__init__()
        self.traced = _traced(function, example, PRIME)
        graph = self.traced.graph
        nodes, last = list(graph.nodes), graph.find_nodes(op="placeholder")[-1]
        with graph.inserting_after(last):
            batch = graph.call_function(torch.ops.aten.sym_size.int, (last, 0))

        def freed(n: Any) -> Any:
            sized = type(n) is int and 0 < n < 1 << 40 and not n % PRIME
            return (batch if n == PRIME else graph.call_function(operator.mul, (batch, n // PRIME))) if sized else n

        for node in nodes:
            if node.target in (torch.ops.aten.detach.default, torch.ops.aten.alias.default):
                node.replace_all_uses_with(node.args[0])
                graph.erase_node(node)
                continue
            with graph.inserting_before(node):
                node.args = fx.node.map_aggregate(node.args, freed)
        self.traced.recompile()
        torch.testing.assert_close(self(*example), function(*example), rtol=1e-3, atol=1e-3, equal_nan=True)

    def forward(self, *given: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.traced(*given))


class InBlocks(nn.Module):
    """A function of z (B, D), through a graph that takes BLOCK points. It is slower, but its memory is bounded."""

    def __init__(self, function: Function, example: Tensor):
        super().__init__()
        self.traced = _traced(function, [example], BLOCK)

    def forward(self, z: Tensor) -> tuple[Tensor, ...]:
        n, constants = z.shape[0], dict(self.traced.named_buffers())
        blocks = n // BLOCK + 2  # export treats a size of 1 as a special case
        rows = (torch.arange(blocks)[:, None] * BLOCK + torch.arange(BLOCK)).clamp_max(n - 1)

        def body(block: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
            return torch.func.functional_call(self.traced, dict(zip(constants, values, strict=True)), block)

        outputs = torch.ops.higher_order.map_impl(body, [z[rows]], list(constants.values()))
        return tuple(output[torch.arange(n) // BLOCK, torch.arange(n) % BLOCK] for output in outputs)
