"""Whether a problem is of the plain kind that the features may solve exactly, told from its coefficients alone."""

import numpy as np
import torch

from hjb_ac.model.equation import Equation
from hjb_ac.solvers.grid.powers import has_wealth, is_flat
from hjb_ac.solvers.grid.survey import first_layout

Array = np.ndarray
POINTS, DRAWS = 2048, 3  # states, as far out as the widest grid goes; and times with an action
UNEXPLAINED = 1e-7  # of a coefficient, at the most: a little above the rounding of the fit


def _is_quadratic(y: Array, values: Array) -> bool:
    """Whether the values (B,) are so in the coordinates y (B, d)."""
    if not np.isfinite(values).all() or not values.any():
        return not values.any()
    y, sizes = np.pad(y, ((0, 0), (1, 0)), constant_values=1), np.abs(values) + np.median(np.abs(values[values != 0]))
    design = (y[:, :, None] * y[:, None]).reshape(len(y), -1) / sizes[:, None]
    design /= np.abs(design).max(0) + 1e-300
    return np.abs(design @ np.linalg.lstsq(design, values / sizes)[0] - values / sizes).max() < UNEXPLAINED


@torch.no_grad()
@np.errstate(all="ignore")
def is_plain(equation: Equation) -> bool:
    """Whether each coefficient, or its logarithm, is a quadratic in the states, or in the logs of the positive ones."""
    if not equation.path_sampled or not equation.smooth or equation.parts:
        return False
    rng, actions = equation.rng(0, "plain"), equation.actions
    axes = first_layout(equation, rng).axes[-equation.state_dim :]
    x = np.stack([axis.nodes(POINTS)[rng.uniform(POINTS).argsort()] for axis in axes], 1)
    y = np.stack([axis.y(own) for axis, own in zip(axes, x.T, strict=True)], 1)
    wealth = has_wealth(equation, [axis.floor for axis in axes])
    if wealth and equation.timed and is_flat(equation, equation.at(0.0, torch.from_numpy(x))):
        return False  # with no bequest, the features would settle on Q = ḡ and spend everything at once
    for t in rng.uniform(DRAWS).tolist():
        z = equation.at(t * equation.span, torch.from_numpy(x))
        a = (actions.center + actions.half_width.clamp_max(1) * rng.uniform(actions.dim) / 2).expand(POINTS, -1)
        drift, diffusion = equation.dynamics(z, a)
        columns = [*drift.T, *diffusion.variance.expand_as(drift).T, equation.cost(z, a), equation.terminal(z)]
        for values in (column.numpy() for column in columns):
            if np.isfinite(values).any() and not any(
                _is_quadratic(place, f) for place in (x, y) for f in (values, np.log(np.abs(values)))
            ):
                return False
    return True
