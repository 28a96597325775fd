"""A training run from start to end: metric rows, checkpoints, interruption and divergence."""

import copy
import math
import time
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch

from hjb_ac.common.errors import DivergedError
from hjb_ac.model.equation import Policy
from hjb_ac.model.validation.nonfinite import latest_fault, watching
from hjb_ac.runs.build import Model, build_learner, warn_if_truncated
from hjb_ac.runs.goal import Goal
from hjb_ac.runs.start import begin_from
from hjb_ac.solvers.descent.guard import advance
from hjb_ac.solvers.descent.loop import HUGE_LOSS
from hjb_ac.storage import folder as files
from hjb_ac.storage.identity import identify
from hjb_ac.verify.check import region_of
from hjb_ac.verify.errors import curve_errors, visited_points

__all__ = ["HUGE_LOSS", "Row", "Session"]

Row = dict[str, float]


class Session:
    """Trains a model, from the start or from a stored `state`, and keeps `folder` up to date if there is one.

    `earlier` is the checkpoint of a similar problem, whose answer a new run begins from.
    """

    def __init__(
        self,
        model: Model,
        folder: Path | None = None,
        state: dict[str, Any] | None = None,
        initial_policy: Policy | None = None,
        earlier: dict[str, Any] | None = None,
    ):
        self.model, self.folder = model, folder
        self.trainer = build_learner(model, initial_policy, state and state["trainer"], earlier)
        self.status, self.message, self.stop_requested = "interrupted", "", False
        self.identity = identify(model.equation)
        self.visited = visited_points(model.equation, model.config["evaluation"]["curve_points"], model.config["seed"])
        self.run_id: str = uuid.uuid4().hex[:12] if state is None else state["run_id"]
        if state is None:
            if earlier is not None:
                begin_from(self.trainer, earlier)
            warn_if_truncated(model)
            self.rows = [self._row()]
        else:
            self.trainer.load_state_dict(Goal.trainer_state(state, model.config))
            self.rows = list(state["rows"])
        self.goal = Goal(model, self.trainer, state and state.get("goal"))
        # A run stopped by max_steps between two rows ends on one that the whole run will not have.
        if not self.goal.active and not self._is_due(int(self.rows[-1]["step"])):
            self.rows.pop()

    @property
    def last_step(self) -> int:
        total, limit = self.trainer.total_steps, self.model.config["max_steps"]
        total = self.trainer.step if self.goal.pursuit.ended else total
        return total if limit is None else min(total, limit)

    @property
    def every(self) -> int:
        return self._interval(self.trainer.step)

    def _interval(self, step: int) -> int:
        return self.model.config["evaluation"]["every"] or self.trainer.row_interval(step)

    def _is_due(self, step: int) -> bool:
        return step % self._interval(step) == 0 or step == self.trainer.total_steps

    def _row(self) -> Row:
        """Errors now, and losses averaged over the updates since the last row."""
        trainer, config = self.trainer, self.model.config
        row: Row = {"step": trainer.step, "round": trainer.step // trainer.steps_per_round}
        if trainer.step:
            row["critic_loss"], row["actor_loss"] = (
                trainer.loss_sums / (trainer.step - self.rows[-1]["step"])
            ).tolist()
        return row | curve_errors(
            self.model.actor, self.model.critic, config["evaluation"]["curve_points"], config["seed"], self.visited
        )

    def state(self) -> dict[str, Any]:
        """The checkpoint: tensors and plain data only."""
        model = self.model
        return {
            "config": model.config,
            "identity": self.identity,
            "scales": asdict(model.scales),
            "market": model.market and model.market.to_dict(),
            "region": region_of(model.equation, self.trainer.training_points()),
            "trainer": self.trainer.state_dict(),
            "rows": self.rows,
            "status": self.status,
            "message": self.message,
            "run_id": self.run_id,
            "goal": self.goal.state_dict(),
            "cubature": (jumps := model.equation.jumps) and jumps.rules and jumps.rules.stored(),
        }

    def save(self) -> None:
        if self.folder is not None:
            files.write_checkpoint(self.folder, self.state())

    def _record(self) -> Row:
        row = self._row()
        before = max(r.get("critic_loss", 0) for r in self.rows)
        if self.trainer.blown_up(row["critic_loss"]) and not self.trainer.blown_up(before):
            warnings.warn(
                f"The squared residual is {row['critic_loss']:.1e} at step {row['step']}. Training goes on, but has "
                "probably blown up: try method.floor=-10 or a lower schedule.actor_lr.",
                stacklevel=2,
            )
        self.rows.append(row)
        if self.goal.active or self._is_due(self.trainer.step):
            self.trainer.loss_sums = torch.zeros_like(self.trainer.loss_sums)
        return row

    def _traced(self, message: str) -> str:
        """The message of a divergence, with the problem's part in it, which a replay of the failed step shows."""
        trainer, critic = self.trainer, self.model.critic
        good = copy.deepcopy(trainer.state_dict())
        equations = {critic.equation, getattr(critic, "precise", critic.equation)}
        with watching(*equations) as visits, suppress(torch.linalg.LinAlgError):
            trainer.update()
        trainer.load_state_dict(good)
        if (fault := latest_fault(visits)) is None:
            return message
        # An overflow may yet be the work of a runaway actor.
        return message.replace(trainer.advice, fault if " is nan at " in fault else f"{fault} {trainer.advice}")

    def _should_pause(self, due: float, since: int) -> bool:
        return self.stop_requested or self.goal.out_of_time() or (time.monotonic() > due and self.trainer.step > since)

    def train(self, *listeners: Callable[[Row], None]) -> None:
        """Run to the last step, a divergence or a stop request; `status` says which. Saves in each case."""
        trainer, longest = self.trainer, self.model.config["checkpoint_seconds"]
        interval = min(1.0, longest)  # doubles, so that a short run is covered and a long one is not slowed
        due = time.monotonic() + interval if self.folder else math.inf
        try:
            self.goal.review()
            while trainer.step < self.last_step and not self.stop_requested:
                row_step = (trainer.step // self.every + 1) * self.every
                until = min(self.last_step, row_step, self.goal.next_look)
                advance(trainer, until, partial(self._should_pause, due, trainer.step))
                self.goal.review()
                if trainer.step in (row_step, self.last_step) and trainer.step > self.rows[-1]["step"]:
                    row = self._record()
                    for listener in listeners:
                        listener(row)
                if time.monotonic() > due:
                    self.save()
                    interval = min(2 * interval, longest)
                    due = time.monotonic() + interval
            self.status = "finished" if trainer.step >= self.last_step else "interrupted"
        except DivergedError as error:
            self.status, self.message = "diverged", self._traced(str(error))
            if self.goal.pursuit.effort > 1:  # the usual effort gave an answer
                self.goal.end("divergence")
                self.status = "finished"
        self.save()
