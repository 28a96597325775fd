"""Units for the networks, estimated from the problem's coefficients on sample points."""

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import value_and_gradient
from hjb_ac.calculus.trace import as_jet, differentiate
from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import Rng, typical
from hjb_ac.model.equation import Equation
from hjb_ac.networks.pair import Scales
from hjb_ac.solvers.descent.objective import Method
from hjb_ac.solvers.descent.samplers import visited

POINTS = 1024


def keeps_sign(equation: Equation, z: Tensor, a: Tensor) -> bool:
    """Whether V must have the strict sign of ḡ: ḡ has one, and the running cost never has the other."""
    terminal = equation.terminal(z)
    sign = terminal[0].sign()
    return bool((sign * terminal > 0).all() and (sign * equation.cost(z, a) >= 0).all())


def has_no_zero(equation: Equation, z: Tensor) -> bool:
    """Samples miss the zero of a ḡ like ‖x‖². Newton's method finds it: ‖∇ log ḡ‖ then doubles at each step."""
    slopes = []
    for _ in range(6):
        value, grad = value_and_gradient(equation.terminal, z)
        slopes.append((grad.norm(dim=1) / value.abs()).nanmedian())
        if not slopes[-1] > 0:
            return True
        z = z - grad * (value / grad.square().sum(1))[:, None]
    return bool(torch.stack(slopes).max() < 3 * slopes[0])


def _parts(equation: Equation, z: Tensor, a: Tensor, multiplicative: bool) -> tuple[Tensor, Tensor]:
    """The residual of Q = ḡ, and its change per unit of a constant Z. Relative to ḡ if multiplicative."""
    drift, diffusion = equation.dynamics(z, a)
    terminal, eta = (as_jet(differentiate(f, z, diffusion), z, diffusion) for f in (equation.terminal, equation.eta))
    free, linear = (jet.generator(drift) - equation.discount * jet.value for jet in (terminal, eta))
    free = free + equation.cost(z, a)
    return free / terminal.value.abs() if multiplicative else free, linear


def _random_actions(equation: Equation, z: Tensor, scale: Tensor, noise: Tensor) -> Tensor:
    return equation.admissible(z, equation.actions.center + scale * noise)


def _action_scale(equation: Equation, z: Tensor, noise: Tensor, multiplicative: bool) -> Tensor:
    """(k,): the size of action that changes the residual by as much as the residual itself."""
    half_width = equation.actions.half_width
    if not len(half_width):
        return half_width

    def parts(size: float) -> tuple[Tensor, Tensor]:
        return _parts(equation, z, _random_actions(equation, z, half_width.clamp_max(size), noise), multiplicative)

    if equation.off_bounds:
        # Any move towards a singular bound has a large effect, so take the size that does best against Q = ḡ instead.
        away = torch.where(equation.actions.low.isfinite(), 1.0, -1.0).to(z).expand_as(noise)
        sizes = [half_width.clamp_max(2.0**power) for power in range(21)]
        means = [
            _parts(equation, z, _random_actions(equation, z, s, away), multiplicative)[0].nanmedian() for s in sizes
        ]
        best = int(torch.stack(means).nan_to_num(torch.inf).argmin())
        return sizes[best if best < 20 else 0] / 4

    free, linear = parts(0.0)
    base, slope = typical(free), typical(linear)
    low, high = -20.0, 20.0  # in log₂
    for _ in range(7):
        middle = (low + high) / 2
        moved_free, moved_linear = parts(2.0**middle)
        small = base and slope and typical(moved_free - free) / base + typical(moved_linear - linear) / slope < 1
        low, high = (middle, high) if small else (low, middle)
    undecided = low == -20 or high == 20
    return half_width.where(half_width.isfinite(), 1) if undecided else half_width.clamp_max(2.0**high)


def _cover(equation: Equation, rng: Rng, scale: Tensor) -> Tensor:
    """Reference points, and as many from the interior or from paths under constant random actions."""
    n = equation.fewer(POINTS, 128)
    if not equation.path_sampled:
        return torch.cat([equation.sample(n, rng), equation.domain.interior(n, rng)])
    noise = rng.normal(n // 2, equation.actions.dim)
    states = visited(equation, lambda z: _random_actions(equation, z, scale, noise), rng, n // 2, 1.0)
    return torch.cat([equation.sample(n, rng), states[rng.integers(len(states), n)]])


@torch.no_grad()
def estimate_scales(equation: Equation, method: Method, rng: Rng) -> Scales:
    scales = Scales()
    if method.scaling == "time" and equation.timed:
        scales.shift = torch.zeros(equation.dim, dtype=equation.dtype)
        scales.stretch = torch.ones_like(scales.shift)
        scales.shift[0], scales.stretch[0] = equation.problem.horizon / 2, 2 / equation.problem.horizon
    if method.scaling != "samples" and method.ansatz == "additive":
        return scales

    unit = equation.actions.half_width.clamp_max(1)
    z = _cover(equation, rng, 0 * unit)
    noise = rng.normal(len(z), equation.actions.dim)
    a = _random_actions(equation, z, unit, noise)
    if method.ansatz != "additive" and method.boundary == "hard":
        one_sign = keeps_sign(equation, z, a)
        if method.ansatz == "multiplicative" and not one_sign:
            raise InputError(
                "method.ansatz=multiplicative needs a terminal cost of one strict sign and a running cost that "
                "never has the other sign. Use method.ansatz=auto."
            )
        # With a running cost, V/ḡ can be as large as it likes where ḡ is small.
        scales.multiplicative = method.ansatz == "multiplicative" or (
            one_sign and not equation.cost(z, a).any() and has_no_zero(equation, z)
        )
    if method.scaling != "samples":
        return scales

    scales.action = _action_scale(equation, z, noise, scales.multiplicative)
    z = _cover(equation, rng, scales.action)
    scales.shift, spread = equation.input_units(z[: len(z) // 2], z)
    scales.stretch = 1 / (spread.where(spread > 0, 1) * equation.dim**0.5)
    free, linear = _parts(equation, z, _random_actions(equation, z, scales.action, noise), scales.multiplicative)
    scales.residual = typical(free) or 1.0
    scales.value = scales.residual / (typical(linear) or 1.0)
    return scales
