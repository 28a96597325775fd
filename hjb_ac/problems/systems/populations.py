"""Noisy problems whose states are coupled and unlike. The running cost is the one that makes a chosen V the value."""

import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution, Normal
from torch.nn.functional import pad

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.problem import HorizonProblem, Problem
from hjb_ac.model.sets import Box, Orthant, Reals
from hjb_ac.problems.field.instance import Draws


class _AllButLast(Distribution):
    def __init__(self, law: Dirichlet):
        self.law = law
        super().__init__(event_shape=torch.Size([law.event_shape[0] - 1]), validate_args=False)

    def sample(self, sample_shape: torch.Size = torch.Size()) -> Tensor:  # type: ignore[override]  # noqa: B008
        return self.law.sample(sample_shape)[..., :-1]


@register("problem", "shares")
class Shares(Problem):
    """Wright and Fisher's d + 1 types, whose first d shares lie in a simplex. The action a is their fitness:

    dX = (θ(p − X) + Σa) dt + σΣ^½ dW with Σ = diag X − XXᵀ, for ever, at the cost aᵀΣa/2 + ℓ(X).
    V = Σₖ exp(wₖ·X).
    """

    def __init__(self, *, dim: Count = 3, instance: Natural = 0):
        draws = Draws("shares", instance)
        self.discount, self.mutation, self.sigma = draws.near(0.2, 1.5), draws.near(0.5, 1.5), draws.near(0.3, 1.3)
        self.rest, self.w = torch.full((dim,), 1 / (dim + 1)), 1.5 * draws.normal(dim, 3)
        self.domain, self.actions = Orthant(dim), Reals(dim)
        self.states = _AllButLast(Dirichlet(torch.full((dim + 1,), 4.0)))

    def _spread(self, x: Tensor, a: Tensor) -> Tensor:
        """Σa. Beyond the simplex it is that of its face, so that the cost stays convex."""
        x = x / x.sum(1, keepdim=True).clamp_min(1)
        return x * (a - (x * a).sum(1, keepdim=True))

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        return self.mutation * (self.rest - x) + self._spread(x, a)

    def diffusion(self, x: Tensor, a: Tensor) -> Tensor:
        x = x / x.sum(1, keepdim=True).clamp_min(1)
        roots = torch.cat([x, 1 - x.sum(1, keepdim=True)], 1).clamp_min(1e-12).sqrt()
        return self.sigma * (pad(roots[:, :-1].diag_embed(), (0, 1)) - x[:, :, None] * roots[:, None])

    def running_cost(self, x: Tensor, a: Tensor) -> Tensor:
        terms, best = (x @ self.w).exp(), self.exact_policy(x)
        rates = self.mutation * (self.rest - x) @ self.w + self.sigma**2 / 2 * (x @ self.w**2 - (x @ self.w) ** 2)
        effort = (a * self._spread(x, a) + best * self._spread(x, best)).sum(1) / 2
        return effort + (terms * (self.discount - rates)).sum(1)

    def exact_value(self, x: Tensor) -> Tensor:
        return (x @ self.w).exp().sum(1)

    def exact_policy(self, x: Tensor) -> Tensor:
        return -(x @ self.w).exp() @ self.w.T


@register("problem", "fishery")
class Fishery(HorizonProblem):
    """A stock s, a fleet f, a log price p and the water's warmth w, each in units of its own:

    ds = s(1 − s − f/2 + tanh(w)/4 + a₀) dt + 0.15s dW₀,   df = f(s·eᵖ − 1)/2 dt + fa₁ dt + 0.1f dW₁,
    dp = (1 − sf − p)/2 dt + 0.2 dW₂,   dw = (sin t − w) dt + 0.5 dW₃,   at the cost ‖a‖²/2 + ℓ(t, X).
    V = (1 − t/T)·Σₖ √(1 + (wₖ·y + cₖ)²), for y = (log s, log f, p, w).
    """

    actions = Reals(2)

    def __init__(self, *, instance: Natural = 0):
        draws = Draws("fishery", instance)
        self.horizon, self.units, self.w, self.c = (
            draws.near(4, 1.3),
            draws.units(4, 10),
            draws.normal(4, 4),
            draws.normal(4),
        )
        self.noises = torch.tensor([0.15, 0.1, 0.2, 0.5])
        self.states = Normal(self.units.float() * torch.tensor([1.0, 1, 0, 0]), self.units.float() * 0.1)
        self.state_space = Box([0.0, 0.0, -torch.inf, -torch.inf], torch.inf)

    def _rates(self, t: Tensor, x: Tensor) -> Tensor:
        """The drift at a = 0, relative to s and to f."""
        s, f, p, w = (x / self.units).unbind(1)
        return torch.stack([1 - s - f / 2 + w.tanh() / 4, (s * p.exp() - 1) / 2, (1 - s * f - p) / 2, t.sin() - w], 1)

    def _sizes(self, x: Tensor) -> Tensor:
        return torch.cat([x[:, :2], self.units[2:].expand(len(x), -1)], 1)

    def _forms(self, x: Tensor) -> Tensor:
        y = x / self.units
        return torch.cat([y[:, :2].log(), y[:, 2:]], 1) @ self.w + self.c

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self._sizes(x) * (self._rates(t, x) + pad(a, (0, 2)))

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(self._sizes(x) * self.noises)

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        u, variance = self._forms(x), self.noises**2
        root, drift = (1 + u * u).sqrt(), self._rates(t, x) - pad(variance[:2], (0, 2)) / 2
        generator = (drift @ self.w * u / root + variance @ self.w**2 / (2 * root**3)).sum(1)
        effort = (a.square() + self.exact_policy(t, x).square()).sum(1) / 2
        return effort + root.sum(1) / self.horizon - (1 - t / self.horizon) * generator

    def terminal_cost(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x[:, 0])

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return (1 - t / self.horizon) * (1 + self._forms(x) ** 2).sqrt().sum(1)

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        u = self._forms(x)
        return -(1 - t[:, None] / self.horizon) * (u / (1 + u * u).sqrt()) @ self.w[:2].T
