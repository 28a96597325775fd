"""Markets for the Merton problems: synthetic, shipped, or calibrated from price files."""

from hjb_ac.market import sources
from hjb_ac.market.model import Market

__all__ = ["Market", "sources"]
