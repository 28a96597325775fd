"""Reads a price file, or a folder of them, into one table of closing prices."""

import math
import re
import warnings
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import pandas as pd

from hjb_ac.common.errors import InputError
from hjb_ac.market import cells
from hjb_ac.market.layout import Layout, find_layout
from hjb_ac.market.table import EXTRAS, Rows, Table, key, read_table

SIZE_LIMIT = 50_000_000  # bytes, over all files
SUFFIXES = (".csv", ".tsv", ".txt", *EXTRAS)
MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
TOTALS = {"total", "totals", "sum", "summe", "gesamt", "average", "mean"}
Series = dict[date, tuple[float, str]]  # each price with the file and row that it came from


@dataclass
class Prices:
    """`closes` has a row per date, oldest first, and a column per ticker, sorted; a missing price is NaN."""

    closes: pd.DataFrame
    source: str
    column: str
    skipped_rows: int = 0
    places: dict[str, Series] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)  # the names of the columns that were not read


def _data_rows(table: Table, layout: Layout) -> Rows:
    """The body without repeated headers, totals, footnotes and dividends. A price is never dropped for a bad date."""
    rows, width = {}, max(table.date_column, *(i for i, cell in enumerate(layout.header) if cell)) + 1
    for number, row in table.body.items():
        text = "".join(row[table.date_column : table.date_column + 1])
        place = f"{table.source}, row {number}"
        if table.is_dated(row):
            if sum(map(bool, row)) == 2 and re.search(r"\d *(dividend|(stock )?split)s?$", "".join(row), re.I):
                continue
            if len(row) < width or any(row[width:]):
                raise InputError(
                    f"{place} has {len(row)} cells, but the header has {width}. "
                    "Complete the row, and quote numbers that contain the separator."
                )
            rows[number] = row
        elif any(cells.is_number(row[c]) for c in layout.prices if c < len(row)) and not TOTALS & set(map(key, row)):
            raise InputError(f"{place}: {text!r} is not a date. Correct it, or delete the row.")
    return rows


def _require_prices(table: Table, layout: Layout, rows: Rows, mark: str) -> None:
    values = [v for row in rows.values() for c in layout.prices if (v := cells.number(row[c].rstrip("% "), mark))]
    if 0.2 * len(values) < sum(value < 0 for value in values) < 0.8 * len(values):
        raise InputError(f"{table.source} has many negative numbers: these look like returns, not prices. Give prices.")


def _decimal_mark(table: Table, layout: Layout, rows: Rows) -> str:
    prices = [(number, row[c]) for number, row in rows.items() for c in layout.prices]
    others = (cell for row in rows.values() for c, cell in enumerate(row) if c != table.date_column)
    if mark := cells.decimal_mark(cell for _, cell in prices) or cells.decimal_mark(others):
        return mark
    for number, cell in prices:
        # Between commas, an unquoted 1.234 has a decimal point.
        if cells.number(cell, ".") != cells.number(cell, ",") and (table.separator != "," or "," in cell):
            raise InputError(
                f"{table.source}, row {number}: the number {cell!r} is ambiguous. "
                "Set market.decimal (--decimal) to point or comma."
            )
    return "."


def _read_file(
    path: Path, found: dict[str, Series], date_order: str | None, mark: str | None
) -> tuple[str, int, list[str]]:
    """Add the file's prices to `found`. Returns the column read, the rows skipped, and the columns left out."""
    table = read_table(path)
    layout = find_layout(table, path.stem)
    rows = _data_rows(table, layout)
    dates = cells.read_dates({n: row[table.date_column] for n, row in rows.items()}, table.source, date_order)
    mark = mark or _decimal_mark(table, layout, rows)
    _require_prices(table, layout, rows, mark)
    known = set(found)
    for number, row in rows.items():
        place = f"{path}, row {number}"
        for column, name in layout.prices.items():
            ticker = (name if layout.ticker_column is None else row[layout.ticker_column]).upper()
            if not ticker:
                raise InputError(f"{place} has no ticker. Fill it in, or delete the row.")
            series, text = found.setdefault(ticker, {}), row[column]
            if cells.is_missing(text):
                series.setdefault(dates[number], (math.nan, place))
                continue
            price = cells.number(text, mark)
            if price is None or not math.isfinite(price):
                raise InputError(
                    f"{place}: the price {text!r} of {ticker} is not a number with the decimal mark {mark!r}. "
                    "Correct it, or empty the cell."
                )
            if price <= 0:
                raise InputError(
                    f"{place}: the price {text} of {ticker} is not positive. Correct it, or empty the cell."
                )
            earlier, there = series.get(dates[number], (math.nan, ""))
            if abs(earlier - price) > 1e-6 * price:
                raise InputError(
                    f"{place}: {ticker} has conflicting prices on {dates[number]}: {price:g} here and {earlier:g} "
                    f"in {there}. Keep one closing price per asset and day."
                )
            series[dates[number]] = price, place
    if table.guessed and (names := sorted(name for name in found.keys() - known if not name.isascii())):
        warnings.warn(
            f"{path} is not UTF-8, and its code page was guessed as {table.guessed}. "
            f"If the name {names[0]} is wrong, save the file as UTF-8.",
            stacklevel=2,
        )
    used, first = {*layout.prices, layout.ticker_column, table.date_column}, next(iter(rows.values()), [])
    unused = [(c, name) for c, name in enumerate(layout.header) if c not in used and (name or any(first[c : c + 1]))]
    return layout.field, len(table.body) - len(rows), [name or f"column {c + 1}" for c, name in unused]


def read_prices(source: Path, *, date_order: str | None = None, decimal: str | None = None) -> Prices:
    if date_order not in (None, *cells.ORDERS):
        raise InputError(f"market.date_order={date_order!r} is not valid: it must be dmy, mdy or ymd.")
    if decimal not in (None, *MARKS):
        raise InputError(f"market.decimal={decimal!r} is not valid: it must be point or comma.")
    if not source.exists():
        raise InputError(f"There is no price file or folder at {source}. Check the path.")
    paths = [source]
    if source.is_dir():
        paths = sorted(
            p for p in source.iterdir() if p.suffix.lower() in SUFFIXES and p.name[0] not in ".~" and p.is_file()
        )
    if not paths:
        raise InputError(f"{source} holds no {', '.join(SUFFIXES)} file. Put the price files directly in it.")
    if (size := sum(path.stat().st_size for path in paths)) > SIZE_LIMIT:
        raise InputError(
            f"{source} has {size / 1e6:.0f} MB; the limit is {SIZE_LIMIT / 1e6:.0f} MB. Keep fewer columns or years."
        )
    found: dict[str, Series] = {}
    read = [_read_file(path, found, date_order, MARKS.get(decimal or "")) for path in paths]
    closes = pd.DataFrame(
        {ticker: {day: price for day, (price, _) in found[ticker].items()} for ticker in sorted(found)}
    )
    closes.index = pd.to_datetime(closes.index)
    fields, skipped, unused = zip(*read, strict=True)
    left_out = list(dict.fromkeys(name for names in unused for name in names))
    columns = ", ".join(sorted(set(fields)))
    return Prices(closes.sort_index(), source.resolve().name, columns, sum(skipped), found, left_out)
