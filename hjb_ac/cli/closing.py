"""The text that ends a run: its figures beside the published ones."""

from typing import Any

from hjb_ac.config.schema import Config
from hjb_ac.experiments.published import published_errors

LABELS = {
    "critic_rms_visited": "value error along paths",
    "actor_rms_visited": "policy error along paths",
    "critic_mse": "critic MSE",
    "critic_re": "critic RE",
    "actor_mse": "actor MSE",
    "actor_re": "actor RE",
    "critic_re_interior": "critic RE, interior",
    "actor_re_interior": "actor RE, interior",
    "baseline_re": "RE of the untrained Q = ḡ",
}


def closing_text(summary: dict[str, Any], config: Config) -> str:
    published = published_errors(config, summary["dim"])
    lines = [f"Finished {summary['steps']} updates in {summary['train_seconds']:.1f} s."]
    if method := summary.get("method"):
        nodes = f" of {' × '.join(map(str, method['nodes']))} nodes" if "nodes" in method else ""
        lines.append(f"Method: {method['name']}{nodes}, as {method['reason']}.")
    if summary.keys() & LABELS.keys():
        lines.append(f"  {'':<26}{'this run':>10}" + f"{'published':>11}" * bool(published))
    for key, label in LABELS.items():
        if key in summary:
            lines.append(
                f"  {label:<26}{summary[key]:>10.2e}" + (f"{published[key]:>11.2e}" if key in published else "")
            )
    if simulation := summary.get("simulation"):
        lines.append(f"Mean outcome on {simulation['paths']:,} common paths of {simulation['steps']} steps:")
        for name, c in simulation["controls"].items():
            versus = (
                "" if name == "learned" else f"  ({c['difference']:+.1e} ± {c['difference_se']:.0e} against learned)"
            )
            lines.append(
                f"  {name:<16}{c['mean']:>11.5f} ± {c['se']:.5f}{versus}" + "  unreliable: heavy tail" * c["heavy_tail"]
            )
        if simulation["optimum"] is not None:
            lines.append(f"  {'exact optimum':<16}{simulation['optimum']:>11.5f}")
        if not simulation["step_settled"]:
            lines.append(f"  Halving the time step still moves the mean by {simulation['halving_change']:.1e}.")
    for mode, result in summary.get("monte_carlo", {}).items():
        figures = "  ".join(f"{name.upper()} {result[name]:.2e}" for name in ("e1", "e2", "e3") if name in result)
        lines.append(f"Monte Carlo, {mode}: {figures}  ({result['capped_share']:.2%} of paths capped)")
        if "bias" in result:
            lines.append(f"  The time step's bias has a mean square near {result['bias']:.1e}.")
    if "average_cost" in summary:
        error = f" ± {summary['average_cost_error']:.1e}" if "average_cost_error" in summary else ""
        lines.append(f"Long-run average: {summary['average_cost']:.7g}{error}.")
    if "value_error" in summary:
        lines.append(
            f"Estimated with no exact answer: value error {summary['value_error']:.1e}, regret {summary['regret']:.1e}."
        )
    if check := summary.get("check"):
        lines.append("Check passed." if check["ok"] else "Check failed: do not trust this solution.")
        lines += [f"  {reason}" for reason in check["reasons"]]
    lines += filter(None, [summary.get("advice"), summary.get("goal", {}).get("warning")])
    return "\n".join(lines)
