"""What to tell the user about an answer that falls short. The tables of docs/results.md show each piece at work."""

from typing import Any

from hjb_ac.runs.build import Model
from hjb_ac.solvers.grid.loop import MOST_STATES
from hjb_ac.solvers.pair import IteratedCritic
from hjb_ac.verify.verdict import Verdict

ADRIFT = 0.2  # an error so large, with a small residual, comes from far out along endless paths


def _root_cause(model: Model, verdict: Verdict) -> tuple[str, str] | None:
    """A failed finding that more training would not mend, as its reason and what to do about it."""
    equation, failed = model.equation, {finding.name: finding for finding in verdict.findings if not finding.ok}
    cures = {"least_cost": "Check the signs of the costs and `maximize`, or bound `actions`."}
    cures |= dict.fromkeys(("paths_leave", "paths_press"), "Restate the problem so.")
    cures["growth"] = "Raise `discount`, or give the problem a horizon." + (
        " If some policy keeps the costs finite, pass it as `initial_policy`." * bool(equation.actions.dim)
    )
    if not (equation.timed or equation.discount):
        cures["capped_paths"] = "If the exit never comes, the value is infinite: add noise, a discount or a horizon."
    if "residual" not in failed:  # else the critic may be beaten for being unfinished
        gridded = equation.continuous_dim <= MOST_STATES and model.critic.own_error is None
        cures["other_routes"] = "Try recipe=grid." if gridded else "Widen `states` to cover where that route leads."
        cures["detours"] = "Raise `effort`, so that training explores them, or widen `states` to cover them."
    if equation.infinite_horizon and equation.discount and "residual" not in failed and verdict.value_error > ADRIFT:
        cures["value_error"] = f"If the costs grow faster than the discount, the value is infinite. {cures['growth']}"
    return next(((failed[name].reason, cure) for name, cure in cures.items() if name in failed), None)


def complaint(model: Model, state: dict[str, Any], verdict: Verdict) -> str:
    """Why the check failed, and what to try. The findings that follow from a root cause are left out."""
    cause = None if _unfinished(model, state) else _root_cause(model, verdict)
    reasons = "; ".join(cause[:1] if cause else verdict.reasons)
    return f"The answer fails its check: {reasons}. {advice(model, state, verdict)}"


def _unfinished(model: Model, state: dict[str, Any]) -> str:
    if model.config["max_steps"] == state["trainer"]["step"]:
        return "Leave out max_steps, so that training can finish."
    return "Allow more time, so that training can finish." * ((state.get("goal") or {}).get("ended") == "time")


def advice(model: Model, state: dict[str, Any], verdict: Verdict | None = None) -> str:
    """The next thing to try after a failed check."""
    config = model.config
    if unfinished := _unfinished(model, state):
        return unfinished
    if verdict is not None and (cause := _root_cause(model, verdict)):
        return cause[1]
    if not isinstance(model.critic, IteratedCritic):
        return "Try recipe=fast with its own networks and settings, which adds policy iteration."
    if config["tolerance"] is None and config["max_seconds"] is None:
        return "Name a tolerance, such as tolerance=1e-3: training then goes on, and keeps its best answer."
    return 'See "Where the fast recipe fails" in docs/results.md for ways to restate a problem.'
