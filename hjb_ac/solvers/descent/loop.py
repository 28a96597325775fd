"""Algorithm 1."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from hjb_ac.solvers.descent.objective import Objective
from hjb_ac.solvers.descent.samplers import Sampler
from hjb_ac.solvers.descent.schedules import Schedule
from hjb_ac.solvers.learner import REPEATED

HUGE_LOSS = 1e12
ADVICE = (
    "Lower schedule.actor_lr and schedule.critic_lr, floor the actor's loss (method.floor=-10), "
    "bound the action set, or try dtype=float64."
)


class Trainer:
    """The `Learner` of stochastic descent. `update` never waits for the device."""

    advice = ADVICE

    def __init__(
        self,
        objective: Objective,
        sampler: Sampler,
        schedule: Schedule,
        actor_optimizer: Optimizer,
        critic_optimizer: Optimizer,
    ):
        self.objective, self.sampler, self.schedule = objective, sampler, schedule
        self.actor, self.critic = objective.actor, objective.critic
        self.actor_optimizer, self.critic_optimizer = actor_optimizer, critic_optimizer
        self.step, self.seconds, self.skipped = 0, 0.0, 0
        self.total_steps, self.steps_per_round = schedule.rounds * schedule.steps_per_round, schedule.steps_per_round
        # The means of (𝓛Q)² and H on the latest batch, and their sums since the caller last cleared them.
        self.losses = torch.zeros(2, dtype=torch.float64, device=self.critic.equation.device)
        self.loss_sums = torch.zeros_like(self.losses)

    def update(self) -> None:
        batch, critic_rate, actor_rate = self.schedule.update(self.skipped + self.step, self.losses[0])
        self.critic_optimizer.zero_grad()
        self.actor_optimizer.zero_grad()
        points = self.sampler.draw(batch)
        self.losses = self.objective.backward(points, critic=critic_rate is not None, actor=actor_rate is not None)
        if critic_rate is not None:
            _descend(self.critic_optimizer, self.critic.network, critic_rate)
        if actor_rate is not None:
            _descend(self.actor_optimizer, self.actor.network, actor_rate)
        self.loss_sums = self.loss_sums + self.losses
        self.step += 1

    def begin_from(self, earlier: dict[str, Any]) -> str:
        for name in ("actor", "critic"):
            weights = {
                key.removeprefix("network."): v for key, v in earlier[name].items() if key.startswith("network.")
            }
            self._parts()[name].network.load_state_dict(weights)
        self.skipped = int((1 - REPEATED) * self.schedule.rounds) * self.steps_per_round
        self._plan(self.schedule.rounds)
        return ""

    def extend(self, factor: int) -> None:
        self._plan(factor * self.schedule.rounds)

    def _plan(self, rounds: int) -> None:
        self.schedule.rounds, self.total_steps = rounds, rounds * self.steps_per_round - self.skipped

    def row_interval(self, step: int) -> int:
        return max(1, self.total_steps // 100)

    def non_finite(self) -> str | None:
        if not self.loss_sums.isfinite().all():
            return "residual"
        for kind in ("gradient", "weight"):
            for name, network in (("critic", self.critic), ("actor", self.actor)):
                tensors = (p.grad if kind == "gradient" else p for p in network.parameters())
                if not all(t is None or t.isfinite().all() for t in tensors):
                    return f"{name} {kind}"
        return None

    def blown_up(self, loss: float) -> bool:
        return loss > HUGE_LOSS * self.objective.unit**2

    def training_points(self) -> Tensor:
        sampler = copy.copy(self.sampler)
        sampler.memory, sampler.rng = copy.deepcopy(sampler.memory), self.critic.equation.rng(0, "region")
        return torch.cat([sampler.draw(512) for _ in range(self.critic.equation.fewer(16, 1))])

    def _parts(self) -> dict[str, Any]:
        return {
            "actor": self.actor,
            "critic": self.critic,
            "actor_optimizer": self.actor_optimizer,
            "critic_optimizer": self.critic_optimizer,
            "sampler_rng": self.sampler.rng,
            "boundary_rng": self.objective.rng,
        }

    def state_dict(self) -> dict[str, Any]:
        """References to the live state: copy it to keep it."""
        state = {name: part.state_dict() for name, part in self._parts().items()}
        state |= {name: getattr(self, name) for name in ("step", "seconds", "losses", "loss_sums")}
        return state | {"sampler": self.sampler.memory, "rounds": self.schedule.rounds, "skipped": self.skipped}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
        self.skipped = state.get("skipped", 0)
        self._plan(state.get("rounds", self.schedule.rounds))
        self.step, self.seconds, self.sampler.memory = state["step"], state["seconds"], dict(state["sampler"])
        self.losses, self.loss_sums = (state[name].to(self.losses.device) for name in ("losses", "loss_sums"))


def _descend(optimizer: Optimizer, network: nn.Module, rate: float | Tensor) -> None:
    for group in optimizer.param_groups:
        group["lr"] = rate * getattr(network, "rate_scale", 1.0)
    optimizer.step()
