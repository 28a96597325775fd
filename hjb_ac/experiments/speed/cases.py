"""The default recipe's runs from 10 to 10,000 dimensions."""

DIMS = (10, 100, 300, 1000, 3000, 10_000)
PROBLEMS = {"lqr": ("LQR", "problem=lqr"), "log_cost": ("Log cost, λ = 1", "problem=log_cost")}


def scaling_runs() -> dict[str, str]:
    """Each run's name and its overrides."""
    return {
        f"scaling_{name}.d{dim}": f"{how} dim={dim} recipe=fast seed=11 evaluation.utility_paths=10000"
        for name, (_, how) in PROBLEMS.items()
        for dim in DIMS
    }
