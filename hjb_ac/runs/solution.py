"""A trained actor and critic, as users query them."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, wraps
from pathlib import Path
from typing import Annotated, Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import torch
from annotated_types import Ge
from torch import Tensor

from hjb_ac.common.errors import InputError
from hjb_ac.common.registry import Count, Positive
from hjb_ac.common.tensors import default_dtype, ordinary, usual_torch
from hjb_ac.config.schema import AtLeastTwo, coerce
from hjb_ac.model.problem import AnyProblem
from hjb_ac.runs import derivatives
from hjb_ac.runs.backtest import closed_loops, compared
from hjb_ac.runs.build import Model, widened
from hjb_ac.runs.distil import Exported
from hjb_ac.runs.export import export_policy
from hjb_ac.runs.goal import kept_verdict
from hjb_ac.runs.onnx_export import export_onnx
from hjb_ac.runs.summary import summarise
from hjb_ac.solvers.stationary import stationary
from hjb_ac.storage import folder as files
from hjb_ac.storage.identity import Witness
from hjb_ac.verify.check import Verdict, check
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

BLOCK = 4096
MOST_PATHS = 10**7  # in one call: hours for a small problem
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


def _require_at_most(count: float, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"That is {count:.3g} {what}, and the limit is {limit:.0e}. Ask for fewer points or paths.")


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
    With regimes, each query takes `regime`: a number from 0, or one for each point.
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

    def _in_regime(self, z: Tensor, regime: Any) -> Tensor:
        """The points (…, D − 1) with their regimes as a last column, if there are any."""
        if not (count := self._equation.regimes):
            if regime is not None:
                raise InputError(f"{type(self.problem).__name__} has no regimes: leave out regime.")
            return z
        wanted = f"regime must be a whole number from 0 to {count - 1}, or one for each point"
        try:
            column = torch.as_tensor(regime).to(z)
            batch = torch.broadcast_shapes(column.shape, z.shape[:-1])
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{wanted}, as in regime=0; got {regime!r}.") from None
        if not (column == column.round().clamp(0, count - 1)).all() or z.ndim > 1 and batch != z.shape[:-1]:
            raise InputError(f"{wanted}; got {regime!r}.")
        return torch.cat([z.expand(*batch, -1), column.expand(batch)[..., None]], -1)

    def _points(self, arguments: tuple[Any, ...], paths: int = 0, regime: Any = None) -> tuple[Tensor, torch.Size]:
        """The arguments as (B, D) points, and their batch shape. So many `paths` are to start from each."""
        equation, d, timed = self._equation, self._equation.continuous_dim, self._equation.timed
        if len(arguments) != 1 + timed:
            raise InputError(
                f"This solution takes {'t and x' if timed else 'x alone'}; got {len(arguments)} argument(s)."
            )
        if isinstance(arguments[-1], Tensor | np.ndarray):  # before a broadcast view is written out
            _require_at_most(paths * math.prod(arguments[-1].shape[:-1]), MOST_PATHS, "paths")
        try:
            *t, x = (
                ordinary(v) if isinstance(v, Tensor) else torch.from_numpy(np.array(v, dtype=float)) for v in arguments
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"Points must be a regular array of numbers: {error}") from None
        x = x.reshape(1) if x.ndim == 0 else x
        if x.shape[-1] != d:
            raise InputError(f"x has shape {tuple(x.shape)}; expected (B, {d}), or ({d},) for one point.")
        precise = isinstance(arguments[-1], Tensor | np.ndarray) and arguments[-1].dtype in (torch.float64, np.float64)
        x = x if precise else x.to(equation.dtype)
        if t:
            if t[0].ndim and x.ndim > 1 and t[0].shape != x.shape[:-1]:
                raise InputError(f"t has shape {tuple(t[0].shape)}; expected {tuple(x.shape[:-1])} or a number.")
            batch = torch.broadcast_shapes(t[0].shape, x.shape[:-1])
            _require_at_most(paths * batch.numel(), MOST_PATHS, "paths")
            x = torch.cat([t[0].to(x).expand(batch)[..., None], x.expand(*batch, d)], -1)
        x = self._in_regime(x, regime)
        _require_at_most(paths * x.shape[:-1].numel(), MOST_PATHS, "paths")
        return x.reshape(-1, equation.dim), x.shape[:-1]

    def _outside(self, z: Tensor) -> Tensor:
        equation = self._model_for(z).equation
        *t, x = equation.arguments(z)
        outside = ~z.isfinite().all(1)
        for region in filter(None, (equation.region, equation.exit if equation.path_sampled else None)):
            outside |= ((region.project(x) - x).abs() > 1e-5 * (x.abs() + region.half_width.nan_to_num(posinf=1))).any(
                1
            )
        if (walls := equation.walls) is not None:
            outside |= (walls.depths(x) < -1e-6 * (walls.places.abs() + 1e-3)).any(1)
        return outside | (t[0] < 0) | (t[0] > equation.problem.horizon * (1 + 1e-6)) if t else outside

    @_as_solved
    def _evaluate(
        self,
        function: Callable[[Model, Tensor], Tensor],
        tail: tuple[int, ...],
        arguments: tuple[Any, ...],
        regime: Any,
        tracked: bool = False,
    ) -> Any:
        """The `function`'s results (…, *tail) at the points. Autograd can follow them only if they are `tracked`."""
        outside, far = 0, 0
        with torch.set_grad_enabled(tracked):
            z, batch = self._points(arguments, regime=regime)
            model, result = self._model_for(z), z.new_empty(len(z), *tail)
            for first in range(0, len(z), BLOCK):
                block = z[first : first + BLOCK].to(self._equation.device)
                result[first : first + BLOCK] = function(model, block)
                outside += int(self._outside(block.detach()).sum())
                far += int((~self._model.critic.covers(block.detach())).sum())
            result = result.reshape((*batch, *tail))
        if far and not outside:
            message = f"{far} of {len(z)} points lie far from the controlled paths; results there are extrapolations."
            warnings.warn(f"{message} Widen `states` to take them in.", stacklevel=5)
        if outside:
            message = (
                f"{outside} of {len(z)} points lie outside the problem's domain; results there are extrapolations."
            )
            warnings.warn(message, stacklevel=5)
        return result.numpy() if isinstance(arguments[-1], np.ndarray) else result

    def value(self, *point: Any, regime: Any = None) -> Any:
        """The critic, in the problem's own sign: (B,). With `ergodic` it is relative, and has the long-run mean 0.

        Autograd can follow it back to a tensor t or x that requires a gradient.
        """
        tracked = torch.is_grad_enabled() and any(isinstance(part, Tensor) and part.requires_grad for part in point)
        return self._evaluate(derivatives.value, (), point, regime, tracked and not isinstance(point[-1], np.ndarray))

    def gradient(self, *point: Any, regime: Any = None) -> Any:
        """∂V/∂x of the fitted value: (B, d). For an option, its deltas."""
        return self._evaluate(derivatives.gradient, (self._equation.continuous_dim,), point, regime)

    def hessian(self, *point: Any, regime: Any = None) -> Any:
        """∂²V/∂x² of the fitted value: (B, d, d). For an option, its gammas."""
        return self._evaluate(derivatives.hessian, (self._equation.continuous_dim,) * 2, point, regime)

    def sensitivity(self, *point_and_name: Any, regime: Any = None) -> Any:
        """`sensitivity(t, x, "t")` is ∂V/∂t of the fitted value: (B,). For an option, its theta."""
        if not self._equation.timed:
            raise InputError("This value depends on the states alone: use gradient(x).")
        if not point_and_name or not isinstance(name := point_and_name[-1], str) or name != "t":
            raise InputError('Call sensitivity(t, x, "t") for the time, or gradient(t, x) for the states.')
        return self._evaluate(derivatives.theta, (), point_and_name[:-1], regime)

    @property
    def average_cost(self) -> float | None:
        """The long-run average cost, or reward, in a unit of time. None unless the problem is `ergodic`."""
        return self._equation.sign * self._equation.average if self._equation.ergodic else None

    @property
    def average_cost_error(self) -> float | None:
        """The check's estimate of its absolute error."""
        return self.check().average_error if self._equation.ergodic else None

    @_as_solved
    def stationary(self, n: int, seed: int = 0) -> Any:
        """n draws (n, d) of the long-run law under the policy. With regimes, the pair of states and regimes (n,)."""
        _require_at_most((n := coerce("n", n, Count)) * self._equation.dim, MOST_NUMBERS, "numbers to hold")
        z = stationary(self._model.actor, self._model.critic, n, seed).cpu()
        return (z[:, :-1], z[:, -1].long()) if self._equation.regimes else z

    def policy(self, *point: Any, regime: Any = None) -> Any:
        """The actor's admissible action: (B, k)."""
        return self._evaluate(lambda model, z: model.actor(z), (self._equation.actions.dim,), point, regime)

    def stop(self, *point: Any, regime: Any = None) -> Any:
        """Whether to stop now and take the `stopping_cost`: (B,) booleans, all false if there is none."""

        def stops(model: Model, z: Tensor) -> Tensor:
            return rule(z, model.actor(z)) if (rule := stop_rule(model.critic)) else torch.zeros_like(z[:, 0])

        return self._evaluate(stops, (), point, regime) > 0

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
    def interval(self, *point: Any, paths: int = PATHS, seed: int = 0, regime: Any = None) -> tuple[Any, Any]:
        """The low and the high end of a 95% interval for V, both (B,), from that many paths from each point."""
        paths = coerce("paths", paths, Annotated[int, Ge(16)])
        _require_at_most(paths, MOST_FOLLOWED, "paths from each point")
        (z, batch), x = self._points(point, paths, regime), point[-1]
        model, ends = self._model_for(z), z.new_empty(0, 2)
        if len(z):
            ends = interval(
                model.actor, model.critic, self._inside(z), self.check(), model.equation.rng(seed, "interval"), paths
            )
            ends = self._equation.sign * ends
        low, high = (end.reshape(batch) for end in ends.to(z).aminmax(dim=1))
        return (low.numpy(), high.numpy()) if isinstance(x, np.ndarray) else (low, high)

    def _inside(self, z: Tensor) -> Tensor:
        z = z.detach().to(self._equation.device)
        if not len(z) or self._outside(z).any():
            raise InputError("A simulation needs starting points inside the problem's domain.")
        return z

    def _starts(
        self, point: tuple[Any, ...], paths: int, dt: float | None, max_steps: int, seed: int, regime: Any
    ) -> tuple[Model, Tensor, dict[str, Any]]:
        z = self._inside(self._points(point, paths, regime)[0])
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
        regime: Any = None,
        policy: Callable[..., Any] | None = None,
        problem: AnyProblem | None = None,
    ) -> Simulation:
        """The cost of following the policy from each point, with its standard error and its time step's bias.

        With `ergodic`, that cost is the long-run average. Your own `policy`, or another `problem`, takes the place of
        the solution's, on the same random numbers. `difference` is then the `policy`'s mean less the learned one's in
        the same problem, or with no `policy`, the mean in that `problem` less the mean in the solution's own.
        """
        paths = coerce("paths", paths, AtLeastTwo)
        model, starts, settings = self._starts(point, paths, dt, max_steps, seed, regime)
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
        regime: Any = None,
        policy: Callable[..., Any] | None = None,
        problem: AnyProblem | None = None,
    ) -> Paths:
        """One controlled path from each point, of at most `max_steps` steps.

        With your own `policy`, or in another `problem`, the same `seed` gives the same noise.
        """
        model, starts, settings = self._starts(point, 1, dt, max_steps, seed, regime)
        equation = model.equation
        steps = min(max_steps, equation.span / settings["dt"]) if equation.timed else min(max_steps, 200)
        _require_at_most(steps * len(starts) * (equation.dim + equation.actions.dim), MOST_NUMBERS, "numbers to hold")
        loop = closed_loops(model, starts, policy, problem)[-1]
        paths = sample_paths(loop.equation, loop.policy, starts, stop=loop.stop, **settings)
        if equation.regimes:
            paths = replace(paths, states=paths.states[..., :-1], regimes=paths.states[..., -1].long())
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

        With a `stopping_cost`, that module returns the pair of `policy` and `stop`. With regimes it takes them last,
        as (B,) integers.

        A path that ends in .onnx gets a small graph for ONNX Runtime instead, and the result says what that loses.
        """
        if self._equation.stops and not self._state["trainer"]["step"]:
            raise InputError("This solution is untrained, so it has no stopping rule to export: leave out max_steps=0.")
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
