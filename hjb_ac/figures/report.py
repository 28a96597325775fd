"""report.png: a run's curves, and slices of its value and policy against the exact answer, or else with paths."""

from typing import Any

import torch
from matplotlib.figure import Figure

from hjb_ac.evaluation.simulation import default_step, sample_paths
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


def _draw_paths(axis: Any, actor: Actor) -> None:
    equation = actor.equation
    rng = equation.rng(0, "report")
    starts, dt = equation.narrow_starts(12, rng, 0.5), 2 * default_step(equation, actor, rng)
    paths = sample_paths(equation, actor, starts, dt=dt, max_steps=300, rng=rng)
    axis.plot(paths.times.cpu(), paths.states[:, :, 0].cpu(), color=BLUE, lw=0.7, alpha=0.7)
    axis.set(title="Controlled paths", xlabel="$t$", ylabel="$x_1$")


def _draw_costs(axis: Any, simulation: dict[str, list[float]] | None) -> None:
    axis.set(title="Simulated cost against the critic", xlabel="critic", ylabel="simulated − critic")
    if not simulation:
        axis.text(0.5, 0.5, "needs the check", ha="center", transform=axis.transAxes)
        return
    critic, simulated, half_width = (torch.tensor(simulation[n]) for n in ("critic", "simulated", "half_width"))
    axis.errorbar(critic, simulated - critic, half_width, fmt="o", ms=3, lw=0.8, color=ORANGE)
    axis.axhline(0, color=BLACK, lw=1, ls="--")


@torch.no_grad()
def draw_report(
    actor: Actor, critic: Critic, rows: list[dict[str, float]], simulation: dict[str, list[float]] | None = None
) -> Figure:
    """`simulation` is that of the verdict."""
    equation = critic.equation
    unknown = equation.exact("value", equation.sample(2, equation.rng(0, "report"))) is None
    with panels(2, 3 + unknown, f"{type(equation.problem).__name__} after {rows[-1]['step']} updates") as (
        figure,
        axes,
    ):
        _draw_curves(axes[:, 0], rows)
        if unknown:
            _draw_paths(axes[0, 3], actor)
            _draw_costs(axes[1, 3], simulation)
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
