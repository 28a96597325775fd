"""`start`: a new run that begins from the answer to a similar problem."""

import copy
import time
import warnings
from pathlib import Path
from typing import Any

from hjb_ac.common.errors import InputError
from hjb_ac.networks.pair import Scales
from hjb_ac.runs.build import Model, assembled
from hjb_ac.solvers.learner import Learner, method_of
from hjb_ac.solvers.pair import IteratedCritic
from hjb_ac.storage import folder as files
from hjb_ac.storage.identity import unlike

SHAPING = ("actor", "critic", "dtype")  # the settings that decide what descent's weights mean


def starting(model: Model, earlier: dict[str, Any] | None = None) -> tuple[Model, dict[str, Any] | None]:
    """The checkpoint to begin from, by default that of the config's `start`; and the model in the units of that run."""
    config, equation = model.config, model.equation
    if config["start"] is None:
        return model, None
    earlier = earlier or files.read_checkpoint(Path(config["start"]).expanduser())
    if earlier["status"] != "finished" or not earlier["trainer"]["step"]:
        raise InputError("start names a run that has no answer yet: resume it first, or leave start out.")
    if fault := unlike(earlier["identity"], equation):
        raise InputError(f"start solves another kind of problem: {fault}. Only the numbers in it may differ.")
    if method_of(earlier["trainer"]) != "descent":
        if not isinstance(model.critic, IteratedCritic):
            raise InputError("start has no weights for these networks: solve it with these settings, or leave it out.")
        return model, earlier
    if changed := [name for name in SHAPING if earlier["config"][name] != config[name]]:
        raise InputError(f"start was trained with another {changed[0]}: use the same, or leave start out.")
    return assembled(model, equation, Scales(**earlier["scales"])), earlier


def begin_from(trainer: Learner, earlier: dict[str, Any]) -> None:
    """The earlier answer is left as it was."""
    began = time.perf_counter()
    try:
        reason = trainer.begin_from(copy.deepcopy(earlier["trainer"]))
    except RuntimeError as error:
        if "state_dict" not in str(error):
            raise
        raise InputError(f"The networks of start do not fit these: {' '.join(str(error).split())}") from None
    trainer.seconds += time.perf_counter() - began
    if reason:
        warnings.warn(f"start is not used, and this run begins from nothing: {reason}.", stacklevel=4)
