"""Savings of time that change no result."""

import os
import typing
from types import SimpleNamespace

import torch
from torch._export.serde import serialize

from hjb_ac.problems.field import american
from hjb_ac.runs.resources import keep_freed_memory


def _remembering(function, key):
    kept = {}

    def remembered(*arguments, **options):
        if (name := key(*arguments)) not in kept:
            kept[name] = function(*arguments, **options)
        return kept[name]

    return remembered


def install():
    torch.set_num_threads(1)
    keep_freed_memory()
    os.fsync = lambda descriptor: None  # no test cuts the power
    # An option's lattice takes seconds, and many tests build the same option.
    american.american = _remembering(american.american, lambda payoff, *market: (payoff.__code__, *market))
    # Loading an exported policy reads the same annotations again for every node of its graph.
    hints = _remembering(typing.get_type_hints, lambda cls: cls)
    serialize.typing = SimpleNamespace(**vars(typing) | {"get_type_hints": hints})
