"""Problems with finite actions, switches, impulses or an opponent, each with an independent reference."""

from hjb_ac.problems.choices import bang_bang, games, interventions, market_making

__all__ = ["bang_bang", "games", "interventions", "market_making"]
