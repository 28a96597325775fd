"""A solved problem in other coordinates: V(x) = V₀(φ(x)) is exact, and has none of V₀'s form."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.distributions import Distribution

from hjb_ac.calculus.diffusion import as_diffusion
from hjb_ac.common.errors import InputError
from hjb_ac.common.registry import Count, Natural, lookup, register
from hjb_ac.common.tensors import moved
from hjb_ac.model.columns import lists
from hjb_ac.model.equation import Equation, equation_of
from hjb_ac.model.problem import AnyProblem, HorizonProblem, Problem, defines
from hjb_ac.model.sets import Reals
from hjb_ac.problems.field.instance import Draws

How = Literal["turned", "bent"]
STEPS = 1000  # of the paths that set the units where there is no horizon
BEND, LAYERS = 0.25, 2  # each layer's slope varies by this share


class Warp(torch.nn.Module):
    """y = φ(x) = center + unit·(g ∘ R)…(g ∘ R)(x), for random rotations R and g(u) = u + bend·sin(u + phase)."""

    turns: Tensor
    phases: Tensor
    center: Tensor
    unit: Tensor

    def __init__(self, center: Tensor, unit: Tensor, how: How, draws: Draws):
        super().__init__()
        d, layers = len(center), LAYERS if how == "bent" else 1
        self.bend = BEND * (how == "bent")
        parts = {"turns": torch.linalg.qr(draws.normal(layers, d, d)).Q, "phases": 2 * draws.normal(layers, d)}
        for name, value in (parts | {"center": center, "unit": unit}).items():
            self.register_buffer(name, value.double())

    def _angles(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        angles = []
        for turn, phase in zip(self.turns, self.phases, strict=True):
            angles.append((x := x @ turn) + phase)
            x = x + self.bend * angles[-1].sin()
        return self.center + self.unit * x, angles

    def forward(self, x: Tensor) -> Tensor:
        return self._angles(x)[0]

    def inverse(self, y: Tensor) -> Tensor:
        x = (y - self.center) / self.unit
        for turn, phase in zip(self.turns.flip(0), self.phases.flip(0), strict=True):
            u = x
            for _ in range(40):  # a contraction
                u = x - self.bend * (u + phase).sin()
            x = u @ turn.T
        return x

    def _backwards(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each layer's rotation and angles, from the last."""
        return [*zip(self.turns, self._angles(x)[1], strict=True)][::-1]

    def noise(self, x: Tensor, columns: Tensor) -> Tensor:
        """Φᵀ (B, m, d) of X, from that of φ(X)."""
        columns = columns / self.unit
        for turn, angle in self._backwards(x):
            columns = (columns / (1 + self.bend * angle.cos())[:, None] if self.bend else columns) @ turn.T
        return columns

    def drift(self, x: Tensor, drift: Tensor, columns: Tensor) -> Tensor:
        """That of X (B, d), from the drift and Φᵀ (B, m, d) of φ(X), by Itô's formula."""
        drift, columns = drift / self.unit, columns / self.unit
        for layer, (turn, angle) in enumerate(self._backwards(x), 1):
            if self.bend:
                slope = 1 + self.bend * angle.cos()
                variance = torch.linalg.vecdot(columns, columns, dim=1) / slope.square()
                drift = (drift + self.bend * angle.sin() * variance / 2) / slope
                columns = (columns / slope[:, None]) @ turn.T if layer < len(self.turns) else columns
            drift = drift @ turn.T
        return drift


class _Starts(Distribution):
    def __init__(self, law: Distribution, warp: Warp):
        self.law, self.inverse = law, warp.inverse
        super().__init__(event_shape=warp.center.shape, validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.inverse(self.law.sample(sample_shape).double().view(-1, *self.event_shape)).view(*sample_shape, -1)


def _spread(equation: Equation) -> Tensor:
    """Of the optimally controlled states after the time 1/γ, (d,). With no horizon they may travel far."""
    rng = equation.rng(0, "disguise")
    x, h = equation.starts(256, rng), equation.span / STEPS
    for _ in range(STEPS):
        drift, diffusion = equation.dynamics(x, equation.problem.exact_policy(x))
        x = x + h * drift + h**0.5 * diffusion.apply(rng.normal(len(x), diffusion.noise_dim))
    return x.std(0)


class _Disguised:
    """Every function takes the time, if there is one, and then x."""

    def __init__(self, base: Any, how: How, instance: int):
        equation = equation_of(base, torch.float64)
        if (
            not equation.path_sampled
            or equation.region
            or equation.walls
            or base.jumps is not None
            or equation.stops
            or equation.interventions
        ):
            raise InputError("Only a diffusion on all of ℝᵈ, with no stopping, switch or impulse, can be disguised.")
        d = equation.continuous_dim
        starts = equation.states(equation.starts(4096, equation.rng(0, "disguise")))[:, :d]
        noise = equation.diffusion(equation.sample(1, equation.rng(0, "")), equation.actions.center[None]).variance[
            0, :d
        ]
        later = noise * min(1.0, equation.span) / 2 if equation.timed else _spread(equation).square()
        unit = (starts.var(0) + later).sqrt()
        self.warp = Warp(starts.mean(0), unit, how, Draws("disguise", instance))
        self.states, self.first = _Starts(base.states, self.warp), equation.first_state
        self.actions, self.discount, self.maximize = base.actions, base.discount, base.maximize
        self.base = base
        if equation.regimes:
            self.regimes, self.regime_rates = base.regimes, base.regime_rates
        if equation.game:
            self.opponent = base.opponent
        if equation.ergodic:
            self.ergodic, self.exact_average = True, base.exact_average
        self._copies: dict[tuple[torch.dtype, torch.device], Any] = {}
        vars(self).update({"horizon": base.horizon} if equation.timed else {"domain": Reals(len(unit))})

    def _call(self, name: str, *arguments: Tensor, regime: Tensor | None = None, w: Tensor | None = None) -> Any:
        place = 0 if name == "terminal_cost" else self.first
        x = arguments[place]
        if (key := (x.dtype, x.device)) not in self._copies:
            self._copies[key] = moved(self.base, *key)
        function = getattr(self._copies[key], name)
        named = {
            key: value for key, value in (("regime", regime), ("w", w)) if value is not None and lists(function, key)
        }
        return function(*arguments[:place], self.warp(x), *arguments[place + 1 :], **named)

    def _columns(self, *arguments: Tensor, regime: Tensor | None) -> Tensor:
        return as_diffusion(self._call("diffusion", *arguments, regime=regime), arguments[self.first]).columns

    def drift(self, *arguments: Tensor, regime: Tensor | None = None, w: Tensor | None = None) -> Tensor:
        drift = self._call("drift", *arguments, regime=regime, w=w)
        return self.warp.drift(arguments[self.first], drift, self._columns(*arguments, regime=regime))

    def diffusion(self, *arguments: Tensor, regime: Tensor | None = None) -> Tensor:
        columns = self.warp.noise(arguments[self.first], self._columns(*arguments, regime=regime))
        return columns[0].T if not self.warp.bend and len(columns) == 1 else columns.mT

    def running_cost(self, *arguments: Tensor, regime: Tensor | None = None, w: Tensor | None = None) -> Tensor:
        return self._call("running_cost", *arguments, regime=regime, w=w)

    def exact_value(self, *arguments: Tensor, regime: Tensor | None = None) -> Tensor:
        return self._call("exact_value", *arguments, regime=regime)

    def exact_policy(self, *arguments: Tensor, regime: Tensor | None = None) -> Tensor:
        return self._call("exact_policy", *arguments, regime=regime)


class DisguisedHorizon(_Disguised, HorizonProblem):  # type: ignore[misc]
    def terminal_cost(self, x: Tensor) -> Tensor:
        return self._call("terminal_cost", x)


class DisguisedForever(_Disguised, Problem):  # type: ignore[misc]
    pass


@register("problem", "disguise")
def disguise(*, family: str = "dense_lqg", how: How = "bent", dim: Count = 4, instance: Natural = 0) -> AnyProblem:
    """The built-in `family`, seen through a rotation or through a smooth bend that `instance` draws."""
    factory: Callable[..., AnyProblem] = partial(lookup("problem", family), instance=instance)
    try:
        base = factory(dim=dim)
    except TypeError:
        raise InputError(
            f"problem.family={family} has no dim and instance: try dense_lqg, wells or regulator."
        ) from None
    if defines(base, "constrain"):
        raise InputError(f"problem.family={family} cannot be disguised, as its actions' bounds depend on the state.")
    return (DisguisedHorizon if isinstance(base, HorizonProblem) else DisguisedForever)(base, how, instance)
