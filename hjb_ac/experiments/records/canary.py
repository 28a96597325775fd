"""Short seeded runs, whose figures tell whether a change of the code has moved a family of records.

`python -m hjb_ac.experiments.records.canary FAMILY…` prints them as JSON.
"""

import json
import math
import sys
import warnings
from bisect import bisect_left
from functools import cache
from itertools import islice
from typing import Any

import torch

from hjb_ac.common.tensors import CPU
from hjb_ac.config.compose import compose
from hjb_ac.config.schema import Config, parse
from hjb_ac.experiments.audit.cases import PROBLEMS
from hjb_ac.experiments.catalogue import EXPERIMENTS
from hjb_ac.experiments.limit import study
from hjb_ac.experiments.speed import deep_bsde
from hjb_ac.model.equation import equation_of
from hjb_ac.runs.build import build_learner, build_model, build_problem
from hjb_ac.runs.methods import why_no_grid
from hjb_ac.runs.resources import cpu_threads
from hjb_ac.runs.session import Session
from hjb_ac.runs.summary import summarise
from hjb_ac.solvers.choice import GridFirst
from hjb_ac.solvers.features import growth
from hjb_ac.solvers.features.expansion.actor import Greedy
from hjb_ac.solvers.features.settings import suits_networks
from hjb_ac.solvers.staged import Staged
from hjb_ac.storage.folder import flatten

Figures = dict[str, float | None]

# Runs that differ only in these take the same paths through the solver, or with `without` fewer of them.
INCIDENTAL = (
    "seed",
    "effort",
    "threads",
    "max_",
    "tolerance",
    "evaluation.",
    "problem.instance",
    "schedule.rounds",
    "dim",
    "iteration.without",
)
BANDS = (12, 32, 256)  # the solver changes its ways beyond each of these dimensions
ROUNDS, EFFORT = 6, 0.04  # of descent, and of policy iteration: enough for every phase of a schedule
SMALL = ["evaluation.points=256", "evaluation.curve_points=16", "evaluation.every=1e6", "seed=0", "threads=1"]
SMALL += ["evaluation.monte_carlo_points=4", "evaluation.monte_carlo_paths=20", "evaluation.monte_carlo_dt=0.02"]
BRIEF = {"critic_steps": 2, "actor_steps": 2, "critic_batch": 64, "actor_batch": 64, "batch": 64}
ROUNDING = 1e-6  # relative errors below this are those of float32
TIMED = {"bench": "problem=lqr recipe=paper", "quantlib": "problem=heston_put recipe=fast"}  # what a study times
TOY_STUDY = study.Study(widths=(8, 16), seeds=2, steps=8, looks=2, nodes=8, long_span=1.0)


def _settings(overrides: list[str]) -> dict[str, str]:
    return dict(override.split("=", 1) for override in overrides)


def _kind(overrides: list[str]) -> tuple[str, int]:
    lasting = " ".join(override for override in overrides if not override.startswith(INCIDENTAL))
    return lasting, bisect_left(BANDS, int(_settings(overrides).get("dim", 0)))


def members(family: str) -> list[list[str]]:
    """The overrides of its runs. Those of the audit are of any size, and so count only where there are no others."""
    own = {name: overrides for name, overrides in EXPERIMENTS.items() if _kind(overrides) == _kind(family.split())}
    return [overrides for name, overrides in own.items() if name not in PROBLEMS] or [*own.values()]


def family_of(name: str) -> str:
    """A study's own name, or the overrides that a run shares with its like, with the least dimension of its band."""
    if name not in EXPERIMENTS:
        return TIMED.get(name, name)
    lasting, band = _kind(EXPERIMENTS[name])
    return f"{lasting} dim={BANDS[band - 1] + 1}" if band else lasting


def _may_use_a_grid(config: Config) -> bool:
    if config["recipe"] != "fast" or why_no_grid(config, equation_of(build_problem(config)[0])):
        return False
    return isinstance(build_learner(build_model(config, CPU)), GridFirst)


@cache
def config_of(family: str) -> Config:
    """The family's run, cut short, with every evaluation that one of its members asks for."""
    config, asked = compose([*family.split(), *SMALL]), [_settings(overrides) for overrides in members(family)]
    if dims := [int(run["dim"]) for run in asked if "dim" in run and config["dim"] is None]:
        config["dim"] = min(dims)
    schedule, evaluation = config["schedule"], config["evaluation"]
    for key, most in ({} if _may_use_a_grid(parse(config)) else BRIEF).items():  # own settings would rule a grid out
        if key in schedule:
            schedule[key] = min(schedule[key] or most, most)
    config["effort"] = EFFORT if config["iteration"]["enabled"] else ROUNDS / schedule["rounds"]
    evaluation["check"] = any(run.get("evaluation.check") != "false" for run in asked)
    evaluation["monte_carlo"] = any("evaluation.monte_carlo" in run for run in asked)
    evaluation["interval_points"] = int(any(run.get("evaluation.interval_points", "0") != "0" for run in asked))
    evaluation["utility_paths"] = 16 * any(run.get("evaluation.utility_paths") != "0" for run in asked)
    if any("tolerance" in run for run in asked):
        config["max_seconds"] = 1e9  # the look at the end, and the keeping of the best answer
    return parse(config)


def _answer(session: Session, prefix: str) -> Figures:
    """Sums of the value and of the policy over fixed points."""
    model = session.model
    z = model.equation.sample(32, model.equation.rng(0, "canary"))
    return {f"{prefix}.{role}": float(getattr(model, role)(z).double().abs().sum()) for role in ("critic", "actor")}


def _later_stages(session: Session, learner: Staged) -> Figures:
    """What a long run of policy iteration would come to: larger bases, more effort, hidden layers, networks."""
    iteration = learner.iteration
    figures: Figures = {}
    explorer = iteration.explorer
    for name, offer in growth.OFFERS.items():
        if larger := offer(explorer, explorer.critic):
            figures[f"offer.{name}"] = larger.size + float(larger.features.widths.sum())
    explorer.critic = growth.with_hidden(explorer, explorer.critic)
    learner.extend(2)
    iteration.progress.settled = True
    for spent in (0.5, 1.0):
        explorer.work = spent * iteration.budget
        iteration.step()
    learner.critic.expansion, learner.actor.greedy = explorer.critic, explorer.actor
    figures |= {"work": explorer.work} | _answer(session, "later")
    return figures | _neural_stage(session, learner)


def _neural_stage(session: Session, learner: Staged) -> Figures:
    """A short run never hands a noisy problem to the networks, but a long one may."""
    if not suits_networks(learner.iteration.equation, learner.iteration.settings) or not (
        neural := learner.handed_over()
    ):
        return {}
    while not neural.done:
        neural.state.spare = 0
        neural.step()
        if not neural.losses.isfinite().all():
            break
    learner.critic.expansion, learner.actor.greedy = neural.answer
    return _answer(session, "neural")


def _evaluated(summary: dict[str, Any]) -> Figures:
    errors = {name: value**0.5 for name, value in summary.items() if name.endswith(("_re", "_re_interior"))}
    errors |= {name: value for name, value in summary.items() if name.endswith("_visited") or name == "value_error"}
    errors |= {finding["name"]: finding["value"] for finding in summary.get("check", {}).get("findings", [])}
    figures: Figures = {name: max(value, ROUNDING) for name, value in errors.items()}
    plain = ("steps", "mean_cost", "mean_utility", "check.ok", "monte_carlo.plain.e3", "monte_carlo.corrected.e3")
    figures |= {name: float(value) for name, value in flatten(summary).items() if name in plain}
    if summary.get("value_error", 0) > ROUNDING:
        figures |= {name: summary[name] for name in ("regret", "interval_ratio") if name in summary}
    return figures


def _trained(config: Config) -> Figures:
    session = Session(build_model(config, CPU))
    session.train()
    learner = session.trainer.staged if isinstance(session.trainer, GridFirst) else session.trainer
    with torch.no_grad():
        figures = _answer(session, "answer") | _evaluated(summarise(session.model, session.state()))
        featured = isinstance(learner, Staged) and isinstance(learner.actor.greedy, Greedy) and not learner.neural
        if isinstance(learner, Staged) and featured and not learner.iteration.converged:
            figures |= _later_stages(session, learner)
    return figures


def _total(data: Any) -> float:
    if isinstance(data, dict | list):
        return sum(map(_total, data.values() if isinstance(data, dict) else data))
    return abs(data) if isinstance(data, float) and math.isfinite(data) else 0.0


def _race() -> Figures:
    config = config_of("problem=barriers recipe=fast")
    equation = equation_of(build_problem(config)[0])
    start = equation.starts(1, equation.rng(0, "canary"))
    *_, rival = islice(deep_bsde.estimates(equation, start, deep_bsde.Choice(), 0), 3)
    return {"deep_bsde": rival} | _trained(config)


def run(family: str) -> Figures:
    """A figure that is not finite is None."""
    with cpu_threads(1), warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.simplefilter("ignore")
        if family == "limit":
            figures: Figures = {name: _total(part) for name, part in study.run(TOY_STUDY).items()}
        else:
            figures = _race() if family == "race" else _trained(config_of(family))
    return {name: float(f"{v:.7g}") if v is not None and math.isfinite(v) else None for name, v in figures.items()}


if __name__ == "__main__":
    print(json.dumps({family: run(family) for family in sys.argv[1:]}))
