"""Zhou, Han and Lu's variance-reduced least-squares temporal differences, with their pathwise actor."""

import torch
from torch import Tensor

from hjb_ac.calculus.diffusion import Diagonal, Diffusion
from hjb_ac.model.stepper import Step
from hjb_ac.solvers.descent.objective import Objective

SHORTEST = 1e-4  # a step near the boundary, as a share of the usual one


class TemporalDifferences(Objective):
    """Follows the actor for `path_steps` steps from each point, which last up to `look_ahead` in all.

    critic   the mean square of TD = ∫e^(−γs)(c ds − ∇QᵀΦ dW) + e^(−γτ)Q(X_τ) − Q(X₀)
    actor    the mean of ∫e^(−γs)c ds + e^(−γτ)Q(X_τ), differentiated through the path but not through its steps

    A path stays at its last point inside the domain. ∇Q is the critic's own, where they fit a second network.
    """

    def _step(self, z: Tensor, diffusion: Diffusion) -> Tensor:
        """Within σ√(3d·Δt) of the boundary, distance²/(3dσ²): (B,)."""
        equation, usual = self.critic.equation, self.method.look_ahead / self.method.path_steps
        if equation.path_sampled:
            return equation.step_from(z, usual)
        clearance = equation.domain.clearance(z, diffusion)
        return (clearance.square() / (3 * equation.dim)).clamp(SHORTEST * usual, usual)

    def backward(self, z: Tensor, *, critic: bool, actor: bool) -> Tensor:
        equation, start = self.critic.equation, z
        cost, weight, points, noises = torch.zeros_like(z[:, 0]), torch.ones_like(z[:, 0]), [], []
        going = torch.ones_like(cost, dtype=torch.bool)
        elapsed = cost.new_full((), 1e-30)  # the mean time of a path, which turns both losses into rates
        with torch.set_grad_enabled(actor):
            for _ in range(self.method.path_steps):
                move = Step(equation, z, a := self.actor(z))
                with torch.no_grad():
                    step = self._step(z, move.diffusion)
                ahead = move.end(step, noise := move.noise(step, self.rng))
                going = going if equation.path_sampled else going & equation.running(ahead.detach())
                elapsed = elapsed + (step * going).mean()
                points.append(z.detach())
                noises.append(noise.detach() * (weight * going)[:, None])
                cost = cost + weight * step * going * equation.cost(z, a)
                z, weight = ahead.where(going[:, None], z), weight * (-equation.discount * step * going).exp()
            total = cost + weight * self.critic(z)
        if actor:
            (total.mean() / (self.unit * elapsed)).backward(inputs=list(self.actor.parameters()))

        grad = self.critic.jet(torch.cat(points), Diagonal(torch.zeros_like(z[0]))).grad
        martingale = (grad * torch.cat(noises)).view(len(points), len(z), -1).sum((0, 2))
        value = self.critic(start)
        rate = (cost.detach() - martingale + weight * self.critic(z.detach()) - value) / elapsed
        if critic:
            ((rate / self.unit).square().mean() / 2).backward(inputs=self.weights)
            self._penalise(z)
        return torch.stack([rate.square().mean(), (rate + equation.discount * value).mean()]).detach().double()
