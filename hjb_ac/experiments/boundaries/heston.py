"""A knock-out under Heston's model, beside QuantLib's finite differences."""

import numpy as np
import torch

from hjb_ac.common.errors import InputError
from hjb_ac.problems.boundaries.knock_out import HestonKnockOut
from hjb_ac.runs.build import Model, widened

STARTS = 6
GRID = 150, 300, 75  # steps in time, and nodes in the price and in the variance. The second grid has twice as many


def quantlib_price(call: HestonKnockOut, start: list[float], grid: tuple[int, ...] = GRID) -> float:
    """Extrapolated from two grids, at first order. Time is rescaled to one year, as QuantLib counts whole days."""
    try:
        import QuantLib as ql
    except ImportError:
        raise InputError("This reference needs QuantLib: pip install '.[benchmark]'") from None
    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2001)
    span, payoff = call.horizon, ql.PlainVanillaPayoff(ql.Option.Call, call.strike)
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed())) for r in (call.discount * span, 0.0)
    )
    rates = (span * value for value in (start[1], call.pull, call.level, call.wobble))
    model = ql.HestonModel(ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(start[0])), *rates, call.rho))
    option, prices = ql.BarrierOption(ql.Barrier.UpOut, call.barrier, 0.0, payoff, ql.EuropeanExercise(today + 365)), []
    for factor in (1, 2):
        option.setPricingEngine(ql.FdHestonBarrierEngine(model, *(factor * n for n in grid)))
        prices.append(float(option.NPV()))
    return 2 * prices[1] - prices[0]


@torch.no_grad()
def against_quantlib(model: Model) -> dict[str, float]:
    """The value's relative root mean square error over a few starts."""
    precise, call = widened(model), model.equation.source
    assert isinstance(call, HestonKnockOut)
    z = precise.equation.starts(STARTS, precise.equation.rng(0, "reference"))
    theirs = np.array([quantlib_price(call, start) for start in z[:, 1:].tolist()])
    return {"value": float(np.linalg.norm(-precise.critic(z).numpy() - theirs) / np.linalg.norm(theirs))}
