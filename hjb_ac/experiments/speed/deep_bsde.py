"""The Deep BSDE method of E, Han and Jentzen, as a baseline for V at one starting point.

It takes a problem with a horizon whose noise is not controlled, whose drift b₀ + Ba is affine in the action, and whose
cost is c₀ + aᵀHa/2, with B and H constant. The action that is greedy for a gradient p is then a(p) = −H⁻¹Bᵀp.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor, nn

from hjb_ac.model.equation import Equation


@dataclass(frozen=True)
class Choice:
    rate: float = 0.01
    steps: int = 50  # of Euler's scheme
    paths: int = 64
    width: int = 64
    steered: bool = False  # whether the paths follow a(p), or the action 0 as in the original


def _gain(equation: Equation, start: Tensor) -> Tensor:
    """−BH⁻¹, (d, k)."""
    rest = start.new_zeros(equation.actions.dim)
    push = torch.func.jacrev(lambda a: equation.dynamics(start, a[None])[0][0, 1:])(rest)
    stiffness = torch.func.jacrev(torch.func.grad(lambda a: equation.cost(start, a[None])[0]))(rest)
    return -push @ stiffness.inverse()


def estimates(equation: Equation, start: Tensor, choice: Choice, seed: int) -> Iterator[float]:
    """V at `start` (1, 1 + d), after each update.

    A network gives p(t, x) ≈ ∇V. Along a path that takes the actions ā, each sample of V at the start is
    ḡ(X_T) + Σ[c(a(p)) + (b(a(p)) − b(ā))·p]Δt − Σp·ΦΔW, and Adam lowers their variance. The original learns their mean
    by Adam too; here it is the mean over the latest tenth of the updates, which is there sooner.
    """
    rng, gain, dt = equation.rng(seed, "deep_bsde"), _gain(equation, start), equation.span / choice.steps
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        hidden = nn.Linear(equation.dim, choice.width), nn.SiLU(), nn.Linear(choice.width, choice.width), nn.SiLU()
        last = nn.Linear(choice.width, equation.state_dim)
    network = nn.Sequential(*hidden, last).to(start)
    nn.init.zeros_(last.weight), nn.init.zeros_(last.bias)
    optimizer = torch.optim.Adam(network.parameters(), fused=True)

    def gradient(z: Tensor) -> Tensor:
        return network((z - start) * stretch)

    @torch.no_grad()
    def simulate(steered: bool) -> tuple[Tensor, ...]:
        """X_T (paths, 1 + d); then z, b(ā)Δt + ΦΔW, each (steps·paths, 1 + d)."""
        z, a = start.expand(choice.paths, -1), start.new_zeros(choice.paths, equation.actions.dim)
        points, moves = [], []
        for _ in range(choice.steps):
            drift, phi = equation.dynamics(z, gradient(z) @ gain if steered else a)
            points.append(z)
            moves.append(torch.add(drift * dt, phi.apply(rng.normal(choice.paths, phi.noise_dim)), alpha=dt**0.5))
            z = z + moves[-1]
        return z, torch.cat(points), torch.cat(moves)

    stretch, sums = 1 / simulate(False)[1].std(0), [0.0]
    for n in count(1):
        end, z, moves = simulate(choice.steered)
        p = gradient(z)
        a = p @ gain
        change = equation.cost(z, a) * dt + ((equation.dynamics(z, a)[0] * dt - moves)[:, 1:] * p).sum(1)
        samples = equation.terminal(end) + change.view(choice.steps, -1).sum(0)
        optimizer.param_groups[0]["lr"] = choice.rate / (1 + n / 500)
        optimizer.zero_grad()
        samples.var().backward()
        optimizer.step()
        sums.append(sums[-1] + float(samples.detach().mean()))
        recent = 1 + n // 10
        yield equation.sign * (sums[-1] - sums[-1 - recent]) / recent
