"""Dates and numbers as people spell them. A spelling that a file leaves open is refused, not guessed."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import date, timedelta
from functools import lru_cache

from hjb_ac.common.errors import InputError

MISSING = {"", "-", "--", ".", "na", "n/a", "nan", "null", "none", "#n/a", "#na", "nd"}
# Beginnings of month names in English, German, French, Spanish, Italian, Portuguese and Dutch
_MONTHS = (
    "jan ene gen|feb fev|mar mrz mae mrt|apr avr abr|may mai mag mei|jun juin giu|"
    "jul juil lug|aug aou ago|sep set|oct okt ott out|nov|dec dez dic"
)
_TIME = re.compile(r"[T ,]+\d{1,2}:\d{2}(:\d{2}([.,]\d+)?)?\s*([ap]m)?\s*(z|[a-z]{3,4})?\s*([+-]\d{2}:?\d{2})?$", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_NUMERIC = re.compile(r"(\d{1,4})[-/.年] ?(\d{1,2})[-/.月] ?(\d{1,4})[.日]?")
_YEAR_MONTH = re.compile(r"(\d{4})[-/](\d{1,2})")
_NAMED = re.compile(
    r"(?:(\d{1,4})(?:st|nd|rd|th)?[-/. ]*)?([a-z]{3,10})[-/. ]*(?:(\d{1,2})(?:st|nd|rd|th)?[-/., ]+)?(\d{1,4})"
)
_COUNTED = re.compile(r"(\d{5,6}|\d{8,10}|\d{12,13})([.,]\d*)?")
_UNITS = re.compile(r"[\s$€£¥₹'’]|^(?:usd|eur|gbp|chf|us(?=\$))|(?:usd|eur|gbp|chf)$", re.I)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}})(\{mark}\d*)?(?<=[\d.,])([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
ORDERS = ("dmy", "mdy", "ymd")


def fold(text: str) -> str:
    """Lower case, without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING or cell.lower().startswith("#n/a")  # Bloomberg adds a reason


def _make(year: str, month: int, day: int) -> date | None:
    if len(year) not in (2, 4):
        return None
    try:
        return date(int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900), month, day)
    except ValueError:
        return None


@lru_cache(maxsize=1 << 16)
def readings(cell: str, *, counted: bool = False) -> dict[str, date]:
    """The date that a cell means under each of ORDERS in which it is one.

    With `counted`, bare numbers are dates too: spreadsheet serials, YYYYMM, YYYYMMDD and Unix times.
    """
    text, found = _WEEKDAY.sub("", fold(_TIME.sub("", cell))), None
    if match := _NUMERIC.fullmatch(text):
        a, b, c = match.groups()
        options = {"dmy": _make(c, int(b), int(a)), "mdy": _make(c, int(a), int(b)), "ymd": _make(a, int(b), int(c))}
        if len(a) != 4:
            return {order: day for order, day in options.items() if day}
        found = options["ymd"]
    elif match := _YEAR_MONTH.fullmatch(text):
        found = _make(match[1], int(match[2]), 1)
    elif match := _NAMED.fullmatch(text):
        before, name, middle, last = match.groups()
        month = next((i for i, names in enumerate(_MONTHS.split("|"), 1) if name.startswith(tuple(names.split()))), 0)
        year_first = before and len(before) == 4
        found = _make(before, month, int(last)) if year_first else _make(last, month, int(before or middle or 1))
    elif counted and (match := _COUNTED.fullmatch(text)):
        digits = match[1]
        if len(digits) in (6, 8):
            found = _make(digits[:4], int(digits[4:6]), int(digits[6:] or 1))
        elif len(digits) == 5:
            found = date(1899, 12, 30) + timedelta(int(digits))
        else:
            found = date(1970, 1, 1) + timedelta(seconds=int(digits) // (1000 if len(digits) > 10 else 1))
    return dict.fromkeys(ORDERS, found) if found else {}


def read_dates(cells: dict[int, str], source: str, order: str | None) -> dict[int, date]:
    """Dates by row number, all in the one order that fits every row."""
    options = {text: readings(text, counted=True) for text in set(cells.values())}
    orders = [order] if order else list(ORDERS)
    for row, text in cells.items():
        orders = [o for o in orders if o in options[text]]
        if not orders:
            wanted = f"the order {order}" if order else "the order of the rows above"
            raise InputError(f"{source}, row {row}: {text!r} is not a date in {wanted}. Spell all dates one way.")
    columns = {o: {row: options[text][o] for row, text in cells.items()} for o in orders}
    # A two-digit year taken for a day scatters the dates over decades.
    spans = {o: max(column.values()) - min(column.values()) for o, column in columns.items()}
    if "ymd" in orders and len(orders) > 1:
        other = min(span for o, span in spans.items() if o != "ymd")
        orders = ["ymd"] if other > 5 * spans["ymd"] else orders[:-1] if spans["ymd"] > 5 * other else orders
    for row, text in cells.items():
        if len(days := {columns[o][row] for o in orders}) > 1:
            raise InputError(
                f"{source}, row {row}: the date {text!r} is ambiguous ({' or '.join(map(str, sorted(days)))}). "
                f"Set market.date_order (--date-order) to {' or '.join(orders)}."
            )
    return columns[orders[0]]


def number(cell: str, mark: str) -> float | None:
    """The cell's value with this decimal mark, or None if it is not a number spelled that way."""
    text = _UNITS.sub("", cell).replace("−", "-")
    if text in ".," or not _NUMBER[mark].fullmatch(text):
        return None
    try:
        return float(text.replace("," if mark == "." else ".", "").replace(mark, "."))
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark shown by most of the first cells that can be read in only one way."""
    votes: list[str] = []
    for cell in cells:
        point, comma = number(cell, "."), number(cell, ",")
        if (point is None) != (comma is None):
            votes.append("." if comma is None else ",")
            if len(votes) == 25:
                break
    return max(".,", key=votes.count) if votes else None
