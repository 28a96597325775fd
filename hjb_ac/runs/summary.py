"""The content of summary.json."""

import time
from typing import Any

from hjb_ac.common.registry import REGISTRY
from hjb_ac.config.schema import parameters
from hjb_ac.model.equation import HorizonEquation
from hjb_ac.runs.advice import advice
from hjb_ac.runs.build import Model
from hjb_ac.runs.goal import kept_verdict, outcome
from hjb_ac.runs.resources import environment
from hjb_ac.solvers.descent.jia_zhou import action_variance
from hjb_ac.storage.folder import FORMAT_VERSION
from hjb_ac.verify.agreement import agreement
from hjb_ac.verify.check import check
from hjb_ac.verify.errors import final_errors, interval_figures, simulated_cost, start_interval
from hjb_ac.verify.utility import LONGEST, compare_controls, stable_steps
from hjb_ac.verify.verdict import Verdict


def size_of(model: Model) -> int:
    """The run's `dim`: the number of assets, or the state dimension."""
    if model.market is not None:
        return len(model.market.tickers)
    factory = REGISTRY["problem"].get(model.config["problem"]["name"])
    usual = factory and getattr(parameters(factory, "problem").get("dim"), "default", None)
    return model.config["dim"] or (usual if isinstance(usual, int) else model.equation.columns.states)


def outline(model: Model, state: dict[str, Any]) -> dict[str, Any]:
    """The part of the summary that needs no evaluation."""
    config = model.config
    summary = {"format_version": FORMAT_VERSION, "status": state["status"]}
    summary |= {"message": state["message"]} if state.get("message") else {}
    summary |= {"problem": config["problem"]["name"], "dim": size_of(model), "recipe": config["recipe"]}
    summary |= {"seed": config["seed"], "steps": state["trainer"]["step"], "train_seconds": state["trainer"]["seconds"]}
    summary["method"] = state["trainer"].get("method", {"name": "descent", "reason": "the settings ask for it"})
    return summary | environment(model.equation.device)


def _comparable(equation: HorizonEquation, model: Model) -> bool:
    wanted = model.config["evaluation"]["utility_paths"] and not (
        equation.ends_early or equation.walls or equation.regimes or equation.game or equation.interventions
    )
    return bool(wanted) and stable_steps(equation, model.actor) <= LONGEST


def summarise(model: Model, state: dict[str, Any], verdict: Verdict | None = None) -> dict[str, Any]:
    """The outline, and for a finished run every evaluation that its config asks for. `verdict` saves the check."""
    summary = outline(model, state)
    if state["status"] != "finished":
        return summary
    actor, critic, equation = model.actor, model.critic, model.equation
    settings, seed = model.config["evaluation"], model.config["seed"]
    summary |= final_errors(actor, critic, settings["points"], seed)
    if equation.ergodic:
        summary["average_cost"], exact = equation.sign * equation.average, equation.problem.exact_average()
        summary |= {} if exact is None else {"average_cost_exact": exact}
    if (variance := action_variance(actor, equation.sample(1024, equation.rng(seed, "spread")))) is not None:
        summary["action_variance"] = variance.mean(0).tolist()
    name = "mean_utility" if equation.sign < 0 else "mean_cost"
    if isinstance(equation, HorizonEquation) and _comparable(equation, model):
        # Seed 0 always: runs of one problem are then compared on the same paths too.
        paths = equation.dimension.compared(settings["utility_paths"])
        comparison = compare_controls(equation, actor, paths=paths, seed=0)
        controls = comparison["controls"]
        summary |= {name: controls["learned"]["mean"], f"{name}_se": controls["learned"]["se"]}
        if optimal := controls.get("optimal"):
            summary["optimality_gap"] = -equation.sign * optimal["difference"]
            summary["optimality_gap_se"] = optimal["difference_se"]
        summary["simulation"] = comparison
    verdict = kept_verdict(state) if verdict is None else verdict
    if verdict is None and settings["check"]:
        started, verdict = time.perf_counter(), check(actor, critic, state["region"], seed)
        summary["check_seconds"] = time.perf_counter() - started
    if verdict is not None:
        summary |= {"value_error": verdict.value_error, "regret": verdict.regret, "check": verdict.to_dict()}
        summary |= {"average_cost_error": verdict.average_error} if equation.ergodic else {}
        summary |= {} if verdict.ok else {"advice": advice(model, state, verdict)}
        wanted = settings["utility_paths"] and name not in summary and not critic.long_run
        if wanted and "critic_re" not in summary and (found := simulated_cost(actor, critic, seed)):
            summary[name], summary[f"{name}_se"] = found
        summary |= interval_figures(actor, critic, verdict, settings["interval_points"], seed)
        summary |= start_interval(actor, critic, verdict, seed) if settings["interval_points"] else {}
    if ending := outcome(state):
        summary["goal"] = ending
    if settings["monte_carlo"]:
        sizes = {key: settings[f"monte_carlo_{key}"] for key in ("points", "paths", "dt")}
        summary["monte_carlo"] = agreement(actor, critic, seed=seed, **sizes)
    return summary
