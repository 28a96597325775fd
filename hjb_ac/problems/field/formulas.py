"""The prices of European calls, and of an American put."""

import math

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.special import ndtr
from torch import Tensor

from hjb_ac.problems.field.instance import array, like

Array = np.ndarray
BOUNDARY_NODES, BOUNDARY_STEPS = 64, 60
FREQUENCIES, HIGHEST = 192, 14.0  # of Lewis's integral: its nodes, and its end over the root of the total variance


def black_scholes_call(spot: Tensor, strike: Tensor | float, deviation: Tensor) -> Tensor:
    """With no interest, for the standard `deviation` of the log price at expiry."""
    upper = (spot / strike).log() / deviation.clamp_min(1e-15) + deviation / 2
    return spot * torch.special.ndtr(upper) - strike * torch.special.ndtr(upper - deviation)


def heston_call(left: Tensor, x: Tensor, strike: Tensor, *parameters: Tensor | float) -> Tensor:
    """With no interest, by Lewis's integral less that of Black and Scholes, which tames its tail.

    x (B, 2) has the price and the variance, and the `parameters` are κ, θ, ξ and ρ.
    """
    tau, spot, v = (
        array(left).clip(1e-12)[:, None],
        array(x[:, :1] / strike[:, None]).clip(1e-12),
        array(x[:, 1:]).clip(0),
    )
    kappa, theta, xi, rho = (array(p + 0 * left.double())[:, None] for p in parameters)
    total = theta * tau - (v - theta) * np.expm1(-kappa * tau) / kappa + 1e-24
    s, weights = (part / 2 for part in np.polynomial.legendre.leggauss(FREQUENCIES))
    u, weights = (HIGHEST * 4 / np.sqrt(total) * part for part in ((s + 0.5) ** 2, 2 * (s + 0.5) * weights))
    square, b = u * u + 0.25, kappa - rho * xi * (0.5 + 1j * u)
    root = np.sqrt(b * b + xi * xi * square)
    ratio, decay = (b - root) / (b + root), np.exp(-root * tau)
    level = kappa * theta * ((b - root) * tau - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
    transform = np.exp((level + v * (b - root) * (1 - decay) / (1 - ratio * decay)) / xi**2)
    excess = (np.exp(1j * u * np.log(spot)) * (transform - np.exp(-total * square / 2))).real / square
    plain = black_scholes_call(torch.from_numpy(spot), 1.0, torch.from_numpy(np.sqrt(total))).numpy()
    return strike * like(plain[:, 0] - np.sqrt(spot[:, 0]) / math.pi * (weights * excess).sum(1), x)


def _quadrature(left: Array) -> tuple[Array, Array]:
    """Times u and weights, both (B, n), for an integral from 0 to `left` (B,) that is like a root at both ends."""
    s, weights = np.polynomial.legendre.leggauss(FREQUENCIES)
    return left[:, None] * np.sin(np.pi * (s + 1) / 4) ** 2, left[:, None] * weights * np.pi / 4 * np.cos(np.pi * s / 2)


def american_put(left: Tensor, spot: Tensor, strike: float, sigma: float, rate: float) -> Tensor:
    """The European put plus ∫ rK·e^(−ru)·N(−d₂(S/B(τ − u), u)) du (Kim), which has smooth Greeks. All are (B,).

    The boundary B is the fixed point of the condition that the price meets the payoff there.
    """

    def normal(ratio: Array, u: Array, sign: float) -> Array:
        return np.asarray(ndtr((np.log(ratio) + (rate + sign * sigma**2 / 2) * u) / (sigma * np.sqrt(u))))

    tau, x = array(left).clip(1e-12), array(spot) / strike
    roots = np.sqrt(tau.max()) * np.linspace(0, 1, BOUNDARY_NODES + 1) ** 2
    own, edge = roots[1:] ** 2, np.exp(-sigma * roots)

    def boundary(times: Array) -> Array:
        return np.exp(-np.sqrt(CubicSpline(roots, np.log(edge) ** 2)(np.sqrt(times.clip(0))).clip(0)))

    (u, weights), b = _quadrature(own), edge[1:]
    for _ in range(BOUNDARY_STEPS):
        ahead = (weights * rate * np.exp(-rate * u) * normal(b[:, None] / boundary(own[:, None] - u), u, -1)).sum(1)
        b[:] = (np.exp(-rate * own) * normal(b, own, -1) + ahead) / normal(b, own, 1)
    u, weights = _quadrature(tau)
    premium = (weights * rate * np.exp(-rate * u) * (1 - normal(x[:, None] / boundary(tau[:, None] - u), u, -1))).sum(1)
    european = np.exp(-rate * tau) * (1 - normal(x, tau, -1)) - x * (1 - normal(x, tau, 1))
    return strike * like(np.where(x > boundary(tau), european + premium, 1 - x), spot)
