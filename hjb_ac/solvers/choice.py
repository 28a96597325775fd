"""With few states: the features' exact start where it works, then the grid, and the networks if that fails too.

docs/grid.md says which runs when.
"""

import math
from typing import Any

import torch
from torch import Tensor

from hjb_ac.model.validation.validate import why_no_networks
from hjb_ac.networks.operator import residual, violation
from hjb_ac.solvers.features.loop import NEARLY
from hjb_ac.solvers.grid.loop import GridSolver
from hjb_ac.solvers.plainness import is_plain
from hjb_ac.solvers.staged import QUICK, TRIAL, Staged

EXACT = 5e-4  # the relative residual, or else estimated error, with which the features' answer stands
SHORT = 10.0  # times the residual that descent should reach, at the check's own points
LOST, HOPELESS = 0.05, 1.0  # estimated errors, of the last grid and of any from the third on: other methods are tried
REASONS = {
    "asked": "recipe=grid asks for it",
    "few": "there are few states, and a grid sees all of them",
    "plain": "each coefficient is a quadratic or a power, so the value may be one too",
    "lost": "the grids did not converge",
}


class GridFirst:
    """A step solves one grid, or is one of those of `staged`, which holds the critic and the actor."""

    steps_per_round = 1

    def __init__(self, staged: Staged, grid: GridSolver, forced: bool):
        self.staged, self.grid, self.critic, self.actor = staged, grid, staged.critic, staged.actor
        self.reason = "asked" if forced else "plain" if is_plain(grid.equation) else "few"
        self.advice = "Declare `state_space`, narrow `actions`, or try recipe=neural." if forced else staged.advice
        self.step, self.seconds, staged.tried = 0, 0.0, True
        self.total_steps, self.loss_sums = (
            1 if self._on_grid else staged.total_steps,
            torch.zeros_like(staged.loss_sums),
        )

    @property
    def _on_grid(self) -> bool:
        return self.reason in ("asked", "few")

    def update(self) -> None:
        if not self._on_grid:
            losses, left = self._staged_step()
            self.reason = "few" if self.reason == "plain" and self._features_fail() else self.reason
        if self._on_grid:
            self.critic.expansion, self.actor.greedy = self.grid.step()
            losses, left = self._losses(), int(not self.grid.done)
            if self.reason == "few" and self._grid_fails(losses):
                self.reason, self.critic.expansion, self.actor.greedy = "lost", None, None
                self.staged = type(self.staged)(self.staged.descent, self.staged.iteration.settings, self.staged.seed)
                losses, left = self._staged_step()
        self.step, self.loss_sums = self.step + 1, self.loss_sums + losses
        self.total_steps = self.step + left

    def _staged_step(self) -> tuple[Tensor, int]:
        """The losses, and how many steps are left."""
        self.staged.loss_sums = torch.zeros_like(self.loss_sums)
        self.staged.update()
        return self.staged.loss_sums, self.staged.total_steps - self.staged.step

    @torch.no_grad()
    def _losses(self) -> Tensor:
        z = self.training_points()[:1024]
        a = self.actor(z)
        value, error = residual(self.critic, z, a)
        means = violation(self.critic, z, a).square().mean(), (error + self.critic.equation.rate(z, a) * value).mean()
        return torch.stack(means).to(self.loss_sums)

    def _grid_fails(self, losses: Tensor) -> bool:
        """It keeps a payoff that is not smooth, as that may have a jump, which nothing else can follow."""
        limit = LOST if self.grid.done else HOPELESS
        far = self.grid.levels >= 3 and not self.critic.expansion.error < limit
        equation, failed = self.grid.equation, far or self.grid.unsteady or not losses.isfinite().all()
        return failed and not equation.kinked and not (equation.parts and why_no_networks(equation))

    def _features_fail(self) -> bool:
        iteration = self.staged.iteration
        if not iteration.losses.isfinite().all() or iteration.explorer.critic.hidden is not None:
            return True
        if self.staged.step < self.staged.total_steps:
            return iteration.explorer.work > TRIAL and not iteration.progress.error < NEARLY
        solved = iteration.progress.error < EXACT and self.staged.shortfall() < SHORT  # paths may have run away
        return not (solved or self.staged.estimate()[1] < EXACT)

    def begin_from(self, earlier: dict[str, Any]) -> str:
        return "a grid is solved in full, as no earlier answer spares its finest level" if self._on_grid else QUICK

    def extend(self, factor: int) -> None:
        if self._on_grid:
            self.grid.effort *= factor**2  # a finer grid costs several times as much
            self.total_steps = self.step + (not self.grid.done)
        else:
            self.staged.extend(factor)
            self.total_steps = self.step + self.staged.total_steps - self.staged.step

    def row_interval(self, step: int) -> int:
        return 1 if self._on_grid else self.staged.row_interval(self.staged.step + step - self.step)

    def non_finite(self) -> str | None:
        return None if math.isfinite(self.loss_sums.sum()) else "residual"

    def blown_up(self, loss: float) -> bool:
        return not self._on_grid and self.staged.blown_up(loss)

    def training_points(self) -> Tensor:
        if self.grid.state is None or not self._on_grid:
            return self.staged.training_points()
        equation = self.critic.equation
        return self.grid.state.layout.points.to(equation.device, equation.dtype)

    def state_dict(self) -> dict[str, Any]:
        staged = self.staged.state_dict()
        own = {name: getattr(self, name) for name in ("step", "total_steps", "seconds", "loss_sums")}
        grid = self.grid.state_dict() | {"reason": self.reason, "staged": {name: staged[name] for name in own}}
        method = staged["method"] | {"reason": REASONS[self.reason]} | ({"name": "grid"} if self._on_grid else {})
        if self._on_grid and self.grid.state is not None:
            method["nodes"] = [len(nodes) for nodes in self.grid.nodes(max(0, self.grid.levels - 1))]
        return staged | own | {"grid": grid, "method": method}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.staged.load_state_dict(state | state["grid"]["staged"])
        self.grid.load_state_dict(state["grid"])
        self.step, self.total_steps, self.seconds = state["step"], state["total_steps"], state["seconds"]
        self.reason, self.loss_sums = state["grid"]["reason"], state["loss_sums"].to(self.loss_sums, copy=True)
