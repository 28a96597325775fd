"""The one list of experiments behind every table and figure."""

import re
from dataclasses import dataclass

from hjb_ac.experiments.audit.cases import audit_runs
from hjb_ac.experiments.boundaries.cases import boundary_runs
from hjb_ac.experiments.choices.cases import choice_runs
from hjb_ac.experiments.grid.cases import grid_runs
from hjb_ac.experiments.jumps.cases import jump_runs
from hjb_ac.experiments.options.cases import option_runs
from hjb_ac.experiments.relatives.cases import relative_runs
from hjb_ac.experiments.speed.cases import scaling_runs
from hjb_ac.experiments.systems.cases import system_runs
from hjb_ac.experiments.textbook.cases import TESTED, field_runs
from hjb_ac.experiments.using.cases import using_runs
from hjb_ac.experiments.walls.cases import wall_runs

SEEDS = (0, 1, 2)


@dataclass(frozen=True)
class Case:
    """A problem of the paper. `paper` holds what the paper's recipe adds for it."""

    label: str
    overrides: str
    paper: str = ""
    fast_seeds: int = len(SEEDS)
    monte_carlo: bool = False


CASES = {
    **{f"lqr_d{d}": Case(f"LQR, d = {d}", f"problem=lqr dim={d}") for d in (10, 20, 50, 100, 200)},
    **{f"p1_d{d}": Case(f"Problem 1, d = {d}", f"problem=p1 dim={d}", monte_carlo=d == 10) for d in (10, 20, 50, 100)},
    "p2a": Case("Problem 2A", "problem=p2a", monte_carlo=True),
    "p2a_star": Case("Problem 2A, ζ*", "problem=p2a_star", "evaluation.every=4", monte_carlo=True),
    "p2b": Case("Problem 2B", "problem=p2b", monte_carlo=True),
    "p3_standard": Case("Problem 3, standard", "problem=p3", fast_seeds=0),
    "p3_reduced": Case("Problem 3, reduced rates", "problem=p3", "schedule=reduced", fast_seeds=0),
    "p3": Case("Problem 3, modified loss", "problem=p3", "method.floor=-10", monte_carlo=True),
    "p4": Case("Problem 4", "problem=p4", monte_carlo=True),
    "p5": Case("Problem 5", "problem=p5", monte_carlo=True),
    **{f"merton_d{n}": Case(f"Merton, n = {n}", f"problem=merton dim={n}") for n in (10, 20, 50, 100, 200)},
    "merton_sp100": Case("Merton, S&P 100", "problem=merton market=sp100"),
    "merton_log": Case("Log utility, Gamma(2, 1)", "problem=merton_log"),
    "merton_log_gamma1": Case("Log utility, Gamma(1, 1)", "problem=merton_log problem.wealth_shape=1"),
    "merton_no_short": Case("No shorting", "problem=merton_no_short"),
    "merton_two_rates": Case("Two rates", "problem=merton_two_rates"),
    "liquidation": Case("Liquidation", "problem=liquidation"),
    "p3_printed": Case("Problem 3 as printed", "problem=p3 problem.as_printed=true", "method.floor=-10", 1),
    "p4_printed": Case("Problem 4 as printed", "problem=p4 problem.as_printed=true", fast_seeds=1),
}
SGD = "optimizer=sgd schedule.critic_lr=0.05 schedule.actor_lr=0.005"  # the paper states no rates for this


# What the fast recipe's descent does without each ingredient
ABLATIONS = {
    "adam": ("Adam for SOAP", "optimizer=adam"),
    "qpde": ("Q-PDE gradient", "method.gradient=qpde"),
    "uniform": ("no interior or visited points", "sampler=uniform"),
    "mlp_critic": ("the paper's critic, 32 units", "critic=mlp critic.width=32"),
    "mlp_actor": ("the paper's actor, 32 units", "actor=mlp actor.width=32"),
    "unscaled": ("no scaling", "method.scaling=none"),
    "no_clip": ("no clipping", "method.clip=null"),
    "no_warmup": ("no slow start for the actor", "schedule.actor_warmup=0.02"),
    "additive": ("additive critic", "method.ansatz=additive"),
    "clamp": ("plain clamp of actions", "method.action_map=clamp"),
}
ABLATION_CASES = ("lqr_d10", "p2a", "merton_no_short")
ONLY_FOR = {"additive": "merton_no_short", "clamp": "merton_no_short"}  # elsewhere these change nothing
EFFORTS, EFFORT_CASES = (0.125, 0.25, 0.5), ("lqr_d10", "p2b", "merton_d10")
UNTRAINED_CASES = ("lqr_d10", "p5", "merton_d10")
ERRORS_ONLY = "evaluation.points=1e5 evaluation.check=false evaluation.utility_paths=0"
PAPER_SIZES = "evaluation.points=1e6 evaluation.utility_paths=1e5"
# Runs that are too short on purpose, to test the estimated errors: each case at these efforts of each recipe
SHORT_CASES = ("lqr_d10", "p1_d10", "p2b", "p4", "p5", "merton_d10", "merton_log", "merton_no_short", "liquidation")
SHORT_RUNS = {"paper_short": "recipe=paper effort=0.02", "paper_longer": "recipe=paper effort=0.1"}
SHORT_RUNS |= {"fast_short": "recipe=fast effort=0.05 iteration.enabled=false"}
DESCENT = "iteration.enabled=false"


def _all() -> dict[str, str]:
    """Each run's name, <case>.<variant>, and its command-line overrides."""
    runs = {}
    for name, case in CASES.items():
        simulate = f" evaluation.monte_carlo=true {TESTED}" * case.monte_carlo
        runs[f"{name}.paper"] = f"{case.overrides} recipe=paper {case.paper}{simulate}"
        for seed in SEEDS[: case.fast_seeds]:
            runs[f"{name}.fast{seed}"] = f"{case.overrides} recipe=fast seed={seed} {PAPER_SIZES}" + simulate * (
                seed == 0
            )
    paper, fast = (
        {name: f"{case.overrides} recipe={recipe}" for name, case in CASES.items()} for recipe in ("paper", "fast")
    )
    runs["p2a_star.sgd"] = f"{paper['p2a_star']} {SGD} evaluation.every=4"
    for name in ABLATION_CASES:
        runs[f"{name}.descent"] = f"{fast[name]} {DESCENT} {ERRORS_ONLY}"
        for ablation, (_, overrides) in ABLATIONS.items():
            if ONLY_FOR.get(ablation, name) == name:
                runs[f"{name}.{ablation}"] = f"{fast[name]} {DESCENT} {overrides} {ERRORS_ONLY}"
    runs["p5.quadratic"] = f"{fast['p5']} {DESCENT} critic=quadratic schedule.batch=2048 {ERRORS_ONLY}"
    for name in EFFORT_CASES:
        runs |= {f"{name}.effort{effort}": f"{fast[name]} effort={effort} {ERRORS_ONLY}" for effort in EFFORTS}
    for name in SHORT_CASES:
        runs |= {
            f"{name}.{run}": f"{CASES[name].overrides} {how} {ERRORS_ONLY} {TESTED}" for run, how in SHORT_RUNS.items()
        }
    untrained = "max_steps=0 evaluation.utility_paths=10000"
    return runs | {f"{name}.untrained": f"{fast[name]} {untrained}" for name in UNTRAINED_CASES}


# One thread each, so that times compare and a launcher can fill the cores.
_ITERATED = option_runs() | grid_runs() | boundary_runs() | wall_runs() | using_runs() | choice_runs()
_RUNS = _all() | field_runs() | _ITERATED | jump_runs() | relative_runs() | scaling_runs() | system_runs()
EXPERIMENTS = {name: [*overrides.split(), "threads=1"] for name, overrides in (_RUNS | audit_runs()).items()}
_AUDITED = [EXPERIMENTS[name] for name in audit_runs()]


def toy_size(overrides: list[str]) -> list[str]:
    """The same run, shrunk until the whole list takes a minute or so. Its figures mean nothing."""
    overrides = _AUDITED[0] if overrides in _AUDITED else overrides  # each of their families has other runs
    sizes = [
        "max_steps=2",
        "evaluation.every=1",
        "evaluation.check=false",
        "tolerance=null",
        "max_seconds=null",
        "evaluation.points=64",
        "evaluation.curve_points=8",
    ]
    sizes += ["evaluation.monte_carlo_points=4", "evaluation.monte_carlo_paths=2", "evaluation.monte_carlo_dt=0.1"]
    sizes += ["evaluation.utility_paths=8"] * ("evaluation.utility_paths=0" not in overrides)
    batches = ["batch"] if {"recipe=fast", "schedule=warm_decay"} & {*overrides} else ["critic_batch", "actor_batch"]
    # Runs that then differ in nothing are trained once.
    iterated = any(how.startswith(f"{overrides[0]} ") for how in _ITERATED.values())  # descent would refuse these
    sizes += ["max_steps=0" if iterated else DESCENT]
    # These would rule out a grid.
    networks = ["actor.width=4", "critic.width=4", "method.path_steps=2", *(f"schedule.{batch}=8" for batch in batches)]
    sizes += ["iteration.without=null", "effort=1", "seed=0", "evaluation.interval_points=0"]
    sizes += ["problem.instance=0"] * any(override.startswith("problem.instance") for override in overrides)
    sizes += ["dim=10"] * any(re.fullmatch(r"dim=([2-9]\d|\d{3,})", override) for override in overrides)
    return [*overrides, *sizes, *networks * (not iterated)]
