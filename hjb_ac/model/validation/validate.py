"""Checks of a problem before training: shapes, finite values, independent rows, whole gradients, kinks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import derivative, value_and_gradient
from hjb_ac.calculus.diffusion import Diagonal, as_diffusion
from hjb_ac.calculus.kinks import Rounder
from hjb_ac.common.errors import InputError
from hjb_ac.model.adapt import in_float64
from hjb_ac.model.criteria.base import WIDE, Equation
from hjb_ac.model.criteria.discounted import InfiniteHorizonEquation
from hjb_ac.model.problem import defines
from hjb_ac.model.sets import Box
from hjb_ac.model.terms.jumps import Dependence, Jumps
from hjb_ac.model.validation.choices import require_combinable, require_sound_choices
from hjb_ac.model.validation.nonfinite import describe, not_finite, payoff_label, terminal_fault
from hjb_ac.model.validation.seams import require_seamless
from hjb_ac.model.validation.smoothness import find_kink
from hjb_ac.model.validation.walls import require_tenable

ITERATION = (
    "policy iteration: recipe=fast with its own networks and settings, and beyond 256 dimensions with no jumps and "
    "with a horizon or a bounded domain"
)
NO_ACTIONS = "If there is something to steer, actions must be Reals(k), Orthant(k), Box(low, high) or Ball(k, radius)."
ENDINGS, JUMPS = ("terminal_cost", "exit_cost", "stopping_cost"), ("jump_rate", "jump")
IMPULSES = "impulse", "impulse_cost"


def checked_call(equation: Equation, name: str, z: Tensor, a: Tensor, mark: int = 0) -> Tensor:
    """One of the problem's functions at (z, a), checked for type, shape and finite values."""
    label = f"{type(equation.problem).__name__}.{name}"
    *time, x = equation.arguments(z)
    given = {} if name == "terminal_cost" else dict(zip("t", time, strict=False))
    given |= {"x": x} if name in ENDINGS else {"x": x, "a": a}
    if name in IMPULSES and equation.interventions and (impulses := equation.interventions.impulses):
        del given["a"]
        given["z"] = impulses.project(equation.rng(mark, "validate").normal(len(z), impulses.dim))
    if name in JUMPS:  # the same mark for a row, whatever the other rows are
        given["z"] = equation.rng(mark, "validate").draw(equation.problem.jumps, len(z))
    copies = {key: value.clone() for key, value in given.items()}
    n, d, k, regimes = len(z), equation.columns.states, equation.actions.dim, equation.regimes
    try:
        result: Any = equation.unpadded.get(name, getattr(equation.problem, name))(*copies.values())
    except NotImplementedError:
        raise InputError(f"{label} is not defined: add it to the class.") from None
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{label} failed on {equation.dtype} tensors x of shape {(n, d)} and a of shape {(n, k)}: {error}. "
            "Write it with torch operations, and keep constant tensors as attributes."
        ) from error
    if changed := [key for key, value in copies.items() if value._version]:
        raise InputError(
            f"{label} changes its argument {changed[0]} in place, which would move the solver's points. "
            f"Write y = y - 1 for y -= 1, or work on {changed[0]}.clone()."
        )

    shapes: list[tuple[int, ...]]
    if name != "diffusion":
        vectors: dict[str, tuple[tuple[int, ...], str]] = dict.fromkeys(
            ("drift", "jump", "impulse"), ((n, d), "(B, d)")
        )
        vectors["constrain"] = (n, k), "(B, k)"
        vectors["regime_rates"] = (n, regimes, regimes), "(B, n, n)"
        shape, text = vectors.get(name, ((n,), "(B,)"))
        shapes, wanted = [shape], f"{text} = {shape}"
    elif isinstance(result, Diagonal):
        result = as_diffusion(result, x[:, :d])
        result, shapes, wanted = result.scale, [(n, d), (1, d)], f"Diagonal of (B, d) = {(n, d)} or of (d,)"
    else:
        m = result.shape[-1] if getattr(result, "ndim", 0) else 0
        shapes = [(n, d, m), (d, m)]
        wanted = f"(B, d, m) = ({n}, {d}, m) or (d, m); wrap a (B, d) diagonal in hjb_ac.Diagonal"
    if not isinstance(result, Tensor):
        raise InputError(f"{label} returned {type(result).__name__}; expected a tensor of shape {wanted}.")
    if result.shape not in shapes:
        raise InputError(f"{label} returned shape {tuple(result.shape)}; expected {wanted}.")
    if result.dtype != equation.dtype:
        raise InputError(
            f"{label} returned {result.dtype}, but the solver runs in {equation.dtype}. Build tensors from x "
            "(x.new_ones, torch.ones_like), or keep them as attributes, which the solver converts."
        )
    if name not in IMPULSES:  # one that is undefined is not taken
        _require_finite(equation, label, result, z, None if name in ENDINGS else a)
    return result


def _require_finite(equation: Equation, subject: str, result: Tensor, z: Tensor, a: Tensor | None) -> None:
    if fault := not_finite(equation, subject, result, z, a):
        raise InputError(fault)


def _require_own_rows(equation: Equation, name: str, z: Tensor, a: Tensor) -> None:
    """The later half of the rows must not change when the others all become the last."""
    half, order = len(z) // 2, torch.arange(len(z))
    order[:half] = len(z) - 1
    usual, other = checked_call(equation, name, z, a), checked_call(equation, name, z[order], a[order])
    rows = slice(half, None) if len(usual) == len(z) else slice(None)
    if ((usual[rows] - other[rows]).abs() > 1e-5 * (usual[rows].abs() + usual.abs().median())).any():
        raise InputError(
            f"{type(equation.problem).__name__}.{name} gives a row that depends on the other rows of the batch, or on "
            "chance. Reduce over the coordinates alone: x.mean(1) and x.norm(dim=1), not x.mean() and x.norm()."
        )


def _require_terminal_gradient(equation: Equation, z: Tensor, a: Tensor) -> None:
    """ḡ must pass on its whole gradient, as the critic's derivatives include it."""
    with torch.enable_grad():
        for name in equation.endings:
            checked_call(equation, name, z.clone().requires_grad_(), a)
    precise, z = in_float64(equation), z.double()
    if fault := terminal_fault(precise, z):
        raise InputError(fault)
    step = 1e-3 * (z.roll(1, 0) - z)
    with torch.no_grad():
        behind, middle, ahead = (precise.terminal(z + k * step) for k in range(3))
    change = (ahead - behind) / 2
    predicted = (value_and_gradient(precise.terminal, z + step)[1] * step).sum(1)
    allowed = (
        0.01 * change.abs() + (ahead - 2 * middle + behind).abs() + 3e-7 * middle.abs() + 1e-5 * change.abs().max()
    )
    if ((change - predicted).abs() > allowed).double().mean() > 0.05:
        raise InputError(
            f"{payoff_label(equation)} cuts some or all of the gradient to x, so the answer would be wrong. "
            "Avoid detach, item, NumPy and torch.tensor(…) of x."
        )


def _require_gradient(equation: Equation, name: str, z: Tensor, a: Tensor, other: Tensor) -> None:
    """A coefficient that changes with the action must pass a gradient to it."""
    leaf = a.clone().requires_grad_()
    result = checked_call(equation, name, z, leaf)
    label = f"{type(equation.problem).__name__}.{name}"
    weight = 1 + torch.arange(result.numel(), dtype=z.dtype).cos().view_as(result) / 2
    grad = derivative(result, leaf, graph=False, weight=weight)
    _require_finite(equation, f"The derivative of {label} in a", grad, z, a)
    # Nearby actions tell a cut in one term, which leaves a gradient, from an honest derivative.
    step = 1e-3 * (other - a)
    with torch.no_grad():
        moves = not torch.equal(result, checked_call(equation, name, z, other))
        ahead, behind = (checked_call(equation, name, z, a + sign * step) for sign in (1, -1))
    wrong = moves and not grad.any()
    if moves and len(result) == len(z):
        change = (weight * (ahead - behind)).reshape(len(z), -1).sum(1) / 2
        rounding = 20 * torch.finfo(z.dtype).eps * result.detach().abs().reshape(len(z), -1).sum(1)
        wrong |= bool(((change - (grad * step).sum(1)).abs() > 0.2 * change.abs() + rounding).float().mean() > 0.5)
    if wrong:
        raise InputError(
            f"{label} changes with the action but cuts the gradient to it, so the actor could not learn. "
            "Avoid detach, item, NumPy, torch.tensor(…), rounding and comparisons of a."
        )


@torch.no_grad()
def _check_jumps(equation: Equation, jumps: Jumps, z: Tensor, a: Tensor, other: Tensor) -> None:
    """Find what they depend on. An action that jumps out of the state space is shunned, so only the centre must not."""
    wide = equation.confine(equation.segments(len(z), equation.rng(0, "jumps"))[1]) if equation.path_sampled else z
    wide[:, : equation.first_state] = z[:, : equation.first_state]
    bold = equation.admissible(wide, equation.actions.center + 10 * (other - equation.actions.center))

    def moved(name: str, by: str) -> bool:
        function, law = getattr(equation.problem, name), equation.problem.jumps
        if law is None:
            return False
        marks = [equation.rng(seed, "validate").draw(law, len(z)) for seed in range(2)]
        for x, b in ((z, other), (wide, bold)):
            usual = {"state": x, "action": a, "mark": marks[0]}
            changed = usual | {by: {"state": x.flip(0), "action": b, "mark": marks[1]}[by]}
            results = [function(*equation.arguments(x), b, mark) for x, b, mark in (usual.values(), changed.values())]
            if not torch.equal(*(result.nan_to_num() for result in results)):
                return True
        return False

    causes = (("jump_rate", "mark"), ("jump_rate", "action"), ("jump", "action"), ("jump", "state"))
    jumps.depends = Dependence(*(moved(*pair) for pair in causes))
    if equation.regimes:
        rates = [equation.problem.regime_rates(*equation.arguments(x), b) for x in (z, wide) for b in (a, other, bold)]
        steered = any(not torch.equal(rates[i], rates[i + j]) for i in (0, 3) for j in (1, 2))
        jumps.depends = Dependence(True, steered or jumps.depends.rate_on_action, jumps.depends.size_on_action, True)
    z, a = z[: 4 * jumps.block], a[: 4 * jumps.block]
    jumps.require_sound(z, a, jumps.rates(z, a, jumps.rule), None)
    a = equation.at_rest(z)
    landings = jumps.landings(z, a, jumps.rule)
    jumps.require_sound(z, a, jumps.rates(z, a, jumps.rule), landings)
    if equation.exit is not None:
        label = f"{type(equation.problem).__name__}.exit_cost" if equation.own_exit_cost else payoff_label(equation)
        _require_finite(equation, f"{label}, after a jump,", equation.exit_cost(landings), landings, None)


def _in_double(equation: Equation, check: Callable[[Equation], Tensor | None]) -> Tensor | None:
    try:
        return check(equation.to(equation.device, torch.float64))
    except RuntimeError:  # constants that the problem builds in float32
        return check(equation)


def _check_coefficients(equation: Equation, smooth: bool) -> None:
    rng = equation.rng(0, "validate")
    # A batch size unlike any other dimension, so that no transposed or broadcast shape passes by chance.
    n = next(n for n in (251, 257, 263) if n not in (equation.columns.states, equation.state_dim, equation.actions.dim))
    z, actions = equation.sample(n, rng), equation.actions
    near = [actions.center + actions.half_width.clamp_max(1) * rng.normal(n, actions.dim) / 3 for _ in range(2)]
    # A tenth of the actions lie on the bounds, unless those are too far for training to meet.
    corner = torch.where(rng.uniform(n // 10, actions.dim) < 0.5, actions.low, actions.high)
    for raw in near:
        raw[: n // 10] = corner.where(actions.half_width <= 10, raw[: n // 10])
    steered = [
        "drift",
        "diffusion",
        "running_cost",
        *JUMPS * (equation.problem.jumps is not None),
        *["regime_rates"] * bool(equation.regimes),
        *["discount"] * equation.discount_varies,
    ]
    endings = equation.endings + ["exit_cost"] * equation.own_exit_cost
    if equation.timed and equation.exit is not None and not (equation.own_exit_cost or equation.stops_anytime):
        endings = [
            *dict.fromkeys([*endings, "terminal_cost" if defines(equation.source, "terminal_cost") else "exit_cost"])
        ]
    with torch.no_grad():
        a, other = (checked_call(equation, "constrain", z, actions.project(raw)) for raw in near)
        for name in (*steered, *endings, *["constrain"][: actions.dim]):
            _require_own_rows(equation, name, z, a)
        for name in IMPULSES * ("impulses" in equation.parts):
            checked_call(equation, name, z, a)
        edge = equation.boundary(n, rng)
        for name in equation.endings:
            checked_call(equation, name, edge, a)
    with torch.enable_grad():
        for name in steered if actions.dim and not actions.discrete else ():
            # Midway between admissible actions, so that small steps stay admissible.
            _require_gradient(equation, name, z, (a + other) / 2, other)
    require_seamless(equation, z, a)
    require_tenable(equation, z, a)
    require_sound_choices(equation, z, a)
    if equation.jumps:
        _check_jumps(equation, equation.jumps, z, a, other)
    if smooth:
        _require_terminal_gradient(equation, z, a)
    for name, shape in (("value", (n,)), ("policy", (n, equation.own_actions))):
        if (exact := equation.exact(name, z)) is not None and exact.shape != shape:
            label = f"{type(equation.problem).__name__}.exact_{name}"
            raise InputError(f"{label} returned shape {tuple(exact.shape)}; expected {shape}.")

    phi = equation.problem.diffusion(*equation.arguments(z), a)
    if isinstance(phi, Tensor) and phi.shape == (equation.state_dim,) * 2:
        equation.constant_diagonal = torch.equal(phi, phi.diagonal().diag())


@torch.no_grad()
def _drop_dearer_ending(equation: Equation) -> None:
    """If one of the two costs is nowhere the lower at the end, ḡ is the other, and has no kink between them."""
    rng = equation.rng(0, "endings")
    z = equation.boundary(1024, rng)
    x = equation.arguments(
        equation.confine(torch.cat([z, *equation.segments(1024, rng)])) if equation.path_sampled else z
    )[-1]
    costs = (
        getattr(equation.problem, equation.endings[0])(x),
        equation.problem.stopping_cost(*equation.last_arguments(x)),
    )
    excess, rounding = equation.sign * (costs[0] - costs[1]), 1e-6 * (costs[0].abs() + costs[0].abs().nanmean())
    if not (excess > rounding).any():
        equation.endings = equation.endings[:1]
    elif not (excess < -rounding).any():
        equation.endings = ["stopping_cost"]


def _find_lasting_kink(equation: Equation) -> Tensor | None:
    """A kink or a jump that rounding leaves."""
    z = equation.confine(torch.cat(equation.segments(256, equation.rng(0, "kinks"))))
    try:
        (sharp := Rounder())(equation.terminal, z)
        widths = [0.1 * kink.argument.nan_to_num(0, 0, 0).std() + 1e-12 for kink in sharp.kinks]
        return find_kink(equation, lambda z: Rounder(widths, torch.ones_like(z[:, 0]))(equation.terminal, z))
    except (TypeError, ValueError, RuntimeError, AttributeError):  # it needs real tensors
        return find_kink(equation)


def why_no_networks(equation: Equation) -> str:
    """What the neural actor-critic cannot solve with, if anything."""
    if equation.high_dimensional:
        return f"{equation.parts[0]} in more than {WIDE} states"
    if equation.exit is not None and equation.dates is not None:
        return "exercise_times together with a boundary that ends the process"
    apart = equation.own_exit_cost or equation.timed and equation.exit is not None and equation.stops
    if apart and _in_double(equation, lambda each: find_kink(each, each.exit_cost)) is not None:
        return "a cost of leaving that has a kink or a jump inside the domain, as min(exit_cost, stopping_cost) may"
    return ""


def _require_solver(equation: Equation, rounds: bool, grid: bool) -> None:
    owner = type(equation.problem).__name__
    if not rounds:
        raise InputError(
            f"{owner} has {equation.parts[0]}, which needs recipe=fast with its own networks and settings."
        )
    if not grid and (fault := why_no_networks(equation)):
        raise InputError(f"{owner} has {fault}. Only a grid can solve that: use up to three states, and recipe=grid.")


def validate(equation: Equation, *, smooth: bool = True, rounds: bool = False, steps: bool = False) -> None:
    """Raise InputError for a problem that would fail, or train to a wrong answer in silence.

    `smooth` says that the critic is built on ḡ, and `rounds` that it can round kinks and can stop. `steps` says that
    ḡ may jump, or have any kink, as on a grid.
    """
    if equation.stops and not rounds:
        raise InputError(f"{type(equation.problem).__name__}.stopping_cost needs {ITERATION}.")
    if equation.infinite_horizon and not smooth:
        raise InputError("An unbounded domain has no boundary to penalise: use method.boundary=hard.")
    require_combinable(equation)
    try:
        _check_coefficients(equation, smooth)
    except InputError as error:
        if equation.interventions and "without end" in str(error):
            raise
        if not equation.actions.dim:
            raise InputError(f"{error} {NO_ACTIONS}") from error
        if equation.actions.free or not isinstance(equation.actions, Box):
            raise
        equation.keep_off_bounds()
        _check_coefficients(equation, smooth)
    if isinstance(equation, InfiniteHorizonEquation) and equation.ergodic:
        equation.forgetting = equation.first_forgetting()
    if equation.parts:
        _require_solver(equation, rounds, steps)
    if len(equation.endings) == 2:
        _drop_dearer_ending(equation)
    if not smooth or not equation.endings or (kink := _in_double(equation, find_kink)) is None:
        return
    lasting = None if steps else _in_double(equation, _find_lasting_kink)
    if lasting is None and rounds:
        equation.kinked = True
        return
    place = describe(equation.arguments((kink if lasting is None else lasting)[None])[-1])
    cure = "Write a kink with relu, clamp, abs, maximum, minimum, amax or amin, not with a comparison"
    raise InputError(
        f"{payoff_label(equation)} has a kink or a jump near x = {place}, where the critic would be wrong without a "
        f"sign of it. {f'Use {ITERATION}' if lasting is None else cure}. Or smooth it over a width ε: "
        "max(y, 0) → ε·softplus(y/ε), |y| → sqrt(y² + ε²), a step → sigmoid(y/ε)."
    )
