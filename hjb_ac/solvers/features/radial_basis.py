"""Where the critic's bumps lie: over the points' range, and closest where the critic bends most sharply."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from hjb_ac.solvers.features.expansion.basis import Features
from hjb_ac.solvers.features.expansion.coordinates import chebyshev
from hjb_ac.solvers.features.expansion.critic import Expansion
from hjb_ac.solvers.features.measure import ridge

CELLS, RIM, FEWEST = 96, 10, 5


def _third_derivatives(critic: Expansion, u: Tensor) -> Tensor:
    """Those of the bumps' sum along each coordinate: (B, m)."""
    features = critic.features
    weights = critic.linear[:, critic.linear.shape[1] - len(features.along) :]
    if critic.timed:
        weights = u[:, -1:] * (chebyshev(u[:, -1], len(weights))[0] @ weights)
    offsets = (u[:, features.along] - features.centers) / features.widths
    each = weights * offsets * (3 - offsets**2) * (-(offsets**2) / 2).exp() / features.widths**3
    return torch.zeros_like(u).index_add_(1, features.along, each)


def _need(position: Tensor, third: Tensor, rim: int, taper: bool) -> tuple[Tensor, Tensor, float]:
    """The edges of cells over the points' range, the share of bumps below each, and how many this coordinate deserves.

    The density (p·f‴²)^(1/5), for the points' density p, makes an error like h²f‴ least for a given number of bumps.
    It may not rise within `rim` cells of either end. With `taper` it falls as √p there: where no end pins Q, narrow
    bumps could form the steep solutions of the homogeneous equation that grow outwards.
    """
    low, high = position.quantile(position.new_tensor([0.001, 0.999]))
    edges = torch.lerp(low, high, torch.linspace(-0.03, 1.03, CELLS + 1, dtype=low.dtype, device=low.device))
    cell, width = torch.bucketize(position.contiguous(), edges[1:-1]), edges[1] - edges[0]
    mass = edges.new_zeros(CELLS).index_add_(0, cell, third.square() if third.any() else torch.ones_like(third))
    density = (avg_pool1d(mass[None], 7, 1, 3, count_include_pad=False)[0] / width) ** 0.2
    density = torch.minimum(density, density[torch.arange(CELLS, device=cell.device).clamp(rim, CELLS - 1 - rim)])
    if taper:
        crowd = avg_pool1d(cell.bincount(minlength=CELLS).to(mass)[None], 7, 1, 3, count_include_pad=False)[0]
        density = density.minimum(2 * density[crowd.argmax()].maximum(density.mean()) * (crowd / crowd.max()).sqrt())
    shares = (density + (0.02 if taper else 0.1) * density.mean()).cumsum(0)
    return edges, pad(shares / shares[-1], (1, 0)), float(density.sum() * width)


def laid_out(critic: Expansion, u: Tensor, counts: dict[int, int]) -> Expansion:
    """The critic with `counts[i]` bumps along coordinate i, for the points u (B, m).

    States that had bumps share theirs out by need. The old bumps pass their weights on by regression.
    """
    old, d, u = critic.features, critic.seen, u[u.isfinite().all(1)]
    third = _third_derivatives(critic, u)
    # On a domain points crowd at the ends, where the ripples of the outermost bumps would draw ever more bumps.
    rim = 0 if critic.timed else RIM
    needs = {
        i: _need(u[:, i], third[:, i], rim, critic.chart.endless and i < d)
        for i in counts
        if u[:, i].quantile(0.99) - u[:, i].quantile(0.01) > 1e-9
    }
    sharing = [i for i in needs if i < d and third[:, i].any()]
    spare, whole = sum(counts[i] - FEWEST for i in sharing), sum(needs[i][2] ** 1.5 for i in sharing)
    along, centers, widths = [old.along[:0]], [old.centers[:0]], [old.widths[:0]]
    for i, (edges, shares, need) in needs.items():
        count = FEWEST + round(spare * need**1.5 / whole) if i in sharing else counts[i]
        levels = torch.linspace(0, 1, count, dtype=u.dtype, device=u.device)
        cell = torch.bucketize(levels, shares[1:-1])
        places = torch.lerp(edges[cell], edges[cell + 1], (levels - shares[cell]) / shares.diff()[cell])
        along.append(old.along.new_full((count,), i))
        centers.append(places)
        widths.append(1.1 * torch.gradient(places)[0])
    features = Features(old.lines, old.pairs, *map(torch.cat, (along, centers, widths)))
    fixed = critic.linear.shape[1] - len(old.along)
    passed = critic.linear[:, fixed:] @ ridge(features(u), old(u)[:, fixed:], 1e-7).T
    return replace(critic, features=features, linear=pad(critic.linear[:, :fixed], (0, len(features.along))) + passed)


def mismatch(old: Features, new: Features) -> float:
    """How far the old bumps are from the new: along the worst coordinate, the rms log ratio of the nearest widths."""
    distance = (new.centers[:, None] - old.centers).abs().where(new.along[:, None] == old.along, torch.inf)
    gap, nearest = distance.min(1)
    ratios = (torch.maximum(old.widths[nearest], 2 * gap) / new.widths).log().square()
    return float((torch.bincount(new.along, ratios) / torch.bincount(new.along).clamp_min(1)).max().sqrt())
