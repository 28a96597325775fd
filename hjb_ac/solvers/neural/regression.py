"""Fits of the networks to their targets, by SOAP. No step reads from the device, or calls the problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import derivative
from hjb_ac.common.tensors import Rng
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.descent.optimizers import soap
from hjb_ac.solvers.neural.actor import NeuralActor
from hjb_ac.solvers.neural.critic import NeuralCritic
from hjb_ac.solvers.neural.frame import linear, smoothed
from hjb_ac.solvers.neural.networks import Network
from hjb_ac.solvers.neural.residuals import Stencil

KNEE = 3.5  # times the usual error: beyond it, an error counts by its size and not by its square
SLOPES = 8.0  # the weight of the costates against the values. They carry more, and they decide the policy
ON_RIDGES = 0.005  # the share of that weight which is left where paths part, as their adjoints are then mostly noise
AVERAGED = 0.4  # the last share of a fit's steps: the mean of their weights has little of their noise
TIKHONOV = 1e-4  # in the frame's units: the least spread along which a quadratic is fitted is its root
CG_STEPS = 30
ACTOR_BATCH = 256


class Balance(NamedTuple):
    """The equation at B points: the `rate` (B,) that Q should have over the `stencil`.

    To miss it counts as much as to miss the value by what would gather in the `time` (B,).
    """

    stencil: Stencil
    rate: Tensor
    time: Tensor


class Samples(NamedTuple):
    """Points z (B, D), with the value (B,) and the costate (B, d) to fit there, and weights (B,).

    Those go only part of the way from the critic's to the costate that was `seen` (B, d).
    """

    z: Tensor
    value: Tensor
    costate: Tensor
    seen: Tensor
    weight: Tensor
    balance: Balance | None = None

    def at(self, rows: Tensor | slice) -> "Samples":
        def part(item: Any) -> Any:
            return type(item)(*map(part, item)) if isinstance(item, tuple) else item if item is None else item[rows]

        return part(self)

    def then(self, other: "Samples") -> "Samples":
        def joined(first: Any, second: Any) -> Any:
            if isinstance(first, tuple):
                return type(first)(*map(joined, first, second))
            return None if first is None else torch.cat([first, second])

        return joined(self, other)


def falling(rate: float, steps: int) -> list[float]:
    """A short rise to the rate, a hold for a fifth of the steps, and a fall to zero."""
    return [rate * min(1.0, (step + 1) / min(30, steps / 5), (1 - step / steps) / 0.8) for step in range(steps)]


class Descent:
    """The optimiser for networks of one shape."""

    def __init__(self, network: Network):
        self.module = torch.nn.ParameterList([weight.clone() for weight in network.weights])
        self.network = network.like([*self.module])
        self.optimizer = soap(self.module, beta1=0.95, beta2=0.99, eps=1e-12, weight_decay=0.0, refresh=20)

    def run(
        self,
        network: Network,
        squares: Callable[..., Tensor],
        data: list[Tensor],
        chance: Tensor,
        rates: list[float],
        batch: int,
        rng: Rng,
    ) -> Network:
        """From `network`, lower the `squares` (B,) of its errors on batches of the `data`, drawn by `chance`."""
        for parameter, weight in zip(self.module, network.weights, strict=True):
            parameter.copy_(weight)
        sizes = [part[0].numel() for part in data]
        table = torch.cat([part.reshape(len(part), -1).float() for part in data], 1)
        draws = rng.choice(chance, len(rates), batch)
        mean, first = [weight.clone() for weight in network.weights], int(len(rates) * (1 - AVERAGED))
        for step, (rate, rows) in enumerate(zip(rates, draws, strict=True)):
            columns = table.index_select(0, rows).split(sizes, 1)
            with torch.enable_grad():
                errors = squares(self.network, *columns) + 1e-30
                knee = (KNEE * errors.detach().pow(0.25).mean().square()).square()
                loss = (1 + errors / knee).sqrt().mean()
                for parameter, grad in zip(
                    self.module, torch.autograd.grad(loss * knee.sqrt(), [*self.module]), strict=True
                ):
                    parameter.grad = grad.nan_to_num_(0, 0, 0)
            self.optimizer.param_groups[0]["lr"] = rate
            self.optimizer.step()
            for average, parameter in zip(mean, self.module, strict=True) if step >= first else ():
                average.lerp_(parameter, 1 / (1 + step - first))
        return self.network.like(mean)


def tempered(errors: Tensor) -> Tensor:
    """Weights (B,) under which the outliers among the errors (B, n) count by their size."""
    sizes = errors.norm(dim=1)
    return (1 + (sizes / (KNEE * sizes.sqrt().mean().square() + 1e-300)).square()).rsqrt()


def chances(errors: Tensor, weight: Tensor) -> Tensor:
    """(B,): how often to draw each point. Most lie where paths have settled, and there is little left to learn."""
    sizes = errors.norm(dim=1)
    return weight * (sizes.clamp_max(sizes.quantile(0.99)) + 0.3 * sizes.mean()).sqrt()


class Remainder(NamedTuple):
    """What a critic's known part leaves of the targets, with gradients in y.

    `input_slopes` (B, n·d) are the gradients of the network's n other inputs, and `stretch` (B, d) is the frame's.
    """

    value: Tensor
    slope: Tensor
    factor: Tensor
    factor_slope: Tensor
    u: Tensor
    waves: Tensor
    lines: Tensor
    input_slopes: Tensor
    stretch: Tensor


def remainder(equation: Equation, critic: NeuralCritic, samples: Samples) -> Remainder:
    unit, size = critic.frame.unit, 1 << 14  # the graph of more points would be most of the memory
    if len(samples.z) > size:
        blocks = [remainder(equation, critic, samples.at(slice(i, i + size))) for i in range(0, len(samples.z), size)]
        return Remainder(*(torch.cat(column) for column in zip(*blocks, strict=True)))
    with torch.enable_grad():
        z = samples.z.clone().requires_grad_()
        known, factor, u, waves, lines = critic.parts(equation, z)
        slope, rise, *others = (
            derivative(part, z, graph=False)[:, -len(unit) :] * unit for part in (known, factor, *u.T[len(unit) :])
        )
    parts = samples.value - known, samples.costate * unit - slope, factor, rise, u, waves, lines, torch.cat(others, 1)
    return Remainder(*(part.detach() for part in (*parts, critic.frame.stretch(samples.z))))


def _errors(found: Tensor, grad: Tensor, *columns: Tensor) -> tuple[Tensor, Tensor]:
    """Of the value (B, 1) and of its gradient (B, d), where the network has `found` (B,) and `grad` (B, d + n)."""
    (value, slope, factor, rise, others, stretch), d = columns, columns[1].shape[1]
    grad = grad[:, :d] * stretch + (grad[:, d:, None] * others.view(len(grad), -1, d)).sum(1)
    return factor * found[:, None] - value, torch.addcmul(factor * grad - slope, rise, found[:, None])


def _columns(left: Remainder) -> list[Tensor]:
    return [
        left.u,
        left.waves,
        left.value[:, None],
        left.slope,
        left.factor[:, None],
        left.factor_slope,
        left.input_slopes,
        left.stretch,
    ]


def _normal_equations(basis: Tensor, y: Tensor, targets: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """For `linear` in (1, y), on a few points for each unknown."""
    stride = max(1, len(y) // max(4096, 8 * basis.shape[1] * y.shape[1]))
    root = weight[::stride, None].sqrt()
    design = ((root * basis[::stride])[:, :, None] * pad(y[::stride], (1, 0), value=1.0)[:, None]).flatten(1)
    gram = design.T @ design
    return gram + (
        TIKHONOV * gram.diagonal()[:: y.shape[1] + 1].repeat_interleave(y.shape[1] + 1) + 1e-9 * gram.diagonal().mean()
    ).diag(), design.T @ (root * targets[::stride])


def _best_gradient(basis: Tensor, y: Tensor, targets: Tensor, weight: Tensor) -> Tensor:
    """(K, 1 + d, d): the `linear` map nearest to the targets that is a gradient, by conjugate gradients."""
    gram, rest = _normal_equations(basis, y, targets, weight)
    inverse, d = torch.linalg.inv_ex(gram)[0], y.shape[1]

    def symmetric(flat: Tensor) -> Tensor:
        first, square = flat.view(-1, d + 1, d).split([1, d], 1)
        return torch.cat([first, (square + square.mT) / 2], 1).flatten(0, 1)

    rest = symmetric(rest)
    found, direction = torch.zeros_like(rest), symmetric(inverse @ rest)
    energy = (rest * direction).sum()
    for _ in range(CG_STEPS):
        bent = symmetric(gram @ direction)
        length = energy / ((direction * bent).sum() + 1e-300)
        found, rest = found + length * direction, rest - length * bent
        turned = symmetric(inverse @ rest)
        before, energy = energy, (rest * turned).sum()
        direction = turned + energy / (before + 1e-300) * direction
    return found.view(-1, d + 1, d)


def levelled(
    critic: NeuralCritic, left: Remainder, weight: Tensor, *, quadratic: bool = True, robust: bool = True
) -> tuple[NeuralCritic, Remainder, Tensor]:
    """With the best quadratic part, or constant, by least squares. Also the errors that stay, (B, 1 + d)."""
    blocks = zip(*(column.float().split(4096) for column in _columns(left)), strict=True)
    parts = [_errors(*critic.network.value_and_gradient(u, waves), *rest) for u, waves, *rest in blocks]
    errors = torch.cat([torch.cat(part, 1) for part in parts]).double()
    weight, y = weight * tempered(errors) if robust else weight, left.u[:, : left.slope.shape[1]]
    quadratic = quadratic and critic.frame.layers is None and critic.exercise is None  # their factors would tilt it
    slopes = (
        -_best_gradient(left.lines, y, errors[:, 1:] * left.stretch / left.stretch.clamp_min(1).square(), weight)
        if quadratic
        else 0 * critic.slopes
    )
    tilt = linear(left.lines, pad(y, (1, 0), value=1.0), slopes)
    rise = ((tilt + left.lines @ slopes[:, 0]) * y).sum(1, keepdim=True) / 2
    level = -smoothed(left.lines, errors[:, :1] + rise, weight)
    rise = left.lines @ level + rise
    tilt = tilt * left.stretch + left.factor_slope * (rise / left.factor[:, None]).nan_to_num(0, 0, 0)
    change = torch.cat([rise, tilt], 1)
    left = left._replace(value=left.value - change[:, 0], slope=left.slope - tilt)
    return replace(critic, level=critic.level + level[:, 0], slopes=critic.slopes + slopes), left, errors + change


def _balance_columns(equation: Equation, critic: NeuralCritic, samples: Samples, left: Remainder) -> list[Tensor]:
    """The network's inputs at the stencil's end; its target; and the weights of its two values and its gradient."""
    if samples.balance is None:
        return []
    (stencil, rate, time), unit = samples.balance, critic.frame.unit
    known, factor, u, waves, _ = critic.parts(equation, stencil.end)
    target = rate - stencil.rate(known, samples.value - left.value, samples.costate - left.slope / unit)
    shift = stencil.shift / unit
    here = left.factor * stencil.kept + (shift * left.factor_slope).sum(1)
    shift = torch.cat(
        [shift * left.stretch, (shift[:, None] * left.input_slopes.view(len(shift), -1, len(unit))).sum(2)], 1
    )
    weights = factor[:, None], here[:, None], left.factor[:, None] * shift
    return [u, waves, (time * target)[:, None], *((time / stencil.h)[:, None] * weight for weight in weights)]


def fit_critic(
    equation: Equation,
    critic: NeuralCritic,
    descent: Descent,
    samples: Samples,
    rates: list[float],
    batch: int,
    rng: Rng,
    ridged: float = 0.0,
) -> NeuralCritic:
    """To the values, the costates and the balance. `ridged` is that of the `Course`."""
    critic, left, errors = levelled(critic, remainder(equation, critic, samples), samples.weight)
    share = SLOPES * ON_RIDGES**ridged / left.slope.shape[1] ** 0.5

    def squares(network: Network, u: Tensor, waves: Tensor, *columns: Tensor) -> Tensor:
        found, grad = network.value_and_gradient(u, waves)
        value, slope = _errors(found, grad, *columns[:6])
        total = value[:, 0].square() + share * slope.square().sum(1)
        if balance := columns[6:]:
            u, waves, target, there, here, shift = balance
            rate = there[:, 0] * network.value(u, waves) - here[:, 0] * found - (shift * grad).sum(1)
            total = total + (rate - target[:, 0]).square()
        return total / critic.scale**2

    columns = _columns(left) + _balance_columns(equation, critic, samples, left)
    network = descent.run(critic.network, squares, columns, chances(errors, samples.weight), rates, batch, rng)
    return levelled(replace(critic, network=network), left, samples.weight, quadratic=False)[0]


def fit_actor(
    equation: Equation, actor: NeuralActor, descent: Descent, z: Tensor, a: Tensor, rates: list[float], rng: Rng
) -> NeuralActor:
    """To the actions a (B, k) at z (B, D). Beyond a bound that its target lies on, an action has no error."""
    (y, basis, waves), actions = actor.frame(z), equation.actions
    u = torch.cat([y, *actor.frame.marks(equation, z)], 1)
    sides = (a >= actions.high).to(y) - (a <= actions.low).to(y)
    targets = (a - linear(basis, pad(y, (1, 0), value=1.0), actor.mean)) / actor.unit
    errors = actor.network.action(u.float(), waves.float()) - targets
    errors = errors * (errors * sides <= 0)
    change = -torch.linalg.solve_ex(*_normal_equations(basis, y, errors, tempered(errors)))[0].view_as(actor.mean)
    targets = targets - linear(basis, pad(y, (1, 0), value=1.0), change)
    actor = replace(actor, mean=actor.mean + change * actor.unit)

    def squares(network: Network, u: Tensor, waves: Tensor, targets: Tensor, sides: Tensor) -> Tensor:
        errors = network.action(u, waves) - targets
        return (errors * (errors * sides <= 0)).square().sum(1)

    data, chance = [u, waves, targets, sides], chances(errors, torch.ones_like(z[:, 0]))
    return replace(actor, network=descent.run(actor.network, squares, data, chance, rates, ACTOR_BATCH, rng))
