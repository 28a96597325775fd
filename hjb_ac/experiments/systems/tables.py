"""The default recipe on nonlinear systems, against independent references."""

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

from hjb_ac.experiments.display.exhibit import Exhibit, figure_of
from hjb_ac.experiments.display.formats import Cell, Number, Table
from hjb_ac.experiments.records.store import Results
from hjb_ac.experiments.systems.cases import CASES, CONVERGING, EFFORTS, system_run, unseen_runs
from hjb_ac.experiments.textbook.tables import ERRORS, VALUE, marked
from hjb_ac.model.adapt import in_float64
from hjb_ac.model.equation import Equation, Policy
from hjb_ac.problems.systems.base import System
from hjb_ac.problems.systems.collocation import Collocation
from hjb_ac.runs.build import Model, widened
from hjb_ac.verify.simulation import sample_paths

UNIT = 45.8  # seconds in which version 811b02a trained problem=mountain_car, on the machine of these records
CONVERGED = 1e-4
HJB_NN = (4.5e-3, 1412)  # published: the gradient's error and the seconds of its stored model of the satellite
NARROW, BROAD = (2, 8), (12, 1)  # starts, and guesses for each: one start may have several routes


def closed_loop_costs(equation: Equation, policy: Policy, starts: np.ndarray) -> np.ndarray:
    """Of a system with no noise from the `starts` (B, d), by SciPy's Radau method: (B,)."""
    n, d = starts.shape

    def rates(t: float, flat: np.ndarray) -> np.ndarray:
        z = equation.at(t, torch.from_numpy(flat.reshape(n, -1)[:, :d]))
        a = policy(z)
        return torch.cat([equation.dynamics(z, a)[0][:, 1:], equation.cost(z, a)[:, None]], 1).numpy().ravel()

    first, blocks = np.pad(starts, ((0, 0), (0, 1))).ravel(), block_diag(*[np.ones((d + 1, d + 1))] * n)
    end = solve_ivp(rates, (0, equation.span), first, "Radau", rtol=1e-6, atol=1e-7, jac_sparsity=blocks).y[:, -1]
    return end[d :: d + 1] + equation.payoff(torch.from_numpy(end.reshape(n, -1)[:, :d])).numpy()


@torch.no_grad()
def _route(model: Model, start: np.ndarray) -> np.ndarray | None:
    """With an angle there are too many local optima for blind guesses. So the policy's own path is one."""
    if (circles := (equation := model.equation).circles) is None:
        return None
    z, rng = equation.at(0.0, torch.from_numpy(start)[None]), equation.rng(0, "route")
    paths = sample_paths(equation, model.actor, z, dt=equation.span / 400, max_steps=400, rng=rng)
    states = torch.cat([z[:, 1:], circles.shortest(paths.states[:, 0].diff(dim=0))]).cumsum(0)
    return torch.cat([states, paths.actions[:, 0]], 1).numpy()


def against_collocation(model: Model) -> dict[str, float]:
    """The value's error along optimal paths, its gradient's at their starts, and the policy's excess cost."""
    system, precise = model.equation.source, widened(model)
    assert isinstance(system, System)
    equation = in_float64(model.equation)
    x = equation.starts(BROAD[0], equation.rng(0, "reference"))[:, 1:].numpy()
    count, guesses = NARROW if x.std(0).max() < 0.1 else BROAD
    collocation, guesses = Collocation(system), NARROW[1] if equation.circles else guesses
    optima = [collocation.optimum(start, guesses, _route(precise, start)) for start in x[:count]]
    rows = np.searchsorted(collocation.times, np.linspace(0, 0.95 * system.horizon, 40))
    z = np.concatenate([np.column_stack([optimum.times, optimum.states])[rows] for optimum in optima])
    exact, best = np.concatenate([optimum.values[rows] for optimum in optima]), sum(o.values[0] for o in optima)
    error = np.linalg.norm(precise.critic(torch.from_numpy(z)).numpy() - exact) / np.linalg.norm(exact)
    costates = np.stack([optimum.costate for optimum in optima])
    slopes = precise.critic.gradient(equation.at(0.0, torch.from_numpy(x[:count])))[:, 1:].numpy()
    return {
        "value": float(error),
        "gradient": float(np.linalg.norm(slopes - costates) / np.linalg.norm(costates)),
        "excess": float(closed_loop_costs(equation, precise.actor, x[:count]).sum() / best - 1),
    }


def value_error(results: Results, name: str) -> float | None:
    return results[name].get("reference", {}).get("value", results[name]["summary"].get(VALUE))


def _beside_hjb_nn(results: Results) -> str:
    record = results[system_run("satellite")]
    error, seconds = Number(record.get("reference", {}).get("gradient"), ".1e"), record["summary"]["train_seconds"]
    return (
        f"On the satellite, the gradient of the value at the starts has an error of {error} after {seconds:.0f} s. "
        f"The model published with HJB_NN has {Number(HJB_NN[0], '.1e')} after {HJB_NN[1]:,} s, trained on open-loop "
        "solutions. That is for instance 0, on its own points and machine."
    )


def _worst(figures: list[float | None]) -> float | None:
    """None if any is missing."""
    known = [figure for figure in figures if figure is not None]
    return max(known) if len(known) == len(figures) else None


def systems(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for key, case in CASES.items():
        records = [results[name] for name in unseen_runs(key)]
        errors, summaries = [value_error(results, name) for name in unseen_runs(key)], [r["summary"] for r in records]
        excess = marked(Number(_worst([r.get("reference", {}).get("excess") for r in records]), ".0e"), case.excess)
        seconds, passed = (
            _worst([s["train_seconds"] for s in summaries]),
            [s.get("check", {}).get("ok") for s in summaries],
        )
        row: list[Cell] = [case.label, marked(Number(_worst(errors), ".1e"), case.value), Number(case.value, ".0e")]
        row += [Number(min((error for error in errors if error is not None), default=None), ".1e")]
        row += [None, None] if case.excess is None else [excess, Number(case.excess, ".0e")]
        row += [marked(Number(seconds, ".0f"), case.time * UNIT), Number(case.time * UNIT, ".0f")]
        rows.append([*row, f"{passed.count(True)} of {len(passed)}"])
    header = ["System", "Value error", "value target", "Least error", "Excess cost", "excess target", "Seconds"]
    note = (
        "Default settings, the worst of three instances and seeds, on one CPU thread. The recipe was tuned on other "
        "instances, but for one of the shares. "
        f"{ERRORS} The excess is the policy's cost over the optimum, less 1. Without noise the optimum is that of "
        "collocation by CasADi, from several guesses; the others have exact answers. † marks a missed target."
    )
    return Table(title, [*header, "time target", "Checks passed"], rows, [note, _beside_hjb_nn(results)])


def convergence(results: Results, title: str) -> Table:
    rows: list[list[Cell]] = []
    for key, efforts in CONVERGING.items():
        names, blank = [system_run(key, effort) for effort in efforts], [None] * (len(EFFORTS) - len(efforts))
        errors = [value_error(results, name) for name in names]
        targets = [None, *(error / 3 if error and error > CONVERGED else None for error in errors[:-1])]
        cells = [marked(Number(error, ".1e"), target) for error, target in zip(errors, targets, strict=True)]
        seconds = [figure_of(results, name, "train_seconds", ".0f") for name in names]
        rows.append([CASES[key].label, *cells, *blank, *seconds, *blank])
    header = ["System", *(f"{column}, effort {effort}" for column in ("Value error", "Seconds") for effort in EFFORTS)]
    note = f"{ERRORS} † marks an error above a third of the one before, unless that was below {CONVERGED:.0e}."
    return Table(title, header, rows, [note])


TABLES = [
    Exhibit(
        "systems",
        "Nonlinear systems against their targets",
        [name for key in CASES for name in unseen_runs(key)],
        systems,
    ),
    Exhibit(
        "convergence",
        "Nonlinear systems as the effort grows",
        [system_run(key, effort) for key, efforts in CONVERGING.items() for effort in efforts],
        convergence,
    ),
]
