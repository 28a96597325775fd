"""The one list of experiments behind every table and figure."""

from dataclasses import dataclass

SEEDS = (0, 1, 2)


@dataclass(frozen=True)
class Case:
    """A problem of the paper. `paper` holds what the paper's recipe adds for it; `fast` says if ours runs too."""

    label: str
    overrides: str
    paper: str = ""
    fast: bool = True
    monte_carlo: bool = False


CASES = {
    **{f"lqr_d{d}": Case(f"LQR, d = {d}", f"problem=lqr dim={d}") for d in (10, 20, 50, 100, 200)},
    **{f"p1_d{d}": Case(f"Problem 1, d = {d}", f"problem=p1 dim={d}", monte_carlo=d == 10) for d in (10, 20, 50, 100)},
    "p2a": Case("Problem 2A", "problem=p2a", monte_carlo=True),
    "p2a_star": Case("Problem 2A, ζ*", "problem=p2a_star", "evaluation.every=4", monte_carlo=True),
    "p2b": Case("Problem 2B", "problem=p2b", monte_carlo=True),
    "p3_standard": Case("Problem 3, standard", "problem=p3", fast=False),
    "p3_reduced": Case("Problem 3, reduced rates", "problem=p3", "schedule=reduced", fast=False),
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
    "p3_printed": Case("Problem 3 as printed", "problem=p3 problem.as_printed=true", "method.floor=-10"),
    "p4_printed": Case("Problem 4 as printed", "problem=p4 problem.as_printed=true"),
}
RELATIVES = {"dgm_pia": "DGM-PIA", "gpi_pinn2": "GPI-PINN 2"}
RELATIVE_CASES = ("p1_d10", "p2b")


def _all() -> dict[str, str]:
    runs = {}
    for name, case in CASES.items():
        simulate = " evaluation.monte_carlo=true" * case.monte_carlo
        runs[f"{name}.paper"] = f"{case.overrides} recipe=paper {case.paper}{simulate}"
    for name in RELATIVE_CASES:
        runs |= {f"{name}.{method}": f"{CASES[name].overrides} recipe=paper method={method}" for method in RELATIVES}
    return runs


EXPERIMENTS = {name: [*overrides.split(), "threads=1"] for name, overrides in _all().items()}
