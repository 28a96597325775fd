"""`solve`, `load` and `builtin`."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from hjb_ac.common.errors import AccuracyWarning, DivergedError, InputError
from hjb_ac.common.registry import REGISTRY
from hjb_ac.common.tensors import kept_generator, usual_torch
from hjb_ac.config.compose import compose
from hjb_ac.config.schema import GIVEN, Config, parse
from hjb_ac.market import Market
from hjb_ac.model.equation import equation_of
from hjb_ac.model.optional import ignoring_parts
from hjb_ac.model.problem import AnyProblem
from hjb_ac.networks.pair import Scales
from hjb_ac.runs.advice import complaint
from hjb_ac.runs.build import Model, build_model, build_problem, first_policy
from hjb_ac.runs.goal import outcome
from hjb_ac.runs.progress import Progress
from hjb_ac.runs.resources import choose_device, cpu_threads
from hjb_ac.runs.session import Session
from hjb_ac.runs.solution import Solution
from hjb_ac.runs.start import starting
from hjb_ac.storage import folder as files
from hjb_ac.storage.identity import require_same_problem
from hjb_ac.verify.verdict import ORDER


@contextmanager
def isolated() -> Iterator[None]:
    """Gradients on, whatever the caller's mode, and the caller's random generator put back afterwards."""
    with usual_torch(), kept_generator(), torch.enable_grad():
        yield


@usual_torch()
def builtin(name: str, *overrides: str) -> AnyProblem:
    """A built-in problem, as the command line builds it: `builtin("lqr", "dim=20", "problem.epsilon=0.1")`."""
    return build_problem(parse(compose([f"problem={name}", *overrides])))[0]


def _name_of(start: Any) -> str | None:
    if not isinstance(start, Solution | str | Path | None):
        raise InputError(
            f"start must be a solution or a run folder, not {start!r}. For a starting point, set `states`."
        )
    return GIVEN if isinstance(start, Solution) else None if start is None else str(start)


def solve(
    problem: AnyProblem | str,
    *overrides: str,
    recipe: str = "fast",
    seed: int = 0,
    effort: float = 1.0,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    device: str = "auto",
    dtype: str = "float32",
    actor: nn.Module | None = None,
    critic: nn.Module | None = None,
    progress: bool = False,
    initial_policy: Callable[..., torch.Tensor] | None = None,
    start: Solution | str | Path | None = None,
) -> Solution:
    """Train an actor and a critic on a problem, or on the built-in one of that name. Writes nothing.

    `overrides` are command-line settings, such as "critic.width=64", and win over the keywords. `effort`
    multiplies the number of rounds. `actor` and `critic` are your own networks, which are copied: they
    map (B, D) to (B, k) and (B, 1), where D counts time too. `initial_policy` maps x, or t and x, to actions
    (B, k), and enters the race for the neural stage's first policy. `start` is the solution or the run folder of a
    problem with the same states and actions, whose answer this one begins from.

    With a `tolerance`, training goes on until the verdict's `value_error` is below it, or until `max_seconds` or
    eight times the effort are spent. An answer that fails its check or its tolerance draws an `AccuracyWarning`.
    """
    named = isinstance(problem, str)
    keywords = {"seed": seed, "effort": effort, "device": str(device), "dtype": str(dtype).removeprefix("torch.")}
    keywords |= {"tolerance": tolerance, "max_seconds": max_seconds, "start": _name_of(start)}
    raw = compose([f"problem={problem if named else GIVEN}", f"recipe={recipe}", *overrides])
    raw |= {key: value for key, value in keywords.items() if not any(o.startswith(f"{key}=") for o in overrides)}
    networks = {"actor": actor, "critic": critic}
    config = parse(raw | {role: {"name": GIVEN} for role, network in networks.items() if network is not None})
    if config["resume"] is not None or config["continue_existing"]:
        raise InputError("solve writes no run folder, so it cannot resume one: use train.py resume=<run folder>.")
    with isolated(), cpu_threads(config["threads"] or 1):
        given = None if isinstance(problem, str) else problem
        model = build_model(config, choose_device(config["device"]), problem=given, networks=networks)
        model, earlier = starting(model, start._state if isinstance(start, Solution) else None)
        if earlier is not None and initial_policy is not None:
            raise InputError("initial_policy would be ignored, as start has a policy of its own: give one of them.")
        first = None if initial_policy is None else first_policy(model, initial_policy)
        session = Session(model, initial_policy=first, earlier=earlier)
        with Progress(session, shown=progress) as on_row:
            session.train(on_row)
        if session.status == "diverged":
            raise DivergedError(session.message)
        solution = Solution(session.model, state := session.state())
        ending = outcome(state)
        complaints = [ending["warning"]] if ending and ending["warning"] else []
        if config["evaluation"]["check"] and not (verdict := solution.check()):
            complaints.append(complaint(session.model, state, verdict))
        if config["evaluation"]["check"] and verdict.order_matters:
            warnings.warn(ORDER, stacklevel=2)
    if complaints:
        warnings.warn(" ".join(complaints), AccuracyWarning, stacklevel=2)
    return solution


def restore(
    state: dict[str, Any],
    config: Config,
    device: torch.device,
    problem: AnyProblem | None = None,
    networks: Mapping[str, nn.Module | None] | None = None,
) -> Model:
    """The model of a checkpoint, after a check that the problem is the one it was trained on."""
    market = state["market"] and Market.from_dict(state["market"])
    if problem is None:
        problem, market = build_problem(config, market)
    read = problem if "parts" in state["identity"] else ignoring_parts(problem)
    require_same_problem(state["identity"], equation_of(read, getattr(torch, config["dtype"])))
    scales = Scales(**state["scales"])
    model = build_model(config, device, problem=read, networks=networks, market=market, scales=scales)
    model.given = problem
    if (jumps := model.equation.jumps) and jumps.rules:
        jumps.rules.restore(state.get("cubature"))
    for role, part in (("actor", model.actor), ("critic", model.critic)):
        try:
            part.load_state_dict(state["trainer"][role])
        except RuntimeError as error:
            raise InputError(f"The stored {role} does not fit this network: {' '.join(str(error).split())}") from None
    return model


def is_known(problem_name: str) -> bool:
    return problem_name in REGISTRY["problem"]


def load(
    folder: str | Path,
    problem: AnyProblem | None = None,
    *,
    device: str = "auto",
    actor: nn.Module | None = None,
    critic: nn.Module | None = None,
) -> Solution:
    """Open a run folder or a saved solution. No code of the folder's is run.

    Your own problem is therefore passed again as `problem`, and your own networks as `actor` and `critic`.
    """
    state, networks = files.read_checkpoint(Path(folder).expanduser()), {"actor": actor, "critic": critic}
    if problem is None and not is_known(state["config"]["problem"]["name"]):
        name = state["identity"]["name"]
        raise InputError(
            f"{folder} holds a solution of {name}, which is not built in: call load(folder, problem={name}())."
        )
    given = [role for role, value in (networks | {"problem": problem}).items() if value is not None]
    config = parse(state["config"], skip=("market", "optimizer", "schedule", "sampler", *given))
    with isolated():
        return Solution(restore(state, config, choose_device(str(device)), problem, networks), state)
