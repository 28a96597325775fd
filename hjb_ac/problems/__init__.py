"""The paper's problems and the textbook families, with their exact answers."""

from hjb_ac.problems import boundaries, choices, constructed, field, liquidation, lqr, merton, systems, two_rates, walls

__all__ = [
    "boundaries",
    "choices",
    "constructed",
    "field",
    "liquidation",
    "lqr",
    "merton",
    "systems",
    "two_rates",
    "walls",
]
