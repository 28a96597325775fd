"""The two classes that a control problem is written against."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from hjb_ac.calculus.diffusion import Diffusion
from hjb_ac.model.boundaries.base import Boundary
from hjb_ac.model.sets import Box, Domain


class Problem:
    """Minimise E[∫₀^τ e^(−γs) c(X, a) ds + e^(−γτ) g(X_τ)] for dX = b dt + Φ dW, until X leaves `domain`.

    x is (B, d) and a is (B, k). Tensor attributes are moved to the solver's device and dtype.
    `maximize = True` reads every cost as a reward. With nothing to steer, leave out `actions`: k is then 0.

    An unbounded domain is never left, but through an `Absorb` among the `boundaries`. It needs a positive discount and
    `states`, the law of the starting point. `discount` is γ: a number, or a method of (x, a) that gives (B,).
    With `ergodic = True` there is no discount, and the long-run average of c is minimised.

    With n `regimes`, `regime_rates` has the rates from row to column: (n, n), or a method of (x, a) that gives
    (B, n, n). Each method that lists `regime` then gets it by name, as (B,) integers.

    `parameter_ranges` maps names to (low, high), and one solve covers all those values. Each method that lists such a
    name gets it as (B,).

    `switching_cost` lets the controller change the regime: (n, n) from row to column, or a method of x that gives
    (B, n, n). `impulses` is a set of choices z, each of which moves the state at once. `opponent` is the set of a
    second player, who wants the opposite and sees our action; a method that lists `w` gets that one's action, (B, l).
    """

    domain: Domain
    states: Any  # a Distribution, or a list of numbers for a fixed start
    actions: Domain
    boundaries: Sequence[Boundary] = ()
    regimes: Any = None
    regime_rates: Any = None
    ergodic: Any = False
    parameter_ranges: Any = None
    switching_cost: Any = None
    impulses: Any = None
    opponent: Any = None
    jumps: Distribution | None = None
    discount: Any = 0.0
    maximize: bool = False

    def drift(self, x: Tensor, a: Tensor) -> Tensor:
        """b, (B, d)."""
        raise NotImplementedError

    def diffusion(self, x: Tensor, a: Tensor) -> Tensor | Diffusion:
        """Φ: a (B, d, m) or (d, m) tensor, or `Diagonal` of (B, d) or (d,)."""
        raise NotImplementedError

    def running_cost(self, x: Tensor, a: Tensor) -> Tensor:
        """c, (B,)."""
        raise NotImplementedError

    def terminal_cost(self, x: Tensor) -> Tensor:
        """ḡ, (B,): equal to g on the boundary, and smooth on the closed domain but for kinks like those of `relu`."""
        raise NotImplementedError

    def exit_cost(self, x: Tensor) -> Tensor:
        """(B,), paid at an `Absorb`. It takes the place of `terminal_cost`."""
        raise NotImplementedError

    def stopping_cost(self, x: Tensor) -> Tensor:
        """ψ, (B,), if the process may be ended at any time for this cost. ḡ may then be left out."""
        raise NotImplementedError

    def jump_rate(self, x: Tensor, a: Tensor, z: Tensor) -> Tensor:
        """λ, (B,). Jumps with a mark in dz arrive at the rate λ·jumps(dz), for the law `jumps`. z is (B, m)."""
        raise NotImplementedError

    def jump(self, x: Tensor, a: Tensor, z: Tensor) -> Tensor:
        """Γ, (B, d): what such a jump adds to X. The drift is not compensated for it."""
        raise NotImplementedError

    def impulse(self, x: Tensor, z: Tensor) -> Tensor:
        """(B, d): what the choice z (B, m) among the `impulses` adds to X."""
        raise NotImplementedError

    def impulse_cost(self, x: Tensor, z: Tensor) -> Tensor:
        """(B,). It needs a fixed part."""
        raise NotImplementedError

    def constrain(self, x: Tensor, a: Tensor) -> Tensor:
        """The admissible action for a in `actions`, where the bounds depend on the state. (B, k)."""
        return a

    def exact_value(self, x: Tensor) -> Tensor:
        """V, (B,), if known. It is used to report errors, never to train."""
        raise NotImplementedError

    def exact_policy(self, x: Tensor) -> Tensor:
        """u*, (B, k), if known. It is used to report errors, never to train."""
        raise NotImplementedError

    def exact_average(self) -> float | None:
        """The least long-run average cost, if known. Likewise."""
        return None


class HorizonProblem:
    """As `Problem`, until the time `horizon`. Coefficients take t of shape (B,) first.

    `states` is the starting point or its law, on the CPU, and `state_space` a box that X never leaves.
    The process ends sooner if it leaves `domain`. With `exercise_times`, it may stop only then and at the horizon.
    """

    horizon: float
    states: Any  # a Distribution, or a list of numbers for a fixed start
    actions: Domain
    state_space: Box | None = None
    domain: Domain | None = None
    boundaries: Sequence[Boundary] = ()
    exercise_times: Sequence[float] | None = None
    regimes: Any = None
    regime_rates: Any = None
    parameter_ranges: Any = None
    switching_cost: Any = None
    impulses: Any = None
    opponent: Any = None
    jumps: Distribution | None = None
    discount: Any = 0.0
    maximize: bool = False

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        raise NotImplementedError

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor | Diffusion:
        raise NotImplementedError

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        raise NotImplementedError

    def terminal_cost(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def exit_cost(self, t: Tensor, x: Tensor) -> Tensor:
        """(B,), paid on leaving the `domain` or at an `Absorb`. If it is left out, `terminal_cost` is."""
        raise NotImplementedError

    def stopping_cost(self, t: Tensor, x: Tensor) -> Tensor:
        raise NotImplementedError

    def jump_rate(self, t: Tensor, x: Tensor, a: Tensor, z: Tensor) -> Tensor:
        raise NotImplementedError

    def jump(self, t: Tensor, x: Tensor, a: Tensor, z: Tensor) -> Tensor:
        raise NotImplementedError

    def impulse(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        raise NotImplementedError

    def impulse_cost(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        raise NotImplementedError

    def constrain(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return a

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        raise NotImplementedError

    def exact_policy(self, t: Tensor, x: Tensor) -> Tensor:
        raise NotImplementedError

    def reference_policies(self) -> dict[str, Any]:
        """Named controls (t, x) → (B, k) to simulate beside the learned one."""
        return {}

    def optimum(self) -> float | None:
        """E[V(0, X₀)] over `states`, if known."""
        return None


AnyProblem = Problem | HorizonProblem


# The methods that take the actions, and all that take the states
OF_ACTIONS = "drift diffusion running_cost discount constrain jump_rate jump regime_rates".split()
OF_STATES = [*OF_ACTIONS, *"terminal_cost exit_cost stopping_cost switching_cost impulse impulse_cost".split()]


def defines(problem: AnyProblem, name: str) -> bool:
    """Whether the problem has its own version of an optional method."""
    method = getattr(problem, name)
    return getattr(method, "__func__", method) not in (None, getattr(Problem, name), getattr(HorizonProblem, name))
