"""Reading a CSV, TSV or xlsx file as rows of cells, and its cells as numbers."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jecga import _checks
from jecga._checks import InputError
from jecga._files import check_exists
from jecga._tables import read_text

_MAX_BYTES = 20_000_000
_MOST_QUANTITIES = 200  # rows of a table that has a column for each unit
_DELIMITERS = ",;\t|"
_GROUPING = "[ '\u2019]"


class Grid(NamedTuple):
    """One way to read a file: a worksheet, or its text under one delimiter."""

    rows: list[tuple[int, list[Any]]]  # with their numbers as an editor shows them
    sheet: str | None = None
    delimiter: str | None = None
    encoding_note: str = ""
    text: str = ""

    def transposed(self) -> "Grid":
        """Titles and notes, which fill one cell, are left out."""
        rows = [cells for _, cells in self.rows if sum(cell != "" for cell in cells) > 1]
        columns = itertools.zip_longest(*rows[:_MOST_QUANTITIES], fillvalue="")
        return self._replace(
            rows=[(n, list(cells)) for n, cells in enumerate(columns, 1)]
            * (len(rows) <= _MOST_QUANTITIES)
        )


def grids(path: Path, encoding: str | None, sheet: str | None) -> Iterator[Grid]:
    check_exists(path)
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(
            f"{path} is over {_MAX_BYTES // 10**6} MB: keep only the unit table in it."
        )
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file: save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        yield from _worksheets(path, data, sheet)
        return
    text, note = read_text(path, encoding), ""
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [_tidy(cell) for cell in row]) for row in reader]
        except csv.Error:
            continue
        yield Grid(rows, None, delimiter, note)
    lines = enumerate(text.split("\n"), 1)
    yield Grid([(number, _tidy(line).split()) for number, line in lines], None, " ", note, text)


def parse_number(cell: Any, decimal: str) -> float | None:
    """The cell's value if `decimal` is the decimal mark, or None if it is no number that way."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else None
    other = "," if decimal == "." else "."
    grouping = f"(?:{_GROUPING}|{re.escape(other)})"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+|\d+)"
    mark = re.escape(decimal)
    text = cell.replace("\u2212", "-").removeprefix("'")
    if not re.fullmatch(rf"[+-]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?", text):
        return None
    return float(re.sub(grouping, "", text).replace(decimal, "."))


def decimal_mark(cells: Iterable[Any], delimiter: str | None, name: str) -> str:
    """The mark under which most cells are numbers. Refuses if both fit and they disagree."""
    readings = [(cell, parse_number(cell, "."), parse_number(cell, ",")) for cell in cells]
    points = sum(point is not None for _, point, _ in readings)
    commas = sum(comma is not None for _, _, comma in readings)
    if points != commas:
        return "." if points > commas else ","
    for cell, point, comma in readings:
        # Between commas or spaces, a point is a decimal point.
        plain = delimiter in (",", " ") and "," not in str(cell)
        if None not in (point, comma) and point != comma and not plain:
            raise InputError(
                f"{name}: {cell!r} could be {point:g} or {comma:g}. Give the decimal mark with "
                "decimal='.' or decimal=',' (--option decimal=,)."
            )
    return "."


def _worksheets(path: Path, data: bytes, sheet: str | None) -> Iterator[Grid]:
    import openpyxl  # slow to import

    try:
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), data_only=cached) for cached in (True, False)
        )
    except Exception as error:
        raise InputError(
            f"{path} is not a readable .xlsx file: save it again, or as CSV."
        ) from error
    titles = [worksheet.title for worksheet in values.worksheets]
    for title in titles if sheet is None else [_checks.one_of("sheet", str(sheet), titles)]:
        pairs = zip(values[title].rows, formulas[title].values, strict=True)
        rows = [list(map(_shown_value, *pair)) for pair in pairs]
        yield Grid(list(enumerate(rows, 1)), title)


def _shown_value(cell: Any, formula: Any) -> Any:
    """A formula with no stored value keeps its text, to be refused. Empty text is a value."""
    return _tidy(formula if cell.value is None and cell.data_type != "str" else cell.value)


def _tidy(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "" if cell is None else cell
    visible = re.sub("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff\xad]", "", cell)
    return " ".join(unicodedata.normalize("NFC", visible).split())
