"""Another policy or another problem in the place of a solution's own, on the same random numbers."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import Rng
from hjb_ac.model.adapt import in_float64
from hjb_ac.model.decisions import moves
from hjb_ac.model.equation import Equation, Policy, equation_of
from hjb_ac.model.problem import AnyProblem, HorizonProblem, Problem
from hjb_ac.model.snapshot import snapshot
from hjb_ac.model.validation.declared import require_declared
from hjb_ac.model.validation.members import review_members
from hjb_ac.model.validation.validate import validate
from hjb_ac.networks.pair import Critic
from hjb_ac.runs.build import Model
from hjb_ac.verify.settling import long_run_draws, settled
from hjb_ac.verify.simulation import Simulation, Stop, corrected, stop_rule

ROUNDING = 1e-4  # of an action's size: a projection that moves it less is not worth a warning


@dataclass(frozen=True)
class ClosedLoop:
    equation: Equation
    policy: Policy
    stop: Stop | None


def _traits(equation: Equation) -> dict[str, Any]:
    """What a policy and its critic take for granted."""
    return {
        "horizon": equation.problem.horizon if equation.timed else None,
        "number of states": equation.columns.states,
        "number of actions": equation.own_actions,
        "opponent's actions": equation.columns.opponent,
        "moves": [name for name in equation.parts if name in ("switching_cost", "impulses")],
        "number of regimes": equation.regimes,
        "parameters": [*equation.columns.ranges],
        "maximize": equation.sign < 0,
        "ergodic": equation.ergodic,
    }


def _other_equation(model: Model, problem: AnyProblem) -> Equation:
    if not isinstance(problem, Problem | HorizonProblem):
        raise InputError(f"problem must be an instance of hjb_ac.Problem or HorizonProblem; got {problem!r}.")
    require_declared(problem)
    review_members(problem, strict=True)
    own, other = model.equation, equation_of(snapshot(problem), getattr(torch, model.config["dtype"]))
    for (name, wanted), found in zip(_traits(own).items(), _traits(other).values(), strict=True):
        if found != wanted:
            raise InputError(
                f"The policy was trained with {name} = {wanted}, but {type(problem).__name__} has {found}: "
                "give a problem that differs only in its coefficients and sets."
            )
    validate(other, rounds=True, steps=True)
    other = other.to(own.device)
    other = (in_float64(other) if own.dtype == torch.float64 else other).about(own.average, own.forgetting)
    if (there := other.interventions) is None or own.decide is None:
        return other
    return other.deciding(lambda z: there.taking(z, moves(own, z, own.decide)))


class _Rule:
    """A user's policy, as functions of z (B, D). It gives actions (B, k), or the pair of those and whether to stop."""

    def __init__(
        self, function: Callable[..., Any], equation: Equation, starts: Tensor, dtype: torch.dtype, learned: Policy
    ):
        self.learned = learned  # whose opponent plays on
        self.equation, self.dtype, self.warned = equation, starts.dtype, False
        self.function, count = equation.columns.by_name(function, equation.first_state), equation.own_actions
        given = f"{'t (B,) and ' * equation.timed}x (B, {equation.columns.states})"
        wanted = f"policy must map {given} to actions (B, {count}){', or to those and (B,) booleans' * equation.stops}"
        z = starts[:1].expand(count + 2, -1)  # so that B differs from k
        try:
            try:
                found = self._decisions(z)
            except RuntimeError:  # it may have weights in the run's own dtype
                self.dtype = dtype
                found = self._decisions(z)
        except (TypeError, RuntimeError, AttributeError, IndexError, ValueError) as error:
            raise InputError(f"{wanted}, but failed: {error}") from None
        shapes, self.stops = [tuple(part.shape) for part in found], len(found) > 1
        if shapes not in ([(len(z), count)], [(len(z), count), *[(len(z),)] * equation.stops]):
            raise InputError(f"{wanted}, but returned {' and '.join(map(str, shapes))} for B = {len(z)}.")

    def _decisions(self, z: Tensor) -> list[Tensor]:
        found = self.function(*self.equation.arguments(z.to(self.dtype, copy=True)))
        return [torch.as_tensor(part).to(z) for part in (found if isinstance(found, tuple) else [found])]

    def act(self, z: Tensor) -> Tensor:
        a = self._decisions(z)[0]
        a = torch.cat([a, self.learned(z)[:, a.shape[1] :]], 1) if self.equation.game else a
        allowed = self.equation.admissible(z, a)
        if not self.warned and ((allowed - a).abs() > ROUNDING * (1 + a.abs())).any():
            self.warned = True
            warnings.warn("policy gives actions that are not allowed; the nearest allowed are used.", stacklevel=2)
        return allowed

    def stop(self, z: Tensor, a: Tensor) -> Tensor:
        return self._decisions(z)[1] > 0


def _where_allowed(equation: Equation, stop: Stop | None) -> Stop | None:
    if stop is None or not equation.stops:
        return None
    return lambda z, a: stop(z, a) & equation.stopping(z).isfinite()


@torch.no_grad()
def closed_loops(
    model: Model, starts: Tensor, policy: Callable[..., Any] | None, problem: AnyProblem | None
) -> list[ClosedLoop]:
    """The solution's own; then its policy in the `problem`; then the `policy` there. Those not given are left out."""
    loops = [ClosedLoop(model.equation, model.actor, stop_rule(model.critic))]
    if problem is not None:
        other = _other_equation(model, problem)
        stop = _where_allowed(other, loops[0].stop)
        loops.append(ClosedLoop(other, lambda z: other.admissible(z, model.actor(z)), stop))
    if policy is not None:
        last = loops[-1]
        rule = _Rule(policy, last.equation, starts, getattr(torch, model.config["dtype"]), last.policy)
        stop = _where_allowed(last.equation, rule.stop) if rule.stops else last.stop
        loops.append(ClosedLoop(last.equation, rule.act, stop))
    return loops


def _costs(loop: ClosedLoop, critic: Critic, starts: Tensor, paths: int, **settings: Any) -> tuple[Simulation, Tensor]:
    """The simulation, and each path's share in its mean: (P, paths)."""
    each = starts.new_empty(len(starts) * paths, dtype=torch.float64)
    run = corrected(
        loop.equation, loop.policy, starts, paths=paths, critic=critic, stop=loop.stop, each=each, **settings
    )
    return run, loop.equation.sign * each.view(-1, paths)


def _averages(
    loop: ClosedLoop, critic: Critic, starts: Tensor, paths: int, rng: Rng, **settings: Any
) -> tuple[Simulation, Tensor]:
    """`_costs` for an average. It is λ + f·E[cost − Q] at the rate f of forgetting, if paths start in the long run."""
    equation = loop.equation
    if (found := settled(equation, loop.policy, rng)) is None:
        raise InputError("Under that policy and problem, paths drift off or never settle: there is no average cost.")
    z = long_run_draws(equation, loop.policy, found, paths, rng)
    run, costs = _costs(loop, critic, z, 1, rng=rng, **settings)
    each = equation.sign * equation.average + equation.forgetting * (costs.T - equation.sign * critic(z))
    each = each.expand(len(starts), -1)
    assert run.bias is not None
    bias = equation.forgetting * run.bias.mean().repeat(len(starts))
    return replace(run, mean=each.mean(1), standard_error=each.std(1) / paths**0.5, bias=bias), each


@torch.no_grad()
def compared(
    baseline: ClosedLoop, loop: ClosedLoop, critic: Critic, starts: Tensor, paths: int, rng: Rng, **settings: Any
) -> Simulation:
    """The simulation of the `loop`, with its difference from the `baseline`, path by path.

    The critic only takes noise out: its martingale has mean zero under any policy and in any problem.
    """
    if critic.long_run and not loop.equation.ergodic:
        raise InputError(
            "The discount is so small that paths cannot be followed to its end under another policy or problem. "
            "Solve with ergodic = True, and compare the average costs."
        )
    measure, state = _averages if critic.long_run else _costs, rng.state_dict()
    _, before = measure(baseline, critic, starts, paths, rng=rng, **settings)
    rng.load_state_dict(state)
    run, after = measure(loop, critic, starts, paths, rng=rng, **settings)
    change = after - before
    return replace(run, difference=change.mean(1), difference_error=change.std(1) / paths**0.5)
