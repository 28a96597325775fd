"""The actor and the critic of the fast recipe: its networks, until policy iteration has an answer of its own.

That answer works in float64, whatever the precision of its callers.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.calculus.jet import Jet
from hjb_ac.calculus.probes import USUAL, Probes
from hjb_ac.calculus.trace import untraced_jet
from hjb_ac.calculus.written_out import InBlocks, WrittenOut
from hjb_ac.model.adapt import in_float64
from hjb_ac.model.controls.newton import CG_STEPS
from hjb_ac.model.decisions import decisions
from hjb_ac.model.equation import Equation
from hjb_ac.networks.operator import stopping
from hjb_ac.networks.pair import ActionMap, Actor, Critic, Scales
from hjb_ac.solvers.parts import packed, unpacked

SAME = 1e-6  # of an action: an exported search may stop this far from the policy's
EXTRA = "_extra_state"  # torch's key for `get_extra_state`


def _drop_empty(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if state[prefix + EXTRA] is None:
        del state[prefix + EXTRA]


def _fill_empty(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state.setdefault(prefix + EXTRA)


def _stored_once_it_exists(module: nn.Module) -> None:
    """Until policy iteration has an answer, the module's state holds tensors alone, like that of any network."""
    module.register_state_dict_post_hook(_drop_empty)
    module.register_load_state_dict_pre_hook(_fill_empty)


class IteratedCritic(Critic):
    def __init__(self, network: nn.Module, equation: Equation, scales: Scales):
        super().__init__(network, equation, scales)
        self.precise = in_float64(equation)
        self._expansion: Any = None
        _stored_once_it_exists(self)

    @property
    def expansion(self) -> Any:
        """An `Expansion`, or the critic of another method. One that is relative makes the equations so."""
        return self._expansion

    @expansion.setter
    def expansion(self, critic: Any) -> None:
        self._expansion = critic
        for equation in (self.equation, self.precise):
            equation.average = self.long_run.average if self.long_run else 0.0
            if self.long_run or not equation.ergodic:
                equation.forgetting = self.long_run.forgetting if self.long_run else 0.0
            if (moves := equation.interventions) is not None:
                equation.decide = critic and moves.rule(self.continuation, self.covers, self.admits)

    @property
    def long_run(self) -> Any:
        return getattr(self._expansion, "long_run", None)

    def continuation(self, z: Tensor) -> Tensor:
        if self.expansion is None:
            return super().continuation(z)
        return self.equation.dimension.in_blocks(self._iterated, z)

    def _iterated(self, z: Tensor) -> Tensor:
        return self.expansion.value(self.precise, *self.precise.arguments(z.double())).to(z.dtype)

    def covers(self, z: Tensor) -> Tensor:
        if not hasattr(self.expansion, "covers"):
            return super().covers(z)
        return self.expansion.covers(self.precise.wrapped(z.double()))

    def admits(self, z: Tensor, landing: Tensor) -> Tensor:
        if not hasattr(self.expansion, "admits"):
            return super().admits(z, landing)
        return self.expansion.admits(z.double(), landing.double())

    @property
    def own_error(self) -> float | None:
        error = getattr(self.expansion, "error", math.inf)
        return error if math.isfinite(error) else None

    def tempered(self, measured: float) -> float:
        return float(self.expansion.tempered(measured))

    def delays(self, z: Tensor) -> Tensor:
        return super().delays(z) if self.expansion is None else self.expansion.delays(self.precise, z.double()).to(z)

    def jet(self, z: Tensor, diffusion: Diffusion, *, full_graph: bool = True, probes: Probes = USUAL) -> Jet:
        if self.expansion is None:
            return super().jet(z, diffusion, full_graph=full_graph, probes=probes)
        if diffusion.variance.requires_grad and not self.equation.high_dimensional:
            return untraced_jet(self.continuation, z, diffusion, probes)
        jet = self.expansion.jet(self.precise, z.double(), diffusion.scaled(z.new_ones(z.shape[1]).double()))
        return Jet(jet.value.to(z.dtype), jet.grad.to(z.dtype), jet.curvature.to(z.dtype), diffusion)

    def gradient(self, z: Tensor) -> Tensor:
        if self.expansion is None:
            return super().gradient(z)
        return self.equation.dimension.in_blocks(self._autograd, z)

    def get_extra_state(self) -> Any:
        return packed(self.expansion)

    def set_extra_state(self, state: Any) -> None:
        self.expansion = unpacked(state, self.equation.device)


class IteratedActor(Actor):
    def __init__(self, network: nn.Module, critic: IteratedCritic, scales: Scales, *, action_map: ActionMap):
        super().__init__(network, critic.equation, scales, action_map=action_map)
        self.critic: IteratedCritic
        vars(self)["critic"] = critic  # not a submodule, or its weights would be stored twice
        self.greedy: Any = None  # a `Greedy`, or the neural stage's policy
        _stored_once_it_exists(self)

    def _best(self, z: Tensor) -> Tensor:
        assert self.greedy is not None and self.critic.expansion is not None
        return self.greedy.act(self.critic.precise, self.critic.expansion, z.double()).to(z.dtype)

    def forward(self, z: Tensor) -> Tensor:
        return super().forward(z) if self.greedy is None else self._best(z)

    def unconstrained(self, z: Tensor) -> tuple[Tensor, float]:
        return super().unconstrained(z) if self.greedy is None else (self(z), float(self.greedy.search.unit.mean()))

    def standalone(self, example: Tensor, *, blocks: bool = False) -> nn.Module:
        if self.greedy is None:
            return super().standalone(example)
        decide = partial(self._decisions, self._leanest())
        scans = self.greedy.search.scan is not None and getattr(self.greedy, "corrections", 0) > 0
        return _NeverEmpty(InBlocks(decide, example) if blocks or scans else WrittenOut(decide, [example]), example)

    @torch.no_grad()
    def _leanest(self) -> Any:
        """The shortest search that still gives the policy's actions, at the starts and far around them."""
        equation, greedy, critic = self.critic.precise, self.greedy, self.critic.expansion
        if not getattr(greedy, "corrections", 0) or greedy.search.scan is not None:
            return greedy
        rng, n = equation.rng(0, "lean"), equation.fewer(512, 64)
        z = equation.confine(torch.cat([equation.sample(n, rng), *equation.segments(n, rng)]))
        a = greedy.act(equation, critic, z)
        for ladder, corrections, steps in product(
            (False, True), range(1, 4), sorted({1, 2, min(a.shape[1], CG_STEPS)})
        ):
            search = replace(greedy.search, ladder=ladder, cg_steps=steps)
            lean = replace(greedy, search=search, corrections=min(corrections, greedy.corrections))
            if not ((lean.act(equation, critic, z, unrolled=True) - a).abs() > SAME * (a.abs() + search.unit)).any():
                return lean
        return greedy

    def _decisions(self, greedy: Any, z: Tensor) -> tuple[Tensor, ...]:
        """What an exported policy gives."""
        a = greedy.act(self.critic.precise, self.critic.expansion, z.double(), unrolled=True).to(z.dtype)
        stops = stopping(self.critic, z, a).stops if self.equation.stops else None
        return tuple(decisions(self.equation, z, a, stops, self.equation.decide).values())

    def get_extra_state(self) -> Any:
        return packed(self.greedy)

    def set_extra_state(self, state: Any) -> None:
        self.greedy = unpacked(state, self.equation.device)


class _NeverEmpty(nn.Module):
    """The `inner` module gets one row more, as a graph may read a shape from the first."""

    def __init__(self, inner: nn.Module, example: Tensor):
        super().__init__()
        self.inner = inner
        self.filler: Tensor
        self.register_buffer("filler", example[:1].clone())

    def forward(self, z: Tensor) -> Tensor | tuple[Tensor, ...]:
        first, *rest = (part[:-1] for part in self.inner(torch.cat([z, self.filler])))
        return (first, *rest) if rest else first
