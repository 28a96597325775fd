"""What a run's summary does not hold: the exchange rate's thresholds, and the aircraft beside hj_reachability."""

import math

import numpy as np
import torch
from scipy.interpolate import RegularGridInterpolator

from hjb_ac.common.errors import InputError
from hjb_ac.problems.choices.games import Aircraft
from hjb_ac.problems.choices.interventions import ExchangeRate
from hjb_ac.runs.solution import Solution

LINE = 2001  # points at which a threshold is looked for
BOX, NODES = ((-40.0, -35.0, 0.0), (50.0, 35.0, 2 * math.pi)), (121, 95, 48)  # far beyond the starts
STARTS = 4096


def thresholds(solution: Solution) -> dict[str, float]:
    """At t = 0, the errors of the least x > 0 at which the bank acts, and of where it moves the rate to."""
    assert isinstance(bank := solution.problem, ExchangeRate)
    x = np.linspace(0, bank.reach, LINE)
    act, size = solution.impulse(0.0, x[:, None])
    found = (x[act][0], (x + size[:, 0])[act][0]) if act.any() else (math.nan, math.nan)
    return {
        name: abs(float(ours) - theirs)
        for name, ours, theirs in zip(("trigger", "target"), found, bank.thresholds(), strict=True)
    }


def reachability_values(game: Aircraft, x: np.ndarray, nodes: tuple[int, ...] = NODES) -> np.ndarray:
    """V(0, x) at the points (B, 3), by fifth-order WENO: (B,)."""
    try:
        import hj_reachability as hj
    except ImportError:
        raise InputError("This reference needs hj_reachability: pip install '.[reachability]'") from None
    box = hj.sets.Box(*map(np.array, BOX))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, nodes, periodic_dims=2)
    dynamics = hj.systems.Air3d(game.speed, game.speed, game.evader_rate, game.pursuer_rate)
    ending = np.linalg.norm(grid.states[..., :2], axis=-1) - game.radius
    settings = hj.SolverSettings.with_accuracy("very_high")
    values = np.asarray(hj.step(settings, dynamics, grid, 0.0, ending, -game.horizon, progress_bar=False))
    *places, angles = map(np.asarray, grid.coordinate_vectors)
    table = np.concatenate([values, values[:, :, :1]], 2)
    return RegularGridInterpolator([*places, np.append(angles, 2 * math.pi)], table)(x)


def against_reachability(solution: Solution) -> dict[str, float]:
    """The relative root mean square error over the start law; and the same for the reference with half the nodes."""
    assert isinstance(game := solution.problem, Aircraft)
    shares = torch.quasirandom.SobolEngine(3, True, 0).draw(STARTS)
    x = torch.lerp(game.states.low, game.states.high, shares).double().numpy()
    fine, coarse = (reachability_values(game, x, tuple((n + 1) // k for n in NODES)) for k in (1, 2))
    others = {"value": solution.value(0.0, x), "coarser": coarse}
    return {name: float(np.linalg.norm(other - fine) / np.linalg.norm(fine)) for name, other in others.items()}
