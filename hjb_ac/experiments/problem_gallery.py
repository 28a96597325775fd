"""The page of built-in problems: each one's equation, command, picture, error and time."""

from functools import partial
from pathlib import Path
from typing import Any

import torch
import yaml
from matplotlib.figure import Figure
from torch import Tensor

from hjb_ac.experiments.catalogue import EXPERIMENTS
from hjb_ac.experiments.display.exhibit import Exhibit, figure_of
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.textbook.tables import POLICY, VALUE
from hjb_ac.figures.style import BLACK, BLUE, GREEN, ORANGE, panels
from hjb_ac.networks.pair import Actor, Critic
from hjb_ac.verify.simulation import rough_step, sample_paths, stop_rule

PROBLEMS: dict[str, list[str]] = yaml.safe_load(Path(__file__).with_name("problems.yaml").read_text(encoding="utf-8"))
RUNS = {run for _, run, _ in PROBLEMS.values()}
FIGURES_SHOWN = {VALUE: "Value error", POLICY: "policy error", "value_error": "estimated value error"}
INTRODUCTION = """# The built-in problems

Each is solved by the default recipe. X is the state, a the action, W a Brownian motion, T the horizon and V the value;
the other letters are parameters. [The manual](../docs/problems.md) has their sizes, their exact answers and more
variants. A `problem.instance` draws other parameters and units.

Errors are relative root mean squares along optimally controlled paths, and the estimate uses no exact answer. Times are
of training, on one CPU thread. A picture shows the value and one action along a line of states, then controlled paths.
"""


def _listed(values: Tensor | None) -> list[float] | None:
    """To four digits of their range, so that a line which is nearly level keeps its shape."""
    if values is None:
        return None
    digits = 4 + int((values.abs().nanmean() / values[values.isfinite()].std()).log10().nan_to_num(0).clamp(0, 3))
    return [float(f"{value:.{digits}g}") for value in values.tolist()]


@torch.no_grad()
def sketch(actor: Actor, critic: Critic, points: int = 80) -> dict[str, Any]:
    """What a record keeps for its picture: the learned and the exact answer along a line, and a few paths."""
    equation, rng = critic.equation, critic.equation.rng(0, "report")
    starts, dt = equation.narrow_starts(8, rng, 0.5), rough_step(equation, actor, rng, 200 / points)
    steps = points * (20 if equation.timed else 2)  # fast dynamics take many to reach a horizon
    paths = sample_paths(equation, actor, starts, dt=dt, max_steps=steps, rng=rng, stop=stop_rule(critic))
    kept = slice(None, None, 1 + len(paths.times) // (2 * points + 2))
    times, states = paths.times[kept], paths.states[kept, :, 0]
    label, position, z = equation.slices(torch.linspace(0, 1, points).to(starts)[:, None])[0]
    value, policy = equation.exact("value", z), equation.exact("policy", z)
    lines = {"Value": (equation.reported(critic(z)), value)}
    if equation.actions.dim:
        index = (equation.own_actions - 1) * equation.first_state  # that of the coordinate which the line moves
        lines[f"Action $a_{{{index + 1}}}$"] = actor(z)[:, index], None if policy is None else policy[:, index]
    elif equation.stops_anytime:
        paid = equation.sign * equation.stopping(z)
        lines["Value less that of stopping"] = lines["Value"][0] - paid, None if value is None else value - paid
    else:
        slope = equation.sign * critic.gradient(z)[:, equation.columns.states * equation.first_state]
        lines["Slope"] = slope, None if value is None else torch.gradient(value, spacing=(position,))[0]
    return {
        "label": label,
        "position": _listed(position),
        "lines": {title: [*map(_listed, pair)] for title, pair in lines.items()},
        "paths": [[_listed(t), _listed(x)] for t, x in zip(times.T, states.T, strict=True)],
    }


def picture(results: Results, title: str, run: str) -> Figure:
    drawn = results[run].get("sketch")
    with panels(1, 3, title) as (figure, axes):
        figure.set(size_inches=(9, 2.5), layout_engine=None)
        figure.subplots_adjust(0.085, 0.18, 0.99, 0.79, wspace=0.3)
        if drawn:  # a run that diverged has none
            for axis, color, (name, (learned, exact)) in zip(
                axes[0], (BLUE, ORANGE), drawn["lines"].items(), strict=False
            ):
                axis.plot(drawn["position"], learned, color=color, lw=2.5, label="learned")
                if exact is not None:
                    axis.plot(drawn["position"], exact, "--", color=BLACK, lw=1, label="exact")
                axis.set(title=name, xlabel=drawn["label"])
            for path in drawn["paths"]:
                axes[0, 2].plot(*path, color=GREEN, lw=0.8, alpha=0.8)
            axes[0, 2].set(title="Controlled paths", xlabel="$t$", ylabel="$x_1$")
            axes[0, 0].legend()
    return figure


def page(results: Results) -> str:
    parts = [INTRODUCTION]
    for name, (title, run, equation) in PROBLEMS.items():
        if not results.path(run).exists():
            continue
        command = " ".join(word for word in EXPERIMENTS[run] if not word.startswith(("evaluation.", "threads=")))
        known = [key for key in FIGURES_SHOWN if key in results[run]["summary"]]
        errors = "".join(f"{FIGURES_SHOWN[key]} {figure_of(results, run, key, '.0e')}, " for key in known)
        outcome = f"{errors}in {figure_of(results, run, 'train_seconds', '.0f')} s."
        parts += [f"## {title}\n", f"{equation}\n", f"```bash\npython train.py {command}\n```\n"]
        parts += [f"![{title}](figures/problem_{name}.png)\n", f"{outcome[0].upper()}{outcome[1:]}\n"]
    return "\n".join(parts)


FIGURES = [
    Exhibit(f"problem_{name}", title, [run], partial(picture, run=run)) for name, (title, run, _) in PROBLEMS.items()
]
