"""Choices that follow from the problem's coefficients: coordinates, the critic's form, and the actor's units."""

from dataclasses import replace

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import derivative, value_and_gradient
from hjb_ac.calculus.kinks import Rounder
from hjb_ac.common.tensors import Rng, robust_spread, typical
from hjb_ac.model.controls import scan
from hjb_ac.model.controls.newton import CORNERS, REACH, Hamiltonian, Search
from hjb_ac.model.criteria.base import WIDE
from hjb_ac.model.equation import Equation
from hjb_ac.model.sets import Box, Searched
from hjb_ac.solvers.descent.scaling import has_no_zero, keeps_sign
from hjb_ac.solvers.features.expansion.actor import Greedy, regressors
from hjb_ac.solvers.features.expansion.coordinates import Transform
from hjb_ac.solvers.features.expansion.mollifier import Mollifier

LEAST_WIDTH = 0.1  # of a kink that no noise crosses, as a share of the spread of its argument


def _some_actions(equation: Equation, z: Tensor, rng: Rng) -> Tensor:
    actions = equation.actions
    return equation.admissible(
        z, actions.center + actions.half_width.clamp_max(1) * rng.normal(len(z), actions.dim) / 3
    )


def first_chart(equation: Equation, z: Tensor, rng: Rng, *, logs: bool) -> Transform:
    """A state with a floor is logged if ḡ is singular there, or if it is noisy but still there, like a price."""
    x, first = equation.arguments(z)[-1], equation.dim - equation.state_dim
    logged, floor = torch.zeros_like(x[0], dtype=torch.bool), torch.zeros_like(x[0])
    if equation.path_sampled and logs:
        space, z = equation.region, z[:16]
        floor = floor if space is None else space.low.where(space.low.isfinite(), 0)
        a = _some_actions(equation, z, rng)
        noisy = equation.diffusion(z, a).variance.amax(0) > 0
        above = (x > floor).all(0)[: equation.columns.states].nonzero()[:, 0]
        for i in above.tensor_split(min(len(above), WIDE)) if len(above) else ():  # in a wide problem, several at once
            edge = z.clone()
            edge[:, first + i] = floor[i]
            drift, diffusion = equation.dynamics(edge, a)
            still = noisy[i] & ~drift[:, first + i].any(0) & ~diffusion.variance[:, first + i].any(0)
            # With no ḡ to show it, a cost that is singular in an action stands for a value that is so on the floor.
            if equation.infinite_horizon and equation.off_bounds and space:
                still |= space.low[i].isfinite()
            logged[i] = still | ~value_and_gradient(equation.terminal, edge)[1][:, first + i].isfinite().all(0)
    horizon = float(equation.problem.horizon) if first else 0.0
    chart = Transform(logged, floor, 0 * floor, 1 + 0 * floor, horizon, horizon / 8 or 1.0, bool(logged.any()))
    return centered(replace(chart, rooted=equation.kinked and equation.timed, endless=equation.infinite_horizon), x)


def centered(chart: Transform, x: Tensor) -> Transform:
    """The chart with the centre and the spread of the states x (B, d)."""
    w = chart.warp(x)
    shift, spread = w.median(0).values, robust_spread(w)
    spread = spread.where(spread > 1e-9 * shift.abs(), shift.abs().where(shift != 0, 1))
    return replace(chart, shift=shift, spread=spread.where(~chart.logged, spread.clamp_min(1)))


def is_multiplicative(equation: Equation, chart: Transform, z: Tensor, a: Tensor) -> bool:
    """Whether V keeps the sign of ḡ, and log |ḡ| is a much simpler function than ḡ: nearer to a quadratic."""
    if not keeps_sign(equation, z, a) or not has_no_zero(equation, z):
        return False
    y, terminal = chart.states(equation.arguments(z)[-1]), equation.terminal(z)
    if equation.high_dimensional or terminal.std() <= 1e-12 * terminal.abs().mean():
        return not equation.cost(z, a).any()
    design = torch.cat([torch.ones_like(y[:, :1]), y, y * y], 1)

    def unexplained(values: Tensor) -> Tensor:
        return (values - design @ ridge(design, values[:, None])[:, 0]).std() / values.std()

    return bool(unexplained(terminal.abs().log()) < 0.3 * unexplained(terminal))


def ridge(design: Tensor, targets: Tensor, damping: float = 1e-12) -> Tensor:
    """Least squares, (B, F) and (B, k) → (F, k), that tolerates dependent columns."""
    gram = design.T @ design
    gram += (damping * gram.diagonal() + 1e-300).diag()
    return torch.linalg.solve_ex(gram, design.T @ targets)[0].nan_to_num(0, 0, 0)


def first_actor(equation: Equation, chart: Transform, z: Tensor, rng: Rng) -> Greedy:
    """The actor that guesses the centre of the action set."""
    actions, k = equation.actions, equation.actions.dim
    one, other = (equation.diffusion(z[:64], _some_actions(equation, z[:64], rng)) for _ in range(2))
    probe = rng.normal(64, one.noise_dim)
    steered = (one.variance.amax(0) > 0) & (one.apply(probe) != other.apply(probe)).any()
    logged = actions.low.isfinite() & ~actions.high.isfinite() & equation.off_bounds
    corners = actions.half_width.isfinite().nonzero()[:, 0].tolist() if isinstance(actions, Box) else []
    unit = actions.half_width.clamp_max(1)
    metric = unit.square() if equation.high_dimensional and k > WIDE else unit.square().diag()
    search = Search(unit, metric, logged, bool(logged.any()), corners * (len(corners) <= CORNERS), edges=True)
    weights = z.new_zeros(1, 2 if equation.high_dimensional else regressors(chart, equation, z[:1], 1)[1].shape[1], k)
    return Greedy(chart, search, steered.nonzero()[:, 0], weights, 60 if k else 0)


def tuned(search: Search, hamiltonian: Hamiltonian, a: Tensor) -> Search:
    """The search with the unit of the actions a (B, k), and the metric of ∂²H/∂a² at a few of them."""
    equation, k = hamiltonian.equation, a.shape[1]
    if equation.actions.discrete:
        return search
    size = a.abs().nanquantile(0.8, 0).nan_to_num(0, 0, 0)
    unit = torch.maximum(size, search.unit / 10).where(size > 0, search.unit).minimum(2 * equation.actions.half_width)
    diagonal = search.metric.ndim == 1
    rows = torch.linspace(0, len(a) - 1, 8, device=a.device).long().repeat_interleave(4 if diagonal else k)
    with torch.enable_grad():
        leaf = torch.zeros_like(a[rows]).requires_grad_()
        slope = derivative(hamiltonian.at(rows)(search.shifted(equation, a[rows], leaf)), leaf, graph=True)
    natural = unit.where(~search.logged, 1)
    if diagonal:  # the length of each row of the Hessian, from its products with random signs
        signs = equation.rng(0, "metric").normal(*leaf.shape).sign()
        products = derivative(slope, leaf, graph=False, weight=natural * signs) * natural
        lengths = (products / products.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0).square().mean(0).sqrt()
        lengths = lengths + 1e-12 * lengths.max() + 1e-30
        return replace(search, unit=unit, metric=natural**2 * lengths.min() / lengths)
    hessians = derivative(slope, leaf, graph=False, weight=natural.diag().repeat(8, 1)).view(8, k, k) * natural
    hessians = (hessians / hessians.flatten(1).norm(dim=1)[:, None, None]).nan_to_num(0, 0, 0).mean(0)
    spectrum, axes = torch.linalg.eigh((hessians + hessians.T) / 2)
    spectrum = spectrum.abs() + 1e-12 * spectrum.abs().max() + 1e-30
    inverse = (axes * (spectrum.min() / spectrum)) @ axes.T
    return replace(search, unit=unit, metric=natural * inverse * natural[:, None])


def scanning(search: Search, hamiltonian: Hamiltonian, a: Tensor, entries: int, rng: Rng) -> Search:
    """The search with the scan that H needs about its local minima a (B, k), judged on about so many numbers."""
    if isinstance(actions := hamiltonian.equation.actions, Searched):
        return search
    lines = min(4 * len(a), max(2, entries // (scan.FINE * (hamiltonian.width + actions.dim))))
    # If the action sets the size of a jump, far actions would show only how the critic extrapolates.
    far_off = hamiltonian.jumps is not None and hamiltonian.jumps.known is None
    reach = REACH * search.unit if far_off else torch.full_like(search.unit, scan.FARTHEST)
    return replace(search, scan=scan.survey(hamiltonian.objective, actions, a, lines, rng, reach=reach, descended=True))


def _each_alone(times: Tensor, own: Tensor, targets: Tensor) -> Tensor:
    """Regress each column of `targets` (B, k) on `times` (B, T), and on those times its `own`: (T, 2, k)."""
    times, own, targets = (part.nan_to_num(0, 0, 0) for part in (times, own, targets))
    terms, pairs = times.shape[1], (times[:, :, None] * times[:, None]).flatten(1)
    plain, mixed, square = ((power.T @ pairs).view(-1, terms, terms) for power in (own**0, own, own * own))
    gram = torch.cat([torch.cat([plain, mixed], 2), torch.cat([mixed, square], 2)], 1)
    gram = gram + (1e-10 * gram.diagonal(0, 1, 2) + 1e-300).diag_embed()
    weights = torch.linalg.solve_ex(gram, torch.cat([targets.T @ times, (own * targets).T @ times], 1))[0]
    return weights.nan_to_num(0, 0, 0).view(-1, 2, terms).permute(2, 1, 0).contiguous()


def fitted(equation: Equation, actor: Greedy, chart: Transform, z: Tensor, a: Tensor) -> Greedy:
    """The actor whose guess is the regression of the actions a (B, k) on the points z (B, D)."""
    search, center = actor.search, equation.actions.center
    terms = 10 if equation.high_dimensional else max(2, min(10, 200 // equation.dim))
    times, features = regressors(chart, equation, z, terms)
    floor = equation.actions.low.where(search.logged, 0)
    steps = torch.where(search.logged, ((a - floor) / (center - floor)).clamp_min(1e-26).log(), a - center)
    sizes = (steps / search.unit).where(~search.logged, 0).norm(dim=1, keepdim=True)
    weight = 1 / (sizes + (sizes.nanmedian() or 1))
    if equation.high_dimensional:
        return replace(actor, chart=chart, weights=_each_alone(weight * times, features, weight * steps))
    design = (times[:, :, None] * features[:, None]).flatten(1)
    weights = ridge((weight * design).nan_to_num(0, 0, 0), (weight * steps).nan_to_num(0, 0, 0))
    if search.any_logged and chart.any_logged:
        # The logarithm of an action must not grow in proportion to a state, or its guess would overflow further out.
        plain = (torch.arange(features.shape[1], device=z.device) <= equation.state_dim).repeat(times.shape[1])
        weights = ridge((design * plain).nan_to_num(0, 0, 0), steps.nan_to_num(0, 0, 0)).where(search.logged, weights)
    return replace(actor, chart=chart, weights=weights.view(times.shape[1], features.shape[1], -1))


def rounding_of(equation: Equation, z: Tensor, a: Tensor, rng: Rng) -> Mollifier | None:
    """Each kink's width is the noise that its argument gathers over a path, at the points z that lie nearest to it.

    A kink that no point is beyond stays sharp.
    """
    if not equation.kinked:
        return None
    x, nudge = equation.arguments(z)[-1], 1e-6
    diffusion, drift = equation.diffusion(z, a), equation.dynamics(z, a)[0]
    if equation.timed:
        duration = equation.span
    elif (
        equation.infinite_horizon
    ):  # a quarter of the time in which the discount acts, or the drift overtakes the noise
        duration = 0.25 / (float((drift**2 / diffusion.variance).nan_to_num(0, 0).mean(1).median()) + equation.discount)
    else:  # the time in which the noise moves the states by half their spread
        duration = 1 / float((4 * diffusion.variance / x.var(0)).amax(1).median() + equation.discount + 1e-100)
    noise = diffusion.apply(rng.normal(len(z), diffusion.noise_dim)) * duration**0.5
    (here := Rounder())(equation.payoff, x)
    (there := Rounder())(equation.payoff, x + nudge * noise)
    widths, lead = [], -1
    for (y, peak), (moved, _) in zip(here.kinks, there.kinks, strict=True):
        change = (moved - y) / nudge
        if peak and y.shape[-1] > 1:
            y, order = y.topk(2)
            y, change, crossed = -y.diff(), change.gather(-1, order).diff(), order[..., 0].double().std(0).any()
        else:
            crossed = not peak and ((y > 0).any(0) & (y < 0).any(0)).any()
        nearest = y.abs().nan_to_num(torch.inf).topk(len(z) // 8, 0, largest=False).indices
        width = change.gather(0, nearest).square().nanmean(0).sqrt()
        width = width.maximum(LEAST_WIDTH * robust_spread(y.gather(0, nearest) if equation.infinite_horizon else y))
        widths.append(width.clamp_min(1e-100) if crossed else z.new_zeros(0))
        if lead < 0 and crossed and not peak and y.ndim <= 2 and y[0].numel() == 1 < equation.state_dim:
            lead = len(widths) - 1
    return Mollifier(widths, lead)


def boundary_layer(equation: Equation, z: Tensor, edge: Tensor, a: Tensor) -> float:
    """The depth in η at which noise and drift balance at the boundary points `edge`, or a quarter of η's range."""
    drift, diffusion = equation.dynamics(edge, a)
    normal = value_and_gradient(equation.eta, edge)[1]
    depths = diffusion.inner(normal, normal) / (drift * normal).sum(1).abs()
    most = float(equation.eta(z).max()) / 4
    return max(1e-4 * most, min(most, float(depths.nan_to_num(most, most).quantile(0.25))))


def terminal_layer(horizon: float, terminal: Tensor, error: Tensor) -> float:
    """A twentieth of the time in which the residual `error` of Q = ḡ changes Q by as much as `terminal` varies."""
    time = typical(terminal) / max(typical(error), 1e-300) / 20
    return min(horizon / 8, max(time, horizon * 1e-4)) if time > 0 else horizon / 8
