"""report.png: a run's curves, and slices of its value and policy against the exact answer."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from hjb_ac.core.equation import Equation, ExitEquation
from hjb_ac.figures.style import BLACK, BLUE, ORANGE, curve, panels
from hjb_ac.networks.pair import Actor, Critic


def _slices(equation: Equation) -> list[tuple[str, Tensor, Tensor]]:
    """Two lines through the problem's set: the label of the horizontal axis, its values, and the points."""
    s = torch.linspace(0, 1, 201, dtype=equation.dtype, device=equation.device)[:, None]
    sample = equation.sample(1024, equation.rng(0, "slices"))
    if isinstance(equation, ExitEquation):
        domain = equation.domain
        axis = domain.center.repeat(len(s), 1)
        axis[:, :1] = torch.lerp(domain.low[:1], domain.high[:1], s)
        # Along the diagonal, out to the boundary
        probe = domain.center + s * domain.half_width
        reach = float(s[domain.contains(probe)].max()) if domain.contains(probe).any() else 1.0
        diagonal = domain.center + (2 * s - 1) * reach * domain.half_width
        return [
            ("$x_1$, others at the centre", axis[:, 0], axis),
            ("$x_1$, along the diagonal", diagonal[:, 0], diagonal),
        ]
    middle, (low, high) = sample.median(0).values, sample.quantile(sample.new_tensor([0.01, 0.99]), 0)
    across, onward = middle.repeat(len(s), 1), middle.repeat(len(s), 1)
    across[:, 0], across[:, -1:] = 0, torch.lerp(low[-1:], high[-1:], s)
    onward[:, :1] = s * equation.problem.horizon
    last = f"$x_{{{equation.state_dim}}}$"
    return [(f"{last}, at $t = 0$", across[:, -1], across), ("$t$, at the median start", onward[:, 0], onward)]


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
        for column, (label, position, z) in enumerate(_slices(equation), 1):
            if isinstance(equation, ExitEquation):
                position = position.where(equation.eta(z) >= 0, torch.nan)
            index = 0 if isinstance(equation, ExitEquation) else equation.actions.dim - 1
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
