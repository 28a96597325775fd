"""The paper's Monte Carlo comparison of the exact value V, the critic Q and the actor's simulated cost Vᵘ."""

from typing import Any

import torch

from hjb_ac.networks.pair import Actor, Critic
from hjb_ac.verify.simulation import corrected, simulate, stop_rule

MAX_STEPS = 20_000
FEWER = 10  # the corrected mode takes more steps, and its control variate lets it take that many times fewer paths


@torch.no_grad()
def agreement(actor: Actor, critic: Critic, *, points: int, paths: int, dt: float, seed: int) -> dict[str, Any]:
    """E1 = mean (V − Vᵘ)², E2 = mean (V − Q)² and E3 = mean (Q − Vᵘ)², in the plain and the corrected mode.

    Each comes with its standard error over the points and its signed differences. Without V there is only E3.
    The corrected mode also has the mean square of its estimated `bias`.
    """
    equation = critic.equation
    starts = equation.sample(points, equation.rng(seed, "agreement"))
    exact, learned = equation.exact("value", starts), equation.sign * critic(starts).double()
    exact = None if exact is None else exact - equation.sign * equation.level
    modes = {}
    for mode in ("plain", "corrected"):
        settings: dict[str, Any] = {"dt": dt, "max_steps": MAX_STEPS, "rng": equation.rng(seed, "agreement paths")}
        settings["stop"] = stop_rule(critic)
        if mode == "plain":
            run = simulate(
                equation, actor, starts, paths=paths, critic=critic if equation.forgetting else None, **settings
            )
        else:
            run = corrected(equation, actor, starts, paths=max(2, paths // FEWER), critic=critic, **settings)
        gaps = {} if exact is None else {"e1": exact - run.mean, "e2": exact - learned}
        gaps["e3"] = learned - run.mean
        result: dict[str, Any] = {"capped_share": run.capped_share, "noise": float(run.standard_error.square().mean())}
        if run.bias is not None:
            result["bias"] = float(run.bias.square().mean())
        for name, gap in gaps.items():
            result[name] = float(gap.square().mean())
            result[f"{name}_se"] = float(gap.square().std()) / points**0.5
            result[f"{name}_differences"] = [float(f"{value:.4g}") for value in gap.tolist()]
        modes[mode] = result
    return modes
