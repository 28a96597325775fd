"""Problems with walls, regimes or an average cost, each with an independent reference."""

from hjb_ac.problems.walls import household, put, queues, regulators

__all__ = ["household", "put", "queues", "regulators"]
