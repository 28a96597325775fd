"""The paper's problems, with their exact answers."""

from hjb_ac.problems import constructed, liquidation, lqr, merton, two_rates

__all__ = ["constructed", "liquidation", "lqr", "merton", "two_rates"]
