"""The best open-loop control of a `System`, by Radau collocation and IPOPT. It shares no code with the solver."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hjb_ac.common.errors import HJBError, InputError
from hjb_ac.model.validation.declared import start_law
from hjb_ac.problems.systems.base import System

DEGREE = 3


class Optimum(NamedTuple):
    """An optimal path: times (N + 1,), states (N + 1, d), the value at each, and its gradient (d,) at the start."""

    times: np.ndarray
    states: np.ndarray
    values: np.ndarray
    costate: np.ndarray


class Collocation:
    """Over so many `intervals`, which are shorter at both ends. The action is free at each collocation point."""

    def __init__(self, system: System, intervals: int = 80):
        try:
            import casadi
        except ImportError:
            raise InputError('The references need CasADi: run pip install ".[references]" in the checkout.') from None
        self.actions, d = system.actions, start_law(system.states).batch_shape.numel()
        x, a = casadi.SX.sym("x", d), casadi.SX.sym("a", self.actions.dim)
        parts: Any = casadi.vertsplit(x), casadi.vertsplit(a), casadi
        rates = casadi.Function("rates", [x, a], [casadi.vertcat(*system.velocity(*parts)), system.cost_rate(*parts)])
        final = casadi.Function("final", [x], [system.final_cost(parts[0], casadi)])
        even = np.linspace(0, 1, intervals + 1)
        self.times = system.horizon * (0.98 * even**3 * (4 - 3 * even) + 0.02 * even)
        slopes, _, weights = casadi.collocation_coeff(casadi.collocation_points(DEGREE, "radau"))
        start, states = casadi.SX.sym("start", d), casadi.SX.sym("states", d, intervals * DEGREE)
        controls, defects, costs = casadi.SX.sym("controls", self.actions.dim, intervals * DEGREE), [], []
        for i, step in enumerate(np.diff(self.times)):
            own = slice(i * DEGREE, (i + 1) * DEGREE)
            velocity, cost = rates(states[:, own], controls[:, own])
            nodes = casadi.horzcat(states[:, own.start - 1] if i else start, states[:, own])
            defects.append(casadi.vec(nodes @ slopes - step * velocity))
            costs.append(step * cost @ weights)
        each, unknowns = casadi.vertcat(*costs, final(states[:, -1])), casadi.vec(casadi.vertcat(states, controls))
        program = {"x": unknowns, "p": start, "f": casadi.sum1(each), "g": casadi.vertcat(*defects)}
        quiet: Any = {
            "print_time": False,
            "show_eval_warnings": False,
            "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 400},
        }
        self.solver, self.costs = (
            casadi.nlpsol("solver", "ipopt", program, quiet),
            casadi.Function("c", [unknowns], [each]),
        )

    def _from(self, start: np.ndarray, guess: np.ndarray) -> Optimum | None:
        d, free = len(start), np.full(len(start), np.inf)
        low, high = (np.tile(np.append(sign * free, bound), len(guess)) for sign, bound in self._bounds())
        result = self.solver(x0=guess.ravel(), p=start, lbx=low, ubx=high, lbg=0, ubg=0)
        if not self.solver.stats()["success"]:
            return None
        found, costate = result["x"], -result["lam_p"].full()[:, 0]
        states = np.vstack([start, np.reshape(found.full(), guess.shape)[DEGREE - 1 :: DEGREE, :d]])
        return Optimum(self.times, states, np.cumsum(self.costs(found).full()[::-1, 0])[::-1], costate)

    def _bounds(self) -> Sequence[tuple[int, np.ndarray]]:
        return (-1, self.actions.low.numpy()), (1, self.actions.high.numpy())

    def optimum(self, start: np.ndarray, guesses: int, route: np.ndarray | None = None) -> Optimum:
        """The best local optimum from so many guesses: a quick and a slow fall to the origin, then random ones.

        A `route` (S, d + k) of states and actions at even times is a further guess.
        """
        rng, found = np.random.default_rng(0), []
        share = np.repeat(self.times[1:] / self.times[-1], DEGREE)[:, None]
        if route is not None:
            found.append(self._from(start, route[np.round(share[:, 0] * (len(route) - 1)).astype(int)]))
        for i in range(guesses):
            waves = np.sin(np.pi * share * np.arange(1, 5)) @ rng.normal(size=(4, len(start) + self.actions.dim))
            line = np.append(start, np.zeros(self.actions.dim)) * (1 - share) ** (rng.uniform(1, 4) if i else 100)
            line[:, len(start) :] = 0.5  # at 0, an action may have no effect to go by
            found.append(self._from(start, line + waves * (i > 1) * rng.uniform(0.3, 2)))
        if not any(found):
            raise HJBError(f"Collocation found no optimum from {start.round(3)} in {guesses} guesses. Give it more.")
        return min(filter(None, found), key=lambda optimum: optimum.values[0])
