"""What a run needs from a method of training."""

from typing import Any, Protocol

from torch import Tensor

REPEATED = 0.25  # the share of its usual work that a method plans for, from an earlier answer


class Learner(Protocol):
    """`loss_sums` (2,) adds up the means of (𝓛Q)² and H since the caller last cleared it.

    `total_steps` may change on the way. `advice` is what to tell the user after a divergence.
    """

    step: int
    total_steps: int
    steps_per_round: int
    seconds: float
    loss_sums: Tensor
    advice: str

    def update(self) -> None:
        """Take one step."""

    def begin_from(self, earlier: dict[str, Any]) -> str:
        """Before the first step, take up the answer in the `state_dict` of a similar run. Returns why not, if not."""

    def extend(self, factor: int) -> None:
        """After the last step, go on as a run of `factor` times the effort would."""

    def row_interval(self, step: int) -> int:
        """The usual number of steps between rows of the curves, from `step` on."""

    def non_finite(self) -> str | None:
        """The first quantity, in the order of an update, that is not finite."""

    def blown_up(self, loss: float) -> bool:
        """Whether this mean of (𝓛Q)² is beyond recovery."""

    def training_points(self) -> Tensor:
        """(B, D) points like those that it trains on. Drawing them leaves the run as it was."""

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain data, with the modules' states under "actor" and "critic". Copy it to keep it."""

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


def method_of(state: dict[str, Any]) -> str:
    """The name of the one that gave the answer in a `state_dict`. Release 811b02a stored no name."""
    return str(state.get("method", {}).get("name", "features" if "_extra_state" in state["critic"] else "descent"))
