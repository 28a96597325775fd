"""The grid beside QuantLib's finite differences: how soon each has the price of an American put."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from hjb_ac.common.errors import InputError
from hjb_ac.common.tensors import CPU
from hjb_ac.config.compose import compose
from hjb_ac.config.schema import parse
from hjb_ac.experiments.speed.race import mean_start, our_estimates, reached, timed
from hjb_ac.model.equation import equation_of
from hjb_ac.runs.build import build_problem
from hjb_ac.runs.resources import environment

LEVEL = 1e-4
# The coarsest of QuantLib's grids: steps in time, nodes in the price, and nodes in the variance
OPTIONS = {"american_put": ("American put", (50, 25)), "heston_put": ("Heston's American put", (25, 25, 12))}
CONFIRMED = 2  # finer grids must be accurate too, or a coarse one would count that is so by chance


@dataclass(frozen=True)
class Ladder:
    """Each rung's grid is √2 times as fine as the last. A time is the least of the `repeats`."""

    rungs: int = 16
    repeats: int = 3
    seconds: float = 60.0


def _price(ql: Any, put: Any, start: list[float], size: list[int]) -> float:
    """Time is rescaled to make the horizon one year, as QuantLib counts whole days."""
    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2001)
    days, spot, span = ql.Actual365Fixed(), ql.QuoteHandle(ql.SimpleQuote(start[0])), put.horizon
    rate, dividend = (ql.YieldTermStructureHandle(ql.FlatForward(today, r * span, days)) for r in (put.discount, 0.0))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, put.strike), ql.AmericanExercise(today, today + 365))
    if len(start) == 1:
        volatility = ql.BlackConstantVol(today, ql.NullCalendar(), put.sigma * span**0.5, days)
        process = ql.BlackScholesMertonProcess(spot, dividend, rate, ql.BlackVolTermStructureHandle(volatility))
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, *size))
    else:
        rates = (span * value for value in (start[1], put.pull, put.level, put.wobble))
        model = ql.HestonModel(ql.HestonProcess(rate, dividend, spot, *rates, put.rho))
        option.setPricingEngine(ql.FdHestonVanillaEngine(model, *size))
    return float(option.NPV())


def _contest(ql: Any, name: str, ladder: Ladder) -> dict[str, Any]:
    config = parse(compose([f"problem={name}", "recipe=grid"]))
    put: Any = build_problem(config)[0]
    equation = equation_of(put, torch.float64)
    exact = float(put.exact_value(*equation.arguments(start := mean_start(equation))))

    def theirs(size: list[int]) -> Iterator[float]:
        yield _price(ql, put, start[0, 1:].tolist(), size)

    sizes, curve = [[round(n * 2 ** (rung / 2)) for n in OPTIONS[name][1]] for rung in range(ladder.rungs)], []
    for size in sizes:
        curve += timed(partial(theirs, size), exact, ladder.seconds)
        if curve[-1][0] > ladder.seconds or all(error <= LEVEL for _, error in curve[-1 - CONFIRMED :]):
            break
    enough = next((size for size, point in zip(sizes, curve, strict=False) if point[0] == reached(curve, LEVEL)), None)
    repeats = range(ladder.repeats)
    ours = [reached(timed(partial(our_estimates, config, 0), exact, ladder.seconds), LEVEL) for _ in repeats]
    again = enough and min(timed(partial(theirs, enough), exact, ladder.seconds)[0][0] for _ in repeats)
    return {"ours": min(filter(None, ours), default=None), "theirs": again, "size": enough}


def run(ladder: Ladder) -> dict[str, Any]:
    try:
        import QuantLib as ql
    except ImportError:
        raise InputError("This benchmark needs QuantLib: pip install '.[benchmark]'") from None
    options = {name: _contest(ql, name, ladder) for name in OPTIONS}
    return {"options": options, "quantlib": ql.__version__} | environment(CPU)
