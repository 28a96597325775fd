"""Trains networks of growing width with the real trainer, and measures their distance from the limit flow."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.config.compose import compose
from hjb_ac.config.schema import parse
from hjb_ac.experiments.limit.flow import Flow, midpoints
from hjb_ac.experiments.limit.problems import Convex, NonConvex
from hjb_ac.model.problem import Problem
from hjb_ac.runs.build import build_model, build_trainer
from hjb_ac.solvers.descent.samplers import Sampler
from hjb_ac.solvers.descent.truncation import level


@dataclass(frozen=True)
class Study:
    widths: tuple[int, ...] = (64, 256, 1024, 4096, 16384)
    seeds: int = 12
    beta: float = 0.9
    span: float = 8.0  # of training time
    steps: int = 400
    looks: int = 8
    nodes: int = 32
    long_span: float = 1e6  # for the flow alone


# name: the problem, and whether the truncation is on. The first residual of the small one is below N^δ.
SETTINGS = {
    "small": (Convex(0.1, 0.5), True),
    "large": (Convex(0.7, 0.5), True),
    "large_identity": (Convex(0.7, 0.5), False),
}
ENDINGS = {"convex": Convex(1.0, 2.0), "non_convex": NonConvex(1.0, 2.0), "non_convex_near": NonConvex(1.0, 0.0)}


class _Nodes(Sampler):
    """The flow's own nodes, as the theorem is about exact gradients."""

    def draw(self, n: int) -> Tensor:
        return torch.from_numpy(midpoints(n))[:, None].to(self.equation.dtype)


def flow_states(problem: Problem, study: Study) -> np.ndarray:
    """(looks + 1, 4, nodes): the limit at even times."""
    flow = Flow(problem, study.nodes)
    states = [flow.start()]
    for _ in range(study.looks):
        states.append(flow.integrate(states[-1], study.span / study.looks, 20))
    return np.stack(states)


def network_states(problem: Problem, study: Study, width: int, truncation: bool) -> np.ndarray:
    """(seeds, looks + 1, 4, nodes): Q, Q′, Q″ and U of networks trained with recipe=theory."""
    overrides = ["problem=given", "recipe=theory", f"method.truncation={truncation}", f"schedule.rounds={study.steps}"]
    for role in ("actor", "critic"):
        overrides += [f"{role}.width={width}", f"{role}.beta={study.beta}", f"schedule.{role}_batch={study.nodes}"]
        overrides += [f"schedule.{role}_lr={study.span / study.steps}"]
    config, states = parse(compose(overrides)), []
    for seed in range(study.seeds):
        model = build_model(config | {"seed": seed}, torch.device("cpu"), problem=problem)
        trainer = build_trainer(model)
        trainer.sampler = _Nodes(model.equation, model.actor, trainer.sampler.rng)
        x = trainer.sampler.draw(study.nodes)
        for look in range(study.looks + 1):
            while trainer.step < look * trainer.total_steps // study.looks:
                trainer.update()
            with torch.no_grad():
                jet = model.critic.jet(x, Diagonal(torch.ones_like(x)))
                states.append(torch.stack([jet.value, jet.grad[:, 0], jet.curvature, model.actor(x)[:, 0]]).numpy())
    return np.stack(states).reshape(study.seeds, study.looks + 1, 4, study.nodes)


def distances(networks: np.ndarray, limit: np.ndarray) -> dict[str, np.ndarray]:
    """‖Qᴺ − Q‖ in H² and ‖Uᴺ − U‖ in L², each (seeds, looks + 1)."""
    squares = ((networks - limit) ** 2).mean(-1)
    return {"critic": np.sqrt(squares[..., :3].sum(-1)), "actor": np.sqrt(squares[..., 3])}


def ending(problem: Problem, study: Study) -> dict[str, list[float]]:
    """The flow's errors and forces at times up to `long_span`."""
    flow = Flow(problem, study.nodes)
    times = np.geomspace(0.1, study.long_span, 36)
    states = np.stack(flow.follow(times))
    exact = problem.exact_value(flow.x).numpy(), problem.exact_policy(flow.x)[:, 0].numpy()
    forces = np.array([flow.forces(state.copy()) for state in states])
    gaps = {
        "critic": states[:, 0] - exact[0],
        "actor": states[:, 3] - exact[1],
        "residual": forces[:, 0],
        "gradient": forces[:, 1],
    }
    return {"times": times[: len(states)].tolist()} | {
        name: np.sqrt((gap**2).mean(1)).tolist() for name, gap in gaps.items()
    }


def run(study: Study) -> dict[str, Any]:
    """Every figure of the limit's tables, as plain data."""
    result: dict[str, Any] = {"levels": [level(width, study.beta) for width in study.widths]}
    for name, (problem, truncation) in SETTINGS.items():
        limit = flow_states(problem, study)
        measured = [distances(network_states(problem, study, width, truncation), limit) for width in study.widths]
        result[name] = {role: [m[role].round(7).tolist() for m in measured] for role in ("critic", "actor")}
        result[name]["first_residual"] = float(np.abs(Flow(problem, study.nodes).forces(limit[0])[0]).max())
        result[name]["travel"] = {role: float(d[-1]) for role, d in distances(limit, limit[0]).items()}
    return result | {"endings": {name: ending(problem, study) for name, problem in ENDINGS.items()}}
