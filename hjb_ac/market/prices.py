"""Reads a price file, or a folder of them, into one table of closing prices."""

import math
import warnings
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import pandas as pd

from hjb_ac.core.errors import InputError
from hjb_ac.market import cells
from hjb_ac.market.layout import Layout, find_layout
from hjb_ac.market.table import Rows, Table, key, read_table

SIZE_LIMIT = 50_000_000  # bytes, over all files
SUFFIXES = (".csv", ".tsv", ".txt")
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


def _data_rows(table: Table, layout: Layout) -> Rows:
    """The body without repeated headers, totals and footnotes. A price is never dropped for a bad date."""
    rows = {}
    for number, row in table.body.items():
        text = "".join(row[table.date_column : table.date_column + 1])
        place = f"{table.source}, row {number}"
        if cells.readings(text, counted=True):
            if len(row) < layout.width or any(row[layout.width :]):
                raise InputError(
                    f"{place} has {len(row)} cells, but the header has {layout.width}. "
                    "Complete the row, and quote numbers that contain the separator."
                )
            rows[number] = row
        elif any(cells.is_number(row[c]) for c in layout.prices if c < len(row)) and not TOTALS & set(map(key, row)):
            raise InputError(f"{place}: {text!r} is not a date. Correct it, or delete the row.")
    return rows


def _drop_text_columns(table: Table, layout: Layout, rows: Rows) -> None:
    """A column of remarks beside the assets is not an asset."""
    for column, name in list(layout.prices.items()):
        texts = {row[column].lower() for row in rows.values()} - cells.MISSING
        if texts and len(layout.prices) > 1 and not any(character.isdigit() for text in texts for character in text):
            del layout.prices[column]
            warnings.warn(f"{table.source}: the column {name!r} holds no numbers, and is left out.", stacklevel=2)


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


def _read_file(path: Path, found: dict[str, Series], date_order: str | None, mark: str | None) -> tuple[str, int]:
    """Add the file's prices to `found`. Returns the column that was read and the number of rows skipped."""
    table = read_table(path)
    layout = find_layout(table, path.stem)
    rows = _data_rows(table, layout)
    if len(layout.prices) > 1:
        _drop_text_columns(table, layout, rows)
    dates = cells.read_dates({n: row[table.date_column] for n, row in rows.items()}, table.source, date_order)
    mark = mark or _decimal_mark(table, layout, rows)
    for number, row in rows.items():
        place = f"{path}, row {number}"
        for column, name in layout.prices.items():
            ticker = (name if layout.ticker_column is None else row[layout.ticker_column]).upper()
            if not ticker:
                raise InputError(f"{place} has no ticker. Fill it in, or delete the row.")
            series, text = found.setdefault(ticker, {}), row[column]
            if text.lower() in cells.MISSING:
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
    return layout.field, len(table.body) - len(rows)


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
    columns = ", ".join(sorted({column for column, _ in read}))
    return Prices(closes.sort_index(), source.resolve().name, columns, sum(skipped for _, skipped in read), found)
