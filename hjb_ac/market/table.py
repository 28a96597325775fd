"""From the bytes of a price file to its rows of cells: encoding, separator, and where the data starts."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from charset_normalizer import from_bytes

from hjb_ac.core.errors import InputError
from hjb_ac.market.cells import fold, is_number, readings

DATE_NAMES = {
    "date",
    "dates",
    "datetime",
    "time",
    "timestamp",
    "day",
    "month",
    "tradedate",
    "datum",
    "fecha",
    "data",
    "дата",
    "日期",
    "日付",
}
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
Rows = dict[int, list[str]]  # by row number, from 1


def key(cell: str) -> str:
    """A header cell without case, accents, spaces, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\w)\s*[(\[][^)\]]*[)\]]$", "", fold(cell)))


@dataclass
class Table:
    source: str
    separator: str
    date_column: int
    head: Rows  # the rows above the data
    body: Rows


def _decode(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"%PDF")):
        raise InputError(f"{path} is a workbook or an archive, not text: save the prices as CSV.")
    encoding = next((name for name, marks in _MARKS.items() if raw.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError(f"{path} is cut short or is not valid {encoding}: export it again.") from None
    # A code page changes only names, never digits. Runs of non-ASCII bytes mean a non-Latin script.
    guess = from_bytes(raw[:100_000]).best() if re.search(rb"[\x80-\xff]{4}", raw) else None
    return raw.decode(guess.encoding if guess else "cp1252", errors="replace")


def _rows(text: str, separator: str, limit: int | None = None) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = {}
    for row in islice(reader, limit):
        cells = [cell.strip() for cell in row]
        if any(cells):
            rows[reader.line_num] = cells
    return rows


def _dated_cells(rows: Rows) -> list[tuple[int, int]]:
    """(row, column) of each date that has a number beside it."""
    named, found = set(), []
    for number, cells in rows.items():
        for column, cell in enumerate(cells[:20] if len(cells) > 1 else []):
            if key(cell) in DATE_NAMES:
                named.add(column)
            elif readings(cell, counted=column in named) and any(map(is_number, cells[:column] + cells[column + 1 :])):
                found.append((number, column))
        if len(cells) > 20 and readings(cells[-1]):
            found.append((number, len(cells) - 1))
    return found


def read_table(path: Path) -> Table:
    text = unicodedata.normalize("NFKC", _decode(path)).replace("\0", "")
    if not text.strip():
        raise InputError(f"{path} is empty: export the prices again.")
    try:
        found = {separator: _dated_cells(_rows(text, separator, 300)) for separator in "\t;|,"}
        separator = max(found, key=lambda s: len({row for row, _ in found[s]}))
        if not found[separator]:
            separator, found[" "] = " ", _dated_cells(_rows(text, " ", 300))
        rows = _rows(text, separator)
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}): look for an unclosed quote.") from None
    if not found[separator]:
        raise InputError(f"{path} has no row with a date and a price. It needs a header, a date column and prices.")
    column = Counter(column for _, column in found[separator]).most_common(1)[0][0]
    first = min(row for row, c in found[separator] if c == column)
    # The data starts below the last row that can be a header: a first date may be mistyped, or have no price.
    above = [
        n for n, cells in rows.items() if n < first and not any(map(str.isdigit, "".join(cells[column : column + 1])))
    ]
    start = max(above, default=0)
    head, body = ({n: cells for n, cells in rows.items() if (n <= start) == top} for top in (True, False))
    return Table(str(path), separator, column, head, body)
