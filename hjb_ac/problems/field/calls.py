"""European calls, whose Greeks are known."""

from torch import Tensor

from hjb_ac.common.registry import Natural, register
from hjb_ac.problems.field.american import American
from hjb_ac.problems.field.claims import Heston
from hjb_ac.problems.field.formulas import black_scholes_call, heston_call
from hjb_ac.problems.field.instance import Draws


@register("problem", "call")
class Call(American):
    def __init__(self, *, instance: Natural = 0):
        super().__init__(draws := Draws("call", instance), 1, spot=100, strike=100, sigma=0.2, horizon=1)
        self.discount = draws.near(0.05, 1.5)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x[:, 0] - self.strike).relu()

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        left = (self.horizon - t).clamp_min(0)
        return black_scholes_call(x[:, 0], self.strike * (-self.discount * left).exp(), self.sigma * left.sqrt())


@register("problem", "heston_call")
class HestonCall(Heston):
    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x[:, 0] - self.strike).relu()

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        strike = self.strike * (-self.discount * (self.horizon - t)).exp()
        return heston_call(self.horizon - t, x, strike, self.pull, self.level, self.wobble, self.rho)
