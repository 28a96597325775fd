"""`hjb-ac-calibrate`: estimate μ and Σ once, and save them for market.path."""

import argparse
from datetime import date
from pathlib import Path

from hjb_ac.cli.console import command
from hjb_ac.common.errors import InputError
from hjb_ac.market.calibration import calibrate
from hjb_ac.market.cells import ORDERS
from hjb_ac.market.download import download
from hjb_ac.market.prices import read_prices
from hjb_ac.storage.folder import write_atomically


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="hjb-ac-calibrate", description="Estimate a market's drift and covariance.")
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("prices", nargs="?", type=Path, help="a price file, or a folder of them")
    source.add_argument("--tickers", nargs="+", help="download these from Yahoo Finance instead")
    parser.add_argument("--start", type=date.fromisoformat, help="first day, YYYY-MM-DD")
    parser.add_argument("--end", type=date.fromisoformat, help="last day, YYYY-MM-DD")
    parser.add_argument("--date-order", choices=ORDERS, help="where the file leaves it open")
    parser.add_argument("--decimal", choices=("point", "comma"), help="where the file leaves it open")
    parser.add_argument("--source", help="where the prices came from, for the provenance")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the .json file to write")
    parser.add_argument("--force", action="store_true", help="replace that file if it exists")
    options = parser.parse_args(arguments)
    with command():
        if options.output.suffix.lower() != ".json":
            raise InputError(f"{options.output} must end in .json, by which market.path knows a calibration.")
        if options.output.exists() and not options.force:
            raise InputError(f"{options.output} exists. Choose another name, or add --force.")
        if options.tickers and not options.start:
            raise InputError("A download needs its window: add --start YYYY-MM-DD.")
        if options.tickers:
            tickers = " ".join(options.tickers).replace(",", " ").split()
            prices = download(tickers, options.start, options.end or date.today())
        else:
            prices = read_prices(options.prices, date_order=options.date_order, decimal=options.decimal)
            prices.closes = prices.closes.loc[slice(*(day and str(day) for day in (options.start, options.end)))]
        market = calibrate(prices)
        market.provenance["source"] = options.source or market.provenance["source"]
        write_atomically(options.output, market.to_json())
        print(f"Saved {options.output}. Use it with market=prices and market.path.")
