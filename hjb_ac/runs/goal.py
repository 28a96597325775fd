"""`tolerance` and `max_seconds`: when to look at the error, when to go on, and which answer to keep."""

import copy
import math
import time
from dataclasses import asdict, dataclass, field
from typing import Any

from hjb_ac.config.schema import Config
from hjb_ac.runs.build import Model
from hjb_ac.runs.methods import MARGIN
from hjb_ac.solvers.grid.answer import GridCritic
from hjb_ac.solvers.learner import Learner
from hjb_ac.verify.check import check, region_of
from hjb_ac.verify.verdict import Verdict

MOST_EFFORT = 8  # times the config's
# The check's noise counts as error. So a look that misses by less than NARROWLY times is taken again, on a sample that
# grows as the root of how far the tolerance lies below USUAL.
NARROWLY, USUAL, MOST_SAMPLE = 2.5, 3e-3, 8
EARLY_LOOKS = (0.25, 0.5, 1.0)  # shares of the steps that were planned at first


@dataclass
class Pursuit:
    """What a checkpoint keeps of a `Goal`."""

    asked: list[float | None] = field(default_factory=list)  # the tolerance and max_seconds
    effort: int = 1  # times the config's
    stage: list[int] = field(default_factory=lambda: [0, 0])  # the first and last step of the present plan
    looked: int = 0  # the step of the last look
    ended: str | None = None  # by "tolerance", "effort", "time", "divergence", or with no tolerance by the "schedule"
    verdict: dict[str, Any] | None = None  # of the best answer
    best: dict[str, Any] | None = None  # its actor and critic
    aside: dict[str, Any] | None = None  # the latest ones, while an ended run shows the best in their place


def _asked(config: Config) -> list[float | None]:
    return [config["tolerance"], config["max_seconds"]]


def _rank(verdict: dict[str, Any]) -> float:
    return math.inf if math.isnan(verdict["value_error"]) else verdict["value_error"]


class Goal:
    """Does nothing without a `tolerance` or `max_seconds`. A run that had ended goes on under new ones."""

    def __init__(self, model: Model, trainer: Learner, stored: dict[str, Any] | None):
        self.model, self.trainer, self.tolerance = model, trainer, model.config["tolerance"]
        self.pursuit = pursuit = Pursuit(**copy.deepcopy(stored or {}))
        self.active = any(_asked(model.config)) or stored is not None
        if pursuit.asked != _asked(model.config):
            pursuit.asked, pursuit.ended, pursuit.aside = _asked(model.config), None, None
        self.deadline = time.monotonic() + (model.config["max_seconds"] or math.inf) - trainer.seconds

    @staticmethod
    def trainer_state(state: dict[str, Any], config: Config) -> dict[str, Any]:
        """That of a checkpoint, with the latest networks if training is to go on."""
        stored = state.get("goal")
        return state["trainer"] | (stored["aside"] or {} if stored and stored["asked"] != _asked(config) else {})

    def state_dict(self) -> dict[str, Any] | None:
        return asdict(self.pursuit) if self.active else None

    def out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    @property
    def next_look(self) -> int:
        pursuit, total = self.pursuit, self.trainer.total_steps
        if isinstance(getattr(self.model.critic, "expansion", None), GridCritic):  # it knows when it is fine enough
            return total
        first, last = pursuit.stage
        shares = EARLY_LOOKS if self.tolerance and pursuit.effort == 1 else (1,)
        marks = [first + math.ceil(share * (last - first)) for share in shares]
        return min([total, *(mark for mark in marks if mark > pursuit.looked)])

    def review(self) -> None:
        """If a look is due, take it, and then end the run, double its effort, or let it go on."""
        pursuit, trainer = self.pursuit, self.trainer
        if not self.active or pursuit.ended:
            return
        if trainer.step >= self.next_look or self.out_of_time():
            if trainer.step > pursuit.looked or pursuit.verdict is None:
                self._look()
            self._decide()
        if trainer.step >= pursuit.stage[1] or not pursuit.stage[1]:
            pursuit.stage = [trainer.step, trainer.total_steps]

    def _networks(self) -> dict[str, Any]:
        return copy.deepcopy({"actor": self.model.actor.state_dict(), "critic": self.model.critic.state_dict()})

    def _look(self) -> None:
        model, pursuit, started = self.model, self.pursuit, time.perf_counter()
        region = region_of(model.equation, self.trainer.training_points())
        verdict = check(model.actor, model.critic, region, model.config["seed"]).to_dict()
        if self.tolerance and verdict["ok"] and 1 < _rank(verdict) * MARGIN / self.tolerance < NARROWLY:
            sample = round((USUAL / self.tolerance) ** 0.5)
            if sample > 1:
                verdict = check(
                    model.actor, model.critic, region, model.config["seed"], min(sample, MOST_SAMPLE)
                ).to_dict()
        if pursuit.verdict is None or _rank(verdict) <= _rank(pursuit.verdict) or self._suffices(verdict):
            pursuit.verdict, pursuit.best = verdict, self._networks()
        pursuit.looked = self.trainer.step
        self.trainer.seconds += time.perf_counter() - started

    def _suffices(self, verdict: dict[str, Any]) -> bool:
        return bool(self.tolerance and verdict["ok"] and _rank(verdict) <= self.tolerance / MARGIN)

    def _decide(self) -> None:
        pursuit, trainer = self.pursuit, self.trainer
        assert pursuit.verdict is not None
        complete = trainer.step >= trainer.total_steps
        if complete and not self.tolerance:
            self.end("schedule")
        elif self._suffices(pursuit.verdict) or complete and _rank(pursuit.verdict) <= self.tolerance / MARGIN:
            self.end("tolerance")
        elif self.out_of_time():
            self.end("time")
        elif complete and pursuit.effort >= MOST_EFFORT:
            self.end("effort")
        elif complete:
            trainer.extend(2)
            pursuit.effort, pursuit.stage = 2 * pursuit.effort, [trainer.step, trainer.total_steps]

    def end(self, reason: str) -> None:
        """Put the best answer in place."""
        pursuit = self.pursuit
        assert pursuit.best is not None
        pursuit.ended, pursuit.aside = reason, self._networks()
        self.model.actor.load_state_dict(pursuit.best["actor"])
        self.model.critic.load_state_dict(pursuit.best["critic"])


def kept_verdict(state: dict[str, Any]) -> Verdict | None:
    """The verdict on a checkpoint's answer, if its goal has made one."""
    stored = state.get("goal")
    return Verdict.from_dict(stored["verdict"]) if stored and stored["ended"] else None


def outcome(state: dict[str, Any]) -> dict[str, Any] | None:
    """How a checkpoint's goal ended, with a `warning` if it fell short."""
    if not (stored := state.get("goal")) or not stored["ended"]:
        return None
    (tolerance, seconds), error, ended = stored["asked"], _rank(stored["verdict"]), stored["ended"]
    met = error <= tolerance / MARGIN if tolerance else ended == "schedule"
    effort = state["config"]["effort"] * stored["effort"]
    causes = {
        "time": f"max_seconds={seconds or 0:g} ran out",
        "effort": f"training reached its cap of effort {effort:g}. Loosen the tolerance, or start from a higher effort",
        "divergence": "further training diverged. Loosen the tolerance",
    }
    aim = "Training was cut short"
    if tolerance:
        aim = f"tolerance={tolerance:g} {'may not have been' if error <= tolerance else 'was not'} met"
    warning = (
        None if met else f"{aim}: {causes[ended]}. This is the best answer so far, with an error near {error:.1e}."
    )
    return {"tolerance": tolerance, "met": met, "ended_by": ended, "effort": effort, "warning": warning}
