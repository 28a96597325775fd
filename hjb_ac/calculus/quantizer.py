"""Nodes for any law, from a large sample: a test of a rule against it, and a rule that is built on it."""

import heapq
from contextlib import suppress

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily

from hjb_ac.common.tensors import Rng

Rule = tuple[Tensor, Tensor]  # nodes (M, m) and weights (M,), in float64
NUMBERS = 1 << 20  # in the sample
PROBES = 12  # bounded functions of the marks, beside the first two moments
ALLOWED = 2e-3  # of a function's standard deviation: the error of its mean that a rule may add to the sample's noise


class Sample:
    """Weighted draws of a law, and its moments: exact where torch knows them."""

    def __init__(self, law: Distribution, rng: Rng):
        m = (law.batch_shape + law.event_shape).numel()
        n = max(1 << 13, NUMBERS // (m * m) // 2)
        if isinstance(law, MixtureSameFamily) and law.batch_shape.numel() == 1:  # as many of a rare part as of any
            shares = law.mixture_distribution.probs.flatten().double()
            self.points = rng.draw(law.component_distribution, n // len(shares)).view(-1, m)
            self.weights = shares.repeat(n // len(shares)) / (n // len(shares))
        else:
            self.points, self.weights = rng.draw(law, n), torch.full((n,), 1 / n, dtype=torch.float64)
        self.center = self.weights @ self.points
        self.spread = (self.weights @ (self.points - self.center).abs()).clamp_min(1e-300)
        self.median = self._median(self.points)  # the probes look at the bulk, which a heavy tail would hide
        width = self._median((self.points - self.median).abs())
        self.width = 1.5 * width.where(width > 1e-3 * self.spread, self.spread)
        self.directions, self.shifts = rng.normal(m, PROBES) / (2 * m**0.5), rng.normal(PROBES) / 2
        values = self.features(self.points)
        self.means = self.weights @ values
        self.sizes = (self.weights @ (values - self.means).square()).sqrt().clamp_min(1e-12)
        self.noise = (self.weights.square() @ (values - self.means).square()).sqrt()
        self.exact = torch.zeros_like(self.means, dtype=torch.bool)
        self._take_exact_moments(law, m)

    def _median(self, values: Tensor) -> Tensor:
        values, order = values.sort(0)
        return values.gather(0, (self.weights[order].cumsum(0) < 0.5).sum(0, keepdim=True))[0]

    def _take_exact_moments(self, law: Distribution, m: int) -> None:
        known = self.means.new_full((2 * m,), torch.nan)
        with suppress(NotImplementedError):
            known[:m] = (law.mean.flatten().double() - self.center) / self.spread
            known[m:] = law.variance.flatten().double() / self.spread**2 + known[:m] ** 2
        self.exact[: 2 * m] = known.isfinite()
        self.means[: 2 * m] = known.where(known.isfinite(), self.means[: 2 * m])
        self.noise[: 2 * m] = self.noise[: 2 * m].where(~known.isinf(), torch.inf) * ~known.isfinite()
        self.sizes = self.sizes.minimum(1 + self.means.abs())  # that of a heavy tail says nothing

    def features(self, points: Tensor) -> Tensor:
        """(n, 2m + PROBES): the standardised marks, their squares, and the probes."""
        u = (points - self.center) / self.spread
        probes = ((points - self.median) / self.width @ self.directions + self.shifts).tanh()
        return torch.cat([u, u * u, probes], 1)

    def misfit(self, rule: Rule) -> float:
        """The rule's worst error, in multiples of what is allowed."""
        errors = (rule[1] @ self.features(rule[0]) - self.means).abs()
        return float((errors / (4 * self.noise + ALLOWED * self.sizes)).nan_to_num(torch.inf).max())

    def calibrated(self, rule: Rule) -> Rule:
        """With the least change of its weights that gives it the exact moments, if they stay positive."""
        nodes, weights = rule
        design = torch.cat([torch.ones_like(nodes[:, :1]), (self.features(nodes) - self.means)[:, self.exact]], 1)
        design = design / (weights @ design.square()).sqrt().clamp_min(1e-300)
        target = torch.eye(design.shape[1], dtype=design.dtype)[0]
        gram = design.T @ (weights[:, None] * design)
        tilted = weights * (1 + design @ (torch.linalg.pinv(gram, rtol=1e-12) @ (target - weights @ design)))
        return (nodes, tilted / tilted.sum()) if (tilted > 0).all() else rule

    def quantized(self, cells: int) -> Rule:
        """Split the sample again and again where it varies most. Each cell gives two of the law's own sizes.

        They lie on either side of its mean, along its widest direction, so a rare large mark has nodes of its own.
        """

        def cell(rows: Tensor) -> tuple[float, int, Tensor, Tensor, Tensor]:
            weights, points = self.weights[rows], self.points[rows]
            mean = weights @ points / weights.sum()
            u = (points - mean) / self.spread
            spectrum, axes = torch.linalg.eigh(u.T @ (weights[:, None] * u) / weights.sum())
            # The root of the mass favours the tails, where the value function grows.
            urgency = float(weights.sum().sqrt() * spectrum[-1]) * bool((points != points[0]).any())
            return -urgency, int(rows[0]), rows, u @ axes[:, -1], axes[:, -1] * self.spread * spectrum[-1].abs().sqrt()

        heap = [cell(self.weights.nonzero()[:, 0])]
        while len(heap) < cells and heap[0][0] < 0:
            _, _, rows, along, _ = heapq.heappop(heap)
            for side in (along > 0, along <= 0):
                heapq.heappush(heap, cell(rows[side]))
        nodes: list[Tensor] = []
        weights: list[Tensor] = []
        for _, _, rows, _, offset in heap:
            points, mass = self.points[rows], self.weights[rows].sum()
            mean, (low, high) = self.weights[rows] @ points / mass, points.aminmax(dim=0)
            room = torch.minimum(mean - low, high - mean) / offset.abs()
            offset = offset * room.nan_to_num(1, 1).clamp(0, 1)
            nodes, weights = [*nodes, mean - offset, mean + offset], [*weights, mass / 2, mass / 2]
        return torch.stack(nodes), torch.stack(weights) / sum(weights)
