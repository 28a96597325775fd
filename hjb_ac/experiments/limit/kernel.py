"""The limiting tangent kernels on an interval, for the sigmoid with w, b ~ N(0, 1) and c ~ U(−1, 1)."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit

C_SQUARED = 1 / 3  # E[c²]


def actor_kernel(y: np.ndarray, x: np.ndarray, nodes: int = 40) -> np.ndarray:
    """A(y, x) = E[σ(wy + b)σ(wx + b) + c²σ′(wy + b)σ′(wx + b)(xy + 1)] and its two derivatives in y.

    Returns (3, len(y), len(x)). The mean over (w, b) is by Gauss-Hermite quadrature.
    """
    points, weights = hermegauss(nodes)
    w, b = (grid.ravel() for grid in np.meshgrid(points, points))
    weight = np.outer(weights, weights).ravel() / weights.sum() ** 2
    s, t = expit(np.outer(y, w) + b), expit(np.outer(x, w) + b)
    slope = s * (1 - s)
    derivatives = [s, slope, slope * (1 - 2 * s), slope * (1 - 6 * slope)]
    outer = [(derivatives[n] * w**n * weight) @ t.T for n in range(3)]
    inner = [C_SQUARED * (derivatives[n + 1] * w**n * weight) @ (t * (1 - t)).T for n in range(3)]
    dot = np.outer(y, x) + 1
    return np.stack([outer[n] + inner[n] * dot + (n * inner[n - 1] * x if n else 0) for n in range(3)])


def critic_kernel(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """B(y, x) = η(y)η(x)A(y, x) for η = 1 − x², and its two derivatives in y."""
    a0, a1, a2 = actor_kernel(y, x)
    eta, slope = (1 - y * y)[:, None], -2 * y[:, None]
    return np.stack([eta * a0, slope * a0 + eta * a1, -2 * a0 + 2 * slope * a1 + eta * a2]) * (1 - x * x)
