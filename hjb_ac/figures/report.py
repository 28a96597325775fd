"""report.png: a run's curves, and slices of its value and policy against the exact answer, or else with paths."""

from typing import Any

import torch
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.common.tensors import in_blocks
from hjb_ac.figures.style import BLACK, BLUE, ORANGE, curve, panels
from hjb_ac.model.equation import Equation
from hjb_ac.networks.pair import Actor, Critic
from hjb_ac.solvers.stationary import long_run_points
from hjb_ac.verify.simulation import rough_step, sample_paths, stop_rule, visits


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


def _draw_paths(axis: Any, actor: Actor, critic: Critic) -> None:
    equation = actor.equation
    rng = equation.rng(0, "report")
    starts, dt = equation.narrow_starts(12, rng, 0.5), rough_step(equation, actor, rng, 2)
    paths = sample_paths(equation, actor, starts, dt=dt, max_steps=300, rng=rng, stop=stop_rule(critic))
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


def _draw_stopping(axis: Any, actor: Actor, critic: Critic, first: int, second: int | None) -> None:
    """Where to stop, switch or take an impulse, over one or two coordinates of z, the others at their medians."""
    equation, rule = critic.equation, stop_rule(critic) or (lambda z, _: critic.equation.decide(z)[0])
    rng, d = equation.rng(0, "report"), equation.columns.states
    seen = visits(equation, actor, 1024, dt=rough_step(equation, actor, rng, 4), steps=50, rng=rng)
    low, middle, high = seen.quantile(seen.new_tensor([0.005, 0.5, 0.995]), 0)
    if equation.interventions:  # paths stay out of that region
        low, high = equation.confine(torch.stack([low - (high - low) / 3, high + (high - low) / 3]))
    names = ["$t$"] * equation.first_state + [f"$x_{{{i + 1}}}$" for i in range(d)] + equation.columns.names
    if equation.timed:
        low[0], high[0] = 0, 0.999 * equation.span
    s = torch.linspace(0, 1, 60 if equation.dim < 30 else 30, dtype=seen.dtype, device=seen.device)
    across, up = (part.flatten() for part in torch.meshgrid(s, s, indexing="xy"))
    z = equation.confine(middle[None]).repeat(len(across), 1) if equation.regimes else middle.repeat(len(across), 1)
    z[:, first] = torch.lerp(low[first], high[first], across)
    if second is not None:
        # Against time all states move together, as the mean of a basket hardly follows any one of them.
        moved = slice(1, 1 + d) if equation.timed and first == 0 else slice(second, second + 1)
        z[:, moved] = torch.lerp(low[moved], high[moved], up[:, None])
    if equation.dates is not None:  # each period shows the date that ends it
        z[:, 0] = equation.dates.ends[equation.dates.period(z[:, 0])]
    inside = (equation.eta(z) >= 0) & ~equation.has_left(z)
    shade = in_blocks(lambda z: rule(z, actor(z)), z, 256).to(z.dtype).where(inside, torch.nan)
    height = (0.0, 1.0) if second is None else (float(low[second]), float(high[second]))
    extent = (float(low[first]), float(high[first]), *height)
    colors = ListedColormap(["white", ORANGE])
    image = shade.view(len(s), -1).cpu().numpy()
    axis.imshow(image, colors, aspect="auto", vmin=0, vmax=1, origin="lower", extent=extent)
    together = ", the others alike" * (equation.timed and first == 0 and d > 1)
    axis.set(title="Stopping region (shaded)" if equation.stops else "Where to act (shaded)", xlabel=names[first])
    axis.set(yticks=[]) if second is None else axis.set(ylabel=names[second] + together)


def _draw_landings(axis: Any, equation: Equation, z: Tensor) -> None:
    """Where the moves from the points z (B, D) lead: the regime, and the state that impulses move most."""
    acts, move = equation.decide(z)
    i = equation.first_state + int(
        (equation.states(move.landing - z).abs() * acts[:, None]).sum(0).nan_to_num(0).argmax()
    )
    for regime in range(max(1, equation.regimes)):
        rows = acts & ((z[:, -1] == regime) | (not equation.regimes))
        across = z[rows, min(i, equation.first_state + equation.columns.states - 1)]
        axis.plot(across.cpu(), move.landing[rows, i].cpu(), ".", ms=3, label=f"from regime {regime}")
    if equation.regimes:
        axis.legend()
    names = [f"$x_{{{j + 1}}}$" for j in range(equation.columns.states)] + equation.columns.names
    before = names[min(i - equation.first_state, equation.columns.states - 1)]
    axis.set(title="Where to", xlabel=f"{before} before", ylabel=f"{names[i - equation.first_state]} after")


def _around_paths(equation: Equation, actor: Actor) -> Tensor:
    """Points (B, D) twice as spread as the paths, in any regime."""
    rng = equation.rng(0, "report")
    z = visits(equation, actor, 1024, dt=rough_step(equation, actor, rng, 4), steps=50, rng=rng)
    own = slice(equation.first_state, equation.first_state + equation.columns.states)
    z[:, own] = 2 * z[:, own] - z[:, own].median(0).values
    return equation.confine(z)


def _draw_slice(axes: Any, actor: Actor, critic: Critic, position: Tensor, z: Tensor, regime: int) -> None:
    """The value and one action along the points z (B, D), in this regime if there are any."""
    equation = critic.equation
    z = pad(z[:, :-1], (0, 1), value=regime) if equation.regimes else z
    index = (
        max(0, equation.own_actions - 1) * equation.first_state
    )  # that of the coordinate which the first slice moves
    value, policy = equation.exact("value", z), equation.exact("policy", z)
    pairs = {"Value": (equation.reported(critic(z)), value)}
    if equation.actions.dim:
        pairs[f"Action $a_{{{index + 1}}}$"] = (
            actor(z)[:, index],
            None if policy is None or not policy.numel() else policy[:, index],
        )
    else:
        paid = equation.sign * (equation.stopping_cost(z) if equation.stops else equation.terminal(z))
        name = "Value less that of stopping" if equation.stops else "Value less the terminal one"
        pairs[name] = pairs["Value"][0] - paid, None if value is None else value - paid
    for axis, color, (title, (learned, exact)) in zip(axes, (BLUE, ORANGE), pairs.items(), strict=True):
        style = {"color": f"C{regime}", "label": f"regime {regime}"} if equation.regimes else {}
        axis.plot(position.cpu(), learned.cpu(), lw=2, **{"color": color, "label": "learned"} | style)
        if exact is not None:
            axis.plot(position.cpu(), exact.cpu(), "--", color=BLACK, lw=1, label=None if regime else "exact")
        axis.set(title=title)
        axis.legend()


def _draw_law(axes: Any, equation: Equation, z: Tensor) -> None:
    """Of the first state and of the last, stacked by regime."""
    groups = [z[z[:, -1] == i] for i in range(equation.regimes)] or [z]
    labels = [f"regime {i}" for i in range(len(groups))]
    for axis, state in zip(axes, dict.fromkeys((0, equation.columns.states - 1)), strict=False):
        parts = [group[:, state].double().cpu().numpy() for group in groups]
        axis.hist(parts, 40, density=True, stacked=True, label=labels)
        axis.set(title="Long-run law", xlabel=f"$x_{{{state + 1}}}$", ylabel="density")
    if equation.regimes:
        axes[0].legend()
    if equation.columns.states == 1:
        axes[1].set_axis_off()


@torch.no_grad()
def draw_report(
    actor: Actor, critic: Critic, rows: list[dict[str, float]], simulation: dict[str, list[float]] | None = None
) -> Figure:
    """`simulation` is that of the verdict."""
    equation = critic.equation
    unknown = equation.exact("value", equation.sample(2, equation.rng(0, "report"))) is None
    moving = equation.decide is not None
    law = None if moving else long_run_points(actor, critic)
    title = f"{type(equation.problem).__name__} after {rows[-1]['step']} updates"
    with panels(2, 3 + unknown + (equation.stops or moving) + (law is not None), title) as (figure, axes):
        _draw_curves(axes[:, 0], rows)
        if unknown:
            _draw_paths(axes[0, 3], actor, critic)
            _draw_costs(axes[1, 3], simulation)
        if equation.stops:
            _draw_stopping(axes[0, -1], actor, critic, 0, 1 if equation.dim > 1 else None)
            if equation.timed and equation.state_dim > 1:
                _draw_stopping(axes[1, -1], actor, critic, 1, 2)
            else:
                axes[1, -1].set_axis_off()
        if moving:
            _draw_stopping(
                axes[0, -1], actor, critic, 0, 1 if equation.first_state + equation.continuous_dim > 1 else None
            )
            _draw_landings(axes[1, -1], equation, _around_paths(equation, actor))
        if law is not None:
            _draw_law(axes[:, -1], equation, law)
        s = torch.linspace(0, 1, 201, dtype=equation.dtype, device=equation.device)[:, None]
        for column, (label, position, z) in enumerate(equation.slices(s), 1):
            for regime in range(max(1, equation.regimes)):
                _draw_slice(axes[:, column], actor, critic, position, z, regime)
            for axis in axes[:, column]:
                axis.set(xlabel=label)
    return figure
