"""The action that minimises the Hamiltonian, by projected Newton steps and, if it has several wells, a scan."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_ac.calculus.autodiff import derivative, value_and_gradient
from hjb_ac.calculus.probes import COUNT, Probes
from hjb_ac.calculus.trace import untraced_jet
from hjb_ac.model.controls.jumps import SteeredJumps, steered_jumps
from hjb_ac.model.controls.players import CORNERS, Seat
from hjb_ac.model.controls.scan import WELLS, Scan
from hjb_ac.model.equation import Equation
from hjb_ac.model.sets import Box, Searched

Linear = Callable[[Tensor], Tensor]  # (B, k) → (B, k)

LADDER = (4.0, 16.0, 1 / 3, 1 / 10, 1 / 50, 1 / 1000)  # lengths to try where the Newton step did not do as predicted
__all__ = ["CORNERS", "Hamiltonian", "Search", "hamiltonian_of"]
CG_STEPS, TOLERANCE, REACH = 12, 1e-6, 4.0
RIM = 1e-7  # an action this near a curved bound, in its own units, lies on it
POLISH = 3  # the least number of steps after a scan
TOGETHER = 1 << 14  # numbers: trials at fewer points share one call of the problem, whose time is then Python's own


class Hamiltonian(NamedTuple):
    """H(a) = b·∇Q + ½tr(ΦΦᵀ∇²Q) + 𝓙Q + c at the points z (B, D), given ∇Q over the states (B, d).

    `hessian` is ∇²Q over the n coordinates in `steered`, (B, n, n); it is None if no action changes the noise.
    A wide problem has only its diagonal (B, d), or for a dense Φ the `critic` itself, to be differentiated along Φ.
    On a grid, a negative drift meets the slope `behind` (B, d).
    If the discount varies, H has −γ times Q, the `level` (B,). In a game, a `seat` makes it one player's.
    """

    equation: Equation
    z: Tensor
    grad: Tensor
    hessian: Tensor | None
    steered: Tensor
    jumps: SteeredJumps | None = None
    critic: Callable[[Tensor], Tensor] | None = None
    behind: Tensor | None = None
    level: Tensor | None = None
    seat: Seat | None = None

    def __call__(self, a: Tensor) -> Tensor:
        if self.seat is not None:
            return self.seat(self, a)
        equation, arguments = self.equation, self.equation.arguments(self.z)
        drift = equation.problem.drift(*arguments, a)
        value = self._transport(drift) + equation.cost(self.z, a)
        if self.level is not None:
            value = value - equation.rate(self.z, a) * self.level
        if self.jumps is not None:
            value = value + self.jumps(self.z, a)
        if self.critic is not None:
            return (
                value + untraced_jet(self.critic, self.z, equation.dynamics(self.z, a)[1], Probes(COUNT)).curvature / 2
            )
        if self.hessian is None:
            return value
        diffusion = equation.diffusion(self.z, a)
        if self.hessian.ndim == 2:
            return value + (diffusion.variance * self.hessian).sum(1) / 2
        if diffusion.is_diagonal:
            return value + (diffusion.variance[:, self.steered] * self.hessian.diagonal(0, 1, 2)).sum(1) / 2
        columns = diffusion.columns[:, :, self.steered]
        return value + ((columns @ self.hessian) * columns).sum((1, 2)) / 2

    def _transport(self, drift: Tensor) -> Tensor:
        """b·∇Q, (B,). A grid's few states are summed as rows, which is several times quicker."""
        if self.behind is None:
            return (drift * self.grad).sum(1)
        ahead = (drift := drift.T.contiguous()).relu()
        return (ahead * self.grad.T).addcmul(drift - ahead, self.behind.T).sum(0)

    def at(self, rows: Tensor) -> "Hamiltonian":
        hessian, behind, level = (
            None if part is None else part[rows] for part in (self.hessian, self.behind, self.level)
        )
        jumps, seat = self.jumps and self.jumps.at(rows), self.seat and self.seat._replace(other=self.seat.other[rows])
        return self._replace(
            z=self.z[rows], grad=self.grad[rows], hessian=hessian, jumps=jumps, behind=behind, level=level, seat=seat
        )

    def objective(self, rows: Tensor, a: Tensor) -> Tensor:
        """For a scan."""
        return self.at(rows)(self.equation.admissible(self.z[rows], a))

    def best_of(self, trials: Tensor, *, together: bool = False) -> tuple[Tensor, Tensor]:
        """Of the `trials` (n, B, k), made admissible, the first with the lowest H at each point; and that H."""
        n, b, _ = trials.shape
        actions, values, rows = [], [], torch.arange(b, device=trials.device)
        for group in trials.split(n if together else max(1, TOGETHER // max(1, b * self.width))):
            each = self if len(group) == 1 else self.at(rows.repeat(len(group)))
            actions.append(a := self.equation.admissible(each.z, group.flatten(0, 1)))
            values.append(each(a))
        lowest, index = torch.cat(values).view(n, b).nan_to_num(torch.inf, torch.inf, -torch.inf).min(0)
        return torch.cat(actions)[index * b + rows], lowest

    @property
    def width(self) -> int:
        """Roughly the numbers that an evaluation at one point holds."""
        marks = 1 if self.jumps is None else len(self.jumps.jumps.rule.weights) * (1 + 9 * (self.jumps.known is None))
        return marks * self.z.shape[1] + (0 if self.hessian is None else self.hessian[0].numel())


def hamiltonian_of(equation: Equation, value: Callable[..., Tensor], z: Tensor, steered: Tensor) -> Hamiltonian:
    """For the critic `value`, which takes x, or t and x."""
    *time, x = equation.arguments(z)
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        grad = derivative(q := value(*time, x), x, graph=len(steered) > 0)
        noisy = grad[:, steered].unbind(1)
    rows = [derivative(slope, x, graph=False)[:, steered] for slope in noisy]

    def landed(z: Tensor) -> Tensor:
        q = value(*equation.arguments(z))
        return q.minimum(equation.stopping(z)) if equation.stops else q

    hessian = torch.stack(rows, 1) if rows else None
    level = q.detach() if equation.discount_varies else None
    return Hamiltonian(equation, z, grad.detach(), hessian, steered, steered_jumps(equation, landed, z), level=level)


@dataclass(frozen=True)
class Search:
    """How to look for the best action. `unit` (k,) is an action's usual size, and `metric` (k, k) the inverse of
    the usual ∂²H/∂a², up to a factor, or its diagonal (k,). Where `logged` (k,), the cost is singular on the lower
    bound, so that steps multiply the distance from it.

    There is a `scan` if H has several wells. `edges` says that steps follow a curved bound and leave a point where
    H is not smooth; the policies of checkpoints before version 3 do neither.
    """

    unit: Tensor
    metric: Tensor
    logged: Tensor
    any_logged: bool
    corners: list[int]
    scan: Scan | None = None
    edges: bool = False
    cg_steps: int = CG_STEPS
    ladder: bool = True  # an exported search may need less of these two

    def shifted(self, equation: Equation, a: Tensor, step: Tensor) -> Tensor:
        if not self.any_logged:
            return a + step
        floor = equation.actions.low.where(self.logged, 0)
        return torch.where(self.logged, floor + (a - floor) * step.where(self.logged, 0).exp(), a + step)

    def _turned(self, slope: Tensor) -> Tensor:
        return slope @ self.metric if self.metric.ndim == 2 else slope * self.metric

    def _reach(self, a: Tensor) -> Tensor:
        return (a.abs() + self.unit).where(~self.logged, 1)

    def improve(self, hamiltonian: Hamiltonian, a: Tensor, steps: int, *, unrolled: bool = False) -> Tensor:
        """Lower H from the admissible actions a (B, k). `unrolled` makes no choice by the data, for export."""
        a = self.descend(hamiltonian, a, steps, unrolled)
        if self.scan is None or not steps:
            return a
        blocks = torch.arange(len(a), device=a.device).split(len(a) if unrolled else self.scan.block(hamiltonian.width))
        return torch.cat(
            [self._scanned(hamiltonian.at(rows), a[rows], max(steps, POLISH), unrolled) for rows in blocks]
        )

    def _scanned(self, hamiltonian: Hamiltonian, a: Tensor, steps: int, unrolled: bool) -> Tensor:
        """The best of a, of the wells among the scattered spots, and of the lines through the better of those."""
        assert self.scan is not None
        equation, rows = hamiltonian.equation, torch.arange(len(a), device=a.device)
        if self.scan.spots is not None:
            each = hamiltonian.at(rows.repeat_interleave(WELLS))
            wells = equation.admissible(each.z, self.scan.wells(hamiltonian.objective, rows).flatten(0, 1))
            lowest = hamiltonian(a).nan_to_num(torch.inf)
            for well in self.descend(each, wells, POLISH, unrolled).view(len(a), WELLS, -1).unbind(1):
                a, lowest = _better(hamiltonian, well, a, lowest)
        a = equation.admissible(hamiltonian.z, self.scan.along_axes(hamiltonian.objective, rows, a))
        return self.descend(hamiltonian, a, steps, unrolled)

    def descend(self, hamiltonian: Hamiltonian, a: Tensor, steps: int, unrolled: bool = False) -> Tensor:
        """`improve` by local steps alone."""
        equation = hamiltonian.equation
        if not a.shape[1]:
            return a
        if isinstance(equation.actions, Searched):
            return equation.actions.optimum(self, hamiltonian, a, steps, unrolled) if steps else a
        if hamiltonian.jumps is not None and hamiltonian.jumps.known is None:  # a guess may jump out of the state space
            center = equation.at_rest(hamiltonian.z)
            a = _better(hamiltonian, center, a, hamiltonian(a).nan_to_num(torch.inf))[0]
        if self.corners and steps:
            lowest = hamiltonian(a)
            for i in self.corners:
                for bound in (equation.actions.low, equation.actions.high):
                    trial = bound.where(torch.arange(len(bound), device=a.device) == i, a)
                    a, lowest = _better(hamiltonian, equation.admissible(hamiltonian.z, trial), a, lowest)
        if unrolled:
            for _ in range(steps):
                a = self._step(hamiltonian, a, True)[0]
            return a
        best, rows = a.clone(), torch.arange(len(a), device=a.device)
        for _ in range(steps):
            a, going = self._step(hamiltonian, a, False)
            best[rows] = a
            if not going.any():
                break
            a, rows, hamiltonian = a[going], rows[going], hamiltonian.at(going)
        return best

    def _step(self, hamiltonian: Hamiltonian, a: Tensor, unrolled: bool) -> tuple[Tensor, Tensor]:
        """One step, and whether each point may gain from another."""
        equation, z, reach = hamiltonian.equation, hamiltonian.z, self._reach(a)

        def reached(step: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
            step = step / (step.abs() / (REACH * reach[rows])).amax(-1, keepdim=True).clamp_min(1)
            return self.shifted(equation, a[rows], step)

        def moved(step: Tensor) -> Tensor:
            return equation.admissible(z, reached(step))

        with torch.enable_grad():
            leaf = torch.zeros_like(a).requires_grad_()
            value = hamiltonian(self.shifted(equation, a, leaf))
            slope = derivative(value, leaf, graph=True)
        start, grad, free, push = value.detach(), slope.detach(), torch.ones_like(a), torch.zeros_like(a)
        boxed = isinstance(equation.actions, Box)
        if equation.constrained and boxed:
            # A coordinate that a bound stops at once is pushed onto it, and left out of Newton's equations.
            nudged = self.shifted(equation, a, -1e-5 * reach * grad.sign())
            free = (equation.feasible(z, nudged) == nudged).to(a.dtype)
            push = -1e-5 * reach * grad.sign() * (1 - free)

        normal, wall = self._rim(equation, a, leaf, grad) if self.edges and not boxed else (None, 0.0)
        if equation.constraints is not None and boxed:
            normal, wall = self._wall(equation, z, a, leaf, free, grad)
        with torch.enable_grad():
            slope = slope - wall

        def allowed(direction: Tensor) -> Tensor:
            return free * (direction if normal is None else direction - normal * (normal * direction).sum(1, True))

        def curvature(direction: Tensor) -> Tensor:
            bent = derivative(slope, leaf, graph=False, weight=direction)
            # Where it is infinite, as for a^1.6 at 0, Newton's step would be 0. The ladder finds a length instead.
            return allowed(bent.nan_to_num(0, 0, 0) if self.edges else bent)

        step = self._newton(curvature, allowed(-grad), allowed, REACH * reach, unrolled)
        best, lowest = _better(hamiltonian, moved(step + push), a, start)
        predicted, noise = -(grad * step).sum(1) / 2, 1e-13 * start.abs()
        small = (step.abs() / reach).amax(1) < TOLERANCE
        done = small | ((start - lowest - predicted).abs() <= TOLERANCE * predicted + noise)
        doubtful = ~done & ((start - lowest - predicted).abs() > 0.1 * predicted)
        if unrolled:
            if self.ladder:
                trial, value = hamiltonian.best_of(reached(self._ladder(equation, step, push, grad)), together=True)
                best = trial.where((doubtful & (value < lowest))[:, None], best)
        elif doubtful.any():
            rows = doubtful.nonzero()[:, 0]
            trials = self._ladder(equation, step[rows], push[rows], grad[rows])
            trial, value = hamiltonian.at(rows).best_of(reached(trials, rows))
            best[rows] = trial.where((value < lowest[rows])[:, None], best[rows])
        sizes = a.abs() + (self.unit * ~self.logged if self.edges and self.any_logged else self.unit)
        moving = ((best - a).abs() / sizes).amax(1) > TOLERANCE
        going = moving & ~(done & (free == 1).all(1) & (True if normal is None else ~normal.any(1)))
        if not self.edges:
            return best, going
        stuck = grad.isnan().any(1)  # as at the tip of √(a·a), which a small move leaves
        return moved(10 * TOLERANCE * reach).where(stuck[:, None], best), going | stuck

    def _ladder(self, equation: Equation, step: Tensor, push: Tensor, grad: Tensor) -> Tensor:
        """Other steps (n, B, k) to try. A projected Newton step need not descend, but a gradient step does."""
        trials = [length * step + push for length in LADDER]
        if equation.constrained:
            downhill = -grad * self.unit**2 * (step / self.unit).norm(dim=1, keepdim=True)
            downhill = downhill / (grad * self.unit).norm(dim=1, keepdim=True).clamp_min(1e-300)
            trials += [downhill, 0.1 * downhill]
        return torch.stack(trials)

    def _rim(self, equation: Equation, a: Tensor, leaf: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
        """Where descent presses on a curved bound η = 0, its unit normal and the λ∇η of the Lagrangian H − λη.

        Both are (B, k), and 0 elsewhere. The second is differentiable in `leaf`, the step from a.
        """
        eta, inward = value_and_gradient(equation.actions.eta, a)
        size = inward.norm(dim=1, keepdim=True).clamp_min(1e-300)
        force = (grad * inward).sum(1, keepdim=True) / size**2
        pressed = (eta[:, None] <= RIM * size * self.unit.mean()) & (force > 0)
        with torch.enable_grad():
            wall = derivative(equation.actions.eta(a + leaf), leaf, graph=True) * force.where(pressed, 0)
        return (inward / size).where(pressed, 0), wall

    def _wall(
        self, equation: Equation, z: Tensor, a: Tensor, leaf: Tensor, free: Tensor, grad: Tensor
    ) -> tuple[Tensor, Tensor]:
        """As `_rim`, on a state constraint, where η is the speed away from the wall. Only `free` actions count."""
        assert (walls := equation.constraints) is not None
        with torch.enable_grad():
            speeds = walls.inward(equation.drift(z, self.shifted(equation, a, leaf)))
            eta = speeds.where(walls.touching(z), torch.inf).min(1, keepdim=True).values
            inward = derivative(eta[:, 0], leaf, graph=True)
        size = (along := inward.detach() * free).norm(dim=1, keepdim=True).clamp_min(1e-150)
        force = (grad * along).sum(1, keepdim=True) / size**2
        pressed = (eta.detach() <= RIM * (along * self._reach(a)).norm(dim=1, keepdim=True)) & (force > 0)
        with torch.enable_grad():
            return (along / size).where(pressed, 0), inward * force.where(pressed, 0)

    def _newton(self, curvature: Linear, downhill: Tensor, allowed: Linear, far: Tensor, unrolled: bool) -> Tensor:
        """Solve (∂²H/∂a²)·step = downhill by conjugate gradients. Where H is not convex, go as far as allowed."""
        size = (downhill * far).abs().amax(1, keepdim=True).clamp_min(1e-300)  # keeps products within range
        rest, step = downhill / size, torch.zeros_like(downhill)
        direction = allowed(self._turned(rest))
        first = energy = (rest * direction).sum(1, keepdim=True)
        going = energy > 0
        for _ in range(min(self.cg_steps, len(self.unit))):
            bent = curvature(direction) / size
            bend = (direction * bent).sum(1, keepdim=True)
            longest = 1 / (direction.abs() / far).amax(1, keepdim=True).clamp_min(1e-300)
            convex = bend > 0
            length = torch.where(convex, energy / bend, longest).where(going, 0)
            step, rest = step + length * direction, rest - length * bent
            turned = allowed(self._turned(rest))
            before, energy = energy, (rest * turned).sum(1, keepdim=True)
            going = going & convex & (energy > 1e-12 * first)
            if not unrolled and not going.any():
                break
            direction = (turned + energy / before * direction).where(going, 0)
        return step.nan_to_num(0, 0, 0)


def _better(hamiltonian: Hamiltonian, trial: Tensor, best: Tensor, lowest: Tensor) -> tuple[Tensor, Tensor]:
    value = hamiltonian(trial)
    better = value < lowest
    return trial.where(better[:, None], best), value.where(better, lowest)
