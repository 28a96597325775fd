"""The parts of the expansion, as functions of the coordinates u, with their images under a generator."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.calculus.jet import Jet, tanh

FLAT = 40.0  # a bump is constant beyond this squared offset, which keeps products clear of slow subnormal numbers


class Motion(NamedTuple):
    """du = flow dt + loadsᵀ dW at B points: u and flow are (B, m), and loads is (B, r, m)."""

    u: Tensor
    flow: Tensor
    loads: Tensor


@dataclass(frozen=True)
class Features:
    """1, the coordinates uᵢ for i in `lines`, the products uᵢuⱼ for (i, j) in `pairs`, and bumps.

    A bump is exp(−((uᵢ − center)/width)²/2).
    `pairs` is (2, P). `along`, `centers` and `widths` have an entry for each bump.
    """

    lines: Tensor
    pairs: Tensor
    along: Tensor
    centers: Tensor
    widths: Tensor

    def __call__(self, u: Tensor) -> Tensor:
        """(B, m) → (B, F)."""
        left, right = (u.index_select(1, index) for index in self.pairs)
        offsets = (u.index_select(1, self.along) - self.centers) / self.widths
        return torch.cat(
            [torch.ones_like(u[:, :1]), u.index_select(1, self.lines), left * right, _bell(offsets * offsets)], 1
        )

    def with_generator(self, motion: Motion) -> tuple[Tensor, Tensor]:
        """The features and their generators, both (B, F)."""
        u, flow, loads = motion
        (i, j), along, variance = self.pairs, self.along, (loads * loads).sum(1)
        squares = i.tolist() == j.tolist()  # export cannot trace torch.equal
        covariance = variance[:, i] if squares else (loads.mT @ loads).flatten(1)[:, i * u.shape[1] + j]
        left, right, offsets = u[:, i], u[:, j], (u[:, along] - self.centers) / self.widths
        squares = offsets * offsets
        bumps = _bell(squares)
        rates = (squares - 1) * variance[:, along] / (2 * self.widths**2) - offsets * flow[:, along] / self.widths
        rates, one = rates.masked_fill_(squares > FLAT, 0), torch.ones_like(u[:, :1])
        generators = [0 * one, flow[:, self.lines], left * flow[:, j] + right * flow[:, i] + covariance, bumps * rates]
        return torch.cat([one, u[:, self.lines], left * right, bumps], 1), torch.cat(generators, 1)


def _bell(squares: Tensor) -> Tensor:
    return (squares.clamp_max(FLAT) * -0.5).exp()


@dataclass(frozen=True)
class Hidden:
    """tanh layers on (u − shift)/spread. Each layer is a matrix whose last row is its bias; `outer` is a vector.

    They see the coordinates in `inputs`, or all of them.
    """

    shift: Tensor
    spread: Tensor
    layers: list[Tensor]
    outer: Tensor
    inputs: Tensor | None = None

    @property
    def size(self) -> int:
        return sum(layer.numel() for layer in self.layers) + len(self.outer)

    def _seen(self, part: Tensor) -> Tensor:
        return part if self.inputs is None else part.index_select(-1, self.inputs)

    def __call__(self, u: Tensor) -> Tensor:
        """(B, m) → (B,)."""
        h = (self._seen(u) - self.shift) / self.spread
        for layer in self.layers:
            h = 2 * torch.addmm(2 * layer[-1], h, 2 * layer[:-1]).sigmoid() - 1
        return h @ self.outer

    def summed_gradient(self, u: Tensor, weights: Tensor) -> Tensor:
        """The gradient over the weights of Σⱼ weights[b, j]·N(u[b, j]), for u (B·M, m): (B, size) in float32."""
        units = [((self._seen(u) - self.shift) / self.spread).float().unflatten(0, weights.shape)]
        for layer in self.layers:
            units.append(2 * (2 * pad(units[-1], (0, 1), value=1.0) @ layer.float()).sigmoid() - 1)
        weights = weights.float()[:, :, None]
        parts, back = [(weights * units[-1]).sum(1)], weights * self.outer.float()
        for layer, before, after in zip(self.layers[::-1], units[-2::-1], units[:0:-1], strict=True):
            back = back * (1 - after * after)
            parts.insert(0, (pad(before, (0, 1), value=1.0).mT @ back).flatten(1))
            back = back @ layer[:-1].float().T
        return torch.cat(parts, 1)

    def moved(self, step: Tensor) -> "Hidden":
        *parts, last = step.split([*(layer.numel() for layer in self.layers), len(self.outer)])
        layers = [layer + part.view_as(layer) for layer, part in zip(self.layers, parts, strict=True)]
        return replace(self, layers=layers, outer=self.outer + last)

    def carry(self, motion: Motion) -> "Carried":
        """The motion of every layer's units, by Itô's formula. It is carried in float32."""
        spread, motion = self.spread.float(), Motion(*map(self._seen, motion))
        h, flow = ((motion.u - self.shift) / self.spread).float(), (motion.flow / self.spread).float()
        loads, tape = motion.loads.float() / spread, []
        for layer in self.layers:
            layer = layer.float()
            w = layer[:-1]
            before = Motion(torch.addmm(layer[-1], h, w), flow @ w, loads @ w)
            inputs, variance = Motion(h, flow, loads), (before.loads * before.loads).sum(1)
            h, first, second = tanh(before.u)
            tape.append((inputs, before, variance, h, first, second, w))
            flow, loads = first * before.flow + second * variance / 2, first[:, None] * before.loads
        return Carried(h, flow, self.outer.float(), tape)


class Carried(NamedTuple):
    """The last layer's units and their generators, both (B, width), with what the way back needs."""

    units: Tensor
    flow: Tensor
    outer: Tensor
    tape: list[tuple]

    def jacobian(self, of_value: Tensor, of_generator: Tensor) -> Tensor:
        """At each point, the gradient over the weights of of_value·N + of_generator·(generator of N): (B, size)."""
        of_value, of_generator = of_value.float()[:, None], of_generator.float()[:, None]
        parts = [of_value * self.units + of_generator * self.flow]
        d_h, d_flow, d_loads = of_value * self.outer, of_generator * self.outer, None
        for inputs, before, variance, h, first, second, w in reversed(self.tape):
            third = -2 * (first * first + h * second)
            d_u = d_h * first + d_flow * (second * before.flow + third * variance / 2)
            through = (d_flow * second)[:, None] * before.loads
            if d_loads is not None:
                d_u = d_u + second * (d_loads * before.loads).sum(1)
                through = torch.addcmul(through, d_loads, first[:, None])
            channels = torch.cat([d_u[:, None], (d_flow * first)[:, None], through], 1)
            sources = pad(torch.cat([inputs.u[:, None], inputs.flow[:, None], inputs.loads], 1), (0, 1))
            sources[:, 0, -1] = 1
            parts.insert(0, (sources.mT @ channels).flatten(1))
            if len(parts) <= len(self.tape):
                back = channels @ w.T
                d_h, d_flow, d_loads = back[:, 0], back[:, 1], back[:, 2:]
        return torch.cat(parts, 1)


@dataclass(frozen=True)
class Quadratic:
    """Σᵣ cᵣ(s)·ỹᵀPᵣỹ, where ỹ = (y, 1). `forms` is (R, d + 1, d + 1), and `spline` (4, cells, R) holds the cubics
    of c over even cells of the clock s, highest power first.
    """

    forms: Tensor
    spline: Tensor

    def halves(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each form (B, R), and half its gradient (B, R, d)."""
        y = pad(y, (0, 1), value=1.0)
        products = (y @ self.forms.flatten(0, 1).T).unflatten(1, self.forms.shape[:2])
        return (products * y[:, None]).sum(2), products[:, :, :-1]

    def values(self, y: Tensor) -> Tensor:
        return self.halves(y)[0]

    def jets(self, motion: Motion, factor: Jet, leading: int) -> list[Jet]:
        """That of the whole, then those of the `leading` forms, along the noises of the states' `motion`."""
        y, flow, loads = motion
        (forms, halves), (weights, rates) = self.halves(y), self.weights(factor.value)
        traces = (loads.mT @ loads).flatten(1) @ self.forms[:, :-1, :-1].flatten(1).T
        doubled = 4 * (halves * flow[:, None]).sum(2) + 2 * traces
        halves = torch.cat([(weights[:, :, None] * halves).sum(1, keepdim=True), halves[:, :leading]], 1)
        whole, *grads = (2 * halves @ (loads[0].T if len(loads) == 1 else loads.mT)).unbind(1)
        curvature = (weights * doubled).sum(1) + (rates * forms).sum(1) * factor.curvature
        first = [Jet(forms[:, r], grad, doubled[:, r], factor.diffusion) for r, grad in enumerate(grads)]
        return [Jet((weights * forms).sum(1), whole, curvature, factor.diffusion), *first]

    def weights(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """c and dc/ds, both (B, R)."""
        cells = self.spline.shape[1]
        cell = (s.detach() * cells).nan_to_num().floor().clamp(0, cells - 1)
        h, (c3, c2, c1, c0) = (s - cell / cells)[:, None], self.spline.index_select(1, cell.long())
        return ((c3 * h + c2) * h + c1) * h + c0, (3 * c3 * h + 2 * c2) * h + c1
