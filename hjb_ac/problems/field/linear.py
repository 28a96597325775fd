"""Linear-quadratic families, solved exactly by Riccati's equation."""

import math
from functools import cache

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from torch import Tensor
from torch.distributions import Normal, Uniform

from hjb_ac.common.errors import InputError
from hjb_ac.common.registry import Count, Natural, register
from hjb_ac.model.problem import HorizonProblem
from hjb_ac.model.sets import Reals
from hjb_ac.problems.field.instance import Draws, array, like


class LinearQuadratic(HorizonProblem):
    """dX = (AX + Ba) dt + C dW at the cost XᵀQX + aᵀRa, and XᵀGX at T.

    V = xᵀPx + c, where in the time left P′ = AᵀP + PA + Q − PBR⁻¹BᵀP from G, and c′ = tr(CCᵀP) from 0.
    """

    def __init__(self, horizon: float, *, a: Tensor, b: Tensor, c: Tensor, q: Tensor, r: Tensor, g: Tensor):
        self.horizon, self.actions = horizon, Reals(len(r))
        self.a, self.b, self.c, self.q, self.r, self.g = a, b, c, q, r, g
        self._riccati = cache(self._solve_riccati)  # shared with the solver's copies of this problem

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return x @ self.a.T + a @ self.b.T

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.c

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return ((x @ self.q) * x).sum(1) + ((a @ self.r) * a).sum(1)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return ((x @ self.g) * x).sum(1)

    def _solve_riccati(self) -> tuple[CubicSpline, CubicSpline, Tensor, Tensor]:
        """c and the weights of P = Σ weightᵣ·Pᵣ, as splines in the time left; the Pᵣ as (d, R·d); and −BR⁻¹."""
        a, b, c, q, r, g = map(array, (self.a, self.b, self.c, self.q, self.r, self.g))
        d, gain = len(a), -b @ np.linalg.inv(r)
        size = np.sqrt(np.outer(*2 * [np.diag(g) + self.horizon * np.diag(q)]))

        def rate(_: float, w: np.ndarray) -> np.ndarray:
            p = w[1:].reshape(d, d) * size
            return np.append(np.sum(p * (c @ c.T)), (a.T @ p + p @ a + q + p @ gain @ b.T @ p) / size)

        left = self.horizon * np.linspace(0, 1, 1001) ** 2
        start = np.append(0, g / size)
        w = solve_ivp(rate, left[[0, -1]], start, "DOP853", left, rtol=1e-10, atol=1e-12).y.T
        _, spectrum, forms = np.linalg.svd(w[::4, 1:], full_matrices=False)
        forms = forms[spectrum > 1e-9 * spectrum[0]]
        stacked = (forms.reshape(-1, d, d) * size).transpose(1, 0, 2).reshape(d, -1)
        splines = CubicSpline(left, w[:, 0]), CubicSpline(left, w[:, 1:] @ forms.T)
        return *splines, torch.from_numpy(stacked), torch.from_numpy(gain)

    def _half_gradient(self, t: Tensor, x: Tensor) -> Tensor:
        """Px in float64, (B, d)."""
        _, weights, forms, _ = self._riccati()
        x = x.double()
        products = (x @ forms.to(x)).view(len(x), -1, x.shape[1])
        return (like(weights(self.horizon - array(t)), x)[:, None] @ products)[:, 0]

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return (self._half_gradient(t, x) * x).sum(1).to(x) + like(self._riccati()[0](self.horizon - array(t)), x)

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        return (self._half_gradient(t, x) @ self._riccati()[3].to(x.device)).to(x)


def _in_units(draws: Draws, **matrices: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """A unit for each state (d,), and the matrices after a change of the units of states, actions and costs."""
    (d, k), m = matrices["b"].shape, matrices
    x, u, cost = draws.units(d, 10)[:, None], draws.units(k, 10)[:, None], draws.near(1, 100)
    dynamics = {"a": x * m["a"] / x.T, "b": x * m["b"] / u.T, "c": x * m["c"]}
    return x[:, 0], dynamics | {name: cost * m[name] / (s * s.T) for name, s in (("q", x), ("g", x), ("r", u))}


@register("problem", "dense_lqg")
class DenseLQG(LinearQuadratic):
    """Dense random matrices, d/4 actions and a standard normal start."""

    def __init__(self, *, dim: Count = 10, instance: Natural = 0):
        draws, k = Draws("dense_lqg", instance), max(1, dim // 4)
        a, b, c = (draws.normal(dim, n) / math.sqrt(n) for n in (dim, k, dim))
        q, r, g = (draws.positive_matrix(n) for n in (dim, k, dim))
        unit, matrices = _in_units(draws, a=a, b=b, c=draws.near(0.5, 2) * c, q=q, r=r, g=g)
        super().__init__(draws.near(1, 2), **matrices)
        self.states = Normal(torch.zeros(dim), unit.float())


@register("problem", "oscillators")
class Oscillators(LinearQuadratic):
    """A chain of lightly damped masses between two walls. The end masses are pushed, and noise shakes velocities."""

    def __init__(self, *, dim: Count = 10, instance: Natural = 0):
        if dim % 2:
            raise InputError(f"Each mass has a position and a velocity, so dim must be even, not {dim}.")
        draws, n = Draws("oscillators", instance), dim // 2
        eye, one = torch.eye(dim, dtype=torch.float64), torch.eye(n, dtype=torch.float64)
        stretch = torch.cat([one, 0 * one[:1]]) - torch.cat([0 * one[:1], one])
        stiffness = stretch.T @ (draws.units(n + 1, 2)[:, None] * stretch)
        a = torch.cat([eye[n:], torch.cat([-stiffness, -draws.near(0.05, 2) * one], 1)])
        b = eye[:, sorted({n, dim - 1})]
        r = draws.near(1, 3) * b.T @ b
        unit, matrices = _in_units(draws, a=a, b=b, c=draws.near(0.2, 2) * eye[:, n:], q=eye, r=r, g=eye)
        super().__init__(draws.near(20, 1.5), **matrices)
        self.states = Normal(torch.zeros(dim), unit.float())


@register("problem", "execution")
class Execution(LinearQuadratic):
    """Almgren and Chriss: sell correlated positions of 10⁵ to 10⁶ shares, against impact and risk, with no noise.

    What is left at T costs 100 times the impact of selling it evenly over the horizon.
    """

    def __init__(self, *, dim: Count = 5, instance: Natural = 0):
        draws, eye = Draws("execution", instance), torch.eye(dim, dtype=torch.float64)
        horizon, impact = draws.near(1, 5), draws.near(1e-6, 10) * draws.units(dim, 3).diag()
        risk = draws.near(4, 3) * impact.diag().mean() / horizon**2 * draws.positive_matrix(dim)
        super().__init__(horizon, a=0 * eye, b=-eye, c=0 * eye[:, :1], q=risk, r=impact, g=100 * impact / horizon)
        self.states = Uniform(torch.full((dim,), 1e5), 1e6)
