"""A trained actor and critic, as users query them."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, wraps
from pathlib import Path
from typing import Annotated, Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import torch
from annotated_types import Ge
from torch import Tensor

from hjb_ac.common.errors import AccuracyWarning, InputError
from hjb_ac.common.registry import Count, Positive
from hjb_ac.common.tensors import default_dtype, usual_torch
from hjb_ac.config.schema import AtLeastTwo, coerce
from hjb_ac.model.decisions import moves
from hjb_ac.model.problem import AnyProblem
from hjb_ac.runs import derivatives
from hjb_ac.runs.backtest import closed_loops, compared
from hjb_ac.runs.build import Model, widened
from hjb_ac.runs.distil import Exported
from hjb_ac.runs.export import export_policy
from hjb_ac.runs.goal import kept_verdict
from hjb_ac.runs.onnx_export import export_onnx
from hjb_ac.runs.points import Named, beyond_ranges, outside, points, require_at_most, with_columns
from hjb_ac.runs.summary import summarise
from hjb_ac.solvers.stationary import stationary
from hjb_ac.storage import folder as files
from hjb_ac.storage.identity import Witness
from hjb_ac.verify.check import check
from hjb_ac.verify.interval import PATHS, interval
from hjb_ac.verify.simulation import (
    Paths,
    Simulation,
    corrected,
    fitting_step,
    in_the_long_run,
    sample_paths,
    stop_rule,
)
from hjb_ac.verify.verdict import Verdict

BLOCK = 4096
MOST_FOLLOWED = 10**5  # from one point of an interval, whose paths are all held in memory
MOST_NUMBERS = 10**9  # in the result of `paths`
Result = TypeVar("Result", Simulation, Paths)
Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def _as_solved(
    method: Callable[Concatenate["Solution", Arguments], Answer],
) -> Callable[Concatenate["Solution", Arguments], Answer]:
    """The method under the settings of torch that the solver had, and for the problem as it was then."""

    @wraps(method)
    def call(self: "Solution", /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        with usual_torch(), default_dtype(self._default_dtype):
            self._witness.require_unchanged()
            return method(self, *arguments, **keywords)

    return call


def _like(x: Any, result: Result) -> Result:
    """The result's tensors as arrays if x is one, and otherwise on x's device."""
    tensors = {name: value for name, value in vars(result).items() if isinstance(value, Tensor)}
    placed = {name: value.to(x.device if isinstance(x, Tensor) else "cpu") for name, value in tensors.items()}
    changes: dict[str, Any] = {n: v.numpy() for n, v in placed.items()} if isinstance(x, np.ndarray) else placed
    return replace(result, **changes)


class Solution:
    """What `solve` and `load` return. Points are `x`, or `t, x` for a `HorizonProblem`.

    x is (B, d) or one point (d,), and t is (B,) or a number, as tensors, arrays or lists. A NumPy x gives
    NumPy results; anything else gives tensors, on the device of x. Points outside the closed domain, [0, T] or the
    state space draw a warning: the networks are only extrapolating there.

    A tensor or an array in float64 is computed and answered in float64; any other x in the solution's dtype.
    Each query takes by name any `regime`, from 0, and each of the `parameter_ranges`: a number, or one for each point.
    """

    def __init__(self, model: Model, state: dict[str, Any]):
        self._model, self._state, self._equation = model, state, model.equation
        self._verdict = kept_verdict(state)
        self._witness, self._default_dtype = Witness(model.equation), torch.get_default_dtype()

    @cached_property
    def _precise(self) -> Model:
        return self._model if self._equation.dtype == torch.float64 else widened(self._model)

    def _model_for(self, z: Tensor) -> Model:
        return self._model if z.dtype == self._equation.dtype else self._precise

    @property
    def problem(self) -> AnyProblem:
        return self._model.given or self._equation.source

    @property
    def config(self) -> dict[str, Any]:
        return copy.deepcopy(self._model.config)

    @property
    def history(self) -> list[dict[str, float]]:
        """The rows of metrics.csv."""
        return copy.deepcopy(self._state["rows"])

    @cached_property
    @_as_solved
    def summary(self) -> dict[str, Any]:
        """The content of summary.json, evaluated on first use."""
        return summarise(self._model, self._state, self._wanted_verdict())

    def _wanted_verdict(self) -> Verdict | None:
        wanted = self._model.config["evaluation"]["check"] and self._state["status"] == "finished"
        return self.check() if wanted else None

    def __repr__(self) -> str:
        status, step = self._state["status"], self._state["trainer"]["step"]
        return f"<Solution of {type(self.problem).__name__}: {status} at step {step}>"

    @_as_solved
    def _evaluate(
        self,
        function: Callable[[Model, Tensor], Tensor],
        tail: tuple[int, ...],
        arguments: tuple[Any, ...],
        named: Named,
        tracked: bool = False,
    ) -> Any:
        """The `function`'s results (…, *tail) at the points. Autograd can follow them only if they are `tracked`."""
        left, far = 0, 0
        with torch.set_grad_enabled(tracked):
            z, batch = points(self._equation, arguments, named)
            model, result = self._model_for(z), z.new_empty(len(z), *tail)
            for first in range(0, len(z), BLOCK):
                block = z[first : first + BLOCK].to(self._equation.device)
                result[first : first + BLOCK] = function(model, block)
                left += int(outside(model.equation, block.detach()).sum())
                far += int((~self._model.critic.covers(block.detach())).sum())
            result = result.reshape((*batch, *tail))
        if left or far:
            where = f"outside {beyond_ranges(self._equation, z)}" if left else "far from the controlled paths"
            message = f"{left or far} of {len(z)} points lie {where}; results there are extrapolations."
            warnings.warn(message + " Widen `states` to take them in." * (not left), stacklevel=5)
        return result.numpy() if isinstance(arguments[-1], np.ndarray) else result

    def value(self, *point: Any, **named: Any) -> Any:
        """The critic, in the problem's own sign: (B,). With `ergodic` it is relative, and has the long-run mean 0.

        Autograd can follow it back to a tensor t, x or parameter that requires a gradient.
        """
        tracked = torch.is_grad_enabled() and any(getattr(v, "requires_grad", False) for v in (*point, *named.values()))
        return self._evaluate(derivatives.value, (), point, named, tracked and not isinstance(point[-1], np.ndarray))

    def gradient(self, *point: Any, **named: Any) -> Any:
        """∂V/∂x of the fitted value: (B, d). For an option, its deltas."""
        return self._evaluate(derivatives.gradient, (self._equation.columns.states,), point, named)

    def hessian(self, *point: Any, **named: Any) -> Any:
        """∂²V/∂x² of the fitted value: (B, d, d). For an option, its gammas."""
        return self._evaluate(derivatives.hessian, (self._equation.columns.states,) * 2, point, named)

    def sensitivity(self, *point_and_name: Any, **named: Any) -> Any:
        """The fitted value's derivative in the time, as `sensitivity(t, x, "t")`, or in a parameter so named: (B,)."""
        equation, columns = self._equation, self._equation.columns
        places = {"t": 0} if equation.timed else {}
        places |= {name: i for i, name in enumerate(columns.ranges, equation.first_state + columns.states)}
        if not places:
            raise InputError("This value depends on the states alone: use gradient(x).")
        if not point_and_name or not isinstance(name := point_and_name[-1], str) or name not in places:
            point = "t, x" if equation.timed else "x"
            calls = " or ".join(f'sensitivity({point}, "{name}")' for name in places)
            raise InputError(f"Call {calls}, or gradient({point}) for the states.")
        return self._evaluate(partial(derivatives.sensitivity, places[name]), (), point_and_name[:-1], named)

    @property
    def average_cost(self) -> float | None:
        """The long-run average cost, or reward, in a unit of time. None unless the problem is `ergodic`."""
        return self._equation.sign * self._equation.average if self._equation.ergodic else None

    @property
    def average_cost_error(self) -> float | None:
        """The check's estimate of its absolute error."""
        return self.check().average_error if self._equation.ergodic else None

    @_as_solved
    def stationary(self, n: int, seed: int = 0, **named: Any) -> Any:
        """n draws (n, d) of the long-run law under the policy. With regimes, the pair of states and regimes (n,)."""
        require_at_most((n := coerce("n", n, Count)) * self._equation.dim, MOST_NUMBERS, "numbers to hold")
        equation, columns = self._equation, self._equation.columns
        if named or columns.ranges:
            x = torch.zeros(1, columns.states, dtype=torch.float64)
            fixed = with_columns(equation, x, named | ({"regime": 0} if columns.regimes else {}))
            equation = equation.fixing(fixed[0, columns.states : equation.continuous_dim].tolist())
        parts = columns.apart(stationary(self._model.actor, self._model.critic, n, seed, equation).cpu())
        return (parts["x"], parts["regime"]) if columns.regimes else parts["x"]

    def policy(self, *point: Any, **named: Any) -> Any:
        """The actor's admissible action: (B, k)."""
        count = self._equation.own_actions
        return self._evaluate(lambda model, z: model.actor(z)[:, :count], (count,), point, named)

    def _require(self, member: str) -> None:
        if member not in self._equation.parts:
            raise InputError(f"{type(self.problem).__name__} has no {member}, so there is no such decision.")
        if self._equation.interventions and self._equation.decide is None:
            raise InputError("This solution is untrained, so it has no rule for that: leave out max_steps=0.")

    def opponent_policy(self, *point: Any, **named: Any) -> Any:
        """The opponent's best answer to `policy`: (B, l)."""
        self._require("opponent")
        count = self._equation.columns.opponent
        return self._evaluate(lambda model, z: model.actor(z)[:, -count:], (count,), point, named)

    def switch(self, *point: Any, **named: Any) -> Any:
        """The regime to be in, coming from `regime`: (B,) integers."""
        self._require("switching_cost")
        found = self._evaluate(lambda m, z: moves(m.equation, z, m.equation.decide)["switch"], (), point, named)
        return found.long() if isinstance(found, Tensor) else found.astype(np.int64)

    def impulse(self, *point: Any, **named: Any) -> tuple[Any, Any]:
        """Whether to take an impulse now, as (B,) booleans; and which, (B, m). It is 0 where none is taken."""
        self._require("impulses")

        def both(model: Model, z: Tensor) -> Tensor:
            found = moves(model.equation, z, model.equation.decide)
            return torch.cat([found["act"][:, None].to(z), found["impulse"]], 1)

        found = self._evaluate(both, (1 + self._equation.problem.impulses.dim,), point, named)
        return found[..., 0] > 0, found[..., 1:]

    def stop(self, *point: Any, **named: Any) -> Any:
        """Whether to stop now and take the `stopping_cost`: (B,) booleans, all false if there is none."""

        def stops(model: Model, z: Tensor) -> Tensor:
            return rule(z, model.actor(z)) if (rule := stop_rule(model.critic)) else torch.zeros_like(z[:, 0])

        return self._evaluate(stops, (), point, named) > 0

    @_as_solved
    def check(self, seed: int | None = None) -> Verdict:
        """Whether the solution can be trusted, and how wrong it is, without an exact answer. Print it for the reasons.

        The verdict for the run's own seed is made once, and kept.
        """
        model, own = self._model, self._model.config["seed"]
        if seed is not None and seed != own:
            return check(model.actor, model.critic, self._state["region"], seed)
        if self._verdict is None:
            self._verdict = check(model.actor, model.critic, self._state["region"], own)
        return copy.deepcopy(self._verdict)

    @_as_solved
    def interval(self, *point: Any, paths: int = PATHS, seed: int = 0, **named: Any) -> tuple[Any, Any]:
        """The low and the high end of a 95% interval for V, both (B,), from that many paths from each point."""
        paths = coerce("paths", paths, Annotated[int, Ge(16)])
        require_at_most(paths, MOST_FOLLOWED, "paths from each point")
        (z, batch), x = points(self._equation, point, named, paths), point[-1]
        model, ends = self._model_for(z), z.new_empty(0, 2)
        if len(z):
            z, verdict, rng = self._inside(z), self.check(), model.equation.rng(seed, "interval")
            if not verdict:
                doubt = f"This interval cannot be trusted, as the answer fails its check: {verdict.reasons[0]}."
                warnings.warn(doubt, AccuracyWarning, stacklevel=3)
            ends = self._equation.sign * interval(model.actor, model.critic, z, verdict, rng, paths)
        low, high = (end.reshape(batch) for end in ends.to(z).aminmax(dim=1))
        return (low.numpy(), high.numpy()) if isinstance(x, np.ndarray) else (low, high)

    def _inside(self, z: Tensor) -> Tensor:
        z = z.detach().to(self._equation.device)
        if not len(z) or outside(self._model_for(z).equation, z).any():
            raise InputError(f"A simulation needs starting points inside {beyond_ranges(self._equation, z)}.")
        return z

    def _starts(
        self, point: tuple[Any, ...], paths: int, dt: float | None, max_steps: int, seed: int, named: Named
    ) -> tuple[Model, Tensor, dict[str, Any]]:
        z = self._inside(points(self._equation, point, named, paths)[0])
        model, max_steps = self._model_for(z), coerce("max_steps", max_steps, Count)
        rng = model.equation.rng(seed, "simulate")
        dt = coerce("dt", dt, Positive | None) or fitting_step(model.equation, model.actor, rng, max_steps)
        return model, z, {"dt": dt, "max_steps": max_steps, "rng": rng}

    @_as_solved
    def simulate(
        self,
        *point: Any,
        paths: int = 1000,
        dt: float | None = None,
        max_steps: int = 20_000,
        seed: int = 0,
        policy: Callable[..., Any] | None = None,
        problem: AnyProblem | None = None,
        **named: Any,
    ) -> Simulation:
        """The cost of following the policy from each point, with its standard error and its time step's bias.

        With `ergodic`, that cost is the long-run average. Your own `policy`, or another `problem`, takes the place of
        the solution's, on the same random numbers. `difference` is then the `policy`'s mean less the learned one's in
        the same problem, or with no `policy`, the mean in that `problem` less the mean in the solution's own.
        """
        paths = coerce("paths", paths, AtLeastTwo)
        model, starts, settings = self._starts(point, paths, dt, max_steps, seed, named)
        *others, loop = closed_loops(model, starts, policy, problem)
        settings |= {"paths": paths, "critic": model.critic, "common": True}
        if others:
            return _like(point[-1], compared(others[-1], loop, starts=starts, **settings))
        run = corrected(loop.equation, loop.policy, starts, stop=loop.stop, **settings)
        with torch.no_grad():
            run = in_the_long_run(model.equation, run, model.critic(starts)) if model.critic.long_run else run
        return _like(point[-1], run)

    @_as_solved
    def paths(
        self,
        *point: Any,
        dt: float | None = None,
        max_steps: int = 5000,
        seed: int = 0,
        policy: Callable[..., Any] | None = None,
        problem: AnyProblem | None = None,
        **named: Any,
    ) -> Paths:
        """One controlled path from each point, of at most `max_steps` steps.

        With your own `policy`, or in another `problem`, the same `seed` gives the same noise.
        """
        model, starts, settings = self._starts(point, 1, dt, max_steps, seed, named)
        equation = model.equation
        steps = min(max_steps, equation.span / settings["dt"]) if equation.timed else min(max_steps, 200)
        require_at_most(steps * len(starts) * (equation.dim + equation.actions.dim), MOST_NUMBERS, "numbers to hold")
        loop = closed_loops(model, starts, policy, problem)[-1]
        paths = sample_paths(loop.equation, loop.policy, starts, stop=loop.stop, **settings)
        regimes = paths.states[..., -1].long() if equation.regimes else None
        paths = replace(paths, states=paths.states[..., : equation.columns.states], regimes=regimes)
        if equation.game:
            ours, theirs = paths.actions.split([equation.own_actions, equation.columns.opponent], -1)
            paths = replace(paths, actions=ours, opponent_actions=theirs)
        return _like(point[-1], paths)

    @_as_solved
    def plot(self, path: str | Path | None = None) -> Any:
        """The matplotlib figure of report.png: curves, slices of the value and the policy, and perhaps paths."""
        from hjb_ac.figures.report import draw_report  # matplotlib loads only when something is drawn

        verdict = self._wanted_verdict() if self._verdict is None else self._verdict
        simulation = None if verdict is None else verdict.simulation
        figure = draw_report(self._model.actor, self._model.critic, self._state["rows"], simulation)
        if path is not None:
            figure.savefig(path)
        return figure

    @_as_solved
    def export(self, path: str | Path) -> Exported | None:
        """Write the policy for `torch.export.load(path).module()`, which needs torch alone. Any batch size works.

        With a `stopping_cost`, that module returns the pair of `policy` and `stop`. Likewise `opponent_policy`,
        `switch` and the pair of `impulse` follow the action, if there are any. After x it takes each parameter
        as (B,), and then any regimes as (B,) integers.

        A path that ends in .onnx gets a small graph for ONNX Runtime instead, and the result says what that loses.
        """
        if (self._equation.stops or self._equation.parts) and not self._state["trainer"]["step"]:
            raise InputError("This solution is untrained, so it has no rule to export: leave out max_steps=0.")
        if isinstance(path, str | Path) and Path(path).suffix.lower() == ".onnx":
            return export_onnx(self._model, Path(path).expanduser())
        export_policy(self._model, path)
        return None

    @_as_solved
    def save(self, folder: str | Path) -> None:
        """Write a run folder for `load`. A folder that holds a different run is left alone."""
        folder = Path(folder).expanduser()
        with files.locked(folder):
            if (
                not (folder / files.CHECKPOINT).exists()
                or files.read_checkpoint(folder)["run_id"] != self._state["run_id"]
            ):
                files.require_free(folder)
            files.write_checkpoint(folder, self._state)
            files.write_atomically(folder / files.SUMMARY, files.to_json(self.summary))
            files.write_figure(folder / files.REPORT, self.plot())
