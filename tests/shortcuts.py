"""Savings of time that change no result."""

import os
import pickle
import traceback
import typing
from types import SimpleNamespace

import torch
from torch._export.serde import serialize
from torch._subclasses import fake_tensor

from hjb_ac.config import compose
from hjb_ac.core import smoothness, validate
from hjb_ac.problems.field import american
from hjb_ac.runs.resources import keep_freed_memory


def _remembering(function, key):
    kept = {}

    def remembered(*arguments, **options):
        if (name := key(*arguments)) not in kept:
            kept[name] = function(*arguments, **options)
        return kept[name]

    return remembered


def _search(equation, function=None):
    """What decides a search for kinks: its cells and segments, and ḡ, known by its code and its values on them."""
    if function is not None:
        return object()
    ends = torch.cat(equation.segments(8, equation.rng(0, "kinks")))
    codes = [getattr(getattr(equation.source, name), "__code__", None) or object() for name in equation.endings]
    return smoothness.CELLS, *codes, ends.numpy().tobytes(), equation.terminal(ends).detach().numpy().tobytes()


def install():
    torch.set_num_threads(1)
    keep_freed_memory()
    os.fsync = lambda descriptor: None  # no test cuts the power
    # An option's lattice takes seconds, and many tests build the same option.
    american.american = _remembering(american.american, lambda payoff, *market: (payoff.__code__, *market))
    # Many tests also share their settings, or their terminal cost.
    compose.hydra_compose = _remembering(compose.hydra_compose, lambda name, overrides: (name, *overrides))
    validate.find_kink = _remembering(validate.find_kink, _search)
    # Loading an exported policy reads the same annotations again for every node of its graph.
    hints = _remembering(typing.get_type_hints, lambda cls: cls)
    serialize.typing = SimpleNamespace(**vars(typing) | {"get_type_hints": hints})
    # An export records the stack for every node, and copies its whole graph.
    fake_tensor.traceback = SimpleNamespace(**vars(traceback) | {"extract_stack": list})
    serialize.copy = SimpleNamespace(deepcopy=lambda graph: pickle.loads(pickle.dumps(graph)))
