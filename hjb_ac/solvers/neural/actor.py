"""The neural actor, and its correction by the critic's Hamiltonian."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.model.controls.newton import Hamiltonian, Search, hamiltonian_of
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.neural.critic import NeuralCritic
from hjb_ac.solvers.neural.frame import Frame, linear
from hjb_ac.solvers.neural.networks import Network
from hjb_ac.solvers.parts import stored

CORE = 0.5  # of the critic's reach: beyond, it has seen too few points for its gradient to be followed


@stored
@dataclass(frozen=True)
class NeuralActor:
    """a = mean(s)·(1, y) + unit·N(y, s), made admissible. `mean` (K, 1 + d, k) is a spline."""

    frame: Frame
    mean: Tensor
    unit: Tensor
    network: Network

    def __call__(self, equation: Equation, z: Tensor) -> Tensor:
        if not equation.actions.dim:
            return z[:, :0]
        (y, basis, waves), like = self.frame(z), self.network.head
        u = torch.cat([y, *self.frame.marks(equation, z)], 1)
        return equation.admissible(
            z,
            linear(basis, pad(y, (1, 0), value=1.0), self.mean)
            + self.unit * self.network.action(u.to(like), waves.to(like)),
        )

    def towards(self, other: "NeuralActor", share: float) -> "NeuralActor":
        weights = [p.lerp(q, share) for p, q in zip(self.network.weights, other.network.weights, strict=True)]
        return replace(self, mean=self.mean.lerp(other.mean, share), network=self.network.like(weights))


@stored
@dataclass(frozen=True)
class Corrected:
    """The actor's action, after `corrections` Newton steps on the critic's Hamiltonian. `steered` is as in `Greedy`.

    The steps are taken within the share `core` of the critic's reach.
    """

    actor: NeuralActor
    search: Search
    steered: Tensor
    corrections: int
    core: float = CORE

    def hamiltonian(self, equation: Equation, critic: NeuralCritic, z: Tensor) -> Hamiltonian:
        return hamiltonian_of(equation, partial(critic.value, equation), z, self.steered)

    @torch.no_grad()
    def act(self, equation: Equation, critic: NeuralCritic, z: Tensor, *, unrolled: bool = False) -> Tensor:
        a = self.actor(equation, z)
        if not self.corrections:
            return a
        best = self.search.improve(self.hamiltonian(equation, critic, z), a, self.corrections, unrolled=unrolled)
        return best.where(critic.covers(z, self.core)[:, None], a)
