"""A market's drift and covariance, and the calibration file that stores them."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hjb_ac.common.errors import InputError

FORMAT_VERSION = 1


@dataclass
class Market:
    """Annual drift μ (n,) and covariance Σ (n, n) of dS/S, with a record of where they came from."""

    tickers: list[str]
    mu: np.ndarray
    covariance: np.ndarray
    provenance: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        n = len(self.tickers)
        self.mu, self.covariance = np.array(self.mu, dtype=float), np.array(self.covariance, dtype=float)
        if not n or self.mu.shape != (n,) or self.covariance.shape != (n, n):
            raise InputError(f"{n} tickers need μ of shape ({n},) and Σ of shape ({n}, {n}): calibrate again.")
        finite = np.isfinite(self.mu).all() and np.isfinite(self.covariance).all()
        if not (finite and np.allclose(self.covariance, self.covariance.T)):
            raise InputError("μ must be finite, and Σ finite and symmetric: calibrate again.")
        variance = np.diag(self.covariance)
        if variance.min() < 1e-14:
            raise InputError(
                f"The covariance is singular: {self.tickers[variance.argmin()]} never moves. Leave it out."
            )
        values, vectors = np.linalg.eigh(self.covariance / np.sqrt(np.outer(variance, variance)))
        if values[0] < 1e-8:
            weights = np.abs(vectors[:, 0])
            names = ", ".join(self.tickers[i] for i in np.flatnonzero(weights > 0.1 * weights.max())[:8])
            raise InputError(f"The covariance is singular: the returns of {names} repeat each other. Leave one out.")

    def first(self, n: int | None) -> "Market":
        """The first n assets, or all."""
        if n is None:
            return self
        require_assets(n, len(self.tickers))
        return Market(self.tickers[:n], self.mu[:n], self.covariance[:n, :n], self.provenance)

    def to_dict(self) -> dict[str, Any]:
        numbers = {"mu": self.mu.tolist(), "covariance": self.covariance.tolist()}
        return {"format_version": FORMAT_VERSION, "provenance": self.provenance, "tickers": self.tickers} | numbers

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Market":
        if data["format_version"] > FORMAT_VERSION:
            raise InputError(f"The calibration has the newer format {data['format_version']}: upgrade hjb_ac.")
        return cls(data["tickers"], data["mu"], data["covariance"], data["provenance"])

    def to_json(self) -> str:
        lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in self.to_dict().items())
        return "{\n" + ",\n".join(lines).replace("], [", "],\n  [") + "\n}\n"

    @classmethod
    def load(cls, path: Path) -> "Market":
        try:
            return cls.from_dict(json.loads(path.read_bytes()))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} is not a readable calibration ({error}). Make one with hjb-ac-calibrate."
            ) from None


def require_assets(wanted: int, available: int) -> None:
    if wanted > available:
        raise InputError(f"dim={wanted}, but the market has only {available} assets: lower dim, or leave it out.")
