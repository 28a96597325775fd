"""The options of the `market` group. Each takes the number of assets asked for, and the problem's usual one."""

from pathlib import Path

import numpy as np

from hjb_ac.common.errors import InputError
from hjb_ac.common.registry import Positive, register
from hjb_ac.market.model import Market


@register("market", "synthetic")
def synthetic(dim: int | None, usual: int, *, mu: float, sigma: Positive) -> Market:
    """Independent, identical assets."""
    n = dim or usual
    return Market([f"asset_{i + 1}" for i in range(n)], np.full(n, mu), sigma**2 * np.eye(n))


@register("market", "sp100")
def sp100(dim: int | None, usual: int) -> Market:
    """The shipped estimate for the S&P 100. Its provenance is in the file."""
    return Market.load(Path(__file__).with_name("sp100.json")).first(dim)


@register("market", "prices")
def prices(dim: int | None, usual: int, *, path: str | None, date_order: str | None, decimal: str | None) -> Market:
    """A price file, a folder of them, or a calibration saved as .json."""
    if path is None:
        raise InputError("market=prices needs market.path=<price file, folder or saved calibration>.")
    source = Path(path).expanduser()
    if source.suffix.lower() == ".json":
        return Market.load(source).first(dim)
    # pandas loads only when prices are read
    from hjb_ac.market.calibration import calibrate
    from hjb_ac.market.prices import read_prices

    return calibrate(read_prices(source, date_order=date_order, decimal=decimal), assets=dim)
