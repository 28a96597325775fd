"""The long-run law p of a policy on a grid, from the transposed generator: (ε − 𝓛ᵀ)p = εp₀ for a tiny ε."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjb_ac.common.tensors import Rng
from hjb_ac.model.controls.newton import Search
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.solvers.grid.jumps import corners, jump_rates
from hjb_ac.solvers.grid.linear import MOST_FACTORED, factored
from hjb_ac.solvers.grid.scheme import Scheme
from hjb_ac.solvers.grid.spline import Floors, is_discrete
from hjb_ac.solvers.grid.stencil import Stencil, shares_noise

Array = np.ndarray
LASTING = 1e7  # spans: one over ε
MOST_NODES = 1 << 16  # in fewer than three states, as a factorisation of more would be slow for little gain


class Law(NamedTuple):
    """The `chances` (N,) of the nodes x (N, d), each for the cell from `lows` to `highs` (N, d).

    `lost` is the chance of the ends at which only the grid stops a path.
    """

    x: Tensor
    chances: Tensor
    lows: Tensor
    highs: Tensor
    lost: float

    def draws(self, n: int, rng: Rng) -> Tensor:
        """(n, d), stratified, in a random order."""
        levels = (rng.uniform(n).argsort() + rng.uniform(n)).double() / n
        nodes = torch.bucketize(levels, self.chances.cumsum(0)[:-1])
        return torch.lerp(self.lows[nodes], self.highs[nodes], rng.uniform(n, self.x.shape[1]).double())


def _thinned(nodes: list[Array], most: int) -> list[Array]:
    share = min(1.0, most / np.prod([*map(len, nodes)])) ** (1 / sum(not is_discrete(own) for own in nodes))
    return [
        own if is_discrete(own) else own[np.linspace(0, len(own) - 1, round(share * len(own))).round().astype(int)]
        for own in nodes
    ]


@np.errstate(all="ignore")
def law_on(equation: Equation, nodes: list[Array], floors: Floors, policy: Policy, search: Search) -> Law:
    """Differences are central where the noise allows, and else upwind, so that no chance is negative."""
    nodes = _thinned(nodes, MOST_FACTORED if equation.continuous_dim > 2 else MOST_NODES)
    starts = equation.starts(256, equation.rng(0, "law"))
    stencil = Stencil(equation, nodes, floors, shares_noise(equation, starts, policy(starts)))
    index, shares = corners(nodes, equation.wrapped(starts).numpy())
    scheme, nothing = Scheme(equation, stencil, search, False, index[:, 0], 1.0), np.zeros(len(stencil.x))
    scheme.a = policy(stencil.x)
    own = scheme.coefficients(nothing, nothing)
    upwind = np.stack([np.where(b > 0, *gaps) for b, gaps in zip(own.drift, stencil.gaps, strict=True)])
    walled = (
        np.abs(own.drift) * upwind * stencil.walled.any(1) * np.where(own.drift > 0, *stencil.walled.swapaxes(0, 1))
    )
    weights = scheme.weights(own._replace(variance=(own.variance - np.abs(own.drift) * upwind + walled).clip(0)))[0]
    rate = 1 / (LASTING * equation.span)
    jumps, total = jump_rates(equation, stencil, stencil.x, scheme.a)[:2] if equation.jumps else (None, 0.0)
    matrix = stencil.matrix(rate + total + np.einsum("kn,kn->n", weights, stencil.exists), -weights)
    inverse = factored((matrix if jumps is None else matrix - jumps).T)
    chances = inverse(np.bincount(index.ravel(), shares.ravel(), len(nothing))).clip(0)
    chances, ends = chances / chances.sum(), stencil.exists[: 4 * len(nodes)].reshape(len(nodes), 4, -1)[:, :2]
    x, halves = stencil.x, torch.from_numpy(np.stack(stencil.gaps) * ends / 2).permute(1, 2, 0)
    if equation.constraints is not None:  # a path that is held on such a wall lies on it exactly
        halves = halves * (x > equation.constraints.low) * (x < equation.constraints.high)
    lost = float(chances[scheme.outward.any(1).numpy()].sum())
    return Law(x, torch.from_numpy(chances), x - halves[1], x + halves[0], lost)
