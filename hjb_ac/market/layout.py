"""Which columns of a table hold which asset's closing price."""

import re
from dataclasses import dataclass

from hjb_ac.core.errors import InputError
from hjb_ac.market.cells import fold
from hjb_ac.market.table import DATE_NAMES, Table, key

# In order of preference
CLOSE_NAMES = (
    "adjclose adjustedclose closeadj closeadjusted adjcloseprice adjustedcloseprice adjusted adjprice close "
    "closelast closeprice closingprice last lastprice pxlast schlusskurs schluss zuletzt cloture dernier cierre "
    "ultimo chiusura fechamento slotkoers zamkniecie закрытие 收盘 收盘价 終値 price prices kurs cours precio цена"
).split()
OTHER_FIELDS = {"open", "high", "low", "volume", "vol", "change", "erster", "eroffnung", "hoch", "tief", "volumen"}
TICKER_NAMES = (
    "ticker",
    "tickers",
    "symbol",
    "symbols",
    "tic",
    "isin",
    "permno",
    "code",
    "asset",
    "stock",
    "security",
    "name",
)


@dataclass
class Layout:
    """`prices` maps a column to its ticker; a long table has one such column and a `ticker_column`."""

    prices: dict[int, str]
    field: str
    width: int
    ticker_column: int | None = None


def _best_close(keys: dict[int, str]) -> list[int]:
    best = next((name for name in CLOSE_NAMES if name in keys.values()), None)
    return [column for column, name in keys.items() if name == best]


def _field_and_ticker(cell: str) -> tuple[str, str]:
    """The two halves of a flattened header such as AAPL_Close, Adj Close AAPL or ('Close', 'AAPL')."""
    field = r"adj(?:usted)?[ _.]?close|adjusted|close"
    text = re.sub(r"[()'\"]", "", fold(cell))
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
            if distinct or key(cells[table.date_column]) in TICKER_NAMES:
                return cells
    return None


def _width(cells: list[str]) -> int:
    return max(i for i, cell in enumerate(cells) if cell) + 1


def find_layout(table: Table, name: str) -> Layout:
    """`name` is the asset of a file that names none."""
    date_column = table.date_column
    head = {n: cells for n, cells in table.head.items() if len(cells) > date_column and len(cells) > 1}
    dated = [n for n, cells in head.items() if key(cells[date_column]) in DATE_NAMES and sum(map(bool, cells)) > 1]
    usual = len(next(iter(table.body.values())))
    for number in dated[-1:] or [n for n in reversed(head) if len(head[n]) >= usual - 1]:
        cells = head[number]
        keys = {column: key(cell) for column, cell in enumerate(cells) if column != date_column and cell}
        ticker_column = next((c for wanted in TICKER_NAMES for c in keys if keys[c] == wanted), None)
        close = _best_close(keys) or [c for c in keys if keys[c] == "value" and ticker_column is not None]
        width = max(_width(cells), date_column + 1)
        if not close:
            continue
        if tickers := _ticker_row(table, number, close):
            return Layout({c: tickers[c] for c in close}, cells[close[0]], width)
        if len(close) > 1:
            raise InputError(
                f"{table.source}, row {number}: {cells[close[0]]!r} heads several columns. Name each by its ticker."
            )
        return Layout({close[0]: name}, cells[close[0]], width, ticker_column)

    candidates = dated[-1:] or [n for n in head if sum(map(bool, head[n])) >= usual - 1][-1:]
    if not candidates:
        raise InputError(f"{table.source} has no header row. Add one, such as Date,Close or Date,AAPL,MSFT.")
    number, cells = candidates[0], head[candidates[0]]
    named = {column: cell for column, cell in enumerate(cells) if column != date_column and cell}
    width = max(_width(cells), date_column + 1)
    halves = {column: _field_and_ticker(cell) for column, cell in named.items()}
    if close := _best_close({column: field for column, (field, _) in halves.items()}):
        return Layout({c: halves[c][1] for c in close}, halves[close[0]][0], width)
    for other in head.keys() - {number}:  # fields above, and tickers in the row that says Date
        close = _best_close({c: key(cell) for c, cell in enumerate(head[other]) if c in named})
        if len(close) > 1:
            return Layout({c: named[c] for c in close}, head[other][close[0]], width)
    # LOW and OPEN are tickers too, but not beside a volume or a high.
    fields = {key(cell) for cell in named.values()}
    if fields & (OTHER_FIELDS - {"low", "open"}) or fields & set(TICKER_NAMES[:4]) or fields <= OTHER_FIELDS:
        raise InputError(
            f"{table.source}, row {number}: no closing price among {', '.join(named.values())}. Head it Close."
        )
    # Row numbers that pandas or R saved beside the dates
    named = {
        c: cell
        for c, cell in named.items()
        if not re.fullmatch(r"unnamed\d*|index|", key(cell)) and key(cell) not in DATE_NAMES
    }
    return Layout(named, "one column per asset", width)
