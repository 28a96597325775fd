"""The default recipe's runs on problems with jumps."""

SETTINGS = {"steered": (0.0, 2.0), "constant": (0.25, 0.0)}  # the rate is the first plus the second times ‖a‖²
DIMS, STOCKS = (10, 50, 150), (10, 50)


def jump_runs() -> dict[str, str]:
    """Each run's name and its overrides. Nothing was tuned on this seed, or on this instance."""
    problems = {
        f"jump_lqr_d{d}.{name}": f"problem=jump_lqr dim={d} problem.base_rate={base} problem.action_rate={steered}"
        for name, (base, steered) in SETTINGS.items()
        for d in DIMS
    }
    problems |= {f"jump_portfolio_n{n}.fast": f"problem=jump_portfolio dim={n} problem.instance=101" for n in STOCKS}
    shared = "recipe=fast seed=11 evaluation.points=2e4 evaluation.utility_paths=0"
    return {name: f"{how} {shared}" for name, how in problems.items()}
