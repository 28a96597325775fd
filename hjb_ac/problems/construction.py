"""The paper's construction of a problem that has a chosen value function and optimal control."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from hjb_ac.calculus.diffusion import as_diffusion
from hjb_ac.calculus.probes import EXACT
from hjb_ac.calculus.trace import as_jet, differentiate
from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import Rng, moved
from hjb_ac.model.problem import AnyProblem, HorizonProblem, Problem
from hjb_ac.model.sets import Box, Domain


class Constructed(Problem):
    """c = ζ + γV − b·∇V − ½tr(ΦΦᵀ∇²V), so that 𝓛ᵃV = ζ(x, a), which is zero at u* alone."""

    boundary_value: float

    def penalty(self, x: Tensor, a: Tensor) -> Tensor:
        """ζ ≥ 0, (B,)."""
        raise NotImplementedError

    def running_cost(self, x: Tensor, a: Tensor) -> Tensor:
        diffusion = as_diffusion(self.diffusion(x, a), x)
        value = as_jet(differentiate(self.exact_value, x, diffusion, EXACT), x, diffusion)
        return self.penalty(x, a) + self.discount * value.value - value.generator(self.drift(x, a))

    def terminal_cost(self, x: Tensor) -> Tensor:
        return x.new_full((len(x),), self.boundary_value)


class ConstructedHorizon(HorizonProblem):
    """As `Constructed`, with −∂V/∂t in the cost and V(T, ·) as the terminal cost."""

    penalty: Callable[[Tensor, Tensor, Tensor], Tensor]

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        z, diffusion = torch.cat([t[:, None], x], 1), as_diffusion(self.diffusion(t, x, a), x).with_time()
        value = as_jet(differentiate(lambda z: self.exact_value(z[:, 0], z[:, 1:]), z, diffusion, EXACT), z, diffusion)
        drift = pad(self.drift(t, x, a), (1, 0), value=1.0)
        return self.penalty(t, x, a) + self.discount * value.value - value.generator(drift)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return self.exact_value(x.new_full((len(x),), self.horizon), x)


def construct(
    *,
    value: Callable[..., Tensor],
    policy: Callable[..., Tensor],
    drift: Callable[..., Tensor],
    diffusion: Callable[..., Any],
    penalty: Callable[..., Tensor],
    actions: Domain,
    discount: float = 0.0,
    domain: Domain | None = None,
    boundary: float | Callable[[Tensor], Tensor] | None = None,
    horizon: float | None = None,
    states: Distribution | None = None,
    state_space: Box | None = None,
) -> AnyProblem:
    """A problem whose value is V = `value` and whose optimal control is u* = `policy`.

    `penalty` is ζ(x, a) ≥ 0, zero at u*(x) alone. For an exit-time problem give `domain` and `boundary`:
    V's constant value there, or a smooth ḡ(x) that meets it (V itself would hand the critic the answer).
    For a finite horizon give `horizon` and `states`; every function then takes t first.
    """
    problem: AnyProblem
    if domain is not None and boundary is not None and horizon is None and states is None:
        problem = Constructed()
        vars(problem).update({"domain": domain, "terminal_cost" if callable(boundary) else "boundary_value": boundary})
        rng = Rng(0, "boundary", torch.get_default_dtype())
        edge = moved(domain, rng.dtype, rng.device).boundary(64, rng)
        if not torch.allclose(problem.terminal_cost(edge), value(edge), rtol=1e-3, atol=1e-4):
            raise InputError("`boundary` differs from `value` on the domain's boundary: make them agree there.")
    elif horizon is not None and states is not None and domain is None and boundary is None:
        problem = ConstructedHorizon()
        vars(problem).update(horizon=horizon, states=states, state_space=state_space)
    else:
        raise InputError("Give construct either `domain` and `boundary`, or `horizon` and `states`.")
    vars(problem).update(exact_value=value, exact_policy=policy, drift=drift, diffusion=diffusion, penalty=penalty)
    problem.actions, problem.discount = actions, discount
    return problem
