"""The actor of policy iteration: a regression on past greedy actions, corrected against the critic."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from hjb_ac.model.controls.newton import Hamiltonian, Search, hamiltonian_of
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.features.expansion.coordinates import Transform, chebyshev
from hjb_ac.solvers.features.expansion.critic import Expansion


def regressors(chart: Transform, equation: Equation, z: Tensor, terms: int) -> tuple[Tensor, Tensor]:
    """Polynomials in the clock (B, terms), and (B, F): 1, y, and any logged state itself, for actions in proportion.

    In a wide problem each action has one regressor, (B, k): its own state if there is one for each, or else 0.
    """
    *time, x = equation.arguments(z)
    y, one = chart.states(x), torch.ones_like(x[:, :1])
    times = chebyshev(chart.clock(time[0]), terms)[0] if time else one
    if equation.high_dimensional:
        return times, y if equation.actions.dim == equation.state_dim else x.new_zeros(len(x), equation.actions.dim)
    sizes = [((x - chart.floor) * (-chart.shift * chart.logged).exp()) * chart.logged] * chart.any_logged
    return times, torch.cat([one, y, *sizes], 1)


@dataclass(frozen=True)
class Greedy:
    """The action after `corrections` Newton steps on H, from a guess with the `weights` (terms, F, k) on `regressors`.

    `steered` lists the noisy coordinates if the action changes the noise, and is empty otherwise.
    """

    chart: Transform
    search: Search
    steered: Tensor
    weights: Tensor
    corrections: int

    def guess(self, equation: Equation, z: Tensor) -> Tensor:
        """The regression alone, (B, k)."""
        if not equation.actions.dim:
            return z[:, :0]
        times, features = regressors(self.chart, equation, z, len(self.weights))
        if equation.high_dimensional:
            step = torch.addcmul(times @ self.weights[:, 0], times @ self.weights[:, 1], features)
        else:
            step = (times[:, :, None] * features[:, None]).flatten(1) @ self.weights.flatten(0, 1)
        step = step.where(~self.search.logged, step.clamp(-60, 60)) if self.search.any_logged else step
        return equation.admissible(z, self.search.shifted(equation, equation.actions.center, step))

    def hamiltonian(self, equation: Equation, critic: Expansion, z: Tensor) -> Hamiltonian:
        value, d = partial(critic.value, equation), equation.state_dim
        if not equation.high_dimensional or not len(self.steered):
            return hamiltonian_of(equation, value, z, self.steered)
        if equation.diffusion(z[:1], equation.actions.center[None]).is_diagonal:
            parts = [critic.diagonals(equation, part) for part in z.split(equation.cached_points)]
            grad, bend = (torch.cat(column)[:, -d:] for column in zip(*parts, strict=True))
            return Hamiltonian(equation, z, grad, bend, self.steered)
        plain = hamiltonian_of(equation, value, z, self.steered[:0])
        return plain._replace(critic=lambda z: value(*equation.arguments(z)))

    @torch.no_grad()
    def act(self, equation: Equation, critic: Expansion, z: Tensor, *, unrolled: bool = False) -> Tensor:
        best = partial(self._best, equation, critic, unrolled)
        return best(z) if unrolled else equation.dimension.in_blocks(best, z)

    def _best(self, equation: Equation, critic: Expansion, unrolled: bool, z: Tensor) -> Tensor:
        guess = self.guess(equation, z)
        if not self.corrections:
            return guess
        return self.search.improve(self.hamiltonian(equation, critic, z), guess, self.corrections, unrolled=unrolled)
