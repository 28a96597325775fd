"""The actor and the critic: a network each, with the problem's constraints built in."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from hjb_ac.calculus.autodiff import value_and_gradient
from hjb_ac.calculus.diffusion import Diagonal, Diffusion
from hjb_ac.calculus.jet import Jet
from hjb_ac.calculus.probes import USUAL, Probes
from hjb_ac.calculus.trace import differentiate, untraced_jet
from hjb_ac.model.equation import Equation
from hjb_ac.model.terms.interventions import Move

ActionMap = Literal["clamp", "release", "smooth"]


@dataclass
class Scales:
    """Units that make the networks' inputs and outputs of order 1. None leaves a quantity as it is.

    Inputs are (z − shift)·stretch, both (D,); Z is multiplied by `value`; raw actions by `action` (k,),
    about the centre of the action set; and the residual is divided by `residual`.
    """

    shift: Tensor | None = None
    stretch: Tensor | None = None
    action: Tensor | None = None
    value: float = 1.0
    residual: float = 1.0
    multiplicative: bool = False


class _Scaled(nn.Module):
    shift: Tensor | None
    stretch: Tensor

    def __init__(self, network: nn.Module, equation: Equation, scales: Scales):
        super().__init__()
        self.network, self.equation = network, equation
        self.register_buffer("shift", scales.shift, persistent=False)
        self.register_buffer("stretch", scales.stretch, persistent=False)

    def inputs(self, z: Tensor) -> Tensor:
        return z if self.shift is None else (z - self.shift) * self.stretch


class Critic(_Scaled):
    """Q = ḡ + ηZ, or ḡ·exp(ηZ) if multiplicative; with `hard=False`, Q = Z. Maps (B, D) to (B,)."""

    def __init__(self, network: nn.Module, equation: Equation, scales: Scales, *, hard: bool = True):
        super().__init__(network, equation, scales)
        self.hard, self.scale, self.multiplicative = hard, scales.value, scales.multiplicative

    def _network(self, u: Tensor) -> Tensor:
        return self.network(u).reshape(len(u))

    def _combine(self, z: Any, eta: Any, terminal: Any) -> Any:
        """The ansatz, on tensors or on jets."""
        return terminal * (z * eta).exp() if self.multiplicative else z * eta + terminal

    def continuation(self, z: Tensor) -> Tensor:
        """Q, (B,): the cost of going on."""
        free = self._network(self.inputs(z)) * self.scale
        return self._combine(free, self.equation.eta(z), self.equation.terminal(z)) if self.hard else free

    def forward(self, z: Tensor) -> Tensor:
        equation, q = self.equation, self.continuation(z)
        q = torch.minimum(q, equation.stopping(z)) if equation.stops else q
        if equation.interventions is not None:
            q = torch.minimum(q, self.move(z).value)
        return q.where(~equation.has_left(z), equation.exit_cost(z)) if equation.path_sampled and equation.exit else q

    def move(self, z: Tensor) -> Move:
        """The best switch or impulse."""
        assert (moves := self.equation.interventions) is not None
        return moves.best(lambda z: self.continuation(z).where(self.covers(z), torch.inf), z, self.admits)

    def admits(self, z: Tensor, landing: Tensor) -> Tensor:
        """Whether Q is known well enough for an impulse to go from z to the `landing`, (B,)."""
        return torch.ones_like(z[:, 0], dtype=torch.bool)

    def covers(self, z: Tensor) -> Tensor:
        """Whether training was meant to reach z, (B,). A critic of a tube around the paths knows nothing beyond."""
        return torch.ones_like(z[:, 0], dtype=torch.bool)

    def tempered(self, measured: float) -> float:
        """The `own_error`, in the light of the error `measured` along paths."""
        return measured

    @property
    def own_error(self) -> float | None:
        """The relative error by the estimate of the method that made Q, if that has one."""
        return None

    @property
    def long_run(self) -> Any:
        """The `LongRun` that Q is relative to, if it is."""
        return None

    def delays(self, z: Tensor) -> Tensor:
        """δ of the stopping term that Q was trained with, (B,)."""
        return torch.full_like(z[:, 0], 1e-30)

    def jet(self, z: Tensor, diffusion: Diffusion, *, full_graph: bool = True, probes: Probes = USUAL) -> Jet:
        """Without `full_graph`, only the value need be differentiable with respect to the weights."""
        closed_form = getattr(self.network, "jet", None)
        inner = probes.sketch(diffusion, z) if not diffusion.is_diagonal and probes.needed(diffusion) else diffusion
        u, inner = self.inputs(z), inner if self.shift is None else inner.scaled(self.stretch)
        if not full_graph:
            closed_form = getattr(self.network, "value_jet", closed_form)
        free = closed_form(u, inner) if closed_form else untraced_jet(self._network, u, inner, probes)
        free = Jet(free.value, free.grad if self.shift is None else free.grad * self.stretch, free.curvature, diffusion)
        if self.scale != 1:
            free = free * self.scale
        if not self.hard:
            return free
        eta, terminal = (differentiate(f, z, diffusion, probes) for f in (self.equation.eta, self.equation.terminal))
        return self._combine(free, eta, terminal)

    def gradient(self, z: Tensor) -> Tensor:
        """∇Q, (B, D)."""
        if hasattr(self.network, "value_jet"):  # cheaper than autograd
            return self.jet(z, Diagonal(torch.zeros_like(z[0])), full_graph=False).grad
        return self._autograd(z)

    def _autograd(self, z: Tensor) -> Tensor:
        return value_and_gradient(self.continuation, z)[1]


class _Release(torch.autograd.Function):
    """The map onto admissible actions, with a gradient that can bring a clamped action back inside."""

    @staticmethod
    def forward(ctx: Any, raw: Tensor, z: Tensor, equation: Equation) -> Tensor:
        with torch.enable_grad():
            ctx.raw = raw.detach().requires_grad_()
            ctx.action = equation.admissible(z, ctx.raw)
        ctx.actions = equation.actions
        return ctx.action.detach().clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (passed,) = torch.autograd.grad(ctx.action, ctx.raw, grad)
        return passed + ctx.actions.release(ctx.raw.detach() - ctx.action.detach(), grad, passed), None, None


class Actor(_Scaled):
    """The feedback control, (B, D) → (B, k), always admissible.

    `clamp` projects onto the action set (ReLU on the orthant). `release` does too, but lets the gradient
    through where it points inward. `smooth` uses exp on a half-line and a sigmoid on an interval.
    """

    scale: Tensor | None

    def __init__(self, network: nn.Module, equation: Equation, scales: Scales, *, action_map: ActionMap = "clamp"):
        super().__init__(network, equation, scales)
        self.action_map = action_map if equation.constrained else "clamp"
        self.register_buffer("scale", scales.action, persistent=False)

    def raw(self, z: Tensor) -> Tensor:
        return self.network(self.inputs(z))

    def proposal(self, raw: Tensor) -> Tensor:
        """The network's output in the action's units, before any projection."""
        actions = self.equation.actions
        if self.action_map != "smooth":
            return raw if self.scale is None else torch.addcmul(actions.center, raw, self.scale)
        low, high = actions.low.isfinite(), actions.high.isfinite()
        floor, ceiling = actions.low.where(low, 0), actions.high.where(high, 0)
        growth = raw.where(low ^ high, 0).exp()
        one_sided = torch.where(low, floor + growth, torch.where(high, ceiling - growth, raw))
        return torch.where(low & high, torch.lerp(floor, ceiling, raw.sigmoid()), one_sided)

    def act(self, z: Tensor, raw: Tensor) -> Tensor:
        if self.action_map == "release" and raw.requires_grad:
            return _Release.apply(self.proposal(raw), z, self.equation)
        return self.equation.admissible(z, self.proposal(raw))

    def forward(self, z: Tensor) -> Tensor:
        return self.act(z, self.raw(z))

    def unconstrained(self, z: Tensor) -> tuple[Tensor, float]:
        """The actions (B, k) before the problem's own `constrain`, and their usual size."""
        size = 1.0 if self.scale is None else float(self.scale.mean())
        return self.equation.actions.project(self.proposal(self.raw(z))), size

    def standalone(self, example: Tensor, *, blocks: bool = False) -> nn.Module:
        """The policy as a module for `torch.export`, given some points (B, D). In `blocks` it is surer and slower."""
        return self
