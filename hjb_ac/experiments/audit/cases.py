"""Problems with known answers, drawn from every class: their parameters, size, disguise, method and effort."""

from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from random import Random
from typing import NamedTuple, TypeVar

from hjb_ac.experiments.textbook.cases import TESTED

SEED, COUNT = 4049, 200  # to record again after the check was mended for any of these, take another seed
EFFORTS = (0.05, 0.2, 0.2, 1)  # short runs give the check wrong answers to catch
NEURAL = 0.2  # the share of problems in few states that are kept off the grid
T = TypeVar("T")


class Family(NamedTuple):
    """A built-in problem, with the `dims` to choose from if it has any, and whether it has `few` states otherwise."""

    overrides: str
    dims: tuple[int, ...] = ()
    few: bool = True


def _disguised(name: str, *dims: int) -> list[Family]:
    """The family as it is, and bent."""
    return [Family(name, dims), Family(f"disguise problem.family={name}", dims)]


def _each(names: str) -> list[Family]:
    return [Family(name) for name in names.split()]


CLASSES = {
    "A horizon": [
        *_disguised("dense_lqg", 1, 2, 4, 6, 12),
        *_disguised("wells", 1, 2, 4, 6),
        *_disguised("barriers", 1, 2, 4),
        Family("disguise problem.how=turned problem.family=wells", (2, 4, 8)),
        Family("disguise problem.how=turned problem.family=barriers", (2, 4)),
        Family("oscillators", (4, 10)),
        Family("execution", (2, 5)),
        Family("log_cost", (2, 10, 40)),
        *_each("mountain_car far_reward short_window"),
    ],
    "No noise": [*_each("van_der_pol"), *(Family(name, few=False) for name in ("car", "satellite"))],
    "Wealth and jumps": [
        *_each("consumption perpetual_consumption"),
        Family("consumption problem.bequest=false"),
        Family("predictable_returns", (1, 3)),
        Family("jump_portfolio", (2, 5)),
        Family("fishery", few=False),
    ],
    "No horizon": [*_disguised("regulator", 1, 2, 4, 8), Family("shares", (2, 3, 4))],
    "Exits": [
        Family("boundary_layer", (1, 2, 4)),
        Family("stay_inside", (1, 2, 4, 6)),
        *_each("knock_out double_knock_out dividends"),
    ],
    "Options": [
        *_each("call_spread uncertain_volatility heston_call asian_call ranged_put"),
        Family("bond", (1, 2, 4)),
    ],
    "Stopping": [
        *_each("american_put perpetual_put heston_put"),
        Family("max_call", (2,)),
        Family("geometric_call", (2, 3, 5)),
        Family("bermudan_basket", (1, 2, 5)),
    ],
    "Walls and regimes": [
        *_each("household diffusing_household regime_put"),
        Family("queues problem.discount=0.1", (1, 2, 4)),
        Family("tandem problem.discount=0.1"),
        *_disguised("regime_regulator", 1, 2, 4),
    ],
    "The long run": [
        Family("queues", (1, 2, 4)),
        Family("queues problem.service=quadratic", (1, 2, 5)),
        Family("tandem"),
        *_disguised("average_regulator", 1, 2, 4),
    ],
    "Choices": [
        Family("bang_bang", (1, 2)),
        Family("two_modes", (1, 1, 4)),
        Family("exchange_rate", (1, 1, 4)),
        Family("market_making"),
    ],
    "Games": [*_disguised("lq_game", 2, 4, 6), Family("h_infinity"), Family("pursuit", (4, 6))],
}


def _one_of(options: Sequence[T], draws: Random) -> T:
    return options[int(draws.random() * len(options))]  # only random() is the same in every version of Python


def drawn(seed: int) -> Iterator[tuple[str, str]]:
    """Without end, a class and the overrides of one of its problems. The families take turns."""
    draws = Random(seed)
    for label, family in cycle((label, family) for label, families in CLASSES.items() for family in families):
        dim, effort, instance = (_one_of(own, draws) for own in (family.dims or (0,), EFFORTS, range(1000, 100_000)))
        recipe = "neural" if draws.random() < NEURAL and family.few and dim <= 3 else "fast"
        own = f"recipe={recipe} problem.instance={instance} seed={instance} effort={effort}"
        yield label, f"problem={family.overrides} {f'dim={dim} ' * bool(dim)}{own}"


PROBLEMS = {f"audit_{i:03}": problem for i, problem in enumerate(islice(drawn(SEED), COUNT))}


def audit_runs() -> dict[str, str]:
    """Each run's name and its overrides."""
    shared = f"evaluation.points=8192 evaluation.utility_paths=0 {TESTED}"
    return {name: f"{overrides} {shared}" for name, (_, overrides) in PROBLEMS.items()}
