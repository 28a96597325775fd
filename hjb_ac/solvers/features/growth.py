"""The smallest critic, and the ways in which it can grow. Growing leaves its values as they were."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import value_and_gradient
from hjb_ac.common.tensors import robust_spread
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.features import radial_basis
from hjb_ac.solvers.features.collocation import CollocationSampler
from hjb_ac.solvers.features.expansion.basis import Features, Hidden
from hjb_ac.solvers.features.expansion.coordinates import Transform
from hjb_ac.solvers.features.expansion.critic import Expansion
from hjb_ac.solvers.features.measure import ridge

FEW_STATES = 12  # up to this dimension the critic starts with each yᵢ and yᵢ²; above it, they must earn their place
SEEN_STATES = 32  # with kinks, the hidden layers see the states up to this dimension
FIRST_TERMS, MOST_TERMS = 12, 27  # polynomials in time


def smallest(equation: Equation, chart: Transform, z: Tensor, multiplicative: bool = False, **known: Any) -> Expansion:
    """The critic with N = 0, standardised over the points z (B, D). `known` are further fields of the `Expansion`."""
    none = torch.zeros(0, dtype=torch.long, device=z.device)
    features = Features(none, none.view(2, 0), none, z.new_zeros(0), z.new_zeros(0))
    critic = Expansion(chart, multiplicative, z.new_zeros(1), z.new_ones(1), features, z.new_zeros(0), **known)
    d = critic.seen
    derived = torch.arange(d, critic.coordinates(equation, z[:2]).shape[1] - equation.first_state, device=z.device)
    linear = z.new_zeros(FIRST_TERMS if equation.timed else 1, 1 + len(derived))
    critic = replace(critic, features=replace(features, lines=derived), linear=linear)
    values = critic.coordinates(equation, z)[:, derived]
    shift, spread = values.nanmedian(0).values, robust_spread(values)
    spread = spread.where(spread > 1e-9 * shift.abs(), 1 + shift.abs())
    critic = replace(critic, derived_shift=shift, derived_spread=spread)
    return _with_squares(critic) if d <= FEW_STATES else critic


def _with_polynomials(critic: Expansion, lines: Tensor, pairs: Tensor) -> Expansion:
    old = critic.features
    first, second, bumps = critic.linear.split([1 + len(old.lines), old.pairs.shape[1], len(old.along)], 1)
    linear = torch.cat([pad(first, (0, len(lines))), pad(second, (0, pairs.shape[1])), bumps], 1)
    features = replace(old, lines=torch.cat([old.lines, lines]), pairs=torch.cat([old.pairs, pairs], 1))
    return replace(critic, features=features, linear=linear)


def _with_squares(critic: Expansion) -> Expansion:
    index = torch.arange(critic.seen, device=critic.linear.device)
    return _with_polynomials(critic, index[~torch.isin(index, critic.features.lines)], index.expand(2, -1))


def with_slopes(critic: Expansion, slopes: Tensor) -> Expansion:
    """The critic with N = slopes·y, and no features but the lines in the states with a slope and in the derived."""
    features, sloped = critic.features, slopes.nonzero()[:, 0]
    lines = torch.cat([features.lines[features.lines >= len(slopes)], sloped])
    linear = pad(slopes[sloped], (1 + len(lines) - len(sloped), 0))[None]
    return replace(critic, features=replace(features, lines=lines, pairs=features.pairs[:, :0]), linear=linear)


def _counts(critic: Expansion) -> dict[int, int]:
    return dict(Counter(critic.features.along.tolist()))


def _with_bumps(explorer: CollocationSampler, critic: Expansion, counts: dict[int, int]) -> Expansion:
    return radial_basis.laid_out(
        critic, critic.coordinates(explorer.equation, explorer.draw(4096)), _counts(critic) | counts
    )


def following(explorer: CollocationSampler, critic: Expansion) -> Expansion:
    """The critic with its bumps laid out anew, if they are far from where they are needed."""
    if not len(critic.features.along):
        return critic
    moved = _with_bumps(explorer, critic, {})
    return (
        moved if len(moved.features.along) and radial_basis.mismatch(critic.features, moved.features) > 0.25 else critic
    )


def _derived(explorer: CollocationSampler, critic: Expansion) -> Expansion | None:
    """Any function of ḡ, of the nearness of a kink, and on a domain of η: a symmetry usually shows in those."""
    equation, d = explorer.equation, critic.seen
    first, now = {d: 20} if equation.path_sampled else {d: 12, d + 1: 40}, _counts(critic)
    if critic.rounding:
        x = equation.arguments(equation.sample(1, equation.rng(0, "marks")))[-1]
        marks = len(critic.rounding.lift(equation, x, x.new_ones(1))) - 1
        first |= {d + len(first) + i: min(24, 72 // marks) for i in range(marks)}
    counts = {i: now.get(i, 0) * 3 // 2 or count for i, count in first.items()}
    return _with_bumps(explorer, critic, counts) if counts[d] <= 3 * first[d] else None


def _time(explorer: CollocationSampler, critic: Expansion) -> Expansion | None:
    terms = len(critic.linear)
    return replace(critic, linear=pad(critic.linear, (0, 0, 0, terms // 2))) if 1 < terms < MOST_TERMS else None


def _finer(explorer: CollocationSampler, critic: Expansion) -> Expansion | None:
    """Both of these at once, where bumps in ḡ have paid: neither may help while the other is lacking."""
    wanted = critic.seen in _counts(critic) and explorer.settings.uses("time")
    return _time(explorer, larger) if wanted and (larger := _derived(explorer, critic)) else None


def _squares(explorer: CollocationSampler, critic: Expansion) -> Expansion | None:
    left, right = critic.features.pairs
    return None if (left == right).any() else _with_squares(critic)


def _bumps(explorer: CollocationSampler, critic: Expansion) -> Expansion | None:
    """Any sum of functions of one coordinate each."""
    d, (terms, count) = critic.seen, critic.linear.shape
    now = sum(_counts(critic).get(i, 0) for i in range(d)) // d
    each = min(2 * now or 32, 64, now + (explorer.settings.most_weights // terms - count) // d)
    return _with_bumps(explorer, critic, dict.fromkeys(range(d), each)) if each >= max(5, 1.2 * now) else None


def _products(explorer: CollocationSampler, critic: Expansion) -> Expansion | None:
    d = critic.seen
    if not 1 < d * d < 4 * explorer.settings.most_weights or not torch.equal(*critic.features.pairs):
        return None
    pairs = torch.triu_indices(d, d, 1, device=critic.linear.device)
    return _with_polynomials(critic, pairs[0, :0], pairs)


OFFERS: dict[str, Callable[[CollocationSampler, Expansion], Expansion | None]] = {
    "derived": _derived,
    "time": _time,
    "finer": _finer,
    "squares": _squares,
    "bumps": _bumps,
    "products": _products,
}


def _widths(explorer: CollocationSampler, inputs: int) -> tuple[int, int]:
    width = max(2, round(7 / 8 * explorer.settings.width * min(4.0, explorer.settings.effort) ** (1 / 6)))
    return max(min(8, width), min(width, 30 * width // inputs)), width


def widened(explorer: CollocationSampler, critic: Expansion) -> Expansion:
    """The hidden layers at the widths of the present effort. A new unit is like an old one, and not yet listened to."""
    assert critic.hidden is not None
    (inner, middle), rng = critic.hidden.layers, explorer.rng
    first, width = _widths(explorer, len(inner) - 1)
    more, last = first - inner.shape[1], width - middle.shape[1]
    inner = torch.cat([inner, inner @ rng.normal(inner.shape[1], more) / inner.shape[1] ** 0.5], 1)
    middle = torch.cat([pad(middle[:-1], (0, 0, 0, more)), middle[-1:]])
    middle = torch.cat([middle, rng.normal(first + 1, last) / first**0.5], 1)
    return replace(
        critic, hidden=replace(critic.hidden, layers=[inner, middle], outer=pad(critic.hidden.outer, (0, last)))
    )


def _kink_inputs(explorer: CollocationSampler, critic: Expansion, z: Tensor, m: int) -> Tensor | None:
    """Among many states, kinks shape the value through their own coordinates, and few noiseless states matter."""
    equation, d = explorer.equation, critic.seen
    if not critic.rounding or d <= SEEN_STATES:
        return None
    quiet = (equation.diffusion(z[:64], explorer.policy(z[:64])).variance.amax(0) == 0).nonzero()[:4, 0]
    return torch.cat([quiet, torch.arange(d, m, device=z.device)])


def _bent_directions(
    explorer: CollocationSampler, critic: Expansion, z: Tensor, shift: Tensor, spread: Tensor, count: int
) -> Tensor | None:
    """(d, count) random directions in the standardised states, along which ḡ departs from a quadratic."""
    equation, d = explorer.equation, critic.seen
    if equation.high_dimensional:  # its summaries are such directions
        return None
    y = pad((critic.coordinates(equation, z) - shift)[:, :d] / spread[:d], (0, 1), value=1.0)
    grad = value_and_gradient(lambda z: critic.coordinates(equation, z)[:, d], z)[1][:, -d:]
    grad = (grad * spread[:d] / critic.chart.derivatives(z[:, -d:])[0]).nan_to_num(0, 0, 0)
    rest = grad - y @ ridge(y, grad)
    if d <= 3 or not rest.norm() > 1e-3 * grad.norm():
        return None
    directions = rest.T @ explorer.rng.normal(len(z), count)
    return directions / (y[:, :d] @ directions).std()


def with_hidden(explorer: CollocationSampler, critic: Expansion) -> Expansion:
    """Two tanh layers. The first starts along the directions in which ḡ departs from a quadratic, if it does."""
    equation, rng, z = explorer.equation, explorer.rng, explorer.draw(4096)
    u, d = critic.coordinates(equation, z), critic.seen
    if critic.rounding and critic.timed:  # bumps that have failed at its kinks would only slow the steps
        critic = radial_basis.laid_out(critic, u, {})
    shift, spread, m = u.nanmedian(0).values, robust_spread(u), u.shape[1]
    spread = spread.where(spread > 1e-9, 1)
    inputs = _kink_inputs(explorer, critic, z, m)
    if inputs is not None:
        shift, spread, m = shift[inputs], spread[inputs], len(inputs)
    first, width = _widths(explorer, m)
    inner = rng.normal(m, first) / min(m, 3 * d) ** 0.5
    if not critic.rounding and (directions := _bent_directions(explorer, critic, z, shift, spread, first)) is not None:
        inner *= 0.1
        inner[:d] += directions
    elif (
        critic.rounding and inputs is None and d > FEW_STATES
    ):  # the states only correct what the kinks' coordinates do
        inner[:d] *= 0.1
        inner[d:] *= (m / (m - d)) ** 0.5
    if critic.timed:
        inner[-1] = rng.normal(first) / 2
    layers = [torch.cat([inner, rng.normal(1, first)]), rng.normal(first + 1, width) / first**0.5]
    if not critic.multiplicative:  # so that weights of order 1 span the values
        scale = max(critic.scale, float(robust_spread(critic.value(equation, *equation.arguments(z)))))
        critic = replace(critic, scale=scale, linear=critic.linear * (critic.scale / scale))
    return replace(critic, hidden=Hidden(shift, spread, layers, z.new_zeros(width), inputs))
