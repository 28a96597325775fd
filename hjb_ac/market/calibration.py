"""Estimates μ and Σ from closing prices."""

import warnings

import numpy as np
import pandas as pd

from hjb_ac.common.errors import InputError
from hjb_ac.market.model import Market, require_assets
from hjb_ac.market.prices import Prices

FEWEST_RETURNS = 10
METHOD = "annualised sample mean and covariance of log-returns; mu = mean + diag(covariance)/2"


def _spacing(dates: pd.DatetimeIndex, source: str) -> tuple[str, int]:
    """The name of the spacing, and its periods a year."""
    gap = float(np.median(np.diff(dates) / np.timedelta64(1, "D")))
    if gap <= 3:
        return ("daily", 252) if np.mean(dates.day_of_week >= 5) < 0.22 else ("daily, with weekends", 365)
    if 6 <= gap <= 8:
        return "weekly", 52
    if 27 <= gap <= 33:
        return "monthly", 12
    raise InputError(f"The dates of {source} are typically {gap:g} days apart. Use daily, weekly or monthly prices.")


def _warn_of_splits(prices: Prices, closes: pd.DataFrame, returns: np.ndarray) -> None:
    usual = np.median(np.abs(returns), axis=0)
    for row, column in np.argwhere((np.abs(returns) > 0.37) & (np.abs(returns) > 8 * usual))[:10]:
        ticker, day = closes.columns[column], closes.index[row + 1].date()
        place = f" ({prices.places[ticker][day][1]})" if prices.places else ""
        warnings.warn(
            f"{ticker} moves by a factor of {np.exp(returns[row, column]):.3g} on {day}{place}. "
            "If that is an unadjusted split, use adjusted closes.",
            stacklevel=2,
        )


def calibrate(prices: Prices, assets: int | None = None) -> Market:
    """The market of the first `assets` tickers, on the dates where each has a price. Prints what it used.

    A return rᵢ over kᵢ periods, across dropped or absent rows, counts for that many:
    m = Σrᵢ/Σkᵢ and S = Σ(rᵢ − kᵢm)(rᵢ − kᵢm)ᵀ/kᵢ/(n − 1), the sample estimates when every kᵢ is 1.
    """
    require_assets(assets or 0, prices.closes.shape[1])
    table = prices.closes.iloc[:, :assets]
    closes, n = table.dropna(), table.shape[1]
    if len(closes) <= (needed := max(FEWEST_RETURNS, n + 1)):
        counts = table.count()
        raise InputError(
            f"The history in {prices.source} is too short: {len(closes)} dates have a price for every asset, and "
            f"{n} asset(s) need {needed + 1}. The shortest is {counts.idxmin()}, with {counts.min()}. Add dates, "
            "or leave assets out."
        )
    # Each asset's own spacing, as files dated on different weekdays would together look daily
    spacing, periods = max((_spacing(table[t].dropna().index, prices.source) for t in table), key=lambda s: s[1])
    lengths = np.diff(table.index.get_indexer(closes.index)).astype(float)
    days = np.diff(closes.index) / np.timedelta64(1, "D")
    lengths = np.where(days > 7, np.maximum(1, np.round(days * periods / 365.25)), lengths)
    returns = np.diff(np.log(closes.to_numpy(float)), axis=0)
    _warn_of_splits(prices, closes, returns)
    mean = returns.sum(0) / lengths.sum()
    centred = (returns - lengths[:, None] * mean) / np.sqrt(lengths)[:, None]
    covariance = periods * centred.T @ centred / (len(returns) - 1)

    tickers, first, last = list(closes.columns), str(closes.index[0].date()), str(closes.index[-1].date())
    dropped = len(table) - len(closes) + prices.skipped_rows
    names = ", ".join(tickers[:6]) + (", …" if n > 6 else "")
    print(
        f"Read {n} asset(s) ({names}) from {prices.source}: {len(closes)} {spacing} prices, {first} to {last}; "
        f"column: {prices.column}; {dropped} row(s) dropped."
        + f" Columns left out: {', '.join(prices.left_out)}."
        * bool(prices.left_out)
    )
    provenance = {"source": prices.source, "column": prices.column, "first": first, "last": last, "prices": len(closes)}
    provenance |= {"rows_dropped": dropped, "spacing": spacing, "periods_per_year": periods, "method": METHOD}
    return Market(tickers, periods * mean + np.diag(covariance) / 2, covariance, provenance)
