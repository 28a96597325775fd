"""Errors against the exact answer, as the paper defines them. RE = Σ‖error‖²/Σ‖exact‖², with no root."""

from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor

from hjb_ac.core.equation import ExitEquation
from hjb_ac.core.tensors import Rng
from hjb_ac.networks.pair import Actor, Critic


def _measure(actor: Actor, critic: Critic, draw: Callable[[int, Rng], Tensor], n: int, rng: Rng) -> dict[str, float]:
    """MSE and RE of the critic, the untrained baseline Q = ḡ and the actor, and the range of V."""
    equation = critic.equation
    sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros(2, dtype=torch.float64, device=equation.device))
    extremes: list[Tensor] = []
    size = max(64, min(4096, (1 << 20) // equation.dim))
    for start in range(0, n, size):
        z, pairs = draw(min(size, n - start), rng), {}
        if (value := equation.exact("value", z)) is not None:
            pairs = {
                "critic": (equation.sign * critic(z), value),
                "baseline": (equation.sign * equation.terminal(z), value),
            }
            extremes += value.aminmax()
        if (policy := equation.exact("policy", z)) is not None:
            pairs["actor"] = (actor(z), policy)
        if not pairs:
            break
        for name, (learned, exact) in pairs.items():
            sums[name] += torch.stack([(learned - exact).double().square().sum(), exact.double().square().sum()])
    errors = {f"{name}_mse": float(total[0] / n) for name, total in sums.items()}
    errors |= {f"{name}_re": float(total[0] / total[1]) for name, total in sums.items()}
    return errors | ({"range": float(max(extremes) - min(extremes))} if extremes else {})


@torch.no_grad()
def curve_errors(actor: Actor, critic: Critic, n: int, seed: int) -> dict[str, float]:
    """The four errors on the same n points at every call."""
    errors = _measure(actor, critic, critic.equation.sample, n, critic.equation.rng(seed, "curves"))
    return {name: value for name, value in errors.items() if name.startswith(("critic", "actor"))}


@torch.no_grad()
def final_errors(actor: Actor, critic: Critic, n: int, seed: int) -> dict[str, float]:
    """Errors on n points of μ. On a domain, also on n/10 interior points, and at the centre relative to V's range."""
    equation = critic.equation
    rng = equation.rng(seed, "evaluation")
    errors = _measure(actor, critic, equation.sample, n, rng)
    span = errors.pop("range", 0.0)
    if isinstance(equation, ExitEquation):
        inner = _measure(actor, critic, equation.domain.interior, max(1, n // 10), rng)
        errors |= {f"{name}_interior": value for name, value in inner.items() if name.endswith("_re")}
        center, span = equation.domain.center[None], max(span, inner.get("range", 0.0))
        if span and equation.domain.contains(center).all() and (exact := equation.exact("value", center)) is not None:
            errors["center_error"] = float((equation.sign * critic(center) - exact).abs()) / span
    return errors
