"""One damped Gauss-Newton step on the weighted squared residual, with the actions held fixed."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_ac.common.tensors import matmul, robust_spread
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.features.expansion.coordinates import chebyshev
from hjb_ac.solvers.features.expansion.critic import Expansion
from hjb_ac.solvers.features.expansion.frame import Frame, joined

LARGE, KNEE = 3.0, 3.0  # in multiples of the usual size of the terms, and of the usual residual
ROUNDING = (5e-7, 2e-5)  # added to the diagonal, in proportion, to cover the rounding of float32 products


class Batch(NamedTuple):
    """Points z (J, M, D) that share their time by row, and their actions a (J·M, k)."""

    equation: Equation
    z: Tensor
    a: Tensor

    def frames(self, critic: Expansion) -> Iterator[Frame]:
        """In blocks that fit the cache. They serve `critic`, and any move of its weights."""
        equation, dim = self.equation, self.equation.dim
        size = equation.dimension.block(max(32, min(2048, (1 << 20) // (dim * max(dim, 32)))))
        size = min(size, equation.jumps.block) if equation.jumps else size
        blocks = zip(self.z.flatten(0, 1).split(size), self.a.split(size), strict=True)
        frames = (critic.whole_frame(equation, z, a) for z, a in blocks)
        if not equation.high_dimensional:
            return frames
        # A wide problem's frames are as small as its critic, so the blocks can be large from here on. They are joined
        # a few at a time, as each small one that stays would split the memory that the next block needs.
        return iter([joined([joined(few) for few in iter(lambda: list(islice(frames, 8)), [])])])


def errors_of(critic: Expansion, frames: Iterable[Frame], discount: float) -> Tensor:
    """The first four fields of the `Residual`: (4, J·M)."""
    return torch.cat([torch.stack(critic.residual(frame, discount)[:4]) for frame in frames], 1)


class Scale(NamedTuple):
    """How residuals count: each has a `weight` (J·M,), and beyond `knee` a weighted one counts linearly."""

    weight: Tensor
    knee: Tensor

    def loss(self, error: Tensor) -> float:
        """A root mean square in which outliers count by their size, not its square."""
        ratio = (error * self.weight).abs().where(self.weight > 0, 0) / self.knee
        return float((self.knee * (2 * (ratio - ratio.log1p()).mean()).sqrt()).nan_to_num(torch.inf))

    def reweighted(self, error: Tensor) -> Tensor:
        """The weights under which least squares has the gradient of `loss`."""
        return (self.weight * (1 + (error * self.weight).abs() / self.knee).rsqrt()).nan_to_num(0, 0, 0)


def scale_of(critic: Expansion, z: Tensor, error: Tensor, size: Tensor, stay: Tensor) -> Scale:
    """Weights that turn each residual into its share of the error of N.

    A weight is the time that its point stands for, lowered where the equation's terms are far larger than at the
    other points of that time. A point with no finite residual gets none.
    """
    finite = (error.isfinite() & size.isfinite()).view(z.shape[:2])
    size = size.view_as(finite).where(finite, torch.nan)
    usual = size.nanmedian(1, keepdim=True).values
    weight = (1 + (size / (LARGE * usual.where(usual > 0, torch.inf))).square()).rsqrt() / critic.scale
    weight = weight * stay.view_as(weight)
    knee = KNEE * (weight.flatten() * error).abs().sqrt().nanmean().square()
    return Scale(weight.flatten().nan_to_num(0, 0, 0), knee + 1e-300)


class ValidationLoss:
    """The loss of a critic, and of its moves, on points that no step is fitted to.

    `means` are those of (𝓛Q)² and of H, and are NaN if most residuals are not finite, or if a coefficient is
    undefined at more than a stray point. `relative_error` is the loss
    as a share of the spread of Q: a rough figure for the error that the residual causes.
    """

    def __init__(self, critic: Expansion, batch: Batch):
        self.batch, discount = batch, batch.equation.discount
        self.frames = list(batch.frames(critic))
        self.value, error, size, stay = errors_of(critic, self.frames, discount)
        self.scale = scale_of(critic, batch.z, error, size, stay)
        self.loss, self.unit = self.scale.loss(error), critic.unit(self.value)
        spread = 1.0 if critic.multiplicative else float(robust_spread(self.value)) / critic.scale
        self.relative_error = self.loss / max(spread, 1e-9)
        raw, finite = error * self.unit, error.isfinite()
        means = torch.stack([raw * raw, raw + discount * self.value])[:, finite].mean(1)
        undefined = torch.cat([(frame.motion.flow.sum(1) + frame.cost).isnan() for frame in self.frames])
        sound = 2 * finite.sum() > len(finite) and undefined.double().mean() < 0.005
        self.means = means if sound else means * torch.nan

    def loss_of(self, critic: Expansion, inertia: float) -> float:
        value, error, *_ = errors_of(critic, self.frames, self.batch.equation.discount)
        return self.scale.loss(error - inertia * (value - self.value) / self.unit)


def _gram(rows: Tensor) -> Tensor:
    """rowsᵀ·rows in float64, from its upper blocks."""
    n, edge = rows.shape[1], 256
    gram = rows.new_empty(n, n, dtype=torch.float64)
    columns = rows.T.contiguous()
    for i in range(0, n, edge):
        block = matmul(columns[i : i + edge], columns[i:].T)
        gram[i : i + edge, i:], gram[i:, i : i + edge] = block, block.T
    return gram


class System:
    """The normal equations JᵀJ·step = −Jᵀr.

    At one time, the columns of J for every polynomial in time are mixtures of the same two blocks. So the products
    over points are formed for those blocks alone, and the cost does not grow with the number of polynomials.
    """

    def __init__(self, critic: Expansion, batch: Batch, inertia: float):
        discount = batch.equation.discount
        residuals = [critic.residual(frame, discount, rows=True, inertia=inertia) for frame in batch.frames(critic)]
        _, error, size, stay = torch.cat([torch.stack(residual[:4]) for residual in residuals], 1)
        weight = scale_of(critic, batch.z, error, size, stay).reweighted(error)
        (times, each, _), (terms, count) = batch.z.shape, critic.linear.shape
        rows = [torch.cat([residual.rows[i] for residual in residuals if residual.rows]) for i in range(3)]
        steady, moving, hidden = (part.mul_(weight.float()[:, None]).nan_to_num_(0, 0, 0) for part in rows)
        blocks = torch.cat([steady, moving], 1).view(times, each, -1)
        if critic.timed:
            mixing = torch.stack(chebyshev(critic.chart.clock(batch.z[:, 0, 0]), terms), 1)
        else:
            mixing = error.new_ones(1, 1, 1)
        kinds, self.split = mixing.shape[1], terms * count

        products = torch.stack([matmul(block.T, block) for block in blocks]).view(times, kinds, count, kinds, count)
        pairings = torch.einsum("jak,jbl->kljab", mixing, mixing).flatten(2).flatten(0, 1)
        linear = matmul(pairings.float(), products.transpose(2, 3).reshape(-1, count * count))
        self.matrix = error.new_empty(2 * [self.split + hidden.shape[1]])
        self.matrix[: self.split, : self.split] = (
            linear.view(terms, terms, count, count).transpose(1, 2).reshape(self.split, -1)
        )
        if critic.hidden is not None:
            pairs = zip(blocks, hidden.view(times, each, -1), strict=True)
            crossed = torch.stack([matmul(block.T, part) for block, part in pairs]).view(times * kinds, -1)
            crossed = matmul(mixing.flatten(0, 1).T.float(), crossed).view(self.split, -1)
            self.matrix[: self.split, self.split :], self.matrix[self.split :, : self.split] = crossed, crossed.T
            self.matrix[self.split :, self.split :] = _gram(hidden)
        self.matrix /= times * each

        target = (error * weight).nan_to_num(0, 0, 0).float()
        per_time = (target.view(times, 1, -1) @ blocks).view(times * kinds, -1).double()
        slope = torch.cat([(mixing.flatten(0, 1).T @ per_time).flatten(), (target @ hidden).double()])
        self.slope, self.mean_square = slope / len(target), target.double().square().mean()

    def solve(self, steady: float, damping: float) -> Tensor | None:
        """The step, damped by `steady` on the linear weights and by `damping` on the hidden ones.

        Both are relative to the constant's weight. None if the damped matrix cannot be factored.
        """
        diagonal = self.matrix.diagonal().clone()
        for rounding in ROUNDING:
            self.matrix.diagonal().mul_(1 + rounding)
            self.matrix.diagonal()[: self.split] += steady * diagonal[0]
            self.matrix.diagonal()[self.split :] += damping * diagonal[0]
            factor, failed = torch.linalg.cholesky_ex(self.matrix)
            self.matrix.diagonal().copy_(diagonal)
            if not failed:
                break
        if failed:
            return None
        half = torch.linalg.solve_triangular(factor, -self.slope[:, None], upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, 0]

    def left(self, step: Tensor) -> float:
        """The share of this batch's residual that the step would leave, were the residual linear."""
        return float((1 + (2 * self.slope + self.matrix @ step) @ step / self.mean_square).clamp_min(0).sqrt())
