"""A policy and a value from routes, which the networks are first fitted to."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.solvers.neural.shooting import Routes, Shooting
from hjb_ac.solvers.neural.stepping import point


class Guide:
    """The policy and the value near some routes: the feedback and the quadratic of the nearest, in the `unit` (d,)."""

    def __init__(self, shooting: Shooting, routes: Routes, unit: Tensor):
        self.equation, self.times, self.unit = shooting.equation, shooting.times, unit
        gains, _, costates, hessians, _ = shooting.backward(routes, torch.full_like(routes.cost, 1e-3))
        self.routes, self.early = replace(routes, gains=gains), shooting.early
        self.timed = self.equation.timed and not self.early
        growth = 1 / shooting.discounts[:, None]
        z = point(self.equation, self.times.repeat_interleave(len(routes.cost)), routes.x.flatten(0, 1))
        resting = self.equation.cost(z, self.equation.at_rest(z))
        before = pad(shooting.steps, (1, 0))[:, None] / 2 * resting.view(len(growth), -1)
        self.values = growth * shooting.costs(routes.x, routes.a).flip(0).cumsum(0).flip(0) - before
        self.costates, self.hessians = growth[..., None] * costates, growth[..., None, None] * hessians

    def _nearest(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The step, the route, the share of that step (B, 1), and the offset from the route (B, d)."""
        states, x = self.routes.x, z[:, -self.routes.x.shape[2] :]
        if not self.timed:  # routes that never end are spoilt by the end of their grid
            nodes = states[: -1 if self.early else len(states) // 3].flatten(0, 1)
            nearest = torch.cdist(x / self.unit, nodes / self.unit).argmin(1)
            j, route = nearest // states.shape[1], nearest % states.shape[1]
            return j, route, torch.zeros_like(x[:, :1]), x - states[j, route]
        j = torch.bucketize(z[:, 0].contiguous(), self.times[1:-1], right=True)
        share, route = ((z[:, 0] - self.times[j]) / self.times.diff()[j])[:, None], torch.zeros_like(j)
        for step in j.unique().tolist() if states.shape[1] > 1 else ():
            rows = j == step
            middle = torch.lerp(states[step], states[step + 1], share[rows].mean())
            route[rows] = torch.cdist(x[rows].detach() / self.unit, middle / self.unit).argmin(1)
        return j, route, share, x - torch.lerp(states[j, route], states[j + 1, route], share)

    def policy(self, z: Tensor) -> Tensor:
        (j, route, share, offset), routes = self._nearest(z), self.routes
        other = (j + (share[:, 0] - 0.5).sign().long()).clamp(0, len(routes.a) - 1)  # each holds for its step's middle
        a = torch.lerp(routes.a[j, route], routes.a[other, route], (share - 0.5).abs() * self.timed)
        return self.equation.admissible(z, a + (routes.gains[j, route] * offset[:, None]).sum(2))

    def stopped(self, z: Tensor) -> Tensor:
        return (self.value_and_costate(z)[0] >= self.equation.stopping(z)) | (
            self._nearest(z)[0] == len(self.times) - 2
        )

    def value_and_costate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        j, route, share, offset = self._nearest(z)
        value, costate = (
            torch.lerp(part[j, route], part[j + 1, route], share) for part in (self.values[..., None], self.costates)
        )
        bend = (self.hessians[j + share[:, 0].round().long(), route] * offset[:, None]).sum(2)
        return value[:, 0] + ((costate + bend / 2) * offset).sum(1), costate + bend
