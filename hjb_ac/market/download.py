"""Adjusted closes from Yahoo Finance, through the optional yfinance package."""

import logging
import re
import warnings
from datetime import date
from logging.handlers import BufferingHandler

import pandas as pd

from hjb_ac.common.errors import InputError
from hjb_ac.market.prices import Prices


def download(tickers: list[str], start: date, end: date) -> Prices:
    """Daily prices from `start` to `end`, both included."""
    if start >= end:
        raise InputError(f"The window from {start} to {end} is empty: put --start before --end.")
    try:
        import yfinance
    except ImportError:
        raise InputError('Downloading needs yfinance: run pip install ".[download]" in the checkout.') from None
    tickers = sorted({ticker.upper() for ticker in tickers})
    complaints = BufferingHandler(10_000)  # yfinance logs its failures, and returns empty columns
    logging.getLogger("yfinance").addHandler(complaints)
    try:
        after = str(end + pd.Timedelta(days=1))  # Yahoo leaves the last day out
        reply = yfinance.download(tickers, start=str(start), end=after, auto_adjust=True, progress=False)
    except Exception as error:
        raise InputError(f"The download failed ({error}). Try again later, or use a price file.") from None
    finally:
        logging.getLogger("yfinance").removeHandler(complaints)
    if any(re.search(r"rate ?limit|too many requests", entry.getMessage(), re.I) for entry in complaints.buffer):
        raise InputError("Yahoo Finance is limiting the rate of requests. Try again later, or use a price file.")
    if reply is None or reply.empty or "Close" not in reply:
        raise InputError(
            f"Yahoo Finance returned no prices for {start} to {end}. Check the tickers and the connection."
        )
    closes = reply["Close"]
    closes = (closes.to_frame(tickers[0]) if isinstance(closes, pd.Series) else closes).reindex(columns=tickers)
    closes.index = pd.DatetimeIndex(closes.index).tz_localize(None).normalize()
    closes = closes[~closes.index.duplicated(keep="last")].sort_index().astype(float)
    if missing := [ticker for ticker in tickers if closes[ticker].isna().all()]:
        raise InputError(f"Yahoo Finance returned no prices for {', '.join(missing)}. Correct them, or leave them out.")
    if bad := [ticker for ticker in tickers if (closes[ticker] <= 0).any()]:
        raise InputError(f"Yahoo Finance returned a price that is not positive for {', '.join(bad)}. Leave it out.")
    for ticker in tickers:
        days = closes[ticker].dropna().index
        if len(days) < 0.9 * len(closes) or (days[-1] - days[0]).days < (min(end, date.today()) - start).days - 14:
            warnings.warn(
                f"{ticker} has only {len(days)} prices, {days[0].date()} to {days[-1].date()}, which shortens the "
                "window.",
                stacklevel=2,
            )
    return Prices(closes, "Yahoo Finance, through yfinance", "adjusted close")
