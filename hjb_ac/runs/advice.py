"""What to tell the user about an answer that falls short. The tables of docs/results.md show each piece at work."""

from typing import Any

from hjb_ac.runs.build import Model
from hjb_ac.solvers.pair import IteratedCritic


def advice(model: Model, state: dict[str, Any]) -> str:
    """The next thing to try after a failed check."""
    config = model.config
    if config["max_steps"] == state["trainer"]["step"]:
        return "Leave out max_steps, so that training can finish."
    if (state.get("goal") or {}).get("ended") == "time":
        return "Allow more time, so that training can finish."
    if not isinstance(model.critic, IteratedCritic):
        return "Try recipe=fast with its own networks and settings, which adds policy iteration."
    if config["tolerance"] is None and config["max_seconds"] is None:
        return "Name a tolerance, such as tolerance=1e-3: training then goes on, and keeps its best answer."
    return 'See "Where the fast recipe fails" in docs/results.md for ways to restate a problem.'
