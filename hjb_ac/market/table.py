"""From the bytes of a price file to its rows of cells: encoding, separator, and where the data starts."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import pandas as pd
from charset_normalizer import from_bytes

from hjb_ac.common.errors import InputError
from hjb_ac.market.cells import fold, is_number, readings

DATE_NAME = re.compile(r"dates?$|^(date)?time(stamp)?$|^(day|month|datum|fecha|data|дата|日期|日付)$")
PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?")  # YYYYMM and YYYYMMDD need no header to be dates
EXTRAS = {".xlsx": "excel", ".parquet": "parquet"}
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
    guessed: str | None = None  # the code page, if the file does not settle it

    def is_dated(self, row: list[str]) -> bool:
        return len(row) > self.date_column and bool(readings(row[self.date_column], counted=True))

    @staticmethod
    def dates_like(name: str, cell: str) -> bool:
        """Whether a bare number under this header is a date. DAY is a ticker too, and 50000 a price."""
        return bool(PACKED_DATE.fullmatch(cell) and DATE_NAME.search(key(name)))


def _through_pandas(path: Path) -> str:
    """A workbook's first sheet, or a Parquet file, as CSV."""
    try:
        if path.suffix.lower() == ".parquet":
            frame = pd.read_parquet(path)
            return frame.to_csv(index=not isinstance(frame.index, pd.RangeIndex))
        with pd.ExcelFile(path, engine="openpyxl", engine_kwargs={"read_only": False}) as book:
            sheets = pd.read_excel(
                book, sheet_name=None, header=None, dtype=object, keep_default_na=False
            )  # NA is a ticker
            (name, first), *others = sheets.items()
            merged = [cells.bounds for cells in book.book[name].merged_cells.ranges]
    except ImportError:
        extra = EXTRAS[path.suffix.lower()]
        raise InputError(f'Reading {path} needs an extra: run pip install ".[{extra}]" in the checkout.') from None
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(f"Cannot read {path} ({error}): export it again, or save the prices as CSV.") from None
    if unread := [str(other) for other, sheet in others if not sheet.empty]:
        warnings.warn(f"{path}: only the sheet {name!r} is read, not {', '.join(unread)}.", stacklevel=2)
    for left, top, right, bottom in merged:
        # A label over several columns or rows stands for each. A title, alone in its row, is no label.
        if top <= len(first) and left <= first.shape[1] and (left > 1 or (first.iloc[top - 1] != "").sum() > 1):
            first.iloc[top - 1 : bottom, left - 1 : right] = first.iat[top - 1, left - 1]
    return first.to_csv(header=False, index=False)


def _decode(path: Path) -> tuple[str, str | None]:
    """The text, and its code page if that is a guess."""
    if path.suffix.lower() in EXTRAS:
        return _through_pandas(path), None
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"%PDF")):
        raise InputError(f"{path} is a workbook or an archive, not text: save the prices as CSV, .xlsx or .parquet.")
    encoding = next((name for name, marks in _MARKS.items() if raw.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding), None
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError(f"{path} is cut short or is not valid {encoding}: export it again.") from None
    # A code page changes only names, never digits. Runs of non-ASCII bytes mean a non-Latin script.
    guess = from_bytes(raw[:100_000]).best() if re.search(rb"[\x80-\xff]{4}", raw) else None
    encoding = guess.encoding if guess else "cp1252"
    return raw.decode(encoding, errors="replace"), encoding


def _rows(text: str, separator: str, limit: int | None = None) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = {}
    for row in islice(reader, limit):
        cells = [cell.strip() for cell in row]
        if any(cells):
            rows[reader.line_num] = cells
    return rows


def _dated_cells(rows: Rows) -> list[tuple[int, int]]:
    """(row, column) of each date that has a number beside it. Spelled dates come first, as they win a tie."""
    named, found = set(), []
    for number, cells in rows.items():
        for column, cell in enumerate(cells[:20] if len(cells) > 1 else []):
            counted = column in named or bool(PACKED_DATE.fullmatch(cell))
            if DATE_NAME.search(key(cell)):
                named.add(column)
            elif readings(cell, counted=counted) and any(map(is_number, cells[:column] + cells[column + 1 :])):
                found.append((number, column))
        if len(cells) > 20 and readings(cells[-1]):
            found.append((number, len(cells) - 1))
    return sorted(found, key=lambda place: (is_number(rows[place[0]][place[1]]), place[1] not in named))


def read_table(path: Path) -> Table:
    text, guessed = _decode(path)
    text = unicodedata.normalize("NFKC", text).replace("\0", "")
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
    return Table(str(path), separator, column, head, body, guessed)
