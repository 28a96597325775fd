"""Whether a run is to use a grid."""

from functools import cache

from hjb_ac.common.errors import InputError
from hjb_ac.config.compose import compose
from hjb_ac.config.schema import GIVEN, Config, parse
from hjb_ac.model.adapt import in_float64
from hjb_ac.model.equation import Equation
from hjb_ac.model.sets import Box
from hjb_ac.model.validation.choices import CHOICES
from hjb_ac.solvers.features.settings import OWN_PARTS, applies, settings_of, suits_networks
from hjb_ac.solvers.grid.loop import MOST_STATES
from hjb_ac.solvers.quadratic import forms_of

MARGIN = 2.0  # training aims this many times below a tolerance, as the error is only estimated
MOST_ACTIONS = 4  # by default: a search among more at every node is slower than the features


@cache
def _usual() -> Config:
    return parse(compose([f"problem={GIVEN}", "recipe=fast"]))


def _own_settings(config: Config) -> list[str]:
    """The sections in which the networks or their training are not the fast recipe's."""
    return [name for name in (*OWN_PARTS, "method", "iteration") if config[name] != _usual()[name]]


def why_no_grid(config: Config, equation: Equation) -> str:
    """Empty if one may be used. Raises InputError if the config asks for a grid that cannot be had."""
    d, states = equation.continuous_dim, "states" + " and parameters" * bool(equation.columns.ranges)
    if config["recipe"] == "grid":
        if d > MOST_STATES:
            raise InputError(
                f"recipe=grid takes up to {MOST_STATES} {states}, and this problem has {d}: use recipe=fast."
            )
        if (own := _own_settings(config)) or not applies(config, equation):
            what = own[0] if own else "learning rates"
            raise InputError(f"recipe=grid trains no network, so it would ignore your {what}: leave that out.")
        return ""
    if config["recipe"] != "fast":
        return f"recipe={config['recipe']} uses no grid"
    if d > MOST_STATES or equation.actions.dim > MOST_ACTIONS:
        return f"there are too many {states if d > MOST_STATES else 'actions'} for a grid"
    if _own_settings(config) or not applies(config, equation):
        return "the run has its own networks or settings for them"
    return ""


def why_not_best(config: Config, equation: Equation) -> str:
    """Why the default passes over a grid that it might use, for a validated equation; empty if it does not."""
    if config["recipe"] == "grid":
        return ""
    if equation.parts and forms_of(in_float64(equation)) is not None:
        return "the problem is linear and quadratic, and so is its value"
    if (
        equation.columns.states == MOST_STATES
        and not (equation.ends_early or equation.walls or {*CHOICES} & {*equation.parts})
        and suits_networks(equation, settings_of(config))
    ):
        return "in three states a grid is coarse, and the costs are smooth"
    curved = not equation.path_sampled and equation.state_dim > 1 and not isinstance(equation.region, Box)
    return "a grid follows a curved boundary less well, and the costs are smooth" * (curved and equation.smooth)
