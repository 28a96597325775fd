"""Problems with barriers, exercise dates, angles or a discount that varies, each with an independent reference."""

from hjb_ac.problems.boundaries import angles, bermudan, bond, knock_out, ruin

__all__ = ["angles", "bermudan", "bond", "knock_out", "ruin"]
