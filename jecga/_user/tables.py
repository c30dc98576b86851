"""Reading the tables that users give, as editors and spreadsheets save them.

Nothing is guessed from statistics. The delimiter is the one under which the caller finds its
header: `csv.Sniffer` gives up on ordinary files with a title or a row of totals. Text is Unicode
unless an encoding is named: detectors of code pages misread short files, even valid UTF-8.
"""

import contextlib
import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from jecga import _checks
from jecga._checks import InputError, shown
from jecga._store.files import check_exists

Cell = str | float  # only a worksheet has cells that are numbers already
UNDECODED = "\ufffd"  # stands for bytes that are no text in the file's encoding
_SEARCHED = 200  # rows in which the header is sought
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how xlsx and xls files begin
_DELIMITERS = ",;\t|"
_INVISIBLE = re.compile("[\0\x1a\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff\xad]")
_NUMBERS = {
    mark: re.compile(
        rf"(?ia)[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf|infinity|nan"
        rf"|[1-9]\d?\d?([{other} '\u2019])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?)"
    )
    for mark, other in (".,", ",.")
}


class Row(NamedTuple):
    """One row of a table, with its place in the file."""

    line: int  # as an editor or a spreadsheet counts
    cells: list[Cell]  # as many as were written, without padding

    def cell(self, column: int) -> Cell:
        """Return the cell in that column, which is empty beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        """Return the cells that are not empty, as text."""
        return [str(cell) for cell in self.cells if cell != ""]


class Table(NamedTuple):
    """A worksheet, or a text under one delimiter. It has no empty rows."""

    name: str  # for messages
    rows: list[Row]  # those below the header, once `below` has set one
    delimiter: str | None = None
    sheet: str | None = None
    header: Sequence[str] = ()
    decimal: str = "."
    cut_short: bool = False  # the last line has no line end
    titles: Sequence[Row] = ()  # the rows above the header

    def below(self, index: int) -> "Table":
        """Return the table whose header is the row at `index`."""
        return self._replace(
            titles=[*self.titles, *self.rows[:index]],
            header=list(map(str, self.rows[index].cells)),
            rows=self.rows[index + 1 :],
        )

    def count_numbers(self) -> int:
        """Return how many cells are numbers, under either decimal mark."""
        return sum(is_number(cell) for row in self.rows for cell in row.cells)

    def check_widths(self) -> None:
        """Refuse a cell that has no header, as when a comma in a number has split it."""
        named = [column for column, name in enumerate(self.header) if name]
        usual = max(len(self.header), min((len(row.cells) for row in self.rows), default=0))
        for row in self.rows:
            # Columns before the first header may hold an index.
            pairs = list(zip_longest(self.header, row.cells, fillvalue=""))[named[0] :]
            # If the last cell was empty, the shift shows only in the number of commas.
            longer = self.delimiter == "," and len(row.cells) > usual
            if any(cell != "" for name, cell in pairs if not name) or (
                longer and is_number(row.cell(named[-1]))
            ):
                raise self.error(
                    f"it has more cells than the header names, up to {row.filled[-1]!r}. Name each "
                    "column or empty it. If numbers hold commas, separate cells by semicolons.",
                    row,
                )

    def column(self, name: str) -> int | None:
        """Return the column with that header, as it is written or else in any letter case."""
        for form in (tidy, _folded):
            found = [place for place, own in enumerate(self.header) if form(own) == form(name)]
            if len(found) > 1:
                raise self.error(f"it has {len(found)} columns named {name!r}: keep one.")
            if found:
                return found[0]
        return None

    def with_decimal(
        self, columns: Collection[int] | None, decimal: str | None = None, remedy: str = ""
    ) -> "Table":
        """Return the table with the one decimal mark that its numbers allow, or with `decimal`.

        Only `columns` count, or all if that is None. `remedy` ends the refusal of a doubtful one.
        """
        if decimal is not None:
            return self._replace(decimal=_checks.one_of("decimal", decimal, ".,"))
        examples: dict[str, tuple[Row, str]] = {}  # by the marks under which they are numbers
        for row in self.rows:
            for cell in row.cells if columns is None else map(row.cell, columns):
                if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in examples)):
                    marks = "".join(m for m in ".," if parse_number(cell, m) is not None)
                    # Where commas separate the cells, nobody groups digits by points.
                    if marks != ".," or self.delimiter != "," or "," in cell:
                        examples.setdefault(marks, (row, cell))
        if "." in examples and "," in examples:
            (row, cell), (other, its) = examples[","], examples["."]
            raise self.error(
                f"{cell!r} needs a decimal comma, but {its!r} in row {other.line} a decimal point. "
                "Write all numbers one way.",
                row,
            )
        if examples.keys() - {""} == {".,"}:
            row, cell = examples[".,"]
            point, comma = (parse_number(cell, mark) for mark in ".,")
            raise self.error(
                f"{cell!r} could be {point:g} or {comma:g}. Write it without a thousands "
                f"separator, or with a fourth decimal.{remedy}",
                row,
            )
        return self._replace(decimal="," if "," in examples else ".")

    def number(self, row: Row, column: int, finite: bool = False) -> float:
        """Return the number in one cell. An empty one is NaN, unless it must be `finite`."""
        cell = row.cell(column)
        value = math.nan if cell == "" else parse_number(cell, self.decimal)
        if value is None or (finite and not math.isfinite(value)):
            name = repr(self.header[column]) if self.header else column + 1
            found = "is empty" if cell == "" else f"holds {shown(str(cell))}"
            raise self.error(
                f"column {name} {found}. Put a plain number there, such as 7{self.decimal}92.", row
            )
        return value

    @contextlib.contextmanager
    def naming(self, row: Row | None = None) -> Iterator[None]:
        """Put the table's name and the row before each refusal that is raised within."""
        try:
            yield
        except InputError as error:
            raise self.error(str(error), row) from None

    def error(self, cause: str, row: Row | None = None) -> InputError:
        """Return a refusal that begins with the table's name, and with the row if one is given."""
        if UNDECODED in cause:
            cause += f" ({UNDECODED} stands for text that is not UTF-8: save the file as UTF-8.)"
        return InputError(f"{self.name}{f', row {row.line}' if row else ''}: {cause}")


def read_table(path: Path, names: Sequence[str]) -> Table:
    """Return the table below the first row that has all of these column names.

    Repeats of the header are left out, as in logs that were joined.
    """
    table = find_table(path, readings(path), list(map(_folded, names)), _folded, "keep one")
    columns = list(map(table.column, names))
    if None in columns:
        missing = names[columns.index(None)]
        raise table.error(f"it needs a column named {missing!r}, and has {shown(table.header)}.")
    if len(set(columns)) < len(names):
        raise table.error(f"it needs a column for each of {shown(names)}, in that letter case.")
    header = list(filter(None, table.header))
    table = table._replace(rows=[row for row in table.rows if row.filled != header])
    table.check_widths()
    return table


def find_table(
    path: Path,
    tables: Iterable[Table],
    wanted: Sequence[str],
    name_of: Callable[[str], str | None],
    remedy: str,
) -> Table:
    """Return the table below the first row whose cells have all `wanted` names, or else the most.

    `tables` are the readings of the file at `path`, and `name_of` gives a cell's name. `remedy`
    ends the refusal of a workbook that has such a table on several sheets.
    """
    candidates = []
    for table in tables:
        for index, row in enumerate(table.rows[:_SEARCHED]):
            missing = len(set(wanted).difference(map(name_of, row.filled)))
            if not missing and table.sheet is None:
                return table.below(index)
            is_title = len(row.filled) < len(wanted)
            candidates.append((missing, is_title, table, index))
    if not candidates:
        raise InputError(
            f"{path} has no table: it needs a column named {wanted[0]!r}, above numbers."
        )
    check_one_sheet([table for missing, _, table, _ in candidates if not missing], remedy)
    *_, table, index = min(candidates, key=lambda candidate: candidate[:2])
    return table.below(index)


def check_one_sheet(tables: Sequence[Table], remedy: str) -> None:
    """Refuse if these tables, each of which could be the one meant, are on several worksheets."""
    if len(sheets := {table.sheet: None for table in tables}) > 1:
        listed = ", ".join(map(repr, sheets))
        raise tables[0].error(f"the sheets {listed} all have such a table: {remedy}.")


def readings(path: Path, encoding: str | None = None, sheet: str | None = None) -> Iterator[Table]:
    """Yield each worksheet, or the text under each delimiter that it may have."""
    text, data = read_text(path, encoding), path.read_bytes()
    if data.startswith(_WORKBOOKS):
        yield from _worksheets(path, data, sheet)
        return
    for delimiter in [*(each for each in _DELIMITERS if each in text), " "]:
        rows = [row for row in _split(path, text, delimiter) if row.filled]
        yield Table(str(path), rows, delimiter, cut_short=not text.endswith("\n"))


def read_text(path: Path, encoding: str | None = None, errors: str = "replace") -> str:
    """Return a file's text with plain line ends. It is Unicode, unless `encoding` is given."""
    check_exists(path)
    data = path.read_bytes()
    try:
        text = data.decode(str(encoding or json.detect_encoding(data)), errors)
    except UnicodeError as error:
        raise InputError(f"{path} is not valid Unicode: save it again as UTF-8.") from error
    except LookupError:
        raise InputError(f"encoding={encoding!r} is unknown: try 'utf-8' or 'cp1252'.") from None
    return re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a\0"))


def parse_number(cell: Cell, decimal: str) -> float | None:
    """Return the cell's value under that decimal mark, or None if it is no number that way."""
    if not isinstance(cell, str):
        return float(cell)
    if decimal == "." and "_" not in cell:
        try:
            return float(cell)  # as nearly all of a long log is, and much faster
        except ValueError:
            pass
    text = cell.replace("\u2212", "-").removeprefix("'")
    if not (match := _NUMBERS[decimal].fullmatch(text)):
        return None
    return float((text.replace(match[1], "") if match[1] else text).replace(decimal, "."))


def is_number(cell: Cell) -> bool:
    """Say whether a cell is a number, under a decimal point or a decimal comma."""
    return any(parse_number(cell, mark) is not None for mark in ".,")


def tidy(text: str) -> str:
    """Return the text on one line, without padding and invisible characters."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def _folded(name: str) -> str:
    """Return a column's name without its letter case, padding and any leading apostrophe."""
    return tidy(name).lstrip("'").casefold()


def _split(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows of a text under one delimiter, or refuse a quotation mark that stays open."""
    # The empty last line gives an empty row, unless a quotation mark is still open.
    lines = [f"{tidy(line) if delimiter == ' ' else line}\n" for line in f"{text}\n".split("\n")]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    with contextlib.suppress(csv.Error):  # which is about a cell of over 128 kB
        for cells in reader:
            if reader.line_num == len(lines):
                if not cells:
                    return
                break
            yield Row(line, list(map(tidy, cells)))
            line = reader.line_num + 1
    raise InputError(f"{path}, row {line} opens a quotation mark that is never closed: remove it.")


def _worksheets(path: Path, data: bytes, sheet: str | None) -> Iterator[Table]:
    """Yield each worksheet of the xlsx file whose bytes are `data`, or only the named `sheet`."""
    import openpyxl  # slow to import

    try:
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), data_only=cached) for cached in (True, False)
        )
    except Exception as error:
        raise InputError(
            f"{path} is an old, encrypted or damaged Excel file: save it as .xlsx or CSV."
        ) from error
    titles = [worksheet.title for worksheet in values.worksheets]
    for title in titles if sheet is None else [_checks.one_of("sheet", str(sheet), titles)]:
        pairs = enumerate(zip(values[title].rows, formulas[title].values, strict=True), 1)
        rows = (Row(line, list(map(_stored_value, *pair))) for line, pair in pairs)
        yield Table(str(path), [row for row in rows if row.filled], sheet=title)


def _stored_value(cell: Any, formula: Any) -> Cell:
    """Return a worksheet cell's value, or its formula if none is stored, so that it is refused."""
    value = formula if cell.value is None and cell.data_type != "str" else cell.value
    return value if type(value) in (int, float) else tidy("" if value is None else str(value))
