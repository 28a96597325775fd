"""What each operation is charged against the budget, from its sizes alone, so that a seed decides the result.

A unit is about a second of one core on the machine of docs/results.md, for coefficients that are cheap.
"""

from hjb_ac.model.controls.scan import Scan
from hjb_ac.model.equation import Equation
from hjb_ac.solvers.features.expansion.critic import Expansion


def budget(equation: Equation) -> float:
    if equation.high_dimensional:
        return 60.0 + 0.02 * equation.dim
    if not equation.path_sampled and equation.smooth:  # descent has had its turn already
        return 28.0
    share = 1.0 if equation.smooth else 0.8  # rounding and stopping make each step dearer than its size says
    share *= 2 if equation.jumps else 1  # every point brings all its landings
    return share * (50.0 if equation.state_dim < 50 else 90.0)


def noise_entries(equation: Equation) -> int:
    """The size of Φ if it is a full matrix that differs from point to point, and otherwise 0."""
    z = equation.sample(2, equation.rng(0, "block"))
    phi = equation.diffusion(z, equation.actions.center.expand(2, -1))
    return 0 if phi.is_diagonal or len(phi.columns) == 1 else phi.columns[0].numel()


def _landing(equation: Equation, critic: Expansion) -> float:
    """In millionths: the critic after every jump from one point."""
    if equation.jumps is None:
        return 0.0
    hidden = critic.size - critic.linear.numel()
    return len(equation.jumps.rule.weights) * (
        0.15 + 0.02 * equation.dim + 0.005 * critic.linear.shape[1] + 3e-4 * hidden
    )


def acting(equation: Equation, critic: Expansion, points: int, corrections: int, steered: int) -> float:
    """The greedy action at that many points, if it changes the noise of `steered` coordinates."""
    k, hidden = equation.actions.dim, critic.size - critic.linear.numel()
    if equation.high_dimensional:
        each = (0.01 + 0.05 * bool(steered)) * equation.dim * (corrections > 0) + 0.03 * k * corrections + 0.005 * k
        return 1e-6 * (1500 + 2000 * corrections + points * each)
    gradient = 0.5 + 0.05 * equation.dim + 0.012 * critic.linear.shape[1] + 0.001 * hidden
    newton = (0.3 + 0.06 * k) * (2 if equation.constrained else 1)
    gradient, newton = (cost * (1 + steered / 2) for cost in (gradient, newton))
    if (jumps := equation.jumps) and jumps.steered:
        landing = _landing(equation, critic)
        gradient, newton = (
            (gradient, newton + 12 * landing) if jumps.depends.size_on_action else (gradient + landing, newton)
        )
    return 1e-6 * ((1500 + points * gradient) * (corrections > 0) + (2000 + points * newton) * corrections + 1500)


def scanning(equation: Equation, scan: Scan | None, points: int) -> float:
    """The global search for the action at that many points."""
    return 0.0 if scan is None else 0.005 + 1e-8 * points * scan.cost * (3 + equation.dim + equation.actions.dim)


def framing(equation: Equation, critic: Expansion, points: int) -> float:
    """The residual at that many points, with its derivatives and their products."""
    d, hidden, count = equation.dim, critic.size - critic.linear.numel(), critic.linear.shape[1]
    products = ((2 * count) ** 2 + 2 * count * hidden + hidden**2 / 2) * 3e-5
    states, d = (d * (0.06 + 0.006 * critic.seen), critic.seen + 6) if equation.high_dimensional else (0, d)
    return 0.01 + 1e-6 * points * (
        3
        + states
        + 0.3 * d
        + 0.008 * d * d
        + 0.06 * count
        + hidden * (0.006 + 0.0008 * d)
        + products
        + 2.5 * _landing(equation, critic)
    )


def solving(critic: Expansion) -> float:
    """Assembling and factoring the normal equations."""
    return 2e-11 * critic.size**3 + 3e-8 * critic.size**2
