"""Detects divergence without reading a value from the device at each step."""

import copy
import time
from collections.abc import Callable

import torch

from hjb_ac.core.errors import DivergedError
from hjb_ac.training.loop import Trainer

ADVICE = (
    "Lower schedule.actor_lr and schedule.critic_lr, floor the actor's loss (method.floor=-10), "
    "bound the action set, or try dtype=float64."
)


def _non_finite(trainer: Trainer) -> str | None:
    """The first quantity, in the order of an update, that is not finite."""
    if not trainer.loss_sums.isfinite().all():
        return "residual"
    for kind in ("gradient", "weight"):
        for name, network in (("critic", trainer.critic), ("actor", trainer.actor)):
            tensors = (p.grad if kind == "gradient" else p for p in network.parameters())
            if not all(t is None or t.isfinite().all() for t in tensors):
                return f"{name} {kind}"
    return None


def _attempt(trainer: Trainer, until: int, stop: Callable[[], bool]) -> str | None:
    start = time.perf_counter()
    try:
        while trainer.step < until and not stop():
            trainer.update()
    except torch.linalg.LinAlgError:  # SOAP's factorisations refuse NaN
        return _non_finite(trainer) or "preconditioner"
    quantity = _non_finite(trainer)  # waits for the device, so the clock is right
    trainer.seconds += time.perf_counter() - start
    return quantity


def advance(trainer: Trainer, until: int, stop: Callable[[], bool] = lambda: False) -> None:
    """Train up to step `until`, or until `stop()`.

    Non-finite values persist, so one look at the end finds them. The stretch is then replayed step by
    step, to name the first of them and leave the trainer in the state just before it.
    """
    good = copy.deepcopy(trainer.state_dict())
    if _attempt(trainer, until, stop) is None:
        return
    trainer.load_state_dict(good)
    while trainer.step < until:
        good = copy.deepcopy(trainer.state_dict())
        if quantity := _attempt(trainer, trainer.step + 1, lambda: False):
            trainer.load_state_dict(good)
            raise DivergedError(f"Training diverged at step {trainer.step + 1}: the {quantity} is not finite. {ADVICE}")
