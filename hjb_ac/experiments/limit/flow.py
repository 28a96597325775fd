"""The limit ODE dQ/dt = ω𝓑𝓛ᵁQ, dU/dt = −α𝓐∂ᵤH from (ḡ, 0) on (−1, 1). It uses none of the training code."""

from typing import Any

import numpy as np
import torch
from scipy.integrate import BDF

from hjb_ac.experiments.limit.kernel import actor_kernel, critic_kernel
from hjb_ac.model.problem import Problem


def midpoints(n: int) -> np.ndarray:
    """Equal-weight nodes for the uniform probability measure on (−1, 1)."""
    return (2 * np.arange(n) + 1) / n - 1


class Flow:
    """The state is (Q, Q′, Q″, U) at the nodes, (4, n). Q′ and Q″ follow the kernel's own derivatives."""

    def __init__(self, problem: Problem, nodes: int, *, omega: float = 1.0, alpha: float = 1.0):
        x = midpoints(nodes)
        self.problem, self.x = problem, torch.from_numpy(x)[:, None]
        self.critic, self.actor = omega * critic_kernel(x, x) / nodes, alpha * actor_kernel(x, x)[0] / nodes

    def start(self) -> np.ndarray:
        x = self.x.clone().requires_grad_()
        parts = [self.problem.terminal_cost(x) + 0 * x[:, 0] ** 3]  # so that a constant ḡ has derivatives too
        for _ in range(2):
            parts.append(torch.autograd.grad(parts[-1].sum(), x, create_graph=True)[0][:, 0])
        return np.stack([*(part.detach().numpy() for part in parts), np.zeros(len(x))])

    def forces(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """𝓛ᵁQ and ∂ᵤH at the nodes."""
        q, slope, bend, u = torch.from_numpy(state)
        a = u[:, None].clone().requires_grad_()
        phi: Any = self.problem.diffusion(self.x, a)
        drift, cost = self.problem.drift(self.x, a)[:, 0], self.problem.running_cost(self.x, a)
        hamiltonian = drift * slope + phi.square().sum((1, 2)) * bend / 2 + cost
        (gradient,) = torch.autograd.grad(hamiltonian.sum(), a)
        return (hamiltonian.detach() - self.problem.discount * q).numpy(), gradient[:, 0].numpy()

    def velocity(self, state: np.ndarray) -> np.ndarray:
        residual, gradient = self.forces(state)
        return np.vstack([self.critic @ residual, -self.actor @ gradient])

    def integrate(self, state: np.ndarray, span: float, steps: int) -> np.ndarray:
        """The classical Runge-Kutta method, of order 4."""
        h = span / steps
        for _ in range(steps):
            k1 = self.velocity(state)
            k2 = self.velocity(state + h / 2 * k1)
            k3 = self.velocity(state + h / 2 * k2)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.velocity(state + h * k3))
        return state

    def jacobian(self, state: np.ndarray) -> np.ndarray:
        """Of `velocity`, (4n, 4n). The forces are pointwise, so one difference serves a whole row of the state."""
        blocks = []
        for nudge in 1e-5 * np.eye(4)[:, :, None]:
            residual, gradient = (np.array(self.forces(state + nudge)) - self.forces(state - nudge)) / 2e-5
            blocks.append(np.vstack([*(self.critic * residual), -self.actor * gradient]))
        return np.hstack(blocks)

    def follow(self, times: np.ndarray, most_steps: int = 5000) -> list[np.ndarray]:
        """The states at as many of `times` as an implicit method reaches. Over long times the flow is stiff."""
        solver = BDF(
            lambda t, y: self.velocity(y.reshape(4, -1)).ravel(),
            0,
            self.start().ravel(),
            times[-1],
            rtol=1e-6,
            atol=1e-8,
            jac=lambda t, y: self.jacobian(y.reshape(4, -1)),
        )
        states: list[np.ndarray] = []
        for _ in range(most_steps):
            if solver.step() is None:
                states += [solver.dense_output()(t).reshape(4, -1) for t in times[len(states) :] if t <= solver.t]
            if solver.status != "running":
                break
        return states
