"""A trained actor and critic, as users query them."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
import torch
from annotated_types import Ge
from torch import Tensor, fx, nn

from hjb_ac.config.schema import AtLeastTwo, coerce
from hjb_ac.core.errors import InputError
from hjb_ac.core.problem import AnyProblem
from hjb_ac.core.registry import Count, Positive
from hjb_ac.core.tensors import usual_torch
from hjb_ac.evaluation.check import Verdict, check
from hjb_ac.evaluation.interval import PATHS, interval
from hjb_ac.evaluation.simulation import Paths, Simulation, corrected, default_step, sample_paths, stop_rule
from hjb_ac.runs.build import Model, place
from hjb_ac.runs.goal import kept_verdict
from hjb_ac.runs.summary import summarise
from hjb_ac.storage import folder as files

BLOCK = 4096
Result = TypeVar("Result", Simulation, Paths)


@contextmanager
def _without_stack_traces() -> Iterator[None]:
    """They slow an export, and would write the user's file paths into it."""
    before, fx.config.do_not_emit_stack_traces = fx.config.do_not_emit_stack_traces, True
    try:
        yield
    finally:
        fx.config.do_not_emit_stack_traces = before


class _TimedPolicy(nn.Module):
    def __init__(self, actor: nn.Module):
        super().__init__()
        self.actor = actor

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.actor(torch.cat([t[:, None], x], 1))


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
    """

    def __init__(self, model: Model, state: dict[str, Any]):
        self._model, self._state, self._equation = model, state, model.equation
        self._verdict = kept_verdict(state)

    @property
    def problem(self) -> AnyProblem:
        return self._equation.source

    @property
    def config(self) -> dict[str, Any]:
        return copy.deepcopy(self._model.config)

    @property
    def history(self) -> list[dict[str, float]]:
        """The rows of metrics.csv."""
        return copy.deepcopy(self._state["rows"])

    @cached_property
    @usual_torch()
    def summary(self) -> dict[str, Any]:
        """The content of summary.json, evaluated on first use."""
        return summarise(self._model, self._state, self._wanted_verdict())

    def _wanted_verdict(self) -> Verdict | None:
        wanted = self._model.config["evaluation"]["check"] and self._state["status"] == "finished"
        return self.check() if wanted else None

    def __repr__(self) -> str:
        status, step = self._state["status"], self._state["trainer"]["step"]
        return f"<Solution of {type(self.problem).__name__}: {status} at step {step}>"

    def _points(self, arguments: tuple[Any, ...]) -> tuple[Tensor, torch.Size]:
        """The arguments as (B, D) points, and their batch shape."""
        equation, d = self._equation, self._equation.state_dim
        timed = equation.dim > d
        if len(arguments) != 1 + timed:
            raise InputError(
                f"This solution takes {'t and x' if timed else 'x alone'}; got {len(arguments)} argument(s)."
            )
        try:
            *t, x = (
                v.detach() if isinstance(v, Tensor) else torch.from_numpy(np.array(v, dtype=float)) for v in arguments
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"Points must be a regular array of numbers: {error}") from None
        x = x.reshape(1) if x.ndim == 0 else x
        if x.shape[-1] != d:
            raise InputError(f"x has shape {tuple(x.shape)}; expected (B, {d}), or ({d},) for one point.")
        x = x.to(dtype=equation.dtype)
        if t:
            if t[0].ndim and x.ndim > 1 and t[0].shape != x.shape[:-1]:
                raise InputError(f"t has shape {tuple(t[0].shape)}; expected {tuple(x.shape[:-1])} or a number.")
            batch = torch.broadcast_shapes(t[0].shape, x.shape[:-1])
            x = torch.cat([t[0].to(x).expand(batch)[..., None], x.expand(*batch, d)], -1)
        return x.reshape(-1, equation.dim), x.shape[:-1]

    def _outside(self, z: Tensor) -> Tensor:
        equation = self._equation
        region = equation.region
        *t, x = equation.arguments(z)
        outside = ~z.isfinite().all(1)
        if region is not None:
            outside |= ((region.project(x) - x).abs() > 1e-5 * (x.abs() + region.half_width.nan_to_num(posinf=1))).any(
                1
            )
        return outside | (t[0] < 0) | (t[0] > equation.problem.horizon * (1 + 1e-6)) if t else outside

    @torch.no_grad()
    @usual_torch()
    def _evaluate(self, function: Callable[[Tensor], Tensor], tail: tuple[int, ...], arguments: tuple[Any, ...]) -> Any:
        z, batch = self._points(arguments)
        result, outside = z.new_empty(len(z), *tail), 0
        for first in range(0, len(z), BLOCK):
            block = z[first : first + BLOCK].to(self._equation.device)
            result[first : first + BLOCK] = function(block)
            outside += int(self._outside(block).sum())
        if outside:
            message = (
                f"{outside} of {len(z)} points lie outside the problem's domain; results there are extrapolations."
            )
            warnings.warn(message, stacklevel=4)
        result = result.reshape((*batch, *tail))
        return result.numpy() if isinstance(arguments[-1], np.ndarray) else result

    def value(self, *point: Any) -> Any:
        """The critic, in the problem's own sign: (B,)."""
        return self._evaluate(lambda z: self._equation.sign * self._model.critic(z), (), point)

    def policy(self, *point: Any) -> Any:
        """The actor's admissible action: (B, k)."""
        return self._evaluate(self._model.actor, (self._equation.actions.dim,), point)

    def stop(self, *point: Any) -> Any:
        """Whether to stop now and take the `stopping_cost`: (B,) booleans, all false if there is none."""
        actor, rule = self._model.actor, stop_rule(self._model.critic)
        return self._evaluate(lambda z: rule(z, actor(z)) if rule else 0 * z[:, 0], (), point) > 0

    @usual_torch()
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

    @usual_torch()
    def interval(self, *point: Any, paths: int = PATHS, seed: int = 0) -> tuple[Any, Any]:
        """The low and the high end of a 95% interval for V, both (B,), from that many paths from each point."""
        (z, batch), x, equation = self._points(point), point[-1], self._equation
        paths, ends = coerce("paths", paths, Annotated[int, Ge(16)]), z.new_empty(0, 2)
        if len(z):
            model, rng = self._model, equation.rng(seed, "interval")
            ends = equation.sign * interval(model.actor, model.critic, self._inside(z), self.check(), rng, paths)
        low, high = (end.reshape(batch) for end in ends.to(z).aminmax(dim=1))
        return (low.numpy(), high.numpy()) if isinstance(x, np.ndarray) else (low, high)

    def _inside(self, z: Tensor) -> Tensor:
        z = z.to(self._equation.device)
        if not len(z) or self._outside(z).any():
            raise InputError("A simulation needs starting points inside the problem's domain.")
        return z

    def _starts(self, point: tuple[Any, ...], dt: float | None, seed: int) -> tuple[Tensor, dict[str, Any]]:
        z, rng = self._inside(self._points(point)[0]), self._equation.rng(seed, "simulate")
        return z, {
            "dt": coerce("dt", dt, Positive | None) or default_step(self._equation, self._model.actor, rng),
            "rng": rng,
            "stop": stop_rule(self._model.critic),
        }

    @usual_torch()
    def simulate(
        self, *point: Any, paths: int = 1000, dt: float | None = None, max_steps: int = 20_000, seed: int = 0
    ) -> Simulation:
        """The cost of following the policy from each point, with its standard error and its time step's bias."""
        starts, settings = self._starts(point, dt, seed)
        settings |= {"paths": coerce("paths", paths, AtLeastTwo), "max_steps": coerce("max_steps", max_steps, Count)}
        run = corrected(self._equation, self._model.actor, starts, critic=self._model.critic, **settings)
        return _like(point[-1], run)

    @usual_torch()
    def paths(self, *point: Any, dt: float | None = None, max_steps: int = 5000, seed: int = 0) -> Paths:
        """One controlled path from each point."""
        starts, settings = self._starts(point, dt, seed)
        return _like(
            point[-1], sample_paths(self._equation, self._model.actor, starts, max_steps=max_steps, **settings)
        )

    @usual_torch()
    def plot(self, path: str | Path | None = None) -> Any:
        """The matplotlib figure of report.png: curves, slices of the value and the policy, and perhaps paths."""
        from hjb_ac.figures.report import draw_report  # matplotlib loads only when something is drawn

        verdict = self._wanted_verdict() if self._verdict is None else self._verdict
        simulation = None if verdict is None else verdict.simulation
        figure = draw_report(self._model.actor, self._model.critic, self._state["rows"], simulation)
        if path is not None:
            figure.savefig(path)
        return figure

    @usual_torch()
    def export(self, path: str | Path) -> None:
        """Write the policy for `torch.export.load(path).module()`, which needs torch alone. Any batch size works.

        With a `stopping_cost`, that module returns the pair of `policy` and `stop`.
        """
        if self._equation.stops and not self._state["trainer"]["step"]:
            raise InputError("This solution is untrained, so it has no stopping rule to export: leave out max_steps=0.")
        model = place(copy.deepcopy(self._model), torch.device("cpu"))
        z = model.equation.sample(5, model.equation.rng(0, ""))
        example, batch = tuple(part.clone() for part in model.equation.arguments(z)), torch.export.Dim("batch")
        with _without_stack_traces():
            policy = model.actor.standalone(z)
            module = (_TimedPolicy(policy) if model.equation.timed else policy).requires_grad_(False)
            torch.export.save(torch.export.export(module, example, dynamic_shapes=[{0: batch} for _ in example]), path)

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
