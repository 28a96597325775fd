"""Finer and finer grids, extrapolated, until the error is small enough."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjb_ac.common.tensors import CPU
from hjb_ac.model.equation import Equation
from hjb_ac.solvers import long_run
from hjb_ac.solvers.grid.answer import GridCritic, GridPolicy
from hjb_ac.solvers.grid.layout import Layout, Solved, policy_of, relative, solve, spline_of, values_at
from hjb_ac.solvers.grid.march import Table
from hjb_ac.solvers.grid.powers import unfenced
from hjb_ac.solvers.grid.spline import resampled
from hjb_ac.solvers.grid.survey import completed, is_fixed, located, survey_cells, truncation
from hjb_ac.solvers.parts import packed, stored, unpacked

MOST_STATES = 3
# By the number of states: the error to aim at, by how much each grid is finer, and the work that one may take
AIMS, RATIOS, BUDGETS = (6e-5, 3e-4, 3e-3), (2.0, 1.5, 1.4), (6e6, 1.6e7, 4e7)
MOST_NODES = (1 << 16, 1 << 18, 1 << 20)  # which keeps the memory below 2 GB
OVERHEAD, SWEEPS = 2000, 30  # a step costs as much as so many nodes, and a problem with no horizon as so many steps
UNSTEADY, FALLING_BACK = 0.3, 20.0  # the share of monotone steps from which a grid in several states is so much dearer
UNSTEERED = 0.4  # the share of that work which is left if there is no action to search for
BLURRED = 5e-3  # a coarse grid in several states spreads the effect of its ends: up to this they are tested again later
SMEARED = 0.1  # the same in three states with actions, where the first grid is itself about as far off
REACHABLE = 0.01  # of the second grid's error: to begin again for ends that matter less would not pay
FASTEST, SLOWEST = (0.2, 1 / 3, 1 / 3), 0.75  # the shares to which an error may be taken to fall with each grid


@stored
@dataclass
class Refinement:
    """At the layout's points, each (B,): the `values` of each grid so far, and the same `extrapolated`.

    It is `strict` once a finer grid has shown that the ends matter. `monotone` is that of the last table.
    """

    layout: Layout
    strict: bool = False
    values: list[Tensor] = field(default_factory=list)
    extrapolated: list[Tensor] = field(default_factory=list)
    monotone: float = 0.0
    averages: list[list[float]] = field(default_factory=list)  # of relative values: each grid's, and extrapolated


class GridSolver:
    """`equation` is in float64, and the work is done on the CPU. `step` may be called until it is `done`."""

    def __init__(self, equation: Equation, effort: float, tolerance: float | None, seed: int):
        self.device, self.equation = equation.device, equation if equation.device == CPU else equation.to(CPU)
        self.equation = long_run.relative(unfenced(self.equation))
        self.effort, self.tolerance, self.seed, self.which = effort, tolerance, seed, equation.continuous_dim - 1
        self.state: Refinement | None = None
        self.first: Solved | None = None  # with a horizon these two can be computed again, and so are not stored
        self.latest: Table | None = None

    @property
    def aim(self) -> float:
        return self.tolerance or AIMS[self.which] / self.effort

    @property
    def levels(self) -> int:
        """The grids that have been solved, not counting the survey's."""
        return len(self.state.values) if self.state else 0

    def _follow_layout(self) -> None:
        if self.state and self.equation.forgetting:
            self.equation = self.equation.about(0.0, self.state.layout.forgetting)

    def nodes(self, level: int) -> list[np.ndarray]:
        assert self.state is not None
        return self.state.layout.nodes(RATIOS[self.which] ** level)

    def _solve(self, level: int, guess: Table | None) -> Table:
        assert self.state is not None
        return solve(self.equation, self.state.layout, self.nodes(level), guess, RATIOS[self.which] ** level).table

    @property
    def unsteady(self) -> bool:
        """Whether the steps keep falling back to first order, as where a bounded action just holds a state still."""
        return self.state is not None and self.which > 0 and self.levels > 1 and self.state.monotone > UNSTEADY

    @property
    def _dear(self) -> bool:
        """Whether a wider grid would take minutes, so that the ends are moved only for much, and tested again early."""
        return self.which == MOST_STATES - 1 and self.equation.actions.dim > 0 and self.tolerance is None

    @property
    def _refinable(self) -> bool:
        sizes = [len(own) for own in self.nodes(self.levels)]
        nodes, steps = math.prod(sizes[-self.equation.state_dim :]), sizes[0] if self.equation.timed else SWEEPS
        work = steps * (nodes + OVERHEAD) * (1 if self.equation.actions.dim else UNSTEERED)
        work *= (FALLING_BACK if self.unsteady else 1) * (1 + self.equation.game)  # each player searches
        return nodes <= MOST_NODES[self.which] and work <= BUDGETS[self.which] * self.effort

    @property
    def done(self) -> bool:
        if self.state is None or self.levels < 3:
            return False
        floor = self.aim if self._dear else max(self.aim, self.state.layout.truncation)  # early, that is overstated
        return not (self._refinement_error > floor / 1.1 and self._refinable)

    @property
    def _diverges(self) -> bool:
        """Whether a lone state's changes grow, as when coarse cells have hidden the effect of its ends."""
        if self.state is None or self.state.strict or self.which or self.levels < 3:
            return False
        earlier, later = torch.stack(self.state.values[-3:]).diff(dim=0).norm(dim=1)
        return bool(later > earlier)

    @property
    def _refinement_error(self) -> float:
        """What further grids would add, if the changes go on falling as the last ones did."""
        assert self.state is not None
        answers = self.state.extrapolated
        changes = [relative(later - earlier, answers[-1]) for earlier, later in zip(answers, answers[1:], strict=False)]
        if len(changes) < 2:
            return changes[0] if changes else math.inf
        share = min(SLOWEST, max(FASTEST[self.which], changes[-1] / (changes[-2] + 1e-300)))
        return max(changes[-1], changes[-2] / RATIOS[self.which] ** 4) * share / (1 - share)  # two may agree by chance

    @property
    def _level_error(self) -> float:
        """That of a relative value's constant, if it swings: where the action jumps, the law depends on the nodes."""
        assert self.state is not None
        changes = np.diff([float(values.mean()) for values in self.state.values[-4:]])
        return float(np.abs(changes[-2:]).max()) / 2 if (changes[1:] * changes[:-1] < 0).any() else 0.0

    def _weight(self) -> float:
        """That of the last change in Aitken's extrapolation. It is small if the changes do not look alike."""
        assert self.state is not None
        changes, share = torch.stack(self.state.values).diff(dim=0), RATIOS[self.which] ** -2
        if len(changes) > 1:
            share = float((changes[-1] @ changes[-2] / changes[-2].square().sum()).nan_to_num(0))
        share = min(max(share, 0.0), 1 / RATIOS[self.which], SLOWEST)
        return share / (1 - share)

    @torch.no_grad()
    @np.errstate(all="ignore")
    def step(self) -> tuple[GridCritic, GridPolicy]:
        """Find where the grid must lie, or else solve on the next one."""
        equation = self.equation
        if self.state is None:
            layout, first = located(equation, equation.rng(self.seed, "grid"))
            self.first, self.latest = first if equation.timed else None, first.table
            self.state = Refinement(layout, strict=equation.continuous_dim == 1 and not equation.actions.dim)
            self._follow_layout()
            return self._answer(first.table)
        state, level = self.state, self.levels
        if level:
            rough = self.latest or self._solve(level - 1, None)
        else:
            first = self.first or solve(equation, state.layout, state.layout.nodes(), self.latest)
            lenient = (SMEARED, SMEARED) if self._dear else (self.aim, BLURRED)
            allowed, self.first = (self.aim / 3, self.aim / 3) if state.strict else lenient, None
            state.layout, rough = completed(equation, state.layout, first, allowed, equation.rng(self.seed, "ends"))
        layout, table = state.layout, self._solve(level, rough)
        self.latest, state.monotone = table, table.monotone
        if level == 2 - self._dear and layout.truncation > self.aim / 3 or self._diverges:
            again = truncation(equation, layout, table)
            state.layout = replace(layout, truncation=again * min(1.0, again / (layout.truncation + 1e-300)))
            bearable = self.tolerance or max(self.aim, REACHABLE * self._refinement_error)
            if state.layout.truncation > bearable and not state.strict:
                self.state = Refinement(replace(state.layout, cells=survey_cells(equation)), strict=True)
                return self._answer(table)
        state.values.append(values_at(equation, table, layout.points))
        state.extrapolated.append(state.values[-1])
        state.averages.append([table.average] * 2)
        if level:
            weight = self._weight()
            if layout.forgetting:
                state.averages[-1][1] += weight * (table.average - state.averages[-2][0])
                table = table._replace(average=state.averages[-1][1])
            state.extrapolated[-1] = state.values[-1] + weight * (state.values[-1] - state.values[-2])
            before = resampled(rough.values, rough.nodes, table.nodes, table.floors)
            better = table.values + weight * (table.values - before)
            table = table._replace(values=np.where((table.margins > 0) & equation.stops, table.values, better))
        return self._answer(table)

    def _answer(self, table: Table) -> tuple[GridCritic, GridPolicy]:
        assert self.state is not None
        layout, core = self.state.layout, []
        for i in range(-self.equation.state_dim, 0):
            axis, reached = layout.axes[i], layout.axes[i].y(np.array(layout.points[:, i].aminmax()))
            fixed = (axis.ends == axis.limits) | is_fixed(self.equation, i + self.equation.state_dim)
            ends = np.where(fixed, axis.ends, (axis.ends + reached.clip(*axis.ends)) / 2)
            core.append(axis.x(ends))
        error = (refinement := self._refinement_error) + layout.truncation + table.unsettled
        critic = GridCritic(spline_of(table), torch.from_numpy(np.stack(core, 1)), error, table.power, None, refinement)
        if layout.forgetting:
            # An error of the values that the ends or the iteration leave is made within a span.
            left = (layout.truncation + table.unsettled) * float(values_at(self.equation, table, layout.points).std())
            change = float(np.ptp([pair[1] for pair in self.state.averages[-2:]] or [0]))
            found = long_run.LongRun(
                table.average, layout.forgetting, change + left * layout.forgetting, self._level_error
            )
            critic = replace(critic, long_run=found)
        return unpacked(packed([critic, policy_of(self.equation, table, layout.search)]), self.device)

    def state_dict(self) -> dict[str, Any]:
        table = None if self.equation.timed else self.latest
        latest = table and [torch.tensor(part, device=CPU) for part in (*table.nodes, table.values, table.actions)]
        return {
            "state": packed(self.state),
            "effort": self.effort,
            "latest": latest,
            "average": table and table.average,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.state, self.effort = unpacked(saved["state"], CPU), saved["effort"]
        self.first = self.latest = None
        self._follow_layout()
        if self.state and saved["latest"]:
            *nodes, values, actions = (part.cpu().numpy() for part in saved["latest"])
            floors = [axis.floor for axis in self.state.layout.axes]
            self.latest = Table(nodes, values, actions, 0 * values, floors, self.state.layout.power)
            self.latest = self.latest._replace(average=saved.get("average", 0.0))
