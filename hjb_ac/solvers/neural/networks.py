"""The neural critic and actor, in coordinates that move with the paths."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.autodiff import autodiff_jet, value_and_gradient
from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.jet import Jet
from hjb_ac.common.tensors import Rng, matmul
from hjb_ac.model.columns import regime_of
from hjb_ac.model.controls.newton import Hamiltonian, Search, hamiltonian_of
from hjb_ac.model.equation import Equation
from hjb_ac.model.terms.dates import SAME
from hjb_ac.solvers.features.expansion.coordinates import SOONEST
from hjb_ac.solvers.features.expansion.mollifier import Mollifier
from hjb_ac.solvers.features.measure import ridge
from hjb_ac.solvers.long_run import LongRun
from hjb_ac.solvers.neural.bulk import Bulk, bulk_of
from hjb_ac.solvers.neural.dates import Exercise, phase, root
from hjb_ac.solvers.neural.layers import Layers
from hjb_ac.solvers.neural.stepping import GRADING
from hjb_ac.solvers.parts import stored

CORE = 0.5  # of the critic's reach: beyond, it has seen too few points for its gradient to be followed
SHARP = 0.01  # of the horizon: with less time left a kink narrows in proportion, as a root would defeat the time steps
RIPPLE = 0.5  # the size of the inputs that tell the time between two exercise dates
WAVES = 8  # functions of time that a network sees, at most


def splines(s: Tensor, knots: int) -> Tensor:
    """Cubic B-splines over [0, 1]: (B,) → (B, knots). One knot stands for no time."""
    if knots == 1:
        return torch.ones_like(s[:, None])
    distance = ((knots - 3) * s[:, None] + 1 - torch.arange(knots, dtype=s.dtype, device=s.device)).abs()
    return ((2 - distance).relu() ** 3 - 4 * (1 - distance).relu() ** 3) / 6


def linear(basis: Tensor, features: Tensor, weights: Tensor) -> Tensor:
    """Σ basis[b, k]·features[b, f]·weights[k, f]: (B, K), (B, F), (K, F, n) → (B, n)."""
    if not torch.compiler.is_exporting() and len(basis) > (size := max(64, (1 << 18) // weights[..., 0].numel())):
        return torch.cat(
            [linear(*block, weights) for block in zip(basis.split(size), features.split(size), strict=True)]
        )
    return (basis[:, :, None] * features[:, None]).flatten(1) @ weights.flatten(0, 1)


def smoothed(basis: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    """The spline (K, n) nearest to the values (B, n), under the weights (B,). It is straight where there are none."""
    bends = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device).diff(min(2, basis.shape[1]), 0)
    root = weights.sqrt()[:, None]
    design = torch.cat([root * basis, 1e-3 * root.square().mean().sqrt() * bends])
    return ridge(design, pad(root * values, (0, 0, 0, len(bends))))


@stored
@dataclass(frozen=True)
class Frame:
    """y = (x − center(s))/unit, where `center` (K, d) is a spline in the clock s.

    With the time left τ, s grows as τ/T + GRADING·log(1 + τ/layer), as the time grid does.
    With no horizon, T and s are 0. A boundary that ends the process has `layers`, and exercise dates have `edges`.
    A periodic state has a circle of the `radii` (d,), which are else 0. Its y is the sine along that circle.
    A state like a price has a `usual` (d,) distance from its `floor` (d,), else 0, and enters by its logarithm.
    Each of the `regimes` has splines of its own and a wave that is 1 in it. Their y is 0.
    """

    center: Tensor
    unit: Tensor
    horizon: float
    layer: float
    layers: Layers | None = None
    edges: Tensor | None = None
    radii: Tensor | None = None
    floor: Tensor | None = None
    usual: Tensor | None = None
    regimes: int = 0

    def share(self, z: Tensor) -> Tensor:
        """τ/(τ + layer), or 1 with no horizon: (B,)."""
        left = self.horizon - z[:, 0]
        return left / (left + self.layer) if self.horizon else torch.ones_like(left)

    def marks(self, equation: Equation, z: Tensor) -> list[Tensor]:
        """The inputs that a network sees beside y."""
        marks = [] if self.layers is None else [self.layers.marks(equation, z)]
        if self.radii is not None and equation.circles is not None:
            marks.append(((1 - self.stretch(z)) * self.radii / self.unit)[:, equation.circles.states])
        return marks

    def _angles(self, offset: Tensor) -> Tensor:
        assert self.radii is not None
        return offset / self.radii.where(self.radii > 0, torch.inf)

    def _ratios(self, x: Tensor) -> Tensor:
        assert self.floor is not None and self.usual is not None
        return ((x - self.floor) / self.usual.where(self.usual > 0, 1)).where(self.usual > 0, 1).clamp_min(1e-6)

    def _states(self, z: Tensor) -> Tensor:
        x = z[:, -len(self.unit) :]
        return self._continuous(
            x if self.usual is None else (self.usual * self._ratios(x).log()).where(self.usual > 0, x)
        )

    def _continuous(self, x: Tensor) -> Tensor:
        return pad(x[:, :-1], (0, 1)) if self.regimes else x

    def _flags(self, z: Tensor) -> Tensor:
        return (regime_of(z, self.regimes)[:, None] == torch.arange(self.regimes, device=z.device)).to(z.dtype)

    @property
    def _knots(self) -> int:
        return len(self.center) // max(1, self.regimes)

    def _basis(self, z: Tensor, s: Tensor) -> Tensor:
        basis = splines(s, self._knots)
        return (self._flags(z)[:, :, None] * basis[:, None]).flatten(1) if self.regimes else basis

    def _offset(self, z: Tensor) -> Tensor:
        return self._states(z) - self._basis(z, self.clock(z)) @ self.center

    def stretch(self, z: Tensor) -> Tensor:
        """∂y/∂x in the frame's units, (B, d)."""
        x = z[:, -len(self.unit) :]
        stretch = self._continuous(torch.ones_like(x) if self.usual is None else 1 / self._ratios(x))
        return stretch if self.radii is None else stretch * self._angles(self._offset(z)).cos()

    def clock(self, z: Tensor) -> Tensor:
        if not self.horizon:
            return torch.zeros_like(z[:, 0])
        left = self.horizon - z[:, 0]
        return (left / self.horizon + GRADING * (left / self.layer).log1p()) / (
            1 + GRADING * math.log1p(self.horizon / self.layer)
        )

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """y (B, d), the splines (B, K), and the cosines (B, W) of the clock."""
        s = self.clock(z)
        basis, order = self._basis(z, s), torch.arange(self._cosines, dtype=z.dtype, device=z.device)
        # The clock itself stands for the first cosine, which is flat at both ends.
        waves = (2 * s[:, None] - 1).where(
            order == 1, (math.pi * (order - 1).relu() * s[:, None]).cos() / order.clamp_min(1).sqrt()
        )
        if self.edges is not None:  # these vanish on each date
            u = phase(self.edges, z[:, 0], SAME * self.horizon)[0][:, None]
            waves = torch.cat([waves, RIPPLE * (1 - u) * torch.cat([root(u), 2 * (u - root(u))], 1)], 1)
        waves = torch.cat([waves, self._flags(z)], 1) if self.regimes else waves
        offset = self._states(z) - basis @ self.center
        if self.radii is not None:
            offset = (self.radii * self._angles(offset).sin()).where(self.radii > 0, offset)
        return offset / self.unit, basis, waves

    @property
    def _cosines(self) -> int:
        return min(WAVES, max(1, self._knots - 2))

    @property
    def waves(self) -> int:
        return self._cosines + 2 * (self.edges is not None) + self.regimes

    def sizes(self, z: Tensor) -> Tensor:
        """The root mean square of y, (B,)."""
        offset = self._offset(z)
        if self.radii is not None:  # along the chord
            offset = (2 * self.radii * (self._angles(offset) / 2).sin()).where(self.radii > 0, offset)
        return (offset / self.unit).square().mean(1).sqrt()

    def cells(self, z: Tensor, count: int) -> Tensor:
        """Which of so many even cells of the clock each point lies in, (B,)."""
        return (self.clock(z) * count).nan_to_num(0).clamp(0, count - 1).long()


@stored
@dataclass(frozen=True)
class Network:
    """Residual layers of sines that see (u, waves), and linear forms f of those inputs and of the last layer.

    An actor gives the forms. A critic gives Σᵣ(pᵣfᵣ + qᵣ)fᵣ, where p and q are `mixing` of the waves.
    """

    layers: list[Tensor]
    head: Tensor
    mixing: Tensor

    @property
    def weights(self) -> list[Tensor]:
        return [*self.layers, self.head, self.mixing]

    def like(self, weights: list[Tensor]) -> "Network":
        return replace(self, layers=weights[:-2], head=weights[-2], mixing=weights[-1])

    def to(self, dtype: torch.dtype) -> "Network":
        return self.like([weight.detach().to(dtype) for weight in self.weights])

    def _forms(self, u: Tensor, waves: Tensor) -> tuple[Tensor, list[Tensor]]:
        inputs = torch.cat([u, waves], 1)
        angles = [matmul(inputs, self.layers[0])]
        h = angles[0].sin()
        for layer in self.layers[1:]:
            angles.append(matmul(torch.cat([h, waves], 1), layer))
            h = h + angles[-1].sin()
        return matmul(torch.cat([inputs, h], 1), self.head), angles

    def action(self, u: Tensor, waves: Tensor) -> Tensor:
        """(B, k)."""
        return self._forms(u, waves)[0] * (1 + waves @ self.mixing)

    def value(self, u: Tensor, waves: Tensor) -> Tensor:
        forms, (square, linear) = self._forms(u, waves)[0], (waves @ self.mixing).chunk(2, 1)
        return (torch.addcmul(linear, square, forms) * forms).sum(1)

    def value_and_gradient(self, u: Tensor, waves: Tensor) -> tuple[Tensor, Tensor]:
        """In u. Written out, it makes a training step one pass back and not two."""
        (forms, angles), (square, linear) = self._forms(u, waves), (waves @ self.mixing).chunk(2, 1)
        bent, n, width = square * forms, u.shape[1], self.layers[0].shape[1]
        factor = linear + bent
        direct, _, back = matmul(factor + bent, self.head.T).split([n, waves.shape[1], width], 1)
        for layer, angle in zip(self.layers[:0:-1], angles[:0:-1], strict=True):
            back = back + matmul(back * angle.cos(), layer[:width].T)
        return (factor * forms).sum(1), direct + matmul(back * angles[0].cos(), self.layers[0][:n].T)


def widened(network: Network, width: int, rng: Rng) -> Network:
    """The same function, with more units in each layer. Nothing listens to the new ones yet."""
    more, layers = width - (old := network.layers[0].shape[1]), []
    for i, layer in enumerate(network.layers):
        layer = torch.cat([pad(layer[:old], (0, 0, 0, more)), layer[old:]]) if i else layer
        layers.append(torch.cat([layer, (0.7 * rng.normal(len(layer), more) / len(layer) ** 0.5).to(layer)], 1))
    return replace(network, layers=layers, head=pad(network.head, (0, 0, 0, more)))


def new_network(inputs: int, waves: int, width: int, depth: int, forms: int, critic: bool, rng: Rng) -> Network:
    """One that gives 0, in float32."""
    layers = [rng.normal(inputs + waves, width) * 0.7 / (inputs + 2) ** 0.5]
    layers += [rng.normal(width + waves, width) * 0.7 / width**0.5 for _ in range(depth - 1)]
    head = torch.cat(
        [rng.normal(inputs + waves, forms) / (inputs + 2) ** 0.5, rng.normal(width, forms) * 0.3 / width**0.5]
    )
    mixing = head.new_zeros(waves, 2 * forms) if critic else head.new_zeros(waves, forms)
    return Network(layers, head * critic, mixing).to(torch.float32)


def _apart(equation: Equation) -> bool:
    """Whether leaving before the horizon costs something else than ḡ."""
    return equation.own_exit_cost or equation.stops


class Parts(NamedTuple):
    """Q = known + factor·N(u, waves), at B points. `lines` (B, K) multiplies the spline of an affine function of y."""

    known: Tensor
    factor: Tensor
    u: Tensor
    waves: Tensor
    lines: Tensor


@stored
@dataclass(frozen=True)
class NeuralCritic:
    """Q = (1 − m)^fade·ḡ + m·(quadratic(y, s) + scale·N(y, ḡ, s)), where m is 0 at the horizon and the boundary.

    The quadratic has the splines `level` (K,) for its constant, and `slopes` (K, 1 + d, d) for its gradient.
    The network sees ḡ less `terminal[0]`, over `terminal[1]`. Before the horizon, ḡ has the `rounding` of its kinks.
    If the process can stop, Q solves the penalised equation with this `delay`, or on dates comes from the `exercise`.
    Before a horizon, Q turns to the cost of leaving within the frame's layers.
    """

    frame: Frame
    fade: int
    terminal: list[float]
    level: Tensor
    slopes: Tensor
    scale: float
    network: Network
    reach: Tensor | None = None  # (n,): the size of y that training has met, in even cells of the clock
    rounding: Mollifier | None = None
    delay: float = 0.0
    exercise: Exercise | None = None
    hints: Tensor | None = None  # (2, n): the centre and the spread of further inputs, which tell how near kinks are
    long_run: LongRun | None = None
    bulk: Bulk | None = None

    def delays(self, equation: Equation, z: Tensor) -> Tensor:
        """δ of the stopping term, (B,). It vanishes at the horizon."""
        return self.delay * self.frame.share(z).clamp_min(SOONEST)

    def ending(self, equation: Equation, z: Tensor, depth: Tensor | None = None) -> list[Tensor]:
        """ḡ, with its kinks mollified by more the further off the end is, and then the raw hints: each (B,).

        `depth` is the layers' factor.
        """
        if self.rounding is None:
            return [equation.terminal(z)]
        if not equation.timed:
            return self.rounding.lift(equation, z, torch.ones_like(z[:, 0]) if depth is None else depth)
        left = (1 - z[:, 0] / self.frame.horizon).clamp_min(0)
        factor = left / (left + SHARP).sqrt()
        found = self.rounding.lift(equation, z[:, 1:], factor if depth is None or _apart(equation) else factor * depth)
        if self.frame.edges is None:
            return found
        brief = factor / (1 + len(self.frame.edges) * factor**2).sqrt()  # the noise of about one period
        sharper = self.rounding.lift(equation, z[:, 1:], brief)
        return [*found, sharper[0] - found[0], *sharper[1 + (self.rounding.lead >= 0) :]]

    def covers(self, z: Tensor, share: float = 1.0) -> Tensor:
        if self.reach is None:
            return torch.ones_like(z[:, 0], dtype=torch.bool)
        return self.frame.sizes(z) <= share * self.reach[self.frame.cells(z, len(self.reach))]

    def admits(self, z: Tensor, landing: Tensor) -> Tensor:
        """Whether an impulse may go from z to the `landing`, (B,)."""
        if self.bulk is None:
            return torch.ones_like(z[:, 0], dtype=torch.bool)
        return self.bulk.admits(self.frame(z)[0], self.frame(landing)[0])

    def covering(self, equation: Equation, z: Tensor) -> "NeuralCritic":
        """With the `reach` of the training points z (B, D), and half as much again. They fill a bounded domain."""
        if not equation.path_sampled:
            return self
        sizes, cells = self.frame.sizes(z), self.frame.cells(z, count := len(self.frame.center))
        reach = sizes.new_zeros(count).scatter_reduce(0, cells, sizes, "amax")
        impulses = equation.interventions and equation.interventions.impulses
        bulk = bulk_of(self.frame(z)[0], impulses.dim) if impulses else None
        return replace(self, reach=1.5 * reach.where(reach > 0, reach.max()), bulk=bulk)

    def _continuous(self, equation: Equation, z: Tensor) -> Parts:
        """Those of Q, or with exercise dates of C."""
        depth = None if self.frame.layers is None else self.frame.layers.factor(equation, z)
        (y, basis, waves), (terminal, *hints) = self.frame(z), self.ending(equation, z, depth)
        share = self.frame.share(z) if depth is None or equation.timed else depth
        ending = (1 - share) ** self.fade * terminal
        if depth is not None and equation.timed:
            ending = torch.lerp(equation.exit_cost(z) if _apart(equation) else terminal, ending, depth)
            share = depth * (1 - depth * (1 - share))  # within the layers Q stays free up to the horizon
        lines = share[:, None] * basis
        slopes = linear(lines, pad(y / 2, (1, 0), value=1.0), self.slopes)
        known = ending + lines @ self.level + (slopes * y).sum(1)
        u = torch.cat(
            [y, ((terminal - self.terminal[0]) / self.terminal[1])[:, None], *self.frame.marks(equation, z)], 1
        )
        if self.hints is not None:
            u = torch.cat([u, (torch.stack(hints, 1) - self.hints[0]) / self.hints[1]], 1)
        return Parts(known, self.scale * share, u, waves, lines)

    def _learned(self, parts: Parts) -> Tensor:
        return parts.factor * self.network.value(parts.u.to(self.network.head), parts.waves.to(self.network.head))

    def parts(self, equation: Equation, z: Tensor) -> Parts:
        """With exercise dates, they are linearised about the present network."""
        parts = self._continuous(equation, z)
        if self.exercise is None:
            return parts
        value, slope = self.exercise(equation, z, parts.known + (learned := self._learned(parts)))
        return parts._replace(
            known=value - slope * learned, factor=slope * parts.factor, lines=slope[:, None] * parts.lines
        )

    def value(self, equation: Equation, *arguments: Tensor) -> Tensor:
        """At x, or at t and x: (B,). The network computes in the dtype of its weights."""
        z = equation.joined(*arguments)
        value = (parts := self._continuous(equation, z)).known + self._learned(parts)
        return value if self.exercise is None else self.exercise(equation, z, value)[0]

    def at(self, equation: Equation, z: Tensor) -> Tensor:
        return self.value(equation, *equation.arguments(z))

    def jet(self, equation: Equation, z: Tensor, diffusion: Diffusion) -> Jet:
        """Q, ∇Q and tr(ΦΦᵀ∇²Q)."""
        if diffusion.variance.any():
            return autodiff_jet(partial(self.at, equation), z, diffusion)
        value, grad = value_and_gradient(partial(self.at, equation), z)
        return Jet(value, grad, torch.zeros_like(value), diffusion)


@stored
@dataclass(frozen=True)
class NeuralActor:
    """a = mean(s)·(1, y) + unit·N(y, s), made admissible. `mean` (K, 1 + d, k) is a spline."""

    frame: Frame
    mean: Tensor
    unit: Tensor
    network: Network

    def __call__(self, equation: Equation, z: Tensor) -> Tensor:
        if not equation.actions.dim:
            return z[:, :0]
        (y, basis, waves), like = self.frame(z), self.network.head
        u = torch.cat([y, *self.frame.marks(equation, z)], 1)
        return equation.admissible(
            z,
            linear(basis, pad(y, (1, 0), value=1.0), self.mean)
            + self.unit * self.network.action(u.to(like), waves.to(like)),
        )

    def towards(self, other: "NeuralActor", share: float) -> "NeuralActor":
        weights = [p.lerp(q, share) for p, q in zip(self.network.weights, other.network.weights, strict=True)]
        return replace(self, mean=self.mean.lerp(other.mean, share), network=self.network.like(weights))


@stored
@dataclass(frozen=True)
class Corrected:
    """The actor's action, after `corrections` Newton steps on the critic's Hamiltonian. `steered` is as in `Greedy`.

    The steps are taken within the share `core` of the critic's reach.
    """

    actor: NeuralActor
    search: Search
    steered: Tensor
    corrections: int
    core: float = CORE

    def hamiltonian(self, equation: Equation, critic: NeuralCritic, z: Tensor) -> Hamiltonian:
        return hamiltonian_of(equation, partial(critic.value, equation), z, self.steered)

    @torch.no_grad()
    def act(self, equation: Equation, critic: NeuralCritic, z: Tensor, *, unrolled: bool = False) -> Tensor:
        a = self.actor(equation, z)
        if not self.corrections:
            return a
        best = self.search.improve(self.hamiltonian(equation, critic, z), a, self.corrections, unrolled=unrolled)
        return best.where(critic.covers(z, self.core)[:, None], a)
