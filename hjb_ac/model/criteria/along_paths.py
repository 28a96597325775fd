"""What problems with a horizon and with no end share: paths start from a law, and go where they will."""

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.common.tensors import Rng
from hjb_ac.model.columns import regime_of
from hjb_ac.model.criteria.base import Equation, Policy

POWERS = 8
LAYERS = 4.0  # in a spread, at most: a thinner layer holds too little of a path to matter
BRIDGED = 0.25  # the weight of a reflecting wall in the pace, as a bridge takes most of its error
REDRAWS = 8  # of starts that lie outside the domain, at most


class PathSampledEquation(Equation):
    path_sampled = oscillates = True

    @property
    def telling_columns(self) -> slice:  # type: ignore[override]
        return slice(self.first_state, -1)

    def starts(self, n: int, rng: Rng) -> Tensor:
        z = self.confine(self.at(0.0, rng.draw(self.problem.states, n)))
        if self.exit is None or self.device.type == "meta":
            return z
        for _ in range(REDRAWS):
            if not (gone := self.has_left(z)).any():
                return z
            others = self.confine(self.at(0.0, rng.draw(self.problem.states, n + 64)))
            others = others[~self.has_left(others)]
            z = others[rng.integers(len(others), n)].where(gone[:, None], z) if len(others) else z
        return z

    def confine(self, z: Tensor) -> Tensor:
        if self.region is None and self.walls is None and not self.regimes:
            return z
        time, x = z.split([self.first_state, self.state_dim], 1)
        x = x if self.region is None else self.region.project(2 * self.region.project(x) - x)
        x = x if self.reflection is None else 2 * self.reflection.clamped(x) - x
        x = x if self.walls is None else self.walls.clamped(x)
        if self.regimes:
            x = torch.cat([x[:, :-1], regime_of(x, self.regimes)[:, None].to(x.dtype)], 1)
        return torch.cat([time, x], 1)

    def steered_rate(self, policy: Policy, z: Tensor, rng: Rng) -> Tensor:
        """The rate at which the steered drift acts at most points z (B, D), plus that of the noise near a bound.

        The first is the spectral radius of the drift's Jacobian, by power iteration.
        """
        x, first = self.arguments(z)[-1], self.first_state
        drift, diffusion = self.dynamics(z, policy(z))
        region = self.region
        room = torch.full_like(x, torch.inf) if region is None else torch.minimum(x - region.low, region.high - x)
        if self.exit is not None:  # paths may cross it in a small part of the span
            room = room.minimum(self.exit.half_width)
        size = torch.minimum(x.std(0) + x.abs() / 10 + 1e-6, room) / 30
        direction, growth = rng.normal(*x.shape), []
        direction[:, self.columns.states :] = 0
        for _ in range(POWERS):
            moved = z + torch.nn.functional.pad(size * torch.nn.functional.normalize(direction), (first, 0))
            change = (self.dynamics(moved, policy(moved))[0] - drift)[:, first:]
            direction = ((self.stiff.scaled(change, 0.0) if self.stiff else change) / size).nan_to_num(0, 0, 0)
            growth.append(direction.norm(dim=1))
        rate = torch.stack(growth[POWERS // 2 :]).log().mean(0).exp().quantile(0.8)
        if self.reflection is not None:
            rate = rate + BRIDGED * self._wall_rate(policy, z, diffusion, rng)
        return rate + (diffusion.variance[:, first:] / room**2).nan_to_num(0, 0, 0).amax(1).median()

    def _wall_rate(self, policy: Policy, z: Tensor, diffusion: Diffusion, rng: Rng) -> Tensor:
        """At which drift and noise cross the layer at a reflecting wall, or noise the room between two.

        It is measured where noise may take the points z (B, D), as a policy may rest near the wall.
        """
        assert (walls := self.reflection) is not None
        noise = diffusion.apply(rng.normal(len(z), diffusion.noise_dim)) * rng.uniform(len(z), 1)
        z = self.confine(z + noise * (self.span**0.5 / 2))
        a, spread = policy(z), self.states(z).std(0)[walls.states]
        speed, variance = self.drift(z, a)[:, walls.states].abs(), self.variance(z, a)[:, walls.states]
        layer = (speed.square() / variance).minimum(LAYERS * speed / spread).nan_to_num(0, 0, 0)
        return (layer + 4 * variance / (walls.high - walls.low)[walls.states].square()).mean(0).max()

    def segments(self, n: int, rng: Rng) -> tuple[Tensor, Tensor]:
        """The process leaves the region where it starts, so the segments are stretched over its typical move."""
        start, end = self.sample(n, rng), self.sample(n, rng)
        drift, diffusion = self.dynamics(start, self.admissible(start, rng.normal(n, self.actions.dim)))
        reach = 2 * self.span**0.5 * diffusion.apply(rng.normal(n, diffusion.noise_dim)) + self.span * drift
        start, end = start - reach.detach(), end + reach.detach()
        end[:4] = -0.9 * start[:4]
        end[:, self.first_state + self.columns.states :] = start[:, self.first_state + self.columns.states :]
        if (walls := self.walls) is not None:  # no cost need be defined beyond them
            for part in (start, end):
                part[:, self.first_state :] = walls.clamped(self.states(part))
        return start, end

    def input_units(self, reference: Tensor, covering: Tensor) -> tuple[Tensor, Tensor]:
        return covering.mean(0), covering.std(0)
