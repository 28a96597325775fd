"""A system with no noise, stated once for the solver and for the independent reference."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from hjb_ac.calculus.diffusion import Diagonal
from hjb_ac.model.problem import HorizonProblem

Parts = Sequence[Any]  # the coordinates of a state or an action: (B,) tensors, or symbols
SPREAD = 0.02  # of a start that the literature gives as one point


def around(*point: float) -> Normal:
    return Normal(torch.tensor(point), SPREAD)


class System(HorizonProblem, ABC):
    """`maths` is the module whose sin, cos and exp suit the coordinates."""

    @abstractmethod
    def velocity(self, x: Parts, a: Parts, maths: Any) -> Parts: ...

    @abstractmethod
    def cost_rate(self, x: Parts, a: Parts, maths: Any) -> Any: ...

    def final_cost(self, x: Parts, maths: Any) -> Any:
        return 0 * x[0]

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.stack([*self.velocity(x.unbind(1), a.unbind(1), torch)], 1)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Diagonal:
        return Diagonal(0.0)

    def running_cost(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.cost_rate(x.unbind(1), a.unbind(1), torch)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return self.final_cost(x.unbind(1), torch)


def squares(parts: Parts) -> Any:
    first, *rest = (part * part for part in parts)
    return sum(rest, first)
