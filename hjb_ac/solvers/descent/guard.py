"""Detects divergence without reading a value from the device at each step."""

import copy
import time
from collections.abc import Callable

import torch

from hjb_ac.common.errors import DivergedError
from hjb_ac.solvers.descent.loop import ADVICE
from hjb_ac.solvers.learner import Learner

__all__ = ["ADVICE", "advance"]


def _attempt(trainer: Learner, until: int, stop: Callable[[], bool]) -> str | None:
    start = time.perf_counter()
    try:
        while trainer.step < min(until, trainer.total_steps) and not stop():
            trainer.update()
    except torch.linalg.LinAlgError:  # factorisations refuse NaN
        return trainer.non_finite() or "preconditioner"
    quantity = trainer.non_finite()  # waits for the device, so the clock is right
    trainer.seconds += time.perf_counter() - start
    return quantity


def advance(trainer: Learner, until: int, stop: Callable[[], bool] = lambda: False) -> None:
    """Train up to step `until`, or until `stop()`.

    Non-finite values persist, so one look at the end finds them. The stretch is then replayed step by
    step, to name the first of them and leave the trainer in the state just before it.
    """
    good = copy.deepcopy(trainer.state_dict())
    if _attempt(trainer, until, stop) is None:
        return
    trainer.load_state_dict(good)
    while trainer.step < min(until, trainer.total_steps):
        good = copy.deepcopy(trainer.state_dict())
        if quantity := _attempt(trainer, trainer.step + 1, lambda: False):
            trainer.load_state_dict(good)
            cause = f"the {quantity} is not finite"
            raise DivergedError(f"Training diverged at step {trainer.step + 1}: {cause}. {trainer.advice}")
