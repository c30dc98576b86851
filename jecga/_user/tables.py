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
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jecga import _checks
from jecga._checks import InputError, shown
from jecga._store.files import check_exists

Cell = str | float  # only a worksheet has cells that are numbers already
UNDECODED = "\ufffd"  # stands for bytes that are no text in the file's encoding
_DELIMITERS = ",;\t|"
_INVISIBLE = re.compile("[\0\x1a\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff\xad]")
_RULE = re.compile(r"(```\w*|:?-{3,}:?)?")  # what Markdown puts around a table
_NUMBERS = {
    mark: re.compile(
        rf"(?i)[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf|infinity|nan"
        rf"|[1-9]\d?\d?([{other} '\u2019])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?)"
    )
    for mark, other in (".,", ",.")
}


class Row(NamedTuple):
    line: int  # as an editor or a spreadsheet counts
    cells: list[Cell]  # as many as were written, without padding

    def cell(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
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
    repeats_header: bool = False
    fault: str = ""  # why the text cannot be read to its end

    def below(self, index: int) -> "Table":
        """Return the table whose header is that row. Repeats of the header are left out."""
        self.check_whole()
        top = self.rows[index]
        rows = [row for row in self.rows[index + 1 :] if row.filled != top.filled]
        repeats = index + 1 + len(rows) < len(self.rows)
        return self._replace(header=list(map(str, top.cells)), rows=rows, repeats_header=repeats)

    def check_whole(self) -> None:
        if self.fault:
            raise self.error(self.fault)

    def check_widths(self) -> None:
        """Refuse a cell that has no header, as when a comma in a number has split it."""
        named = [column for column, name in enumerate(self.header) if name]
        gaps = [column for column in range(named[0], named[-1]) if not self.header[column]]
        shortest = min((len(row.cells) for row in self.rows), default=0)
        for row in self.rows:
            stray = [
                cell for cell in (*map(row.cell, gaps), *row.cells[named[-1] + 1 :]) if cell != ""
            ]
            # If the last cell was empty, the shift shows only in the number of commas.
            longer = self.delimiter == "," and len(row.cells) > max(len(self.header), shortest)
            if stray or (longer and is_number(row.cell(named[-1]))):
                raise self.error(
                    f"it has more cells than the header names, up to {row.filled[-1]!r}. Name each "
                    "column or empty it. If numbers hold commas, separate cells by semicolons.",
                    row,
                )

    def column(self, name: str) -> int | None:
        """Find a header as it is written, or else in any letter case."""
        for form in (tidy, _folded):
            found = [place for place, own in enumerate(self.header) if form(own) == form(name)]
            if len(found) > 1:
                raise self.error(f"it has {len(found)} columns named {name!r}: keep one.")
            if found:
                return found[0]
        return None

    def with_decimal(
        self, columns: Iterable[int], decimal: str | None = None, remedy: str = ""
    ) -> "Table":
        """Return the table with the one decimal mark that the numbers in these columns allow."""
        if decimal is not None:
            return self._replace(decimal=_checks.one_of("decimal", decimal, ".,"))
        columns = list(columns)
        examples: dict[str, tuple[Row, str]] = {}  # by the marks under which they are numbers
        for row in self.rows:
            for cell in map(row.cell, columns):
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
        """Read one cell. An empty one is NaN, unless the number must be `finite`."""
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
        if UNDECODED in cause:
            cause += f" ({UNDECODED} stands for text that is not UTF-8: save the file as UTF-8.)"
        return InputError(f"{self.name}{f', row {row.line}' if row else ''}: {cause}")


def read_table(path: Path, names: Sequence[str]) -> Table:
    """Read the table below the first row that has all of these column names."""
    wanted = set(map(_folded, names))
    found: list[Table] = []
    nearest: tuple[set[str], list[str]] = wanted, []
    for table in readings(path):
        for index, row in enumerate(table.rows):
            missing = wanted - set(map(_folded, row.filled))
            if not missing:
                found.append(table.below(index))
                break
            if len(missing) < len(nearest[0]) or not nearest[1]:
                nearest = missing, row.filled
        if found and table.sheet is None:
            break
    if not found:
        name = next(name for name in names if _folded(name) in nearest[0])
        raise Table(str(path), []).error(
            f"it needs a column named {name!r}, and has {shown(nearest[1])}."
        )
    table, *others = found
    if others:
        sheets = ", ".join(repr(own.sheet) for own in found)
        raise table.error(f"the sheets {sheets} all have such a table: keep one.")
    if len({table.column(name) for name in names}) < len(names):
        raise table.error(f"it needs a column for each of {shown(names)}, in that letter case.")
    table.check_widths()
    return table


def readings(path: Path, encoding: str | None = None, sheet: str | None = None) -> Iterator[Table]:
    """Yield each worksheet, or the text under each delimiter that it may have."""
    check_exists(path)
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file: save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        yield from _worksheets(path, data, sheet)
        return
    text = read_text(path, encoding)
    declared = re.match(r'(?i)"?sep=(.)"?[,;\t]*$', text.partition("\n")[0])
    text = text[declared.end() :] if declared else text
    for delimiter in declared[1] if declared else [*(d for d in _DELIMITERS if d in text), " "]:
        rows, fault = _split(text, delimiter)
        yield Table(str(path), rows, delimiter, cut_short=not text.endswith("\n"), fault=fault)


def read_text(path: Path, encoding: str | None = None, errors: str = "replace") -> str:
    """Read UTF-8, UTF-16 or UTF-32, or the `encoding` if given, with plain line ends."""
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
    try:
        return float((text.replace(match[1], "") if match[1] else text).replace(decimal, "."))
    except ValueError:  # a dotless i passes for the i of inf
        return None


def is_number(cell: Cell) -> bool:
    return any(parse_number(cell, mark) is not None for mark in ".,")


def tidy(text: str) -> str:
    """Remove padding and invisible characters, and put the text on one line."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def _folded(name: str) -> str:
    return tidy(name).lstrip("'").casefold()


def _split(text: str, delimiter: str) -> tuple[list[Row], str]:
    """Return the rows, and what kept the text from being read to its end."""
    lines = text.rstrip("\n").split("\n")
    if delimiter == " ":
        lines = list(map(tidy, lines))
    # The empty last line gives an empty row, unless a quotation mark is still open.
    source = (f"{line}\n" for line in [*lines, ""])
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append(Row(line, list(map(tidy, cells))))
            line = reader.line_num + 1
    except csv.Error as error:
        return _with_content(rows), f"row {line} cannot be read ({error}): check its quotes."
    fault = f"row {rows[-1].line} opens a quotation mark that is never closed: remove it."
    return _with_content(rows), fault * (rows[-1].line < len(lines))


def _with_content(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if not all(_RULE.fullmatch(str(cell)) for cell in row.cells)]


def _worksheets(path: Path, data: bytes, sheet: str | None) -> Iterator[Table]:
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
        pairs = enumerate(zip(values[title].rows, formulas[title].values, strict=True), 1)
        rows = (Row(line, list(map(_stored_value, *pair))) for line, pair in pairs)
        yield Table(str(path), _with_content(rows), sheet=title)


def _stored_value(cell: Any, formula: Any) -> Cell:
    """A formula with no stored value keeps its text, to be refused. Empty text is a value."""
    value = formula if cell.value is None and cell.data_type != "str" else cell.value
    return value if type(value) in (int, float) else tidy("" if value is None else str(value))
