"""A CSV file that grows by whole lines, and gets its rows back if another program removes them."""

import collections
import csv
import io
import itertools
import os
import re
import tempfile
import time
import warnings
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

from jecga._checks import InputError, shown
from jecga._store import files

_MOST_BYTES = 1 << 27  # of the rows that are remembered after they have been written
_FOREIGN = re.compile(
    r"(?m)\r(?!\n)"  # a lone carriage return
    r"|[\udc80-\udcff][^\udc80-\udcff\r\n]"  # no UTF-8, unless a kill cut a last letter in two
    r'|,"(0,\d+|\d+,(\d\d?|\d{4,}|\d+[eE][-+]\d+))",[^,\n]*$'  # seconds with a decimal comma
)
_TAIL = 200  # bytes, by which the end of the last write is known again
_RETRY_SECONDS = 1  # after a write has failed, since the next must read the whole file


def line_of(cells: Iterable[Any]) -> bytes:
    """Return the line of CSV that has these cells."""
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


def cells_of(line: bytes) -> list[str]:
    """Return the cells of one line, or none if it is not CSV."""
    with suppress(csv.Error):
        return next(csv.reader([line.decode("utf-8-sig", "replace")]), [])
    return []


class LogFile:
    """A file that begins with the rows `heading`, and that was given as the argument `name`.

    Nothing is written before `append`, so a batch that is refused leaves the file as it is. The
    file is opened for each row, since its name may by then be that of another file.
    """

    def __init__(self, name: str, path: Path, *heading: list[str]) -> None:
        self.path, self._heading, self._start = path, heading, b"".join(map(line_of, heading))
        self._rows: list[bytes] = []  # this batch's
        self._sent = 0  # so many of them have been written, or may have been
        self._tail = 0, b""  # where the last write ended, and with what, if all went well
        self._retry_at, self._mode = 0.0, 0o666
        files.check_writable(name, path, in_place=True)
        if fault := self._fault(self._content()):
            raise InputError(f"{path} {fault}. It was left as it is: name another.")

    def lines(self) -> list[bytes]:
        """Return the whole lines after the heading."""
        return re.findall(b".*\n", self._content())[len(self._heading) :]

    def restore(self, lines: list[bytes]) -> None:
        """Append those of an earlier process's lines that the file lacks, before any of ours."""
        self._rows, self._sent = lines, len(lines)
        self.append()

    def append(self, *lines: bytes, sync: bool = False) -> None:
        """Write the lines. What cannot be written now, as on a full disk, is tried again later."""
        self._rows += lines
        try:
            if time.time() > self._retry_at:
                self.write(sync)
        except OSError as error:
            warned, self._retry_at = self._retry_at, time.time() + _RETRY_SECONDS
            if not warned:
                warnings.warn(
                    f"{self.path} could not be written: {error!r}. The runs go on, and its rows "
                    "are kept in memory until it can.",
                    stacklevel=2,
                )

    def finish(self) -> None:
        """Raise OSError unless the file has all rows. The error's `rows` has those it lacks."""
        try:
            self.write()
        except OSError as cause:
            with suppress(OSError):
                self._mend()
            if missing := self._rows[self._sent :]:
                rows = b"".join([self._start, *missing])
                error = OSError(
                    f"{self.path} could not take {len(missing):,} rows ({cause}): {_rescued(rows)}."
                )
                vars(error)["rows"] = rows.decode()
                raise error from cause

    def write(self, sync: bool = False) -> None:
        """Write the rows that the file lacks, and with `sync` wait until they are on the disk."""
        (end, tail), self._tail = self._tail, (0, b"")  # also if Ctrl-C comes now
        if self._rows and not (end and self.path.exists() and self._appended(b"", end, tail, sync)):
            self._appended(self._mend(), 0, b"", sync)
        if self._rows and self._sent * len(self._rows[-1]) > _MOST_BYTES:
            del self._rows[: self._sent // 2]
            self._sent = len(self._rows)

    def _appended(self, prefix: bytes, end: int, tail: bytes, sync: bool) -> bool:
        """Tell whether the file has `tail` before `end`. If so, write `prefix` and the new rows."""
        with open(self.path, "a+b", opener=partial(os.open, mode=self._mode)) as file:
            file.seek(end - len(tail))
            if file.read(len(tail)) != tail:
                return False
            data, self._sent = b"".join([prefix, *self._rows[self._sent :]]), len(self._rows)
            file.write(data)
            file.flush()
            if sync:
                os.fsync(file.fileno())
            self._tail = (file.tell(), data[-_TAIL:]) if data else (end, tail)
        return True

    def _mend(self) -> bytes:
        """Mark the rows that the file lacks as unsent, and return what must be written before them.

        A row that was cut short is removed, and a file that is no longer a log gets a successor.
        """
        content = self._content()
        fault = self._fault(content)
        lines = [] if fault or self._start.startswith(content) else content.splitlines(True)
        # A kill may have cut its last row, but an editor may only have left out the line end.
        unended = len(lines) > 1 and re.fullmatch(rb"\d.*", lines[-1])
        if unended and len(cells_of(lines[-1])) < len(cells_of(lines[-2])):
            lines.pop()
        found, missing = _found_and_missing(self._rows[: self._sent], lines)
        self._rows[: self._sent], self._sent = found + missing, len(found)
        if self.path.is_file():
            self._mode = self.path.stat().st_mode & 0o666  # a successor is as private as this file
        if fault:
            old, names = self.path, (f"{self.path.stem}-{n}" for n in itertools.count(2))
            self.path = next(itertools.filterfalse(os.path.lexists, map(old.with_stem, names)))
            warnings.warn(
                f"{old} was changed during the runs, and now {fault}. It is left as it is, and all "
                f"rows of these runs go to {self.path}.",
                stacklevel=2,
            )
        elif (size := sum(map(len, lines))) < len(content):
            os.truncate(self.path, size)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        return b"\n" * (not lines[-1].endswith(b"\n")) if lines else self._start

    def _content(self) -> bytes:
        """Return all that the file holds, which is nothing if it is not there."""
        return self.path.read_bytes() if self.path.is_file() else b""

    def _fault(self, content: bytes) -> str:
        """Say why rows cannot be appended to a file with this content, or return "" if they can."""
        for row, line in zip(self._heading, io.BytesIO(content), strict=False):
            if (found := cells_of(line))[: len(row)] != row and not self._start.startswith(content):
                return (
                    "is not a log of this problem in UTF-8, with commas between its columns: it "
                    f"begins with {shown(found)}, and not with {shown(row)}"
                )
        # A journal is never saved by hand, and a damaged line of it is merely passed over.
        if len(self._heading) == 1 and _FOREIGN.search(content.decode(errors="surrogateescape")):
            return "is not in UTF-8 with decimal points and Unix or Windows line ends, as a log is"
        return ""


def _rescued(rows: bytes) -> str:
    """Put the rows among the temporary files, which may be on another disk, and say where."""
    with suppress(OSError):
        handle, name = tempfile.mkstemp("-log.csv")
        with suppress(OSError):
            with open(handle, "wb") as file:
                file.write(rows)
            return f"they are in {name}"
        os.unlink(name)
    return "this exception's `rows` has them as text"


def _found_and_missing(ours: list[bytes], lines: list[bytes]) -> tuple[list[bytes], list[bytes]]:
    """Split our rows by whether a file's lines have them, exactly or as a spreadsheet saves."""
    theirs, found, missing = collections.defaultdict(list), list[bytes](), list[bytes]()
    for cells in map(cells_of, lines if ours else ()):
        theirs[_call_of(cells)].append(cells)
    for row in ours:
        alike = theirs[_call_of(cells := cells_of(row))]
        if same := next((each for each in alike if all(map(_may_show, each, cells))), None):
            alike.remove(same)
        (found if same else missing).append(row)
    return found, missing


def _call_of(cells: list[str]) -> str:
    """Return a row's run and evaluation as one text, whatever format of numbers it was saved in."""
    return re.sub(r",|\.0*\b", "", " ".join(cells[:3:2]))


def _may_show(cell: str, ours: str) -> bool:
    """Tell whether a cell may be ours after rounding. Text, often changed, is not compared."""
    with suppress(ArithmeticError, TypeError):  # it is no finite number
        if cell != ours:
            seen, true = Decimal(cell.replace(",", "")), Decimal(ours)
            last_digit = Decimal(10) ** seen.as_tuple().exponent  # type: ignore[operator]
            return abs(seen - true) <= max(last_digit / 2, abs(true) / 10**14)
    return bool(cell) == bool(ours) or ours == "nan"
