"""What several test files share."""

import runpy
from pathlib import Path

import torch

import hjb_ac as hjb
from hjb_ac.config.compose import compose
from hjb_ac.config.schema import parse
from hjb_ac.runs.build import build_model, build_trainer

ROOT = Path(__file__).parents[1]
CPU = torch.device("cpu")
LIGHT = ["evaluation.points=500", "evaluation.curve_points=64", "evaluation.check=false", "evaluation.utility_paths=0"]
ANSWER_ONLY = [*LIGHT, "evaluation.every=1e6"]  # a hundred rows of curves take as long as a brief training
SMALL_PAPER = ["actor.width=16", "critic.width=16", "schedule.critic_batch=64", "schedule.actor_batch=64"]
DESCENT, NEURAL = "iteration.enabled=false", "recipe=neural"
SMALL_FAST = ["recipe=fast", DESCENT, "actor.width=8", "critic.width=8", "schedule.batch=64"]


def model_of(*overrides, problem=None):
    given = [] if problem is None else ["problem=given"]
    return build_model(parse(compose([*given, *overrides])), CPU, problem=problem)


def trainer_of(*overrides, problem=None):
    return build_trainer(model_of(*overrides, problem=problem))


def example(name, cls):
    return runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))[cls]


def _tensors(data):
    if isinstance(data, dict | list):
        return [t for item in (data.values() if isinstance(data, dict) else data) for t in _tensors(item)]
    return [data.flatten().double()] if isinstance(data, torch.Tensor) else []


def weights(folder):
    trainer = torch.load(Path(folder) / "checkpoint.pt", weights_only=True)["trainer"]
    return torch.cat(_tensors([trainer["actor"], trainer["critic"]]))


def oracle(f, x, phi):
    """f, ∇f and tr(ΦΦᵀ∇²f) from torch's own Hessian, for Φ of shape (B, d, m)."""

    def one(point):
        return f(point[None])[0]

    gradients = torch.stack([torch.autograd.functional.jacobian(one, p) for p in x])
    hessians = torch.stack([torch.autograd.functional.hessian(one, p) for p in x])
    return f(x), gradients, torch.einsum("bim,bij,bjm->b", phi, hessians, phi)


class Brownian(hjb.Problem):
    """Standard Brownian motion at the cost 1 + ‖a‖²: V is the mean exit time (1 − ‖x‖²)/d."""

    def __init__(self, dim=2):
        self.domain, self.actions = hjb.Ball(dim), hjb.Reals(1)

    def drift(self, x, a):
        return torch.zeros_like(x)

    def diffusion(self, x, a):
        return hjb.Diagonal(torch.ones_like(x))

    def running_cost(self, x, a):
        return 1 + a.square().sum(1)

    def terminal_cost(self, x):
        return x.new_zeros(len(x))

    def exact_value(self, x):
        return (1 - x.square().sum(1)) / x.shape[1]


def variant(base, **members):
    """An instance of a subclass of `base` with some members replaced."""
    return type("Variant", (base,), members)()
