"""A boundary that ends the process."""

import math

from hjb_ac.common.errors import InputError
from hjb_ac.model.boundaries.base import Boundary, Space
from hjb_ac.model.sets import Box


class Absorb(Boundary):
    """The process ends, and pays `exit_cost`, when the state falls to `low` or rises to `high`."""

    def shape(self, space: Space) -> None:
        if space.exit is not None and not isinstance(space.exit, Box):
            raise InputError(f"{self} cannot cut a curved domain: write the cut into that domain's eta.")
        low, high = space.ends(space.exit, self.state)
        if not max(low, self.low) < min(high, self.high):
            raise InputError(f"{self} leaves nothing of the domain, which has [{low:g}, {high:g}] there: move it.")
        space.exit = space.with_ends(space.exit, self.state, max(low, self.low), min(high, self.high))


def open_region(space: Space) -> None:
    """Drop each end of the region that lies on an absorbing face or beyond it, so that paths can cross that face."""
    if not isinstance(space.exit, Box) or not isinstance(space.region, Box):
        return
    for state in sorted({*space.exit.faces[0], *space.exit.faces[1]}):
        (low, high), (first, last) = space.ends(space.region, state), space.ends(space.exit, state)
        if not max(low, first) < min(high, last):
            raise InputError(f"State {state} stays in [{low:g}, {high:g}], where the process has ended: move an end.")
        space.region = space.with_ends(
            space.region, state, -math.inf if low <= first else low, math.inf if high >= last else high
        )
