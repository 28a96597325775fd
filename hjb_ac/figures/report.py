"""report.png: a run's curves, and slices of its value and policy against the exact answer."""

from typing import Any

import torch
from matplotlib.figure import Figure

from hjb_ac.figures.style import BLACK, BLUE, ORANGE, curve, panels
from hjb_ac.networks.pair import Actor, Critic


def _draw_curves(axes: Any, rows: list[dict[str, float]]) -> None:
    known = [name for name in ("critic", "actor") if f"{name}_re" in rows[0]]
    for name, color in zip(known, (BLUE, ORANGE), strict=False):
        curve(axes[0], rows, f"{name}_re", label=name, color=color)
    if known:
        axes[0].set(yscale="log", title="Relative error", xlabel="update")
        axes[0].legend()
    else:
        curve(axes[0], rows, "actor_loss", color=ORANGE)
        axes[0].set(title="Actor loss: mean Hamiltonian", xlabel="update")
    curve(axes[1], rows, "critic_loss", color=BLUE)
    positive = any(0 < row.get("critic_loss", 0) < 1e150 for row in rows)
    axes[1].set(yscale="log" if positive else "linear", title="Critic loss: mean squared residual", xlabel="update")


@torch.no_grad()
def draw_report(actor: Actor, critic: Critic, rows: list[dict[str, float]]) -> Figure:
    equation = critic.equation
    with panels(2, 3, f"{type(equation.problem).__name__} after {rows[-1]['step']} updates") as (figure, axes):
        _draw_curves(axes[:, 0], rows)
        s = torch.linspace(0, 1, 201, dtype=equation.dtype, device=equation.device)[:, None]
        index = (equation.actions.dim - 1) * equation.timed  # that of the coordinate which the first slice moves
        for column, (label, position, z) in enumerate(equation.slices(s), 1):
            value, policy = equation.exact("value", z), equation.exact("policy", z)
            pairs = {
                "Value": (equation.sign * critic(z), value),
                f"Action $a_{{{index + 1}}}$": (actor(z)[:, index], None if policy is None else policy[:, index]),
            }
            for axis, (title, (learned, exact)) in zip(axes[:, column], pairs.items(), strict=True):
                axis.plot(
                    position.cpu(), learned.cpu(), color=BLUE if title == "Value" else ORANGE, lw=2, label="learned"
                )
                if exact is not None:
                    axis.plot(position.cpu(), exact.cpu(), "--", color=BLACK, lw=1, label="exact")
                axis.set(title=title, xlabel=label)
                axis.legend()
    return figure
