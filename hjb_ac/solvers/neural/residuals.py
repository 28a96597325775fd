"""The residual 𝓛Q and its gradient in x, from first derivatives of the critic alone."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import Function, derivative
from hjb_ac.common.tensors import Rng, typical
from hjb_ac.model.equation import Equation, Policy

PROBE = 0.02  # in units of the frame: the step of the second differences along each noise
ROWS = 1 << 13  # points at which the critic is evaluated at a time
NOISE = 0.25  # of the residual: what too few probes may add to it
REACH = 0.1  # of a stencil, as a share of a time step and of the frame
FEW = 2  # up to so many noises, each is probed in both directions


class Residuals(NamedTuple):
    """Q and 𝓛Q, both (B,), and their gradients in x, (B, d). `killing` (B,) is the rate at which the process stops."""

    value: Tensor
    costate: Tensor
    error: Tensor
    slope: Tensor
    killing: Tensor


class Stencil(NamedTuple):
    """A step of the length h (B,) from each point to its `end` (B, D), in which noise has added `shift` (B, d).

    For any f, (f(end) − kept·f − shift·∇f)/h is an estimate of its discounted generator.
    """

    end: Tensor
    shift: Tensor
    kept: Tensor
    h: Tensor

    def rate(self, at_end: Tensor, value: Tensor, costate: Tensor) -> Tensor:
        """That estimate (B,), from f at the end (B,), and f (B,) and ∇f (B, d) at the point."""
        return (at_end - self.kept * value - (self.shift * costate).sum(1)) / self.h


def stencil_at(equation: Equation, z: Tensor, a: Tensor, steps: Tensor, unit: Tensor, rng: Rng) -> Stencil:
    """Under the actions a (B, k), for a small share of the time `steps` (B,) and of the states' `unit` (d,)."""
    (drift, diffusion), d = equation.dynamics(z, a), len(unit)
    noise = diffusion.apply(rng.normal(len(z), diffusion.noise_dim).sign())
    pace = (drift[:, -d:] / unit).norm(dim=1) + (noise[:, -d:] / unit).square().sum(1) / REACH
    h, decay = REACH / (pace + 1 / steps), torch.ones_like(pace) * equation.rate(z, a)
    if equation.jumps:  # what changes where they land is left to the next round
        decay = decay + equation.jumps.rates(z, a, equation.jumps.rule).sum(1)
    drifted = z + h[:, None] * drift
    end = equation.confine(drifted + h.sqrt()[:, None] * noise)
    return Stencil(end, (end - drifted)[:, -d:], 1 + h * decay, h)


@dataclass(frozen=True)
class Generator:
    """𝓛 under the `policy`, for states of the size `unit` (d,). The gradient goes through the policy too.

    ½tr(ΦΦᵀ∇²Q) is a sum of second differences along the columns of Φ. With a number of `probes`, the columns are
    added up in so many groups, with random signs, which is right on average.
    """

    equation: Equation
    policy: Policy
    unit: Tensor
    rng: Rng
    probes: int | None = None
    step: float = PROBE

    def __call__(self, critic: Function, z: Tensor, a: Tensor | None = None) -> Residuals:
        """At z (B, D). The actions a (B, k) stand in for the policy's: best ones, which may be held fixed."""
        each = 1 + (self.probes or 2 * self._noises(z))
        each += len(self.equation.jumps.rule.weights) if self.equation.jumps else 0
        rows = torch.arange(len(z), device=z.device).split(max(32, ROWS // max(2, each)))
        blocks = [self._block(critic, z[part], None if a is None else a[part]) for part in rows]
        return Residuals(*(torch.cat(column) for column in zip(*blocks, strict=True)))

    def frugal(self, critic: Function, z: Tensor) -> "Generator":
        """With as few probes as leave their noise well below the residual itself, at the points z (B, D)."""
        if (noises := self._noises(z)) <= FEW:
            return self
        whole, single = (replace(self, probes=n)(critic, z) for n in (noises, 1))
        pairs = (whole.error, single.error), (whole.slope * self.unit, single.slope * self.unit)
        ratio = max(typical(rough - exact) / (NOISE * typical(exact) + 1e-300) for exact, rough in pairs) ** 2
        return replace(self, probes=max(1, math.ceil(ratio / (1 + ratio / noises))) if ratio < math.inf else noises)

    def _noises(self, z: Tensor) -> int:
        diffusion = self.equation.diffusion(few := z[:: 1 + len(z) // 64], self.policy(few))
        return diffusion.noise_dim * bool(diffusion.variance.any())

    def _directions(self, columns: Tensor) -> Tensor:
        """(B, n, D), whose outer products add up to those of the `columns` (B, m, D), at least on average."""
        if self.probes is None:
            return torch.cat([columns, -columns], 1) / 2**0.5
        (b, m, _), groups = columns.shape, torch.arange(min(self.probes, columns.shape[1]), device=columns.device)
        members = torch.arange(m, device=columns.device) % len(groups) == groups[:, None]
        return (members * self.rng.normal(b, 1, m).sign()) @ columns

    def _block(self, critic: Function, z: Tensor, a: Tensor | None) -> Residuals:
        equation, d = self.equation, len(self.unit)
        with torch.enable_grad():
            z = z.clone().requires_grad_()
            a, value = self.policy(z) if a is None else a, critic(z)
            grad, (drift, diffusion) = derivative(value, z, graph=True), equation.dynamics(z, a)
            error = (drift * grad).sum(1) + equation.cost(z, a) - equation.rate(z, a) * value
            if equation.jumps:
                error = error + equation.jumps.term(critic, z, a, equation.jumps.rule)
            if not diffusion.variance.any():
                slope = derivative(error, z, graph=False)
                return self._found(value, grad, error, slope)
            columns = diffusion.columns
            columns = self._directions(columns[:, columns.detach().abs().amax((0, 2)) > 0].expand(len(z), -1, -1))
            sizes = (columns.detach()[:, :, -d:] / self.unit).norm(dim=2, keepdim=True)
            reach = self.step / sizes.clamp_min(1e-6 / equation.span**0.5)
            offsets, weights = reach * columns, reach**-2
            probes, tilt = z[:, None] + offsets, ((weights * offsets).sum(1) * grad).sum(1)
            rises = critic(probes.flatten(0, 1)).view_as(weights) - value[:, None, None]
            total = (error - tilt).sum() + (weights * rises).sum() + 0 * z.sum()  # all else may be constant
            slope, probed = torch.autograd.grad(total, [z, probes], materialize_grads=True)
        # The trace itself is taken from the gradients at the probes, which lose fewer digits.
        return self._found(value, grad, error + ((probed * offsets).sum((1, 2)) - tilt) / 2, slope)

    def _found(self, value: Tensor, grad: Tensor, error: Tensor, slope: Tensor) -> Residuals:
        parts = value, grad[:, -len(self.unit) :], error, slope[:, -len(self.unit) :], torch.zeros_like(value)
        return Residuals(*(part.detach() for part in parts))
