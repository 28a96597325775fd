"""Fixed nodes and weights that stand for a law of marks, so that a mean over it has no noise."""

from collections.abc import Iterator
from contextlib import suppress
from math import prod

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal, TransformedDistribution
from torch.special import ndtr

from hjb_ac.calculus.quantizer import Rule, Sample
from hjb_ac.common.tensors import Rng, recast

ORDERS = {1: 24, 2: 8, 3: 5}  # Gauss-Hermite nodes along each of so few coordinates
FEWEST, MOST = 128, 512  # nodes of a law in more coordinates, unless those need more
NEGLIGIBLE = 1e-10
CELLS = 32  # of a quantized law, for each of up to eight coordinates


def cubature(law: Distribution, variant: int = 0) -> Rule:
    """Nodes (M, m) and weights (M,) in float64. A finite law is exact; another `variant` has other errors.

    Each rule is tested against the law's own samples. A later one is taken only if it halves the misfit.
    """
    if rule := _enumerated(law):
        return _trimmed(rule)
    best, plain = untested(law, variant), _plain(law)
    if isinstance(plain, Normal | MultivariateNormal):
        return best
    sample = Sample(law, Rng(variant, "cubature test", torch.float64))
    misfit = sample.misfit(best)
    for rule in _fallbacks(plain, sample, variant) if misfit > 1 else ():
        if (found := sample.misfit(rule := sample.calibrated(rule))) < max(1, misfit / 2):
            best, misfit = rule, found
        if misfit <= 1:
            break
    return best


def untested(law: Distribution, variant: int) -> Rule:
    """The rule that the law's form suggests. Checkpoints before version 3 were trained on it, and store none."""
    rng, m = Rng(variant, "cubature", torch.float64), (law.batch_shape + law.event_shape).numel()
    rule = _finite(law, rng) or _through_a_normal(law, m, variant, rng)
    return _trimmed(rule or (_binned(law, variant, rng) if m == 1 else _sampled(law, m, rng)))


def _trimmed(rule: Rule) -> Rule:
    nodes, weights = rule
    kept = weights > NEGLIGIBLE * weights.sum()
    return nodes[kept].double(), weights[kept].double() / weights[kept].double().sum()


def _plain(law: Distribution) -> Distribution:
    return _plain(law.base_dist) if isinstance(law, Independent) else law


def _fallbacks(law: Distribution, sample: Sample, variant: int) -> Iterator[Rule]:
    m = len(sample.center)
    if m in ORDERS:
        with suppress(NotImplementedError, ValueError):
            yield _through_quantiles(law, m, variant, Rng(variant, "cubature", torch.float64))
    yield sample.quantized(CELLS * min(m, 8))


def _enumerated(law: Distribution) -> Rule | None:
    """Every outcome of independent finite laws, however rare, if they are few enough."""
    law = recast(_plain(law), torch.float64)  # torch holds a chance in float32 above 1e-7
    if not law.has_enumerate_support:
        return None
    try:
        outcomes, parts = law.enumerate_support(), law.batch_shape.numel()
    except NotImplementedError:
        return None
    chances = law.log_prob(outcomes).reshape(len(outcomes), parts).exp()
    if parts > 1 and prod([len(outcomes)] * parts) > MOST:
        return None
    picks = torch.cartesian_prod(*[torch.arange(len(outcomes))] * parts).view(-1, parts)
    nodes = outcomes.reshape(len(outcomes), parts, -1)[picks, torch.arange(parts)]
    return nodes.flatten(1), chances.gather(0, picks).prod(1)


class Rules:
    """A law's rules, each made once. All copies of an equation share them."""

    def __init__(self, law: Distribution):
        self.law = law
        self._made: dict[int, Rule] = {}

    def __getitem__(self, variant: int) -> Rule:
        if variant not in self._made:
            self._made[variant] = cubature(self.law, variant)
        return self._made[variant]

    def stored(self) -> list[list[Tensor]]:
        return [list(self[variant]) for variant in (0, 1)]

    def restore(self, stored: list[list[Tensor]] | None) -> None:
        """Those of a checkpoint. An old one keeps the rules that its policy and its stopping rest on."""
        rules = stored or [list(untested(self.law, variant)) for variant in (0, 1)]
        self._made = {variant: (nodes, weights) for variant, (nodes, weights) in enumerate(rules)}


def _finite(law: Distribution, rng: Rng) -> tuple[Tensor, Tensor] | None:
    shape = law.batch_shape + law.event_shape
    if law.has_enumerate_support and law.batch_shape.numel() == 1:
        nodes = law.enumerate_support()
    else:
        nodes, counts = rng.draw(law, 4 * MOST).unique(dim=0, return_counts=True)
        if len(nodes) > MOST:
            return None
        nodes, counts = rng.draw(law, (1 << 20) // shape.numel()).unique(dim=0, return_counts=True)
        with suppress(NotImplementedError, ValueError):
            weights = law.log_prob(nodes.view(-1, *shape).float()).reshape(len(nodes), -1).sum(1).exp()
            counts = weights if abs(float(weights.sum()) - 1) < 0.01 else counts
        return nodes, counts.double()
    return nodes.reshape(len(nodes), -1), law.log_prob(nodes).reshape(len(nodes)).exp()


def _standard_normal(m: int, variant: int, rng: Rng) -> tuple[Tensor, Tensor]:
    """A product of Gauss's rules, or else pairs ±ξ with the identity for their covariance: exact to degree 3."""
    if m in ORDERS:
        nodes, weights = (torch.from_numpy(part) for part in hermegauss(ORDERS[m] + variant))
        return torch.cartesian_prod(*[nodes] * m).view(-1, m), torch.cartesian_prod(*[weights] * m).view(-1, m).prod(1)
    pairs = max(FEWEST // 2, m)
    half = torch.linalg.qr(rng.normal(pairs, m)).Q * pairs**0.5
    return torch.cat([half, -half]), half.new_ones(2 * pairs)


def _through_a_normal(law: Distribution, m: int, variant: int, rng: Rng) -> tuple[Tensor, Tensor] | None:
    """For a law that is a known function of independent normal numbers."""
    law = _plain(law)
    if isinstance(law, TransformedDistribution):
        shape = law.base_dist.batch_shape + law.base_dist.event_shape
        if rule := _through_a_normal(law.base_dist, shape.numel(), variant, rng):
            nodes = rule[0].view(-1, *shape)
            for transform in law.transforms:
                nodes = transform(nodes)
            return nodes.reshape(-1, m), rule[1]
    if not isinstance(law, Normal | MultivariateNormal):
        with suppress(NotImplementedError):
            return _through_quantiles(law, m, variant, rng)
        return None
    nodes, weights = _standard_normal(m, variant, rng)
    if isinstance(law, Normal):
        return law.loc.flatten() + law.scale.flatten() * nodes, weights
    if law.batch_shape.numel() > 1:
        return None
    return law.loc.flatten() + nodes @ law.scale_tril.reshape(m, m).T.double(), weights


def _through_quantiles(law: Distribution, m: int, variant: int, rng: Rng) -> Rule:
    """For independent coordinates with an `icdf`."""
    nodes, weights = _standard_normal(m, variant, rng)
    nodes = law.icdf(ndtr(nodes).clamp(1e-15, 1 - 1e-15).view(-1, *law.batch_shape, *law.event_shape)).reshape(-1, m)
    return (nodes, weights) if m in ORDERS else (_matched(law, nodes, law.variance.flatten().diag()), weights)


def _matched(law: Distribution, nodes: Tensor, covariance: Tensor) -> Tensor:
    """Equally likely nodes, moved to have the law's mean and this covariance, unless it could not give them then."""
    centred = nodes - nodes.mean(0)
    with suppress(NotImplementedError, RuntimeError):
        have, want = (torch.linalg.cholesky(c.double()) for c in (centred.T @ centred / len(nodes), covariance))
        moved = law.mean.flatten() + torch.linalg.solve_triangular(have.T, centred, upper=True, left=False) @ want.T
        if law.support and law.support.check(moved.view(-1, *law.batch_shape, *law.event_shape)).all():
            return moved
    return nodes


def _binned(law: Distribution, variant: int, rng: Rng) -> tuple[Tensor, Tensor]:
    """Two nodes for each bin of a large sample, with its mean and variance. The bins hold less towards the tails."""
    sample = rng.draw(law, 1 << 20).flatten().sort().values
    bins = sample.tensor_split((ndtr(torch.linspace(-3.5, 3.5, 15 + variant)) * len(sample)).long())
    ends = [(part.mean() + part.std() * part.new_tensor([-1, 1])).clamp(part[0], part[-1]) for part in bins]
    return torch.cat(ends)[:, None], sample.new_tensor([len(part) for part in bins]).repeat_interleave(2)


def _sampled(law: Distribution, m: int, rng: Rng) -> tuple[Tensor, Tensor]:
    nodes = _matched(law, rng.draw(law, max(MOST, 2 * m)), rng.draw(law, max(1 << 14, (1 << 22) // m)).T.cov())
    return nodes, nodes.new_ones(len(nodes))
