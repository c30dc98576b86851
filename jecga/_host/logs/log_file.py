"""A CSV file that grows by whole lines, and gets its rows back if another program removes them."""

import collections
import contextlib
import csv
import io
import itertools
import os
import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from jecga._checks import InputError, shown
from jecga._store import files
from jecga._user.tables import is_number, parse_number

_MOST_BYTES = 1 << 27  # of the rows that are remembered after they have been written
# A lone carriage return, or a byte that is no UTF-8, unless a kill cut a line's last letter in two.
_FOREIGN = re.compile("\r(?!\n)|[\udc80-\udcff][^\udc80-\udcff\r\n]")
_TAIL = 200  # bytes, by which the end of the last write is known again


def line_of(cells: Iterable[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


def cells_of(line: bytes) -> list[str]:
    """The cells of one line, or none if it is not CSV."""
    try:
        return next(csv.reader([line.decode("utf-8-sig", errors="replace")]), [])
    except csv.Error:
        return []


class LogFile:
    """Nothing is written before `append`, so a request that is refused leaves the file as it is.

    The file is opened for each row, since its name may by then be that of another file.
    """

    def __init__(self, name: str, path: Path, heading: Sequence[Sequence[str]]) -> None:
        self.path, self.heading = path, heading
        self._start = b"".join(map(line_of, heading))
        self._rows, self._written = bytearray(), 0  # this batch's, and how many bytes are written
        self._tail: tuple[int, bytes] | None = None  # where the last write ended, and with what
        self._begun, self._warned, self._mode = False, False, 0o666
        files.check_writable(name, path, in_place=True)
        if fault := self._fault(self._content()):
            raise InputError(f"{path} {fault}. It was left as it is: name another.")

    def lines(self) -> list[bytes]:
        """The whole lines after the heading."""
        lines = self._content().splitlines(keepends=True)[len(self.heading) :]
        return [line for line in lines if line.endswith(b"\n")]

    def restore(self, lines: bytes) -> None:
        """Append those of an earlier process's lines that the file lacks."""
        self._rows[:0], self._written, self._tail = lines, self._written + len(lines), None
        self.append(b"")

    def append(self, line: bytes, sync: bool = False) -> None:
        """What cannot be written now, as on a full disk, is tried again with the next line."""
        self._rows += line
        try:
            self._write(sync)
        except OSError as error:
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"{self.path} could not be written: {error!r}. The runs go on, and its rows "
                    "are kept in memory until it can.",
                    stacklevel=2,
                )

    def finish(self) -> None:
        """Raise OSError unless the file has all rows. The error's `rows` has those it lacks."""
        try:
            self._write(False)
        except OSError as cause:
            if not (count := self._rows.count(b"\n", self._written)):
                return
            rows = self._start + self._rows[self._written :]
            where = _rescued(rows)
            error = OSError(f"{self.path} could not take {count:,} rows ({cause}): {where}.")
            vars(error)["rows"] = rows.decode()
            raise error from cause

    def _write(self, sync: bool) -> None:
        done = not self._rows or (self._tail and self._appended(*self._tail, sync))
        if not done and not self._appended(*self._mended(), sync):
            raise OSError("another program is changing it")
        if self._written > _MOST_BYTES:
            forgotten = self._rows.index(b"\n", self._written - _MOST_BYTES // 2) + 1
            del self._rows[:forgotten]
            self._written -= forgotten

    def _appended(self, end: int, tail: bytes, sync: bool) -> bool:
        """Write the waiting rows, unless the file no longer has `tail` just before `end`."""
        try:
            file = io.FileIO(self.path, "a+", opener=self._opener)
        except FileNotFoundError:
            return False
        with file:
            file.seek(end - len(tail))
            if file.read(len(tail)) != tail:
                return False
            # If Ctrl-C comes now, the next write looks which of the rows have arrived.
            start = done = self._written
            self._written, self._tail = len(self._rows), None
            try:
                while done < len(self._rows):
                    done += file.write(self._rows[done : done + (1 << 16)])
            except OSError:
                self._written = max(start, self._rows.rfind(b"\n", start, done) + 1)
                if done > self._written:
                    file.truncate(file.tell() - (done - self._written))
                if self._written == start:
                    self._tail = end, tail
                raise
            last = bytes(self._rows[max(start, done - _TAIL) :])
            self._tail = (file.tell(), last) if last else (end, tail)
            if sync:
                os.fsync(file.fileno())
        return True

    def _mended(self) -> tuple[int, bytes]:
        """Make the file fit to append to, queue the rows that it lacks, and return how it ends."""
        self._tail, content = None, self._content()
        with contextlib.suppress(FileNotFoundError):  # a successor is as private as this file
            self._mode = self.path.stat().st_mode & 0o666
        if fault := self._fault(content):
            names = (self.path.with_stem(f"{self.path.stem}-{n}") for n in itertools.count(2))
            spare, content = next(name for name in names if not os.path.lexists(name)), b""
            said = f"{self.path} was changed during the runs, and now {fault}."
            if self._begun:
                self.path.rename(spare)
                said += f" That file is now {spare}, and the rows of these runs are written anew."
            else:  # another batch may have been first, and would take the name back
                self.path, said = spare, f"{said} The rows go to {spare}."
            warnings.warn(said, stacklevel=2)
        self._begun = True
        lines, ending = content.splitlines(keepends=True), b""
        if len(lines) < len(self.heading) or self._start.startswith(content):
            lines, ending = [], self._start
        elif not content.endswith(b"\n"):  # a kill has cut its last row, or an editor left it so
            if lines[-1][:1].isdigit() and len(cells_of(lines[-1])) < len(cells_of(lines[-2])):
                lines.pop()
            else:
                ending = b"\n"
        ours = bytes(self._rows[: self._written]).splitlines(keepends=True)
        found, missing = (b"".join(part) for part in _found_and_missing(ours, lines))
        self._rows[: self._written], self._written = found + missing, len(found)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with open(self.path, "ab", opener=self._opener) as file:
            if (size := sum(map(len, lines))) < len(content):
                file.truncate(size)
            file.write(ending)
        return size + len(ending), (b"".join(lines[-1:]) + ending)[-_TAIL:]

    def _opener(self, path: str, flags: int) -> int:
        return os.open(path, flags, self._mode)

    def _content(self) -> bytes:
        return self.path.read_bytes() if self.path.is_file() else b""

    def _fault(self, content: bytes) -> str | None:
        """Why rows cannot be appended to a file with this content, if they cannot."""
        if self._start.startswith(content):
            return None
        # A journal is never saved by hand, and a damaged line of it is merely passed over.
        if len(self.heading) == 1 and _FOREIGN.search(content.decode(errors="surrogateescape")):
            return "is not CSV in UTF-8 with Unix or Windows line ends, as a log is"
        for row, line in zip(self.heading, io.BytesIO(content), strict=False):
            if (found := cells_of(line))[: len(row)] != list(row):
                return (
                    "is not a log of this problem, with commas between its columns: it begins with "
                    f"{shown(found)}, and not with {shown(list(row))}"
                )
        width = len(self.heading[-1])  # the last value and the seconds come before the error
        quoted = (line for line in io.BytesIO(content) if b'"' in line)
        rows = (cells_of(line)[width - 3 : width - 1] for line in quoted)
        if any(is_number(c) and parse_number(c, ".") is None for cells in rows for c in cells):
            return "has decimal commas, where a log has decimal points"
        return None


def _rescued(rows: bytes) -> str:
    """Put the rows among the temporary files, which may be on another disk, and say where."""
    with contextlib.suppress(OSError):
        handle, name = tempfile.mkstemp("-log.csv")
        try:
            with open(handle, "wb") as file:
                file.write(rows)
            return f"they are in {name}"
        except OSError:
            os.unlink(name)
    return "this exception's `rows` has them as text"


def _found_and_missing(ours: list[bytes], lines: list[bytes]) -> tuple[list[bytes], list[bytes]]:
    """Split our rows by whether a file's lines have them, exactly or as a spreadsheet saves."""
    spare = collections.Counter(line.rstrip() for line in lines if ours)
    found, others, missing = list[bytes](), list[bytes](), list[bytes]()
    for row in ours:
        spare[row.rstrip()] -= 1
        (found if spare[row.rstrip()] >= 0 else others).append(row)
    resaved = collections.defaultdict(list)
    for cells in map(cells_of, spare.elements() if others else ()):
        resaved[_call_of(cells)].append(cells)
    for row in others:
        alike = resaved[_call_of(cells := cells_of(row))]
        if same := next((each for each in alike if all(map(_may_show, each, cells))), None):
            alike.remove(same)
        (found if same else missing).append(row)
    return found, missing


def _call_of(cells: list[str]) -> tuple[Any, ...]:
    """The run and the number of the evaluation."""
    return tuple(max(_readings(cell), default=None) for cell in cells[:3:2])


def _may_show(cell: str, ours: str) -> bool:
    """Whether a cell may be ours after rounding. Text, often changed, is not compared."""
    if not cell or not ours:
        return cell == ours or (cell or ours) == "nan"
    pairs = list(itertools.product(_readings(cell), _readings(ours)))
    return not pairs or any(
        abs(seen - true) <= max(Decimal(5).scaleb(int(seen.as_tuple()[2]) - 1), abs(true) / 10**14)
        for seen, true in pairs
    )


def _readings(cell: str) -> Iterator[Decimal]:
    """The finite numbers that a cell may show, if a comma is a decimal mark or is not."""
    for text in {cell.replace(",", "."), cell.replace(",", "")}:
        with contextlib.suppress(ArithmeticError):
            if (number := Decimal(text)).is_finite() and abs(number.adjusted()) < 400:
                yield number
