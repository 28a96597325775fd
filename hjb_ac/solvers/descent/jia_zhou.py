"""Jia and Zhou's offline actor-critic. It sees the problem through simulated paths and their costs alone."""

import math

import torch
from torch import Tensor, nn

from hjb_ac.model.stepper import Step
from hjb_ac.networks.base import with_one
from hjb_ac.networks.pair import Actor
from hjb_ac.solvers.descent.objective import Objective


class Gaussian(nn.Module):
    """A network for the mean of the raw action, beside log standard deviations that are affine in its inputs."""

    def __init__(self, mean: nn.Module, inputs: int, outputs: int, dtype: torch.dtype):
        super().__init__()
        self.mean, self.log_spread = mean, nn.Parameter(torch.zeros(inputs + 1, outputs, dtype=dtype))

    def forward(self, x: Tensor) -> Tensor:
        return self.mean(x)

    def log_spreads(self, x: Tensor) -> Tensor:
        """(B, k). The slopes are damped, or in many dimensions their noise would add up."""
        return with_one(x / x.shape[1]) @ self.log_spread - 1


def _unit(actor: Actor) -> Tensor:
    """Of the raw actions, (k,)."""
    return torch.ones_like(actor.equation.actions.center) if actor.scale is None else actor.scale


def action_variance(actor: Actor, z: Tensor) -> Tensor | None:
    """That of a Gaussian policy at z, (B, k), before any projection."""
    if not isinstance(actor.network, Gaussian):
        return None
    return (actor.network.log_spreads(actor.inputs(z)).exp() * _unit(actor)).square()


class Martingales(Objective):
    """With the temperature θ, the critic is the cost of c + θ·log π, and its increment along a path is

        δ = Q(X′) − Q(X) + (c + θ·log π(a) − γQ(X))Δt.

    critic   −Σ δ∇Q: δ is made orthogonal to ∇Q. Squaring it would minimise the quadratic variation instead.
    actor    Σ (δ + θΔt)∇log π(a)

    An episode has `path_steps` steps: over the whole horizon, or else over `look_ahead` or until it leaves the domain.
    """

    @torch.no_grad()
    def _episodes(self, z: Tensor, dt: float) -> tuple[Tensor, ...]:
        """The points (S + 1, B, D), raw actions (S, B, k), costs (S, B), and whether each point is live (S + 1, B)."""
        equation, actor = self.critic.equation, self.actor
        points, raws, costs, live = [z], [], [], [torch.ones_like(z[:, 0], dtype=torch.bool)]
        for _ in range(self.method.path_steps):
            raws.append(actor.raw(z) + self._log_spreads(z).exp() * self.rng.normal(len(z), equation.actions.dim))
            step = Step(equation, z, a := actor.act(z, raws[-1]))
            costs.append(equation.cost(z, a))
            z = step.taken(dt, self.rng).where(live[-1][:, None], z)
            points.append(z)
            live.append(live[-1] & ~equation.ended(z, step.diffusion, 0.5826 * math.sqrt(dt)))
        return tuple(torch.stack(column) for column in (points, raws, costs, live))

    def _log_spreads(self, z: Tensor) -> Tensor:
        assert isinstance(self.actor.network, Gaussian)
        return self.actor.network.log_spreads(self.actor.inputs(z))

    def backward(self, z: Tensor, *, critic: bool, actor: bool) -> Tensor:
        equation, temperature = self.critic.equation, self.method.temperature
        dt = (equation.span if equation.timed else self.method.look_ahead) / self.method.path_steps
        points, raws, costs, live = self._episodes(equation.starts(len(z), self.rng) if equation.timed else z, dt)
        here, counted = points[:-1].flatten(0, 1), live[:-1].flatten()
        logs = self._log_spreads(here)
        offsets = (raws.flatten(0, 1) - self.actor.raw(here)) / logs.exp()
        log_density = -(offsets.square() / 2 + logs + _unit(self.actor).log() + math.log(2 * math.pi) / 2).sum(1)
        values = self.critic(points.flatten(0, 1))
        with torch.no_grad():
            paid = values.where(live.flatten(), equation.terminal(points.flatten(0, 1)))
            before, after = values[: -len(z)], paid[len(z) :]
            running = costs.flatten() + temperature * log_density - equation.discount * before
            rate = ((after - before) / dt + running).where(counted, 0)
            weight = 1 / (self.unit * counted.sum())
        if critic:
            values[: -len(z)].backward(-rate * weight / self.unit, inputs=self.weights)
            self._penalise(points[-1])
        if actor:
            log_density.backward((rate + temperature * counted) * weight, inputs=list(self.actor.parameters()))
        mean = (rate + equation.discount * before * counted).sum() / counted.sum()
        return torch.stack([rate.square().sum() / counted.sum(), mean]).detach().double()
