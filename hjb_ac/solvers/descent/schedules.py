"""Schedules: how many updates of which network, on how many points, at what rate."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from torch import Tensor

from hjb_ac.common.errors import InputError
from hjb_ac.common.registry import Count, Natural, NonNegative, Positive, Share, register


class Update(NamedTuple):
    """One batch, and the rate of each network that learns from it."""

    batch: int
    critic_rate: float | Tensor | None
    actor_rate: float | Tensor | None


class Schedule(Protocol):
    rounds: int

    @property
    def steps_per_round(self) -> int: ...

    def update(self, step: int, critic_loss: Tensor) -> Update:
        """The update numbered `step`, from 0, given the latest mean of (𝓛Q)² as a tensor on the device."""


@register("schedule", "power")
@dataclass(kw_only=True)
class PowerLaw:
    """Rounds of critic steps, then actor steps, at the rate lr/(offset + (n + shift)^power) in round n.

    `feedback` drives the actor's rate by the residual: `damped` adds ‖𝓛Q‖² to the denominator, and
    `gated` sets it to zero while ‖𝓛Q‖ > 1.
    """

    rounds: Count
    critic_steps: Natural
    actor_steps: Natural
    critic_batch: Count
    actor_batch: Count
    critic_lr: NonNegative
    actor_lr: NonNegative
    critic_power: NonNegative
    actor_power: NonNegative
    offset: NonNegative
    shift: NonNegative
    feedback: Literal["none", "damped", "gated"]

    def __post_init__(self) -> None:
        if not self.steps_per_round:
            raise InputError("schedule.critic_steps and schedule.actor_steps are both 0: raise one of them.")
        if not self.offset + self.shift ** max(self.critic_power, self.actor_power):
            raise InputError("schedule.offset and schedule.shift are both 0, so the first rate is infinite: raise one.")

    @property
    def steps_per_round(self) -> int:
        return self.critic_steps + self.actor_steps

    def update(self, step: int, critic_loss: Tensor) -> Update:
        n, phase = divmod(step, self.steps_per_round)
        if phase < self.critic_steps:
            return Update(
                self.critic_batch, self.critic_lr / (self.offset + (n + self.shift) ** self.critic_power), None
            )
        denominator = self.offset + (n + self.shift) ** self.actor_power
        if self.feedback == "damped":
            return Update(self.actor_batch, None, (self.actor_lr / (denominator + critic_loss)).float())
        rate = self.actor_lr / denominator
        return Update(self.actor_batch, None, rate * (critic_loss <= 1) if self.feedback == "gated" else rate)


@register("schedule", "warm_decay")
@dataclass(kw_only=True)
class WarmDecay:
    """One batch a round for both networks. Each rate rises linearly over its warm-up, holds, and falls
    quadratically to zero over the last `decay` of the run; all three are shares of the rounds.
    """

    rounds: Count
    batch: Count | None  # None is the critic's `usual_batch`, filled in when the trainer is built
    critic_lr: NonNegative
    actor_lr: NonNegative
    critic_warmup: Share
    actor_warmup: Share
    decay: Positive
    steps_per_round = 1

    def update(self, step: int, critic_loss: Tensor) -> Update:
        fall = min(1.0, (1 - step / self.rounds) / self.decay) ** 2
        critic, actor = (min(1.0, (step + 1) / (w * self.rounds + 1)) for w in (self.critic_warmup, self.actor_warmup))
        return Update(self.batch or 512, self.critic_lr * critic * fall, self.actor_lr * actor * fall)
