"""Which columns of a table hold which asset's closing price. What a column holds decides; its name is a hint."""

import math
import re
import statistics
import warnings
from dataclasses import dataclass
from itertools import pairwise

from hjb_ac.common.errors import InputError
from hjb_ac.market.cells import fold, is_missing, is_number, readings
from hjb_ac.market.table import DATE_NAME, Table, key

# In order of preference
CLOSE_NAMES = (
    "adjclose adjustedclose closeadj closeadjusted adjcloseprice adjustedcloseprice adjusted adjprice close "
    "closelast closeprice closingprice last lastprice pxlast schlusskurs schluss zuletzt cloture dernier cierre "
    "ultimo chiusura fechamento slotkoers zamkniecie закрытие 收盘 收盘价 終値 price prices kurs cours precio цена"
).split()
OTHER_FIELDS = {"open", "high", "low", "volume", "vol", "change", "erster", "eroffnung", "hoch", "tief", "volumen"}
VOLUME_WORDS = {"vol", "vols", "volumes", "volumen", "qty", "turnover", "volatility"}
TICKER_NAMES = ("tickers?$", "symbols?$", "^tic$", "^isin$", "^permno$", "code$", "^(asset|stock|security|name)$")


@dataclass
class Layout:
    """`prices` maps a column to its ticker; a long table has one such column and a `ticker_column`."""

    prices: dict[int, str]
    field: str
    header: list[str]
    ticker_column: int | None = None


def _filled(table: Table, column: int) -> list[tuple[str, str]]:
    """The date and the cell of each dated row that has something in that column."""
    rows = (row for row in table.body.values() if len(row) > max(column, table.date_column))
    return [(r[table.date_column], r[column]) for r in rows if table.is_dated(r) and not is_missing(r[column])]


def _no_price(table: Table, column: int, name: str) -> str | None:
    """What the column holds, if it is not prices."""
    texts = [cell for _, cell in _filled(table, column)[:2000]]
    if texts and not any(character.isdigit() for text in texts for character in text):
        return "no numbers"
    if texts and all(readings(text) or table.dates_like(name, text) for text in texts):
        return "dates"
    # VOL alone is a ticker too, but not as a word of a longer name.
    words = re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    named = "volume" in words or len(words) > 1 and bool(VOLUME_WORDS & set(words))
    if not texts or not all(re.fullmatch(r"\d+([,' ]\d{3})*(\.0+)?|\d(\.\d+)?[eE]\+?\d\d?", text) for text in texts):
        return "volumes" if "volume" in words else "volumes or volatilities" if named else None
    whole = [round(float(re.sub(r"[,' ]", "", text))) for text in texts]
    if re.fullmatch(r"unnamed\d*|index|", key(name)) or {b - a for a, b in pairwise(whole)} in ({1}, {-1}):
        return "row numbers"
    moves = [abs(math.log((b + 1) / (a + 1))) for a, b in pairwise(whole)] or [0]
    # No price moves by a fifth on most days, or in steps of a twentieth of itself.
    jumpy = statistics.median(moves) > 0.2 or math.gcd(*whole) > statistics.median(whole) / 20
    return "volumes" if named or "volume" in key(name) or statistics.median(whole) > 1000 and jumpy else None


def _ticker_column(table: Table, names: dict[int, str]) -> int | None:
    """The column of labels that tells the rows of one date apart; if dates do not repeat, one named as tickers are."""
    days = len({day for day, _ in _filled(table, table.date_column)})
    ranks = {}
    for column, name in names.items():
        hint = next((i for i, pattern in enumerate(TICKER_NAMES) if re.search(pattern, key(name))), len(TICKER_NAMES))
        pairs = set(_filled(table, column))
        labels = {cell for _, cell in pairs}
        few, numeric = 3 * len(labels) <= len(pairs), all(map(is_number, labels))
        if hint < len(TICKER_NAMES) and (few or not numeric) or few and len(pairs) > 1.5 * days:
            ranks[column] = (hint, numeric, -len(pairs), len(labels))
    return min(ranks, key=ranks.__getitem__, default=None)


def _best_close(keys: dict[int, str]) -> list[int]:
    best = next((name for name in CLOSE_NAMES if name in keys.values()), None)
    return [column for column, name in keys.items() if name == best]


def _field_and_ticker(cell: str) -> tuple[str, str]:
    """The two halves of a header such as 4. close, AAPL_Close, Adj Close AAPL or ('Close', 'AAPL')."""
    field, text = r"adj(?:usted)?[ _.]?close|adjusted|close", re.sub(r"^\d+[a-z]?\. |[()'\"]", "", fold(cell))
    if key(cell) in CLOSE_NAMES or key(text) in CLOSE_NAMES:
        return key(cell) if key(cell) in CLOSE_NAMES else key(text), ""
    if match := re.fullmatch(rf"({field})[ _.,:|-]+(.+)", text):
        return key(match[1]), match[2]
    match = re.fullmatch(rf"(.+?)[ _.,:|-]+({field})", text)
    return (key(match[2]), match[1]) if match else ("", "")


def _ticker_row(table: Table, header: int, columns: list[int]) -> list[str] | None:
    """The other row of a two-row header: it is labelled Ticker, or tells repeated fields apart."""
    for number in sorted(table.head.keys() - {header}, key=lambda n: abs(n - header)):
        cells = table.head[number]
        if len(cells) > max(*columns, table.date_column) and all(cells[c] for c in columns):
            distinct = len(columns) > 1 and len({cells[c] for c in columns}) == len(columns)
            if distinct or re.search("|".join(TICKER_NAMES), key(cells[table.date_column])):
                return cells
    return None


def find_layout(table: Table, name: str) -> Layout:
    """`name` is the asset of a file that names none."""
    usual, date_column = len(next(iter(table.body.values()))), table.date_column
    head = {n: cells for n, cells in table.head.items() if len(cells) > max(1, date_column)}
    dated = [n for n, cells in head.items() if DATE_NAME.search(key(cells[date_column])) and sum(map(bool, cells)) > 1]
    full = [n for n, cells in head.items() if sum(map(bool, cells)) >= usual - 1]
    if not dated + full:
        raise InputError(f"{table.source} has no header row. Add one, such as Date,Close or Date,AAPL,MSFT.")
    last = (dated or full)[-1]
    for number in [last, *(n for n in reversed(full) if n != last)]:
        cells = head[number]
        halves = {c: _field_and_ticker(cell) for c, cell in enumerate(cells) if c != date_column}
        plain = {c: field for c, (field, ticker) in halves.items() if not ticker}
        if not (close := _best_close(plain) or _best_close({c: field for c, (field, _) in halves.items()})):
            continue
        if close[0] not in plain:
            return Layout({c: halves[c][1] for c in close}, halves[close[0]][0], cells)
        if tickers := _ticker_row(table, number, close):
            return Layout({c: tickers[c] for c in close}, cells[close[0]], cells)
        if len(close) > 1:
            raise InputError(
                f"{table.source}, row {number}: {cells[close[0]]!r} heads several columns. Name each by its ticker."
            )
        if number == last or not dated:
            others = {c: cells[c] for c in halves if c not in close}
            return Layout({close[0]: name}, cells[close[0]], cells, _ticker_column(table, others))

    cells = head[last]
    names = {c: cell for c, cell in enumerate(cells) if c != date_column and (cell or _filled(table, c))}
    ticker_column = _ticker_column(table, names)
    held = {c: _no_price(table, c, cell) for c, cell in names.items() if c != ticker_column}
    prices, fields = {c: names[c] for c in held if held[c] is None}, {key(names[c]) for c in held}
    # LOW and OPEN are tickers too, but not beside a high.
    other_fields = fields & (OTHER_FIELDS - {"low", "open", "volume"}) or set(map(key, prices.values())) <= OTHER_FIELDS
    if other_fields or ticker_column is not None and len(prices) > 1:
        raise InputError(
            f"{table.source}, row {last}: no closing price among {', '.join(names.values())}. Head it Close."
        )
    for column in (c for c in held if held[c] not in (None, "row numbers", "dates")):
        warnings.warn(
            f"{table.source}: the column {names[column]!r} holds {held[column]}, and is left out.", stacklevel=2
        )
    return Layout(
        prices, "one column per asset" if ticker_column is None else [*prices.values()][0], cells, ticker_column
    )
