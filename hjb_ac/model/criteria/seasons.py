"""How sharply the coefficients of a problem with a horizon change with time."""

import numpy as np
import torch

from hjb_ac.model.criteria.base import Equation

SAMPLES, POINTS = 4096, 4  # of the horizon, and of the states and actions: a shorter event goes unseen
EVENT, SHARE = 10.0, 0.1  # a pace so many times the mean one marks an event, whose steps last this over the pace


@torch.no_grad()
def paces(equation: Equation) -> np.ndarray:
    """The greatest √(|∂²f/∂t²|/max|f|) among the coefficients f, at SAMPLES + 1 even times."""
    rng, actions = equation.rng(0, "seasons"), equation.actions
    z = equation.starts(POINTS, rng).repeat(SAMPLES + 1, 1)
    z[:, 0] = torch.linspace(0, equation.span, SAMPLES + 1, device=z.device).to(z).repeat_interleave(POINTS)
    a = actions.center + actions.half_width.clamp_max(1) * rng.uniform(POINTS, actions.dim) / 2
    drift, diffusion = equation.dynamics(z, a := equation.admissible(z, a.repeat(SAMPLES + 1, 1)))
    columns = [*drift.T, *diffusion.variance.expand_as(drift).T, equation.cost(z, a)]
    columns += [equation.stopping(z)] if equation.stops_anytime else []
    columns += [equation.rates(z, a)] if equation.discount_varies else []
    columns += [equation.jumps.rates(z, a, equation.jumps.rule).sum(1)] if equation.jumps else []
    seen = torch.stack(columns, 1).nan_to_num(0, 0, 0).view(SAMPLES + 1, POINTS, -1).double().cpu().numpy()
    bends = np.abs(np.diff(seen, 2, 0)).mean(1) / (np.abs(seen).mean(1).max(0) + 1e-300)
    bends = (bends.max(1) - 16 * torch.finfo(z.dtype).eps).clip(0)
    return np.pad(np.sqrt(bends), 1) * SAMPLES / equation.span


def longest_steps(equation: Equation) -> torch.Tensor | None:
    """From each of those times, so that a path meets every short event; None if there is none."""
    pace, t = paces(equation), np.linspace(0, equation.span, SAMPLES + 1)
    if not (events := pace > EVENT * max(pace.mean(), 4 / equation.span)).any():
        return None
    steps = np.where(events, SHARE / (pace + 1e-300), equation.span).clip(equation.span / SAMPLES)
    steps = np.minimum.accumulate((steps + t / 2)[::-1])[::-1] - t / 2
    return torch.from_numpy(steps).to(equation.device, equation.dtype)
