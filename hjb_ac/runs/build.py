"""Builds the problem, the networks and the trainer from a checked config, through the registries."""

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from hjb_ac.common.errors import InputError
from hjb_ac.common.registry import lookup
from hjb_ac.common.tensors import CPU, GLOBAL_STATE, kept_generator
from hjb_ac.config.schema import GIVEN, GROUPS, Config, parameters
from hjb_ac.market import Market
from hjb_ac.model.adapt import in_float64
from hjb_ac.model.criteria.base import WIDE
from hjb_ac.model.equation import Equation, Policy, equation_of
from hjb_ac.model.problem import AnyProblem
from hjb_ac.model.sets import Box
from hjb_ac.model.snapshot import snapshot
from hjb_ac.model.validation.declared import require_declared
from hjb_ac.model.validation.members import review_members
from hjb_ac.model.validation.validate import validate
from hjb_ac.networks.base import Shape
from hjb_ac.networks.operator import residual
from hjb_ac.networks.pair import Actor, Critic, Scales
from hjb_ac.runs import methods
from hjb_ac.runs.resources import require_an_end, require_memory
from hjb_ac.solvers.choice import GridFirst
from hjb_ac.solvers.descent import truncation
from hjb_ac.solvers.descent.jia_zhou import Gaussian, Martingales
from hjb_ac.solvers.descent.loop import Trainer
from hjb_ac.solvers.descent.objective import Method, Objective
from hjb_ac.solvers.descent.scaling import estimate_scales
from hjb_ac.solvers.descent.vr_lstd import TemporalDifferences
from hjb_ac.solvers.direct import Direct
from hjb_ac.solvers.features import settings as iteration
from hjb_ac.solvers.grid.loop import GridSolver
from hjb_ac.solvers.learner import Learner
from hjb_ac.solvers.pair import IteratedActor, IteratedCritic
from hjb_ac.solvers.staged import Staged

OBJECTIVES = {"vr_lstd": TemporalDifferences, "jia_zhou": Martingales}


@dataclass
class Model:
    config: Config
    equation: Equation
    market: Market | None
    scales: Scales
    actor: Actor
    critic: Critic
    given: AnyProblem | None = None  # the user's own object, of which the equation has a snapshot


def make(config: Config, group: str, *arguments: Any, **extra: Any) -> Any:
    settings = dict(config[group])
    return lookup(GROUPS[group], settings.pop("name"))(*arguments, **settings | extra)


def build_problem(config: Config, market: Market | None = None) -> tuple[AnyProblem, Market | None]:
    """The config's problem and its market. A stored `market` is used in place of the config's source."""
    name, dim = config["problem"]["name"], config["dim"]
    if name == GIVEN:
        raise InputError(
            "No problem was given: pass an instance of hjb_ac.Problem or HorizonProblem, or a built-in name."
        )
    factory = lookup("problem", name)
    takes = parameters(factory, "problem")
    if "market" in takes:
        if config["market"] is None:
            raise InputError(f"problem={name} needs a market: add market=synthetic, sp100 or prices.")
        market = market or make(config, "market", dim, getattr(factory, "default_assets", 10))
        return make(config, "problem", market=market), market
    if config["market"] is not None:
        raise InputError(f"problem={name} has no market: leave out market={config['market']['name']}.")
    return make(config, "problem", **({"dim": dim} if dim is not None and "dim" in takes else {})), None


def _network(config: Config, role: str, equation: Equation, scales: Scales, given: nn.Module | None) -> nn.Module:
    outputs = equation.actions.dim if role == "actor" else 1
    rng = equation.rng(config["seed"], role)

    def inputs(z: torch.Tensor) -> torch.Tensor:
        return z if scales.shift is None or scales.stretch is None else (z - scales.shift) * scales.stretch

    sample = inputs(equation.sample(equation.fewer(2048), equation.rng(config["seed"], "standardise")))
    if given is not None:
        network = copy.deepcopy(given).cpu()
    elif config[role]["name"] == GIVEN:
        raise InputError(f"This solution has its own {role} network: pass one of the same architecture as {role}=….")
    else:
        domain = None if equation.path_sampled else equation.region
        box = (inputs(domain.low), inputs(domain.high)) if isinstance(domain, Box) else None
        with GLOBAL_STATE, kept_generator():  # users' layers draw from the global generator
            torch.set_rng_state(rng.host.get_state())
            network = make(
                config, role, Shape(equation.dim, outputs, rng, sample, box, config["optimizer"]["name"] != "sgd")
            )
    network = network.to(equation.dtype)
    wanted = f"The {role} network must map (B, {equation.dim}) to (B, {outputs})"
    try:
        shape = tuple(network(sample[:7]).shape)
    except RuntimeError as error:
        raise InputError(f"{wanted}, but failed: {error}") from None
    if shape != (7, outputs) and not (role == "critic" and shape == (7,)):
        raise InputError(f"{wanted}, but returned {shape} for B = 7.")
    if role == "actor" and config["method"]["gradient"] == "jia_zhou":
        return Gaussian(network, equation.dim, outputs, equation.dtype)
    return network


def build_model(
    config: Config,
    device: torch.device,
    *,
    problem: AnyProblem | None = None,
    networks: Mapping[str, nn.Module | None] | None = None,
    market: Market | None = None,
    scales: Scales | None = None,
) -> Model:
    """Everything is checked and initialised on the CPU, so that a seed gives one start on any device."""
    require_memory(config, config["dim"] or 1, device)
    if problem is None:
        problem, market = build_problem(config, market)
    require_declared(problem)
    review_members(problem, strict=scales is None)  # a stored run opens whatever it ignored
    if scales is None:
        require_an_end(config)
    equation, method = equation_of(snapshot(problem), getattr(torch, config["dtype"])), Method(**config["method"])
    if config["dim"] not in (None, equation.columns.states, equation.actions.dim):
        raise InputError(f"{type(problem).__name__} has the fixed dimension {equation.columns.states}: leave out dim.")
    if method.action_map == "smooth" and not isinstance(equation.actions, Box):
        raise InputError("method.action_map=smooth needs a Box or an Orthant of actions: use clamp or release.")
    if method.gradient == "vr_lstd" and equation.jumps:
        raise InputError("method=vr_lstd is for diffusions: with jumps use gpi_pinn1, gpi_pinn2, jia_zhou or paper.")
    require_memory(config, max(equation.dim, equation.actions.dim), device)
    grid = not methods.why_no_grid(config, equation)
    validate(equation, smooth=method.boundary == "hard", rounds=iteration.applies(config, equation), steps=grid)
    scales = scales or estimate_scales(equation, method, equation.rng(config["seed"], "scales"))
    actor, critic = (_network(config, r, equation, scales, (networks or {}).get(r)) for r in ("actor", "critic"))
    if device != CPU and (misplaced := sorted({*equation.to(device).misplaced} - {*equation.misplaced})):
        fault = f"{misplaced[0]} cannot run on {device}: write it with torch operations alone"
        if config["device"] != "auto":
            raise InputError(f"{fault}, or use device=cpu.")
        warnings.warn(f"{fault}. This run uses the CPU.", stacklevel=2)
        device = CPU
    pair = Actor(actor, equation, scales), Critic(critic, equation, scales)
    return place(Model(config, equation, market, scales, *pair, problem), device)


def place(model: Model, device: torch.device) -> Model:
    """The model on `device`. Its networks are moved, not copied."""
    return assembled(model, model.equation.to(device), model.scales)


def copied(model: Model) -> Model:
    """With networks of its own. The problem is shared, as not every one can be copied."""
    shared = (model.equation, model.given, getattr(model.critic, "precise", None))
    return copy.deepcopy(model, {id(part): part for part in shared if part is not None})


def widened(model: Model) -> Model:
    """A copy that computes in float64."""
    model, scales = copied(model), vars(model.scales)
    for part in (model.actor, model.critic):
        part.network.double()
    doubled: dict[str, Any] = {k: v.double() if isinstance(v, torch.Tensor) else v for k, v in scales.items()}
    return assembled(model, in_float64(model.equation), Scales(**doubled))


def assembled(model: Model, equation: Equation, scales: Scales) -> Model:
    method, device = Method(**model.config["method"]), equation.device
    actor: Actor
    critic: Critic
    if iteration.applies(model.config, equation):
        critic = IteratedCritic(model.critic.network, equation, scales)
        actor = IteratedActor(model.actor.network, critic, scales, action_map=method.action_map)
        if isinstance(model.critic, IteratedCritic):
            critic.load_state_dict(model.critic.state_dict())
            actor.load_state_dict(model.actor.state_dict())
    else:
        actor = Actor(model.actor.network, equation, scales, action_map=method.action_map)
        critic = Critic(model.critic.network, equation, scales, hard=method.boundary == "hard")
    return Model(model.config, equation, model.market, scales, actor.to(device), critic.to(device), model.given)


def build_trainer(model: Model) -> Trainer:
    config, equation, seed = model.config, model.equation, model.config["seed"]
    schedule = make(config, "schedule")
    schedule.rounds = max(1, round(schedule.rounds * config["effort"]))
    if getattr(schedule, "batch", 0) is None:
        schedule.batch = getattr(model.critic.network, "usual_batch", None)
    method = Method(**config["method"])
    kind = OBJECTIVES.get(method.gradient, Objective)
    objective = kind(model.actor, model.critic, method, model.scales.residual, equation.rng(seed, "boundary"))
    sampler = make(config, "sampler", equation, model.actor, equation.rng(seed, "training"))
    optimizers = (make(config, "optimizer", part.network) for part in (model.actor, model.critic))
    return Trainer(objective, sampler, schedule, *optimizers)


def first_policy(model: Model, function: Callable[..., torch.Tensor]) -> Policy:
    """A user's `initial_policy` as a function of z, in float64. It may be written for the run's own dtype."""
    equation, settings = model.equation, model.config
    if settings["recipe"] == "grid":
        raise InputError("A grid needs no initial_policy, as it sees every state: leave it out.")
    if not isinstance(model.critic, IteratedCritic) or not iteration.suits_networks(
        equation, iteration.settings_of(settings)
    ):
        raise InputError(
            "initial_policy would be ignored. It needs recipe=fast with its own networks, actions, and at most "
            f"{WIDE} states. Leave it out."
        )

    if equation.game:
        raise InputError("initial_policy would be ignored, as the policies of a game run no race: leave it out.")
    function = equation.columns.by_name(function, equation.first_state)

    def policy(z: torch.Tensor) -> torch.Tensor:
        return function(*equation.arguments(z.to(equation.dtype))).to(z)

    given = f"{'t (B,) and ' * equation.timed}x (B, {equation.columns.states})"
    wanted = f"initial_policy must map {given} to a tensor (B, {equation.actions.dim})"
    try:
        shape = tuple(policy(equation.starts(7, equation.rng(0, "first policy"))).shape)
    except (TypeError, RuntimeError, AttributeError, IndexError, ValueError) as error:
        raise InputError(f"{wanted}, but failed: {error}") from None
    if shape != (7, equation.actions.dim):
        raise InputError(f"{wanted}, but returned {shape} for B = 7.")
    return policy


def build_learner(
    model: Model,
    initial_policy: Policy | None = None,
    stored: dict[str, Any] | None = None,
    earlier: dict[str, Any] | None = None,
) -> Learner:
    """A `stored` state goes on by the method that it began with, and so does the checkpoint of an `earlier` answer."""
    config, seed = model.config, model.config["seed"]
    if not isinstance(model.critic, IteratedCritic):
        return build_trainer(model)
    if (without := config["iteration"]["without"]) in iteration.GONE:
        warnings.warn(f"iteration.without={without} has no effect: the recipe never uses that.", stacklevel=2)
    staged = (Direct if model.equation.parts else Staged)(
        build_trainer(model), settings := iteration.settings_of(config), seed, initial_policy
    )
    staged.reason = methods.why_no_grid(config, model.equation) or methods.why_not_best(config, model.equation)
    if stored:
        staged.reason = stored.get("method", {}).get("reason", "the run began before there were grids")
    elif initial_policy is not None:
        staged.reason = "a grid has no use for the initial_policy"
    elif earlier and config["recipe"] != "grid" and earlier["trainer"].get("neural"):
        staged.reason = staged.reason or "it begins from the networks of an earlier answer"
    gridded = "grid" in stored if stored else not staged.reason
    if not gridded:
        return staged
    tolerance = config["tolerance"] and config["tolerance"] / methods.MARGIN
    return GridFirst(
        staged, GridSolver(model.critic.precise, settings.effort, tolerance, seed), config["recipe"] == "grid"
    )


@torch.no_grad()
def warn_if_truncated(model: Model) -> None:
    """F^N vanishes beyond N^δ, so a large first residual leaves the critic with no gradient."""
    if not model.config["method"]["truncation"]:
        return
    level = truncation.level(model.config["critic"]["width"], model.config["critic"]["beta"])
    z = model.equation.sample(256, model.equation.rng(0, "truncation"))
    error = residual(model.critic, z, model.actor(z))[1] / model.scales.residual
    if truncation.psi_times_slope(error, level).abs().mean() < 0.05 * error.abs().mean():
        warnings.warn(
            f"The residual starts near {float(error.abs().mean()):.3g}, far beyond the truncation level "
            f"{level:.3g}, so "
            "the critic gets almost no gradient. Use method.truncation=false or method.scaling=samples.",
            stacklevel=2,
        )
