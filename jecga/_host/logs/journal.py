"""Writing each call of a Python objective down, and answering a resumed run from what was written.

The *journal* is a log in a checkpoint's folder. A resumed run asks for the same points as before,
and those that the journal has are answered from it. The user's log only gets copies of its rows,
since other batches may write there too.
"""

import collections
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jecga._checks import InputError
from jecga._host.arrays import Answer, PerRun, Point
from jecga._host.logs.columns import Columns
from jecga._host.logs.log_file import LogFile, cells_of, line_of

SHORTEST_OUTAGE = 10  # failures in a row
_TITLE = ["jecga.calls", "version 1"]
_WORTH_A_SYNC = 1  # seconds of a call


class Entry(NamedTuple):
    """A row of the journal."""

    run: int
    number: int
    cells: tuple[str, ...]  # those of the point
    values: Answer
    error: str


class Journal:
    """A batch's journal and log, either of which it may lack.

    Leaving it as a context manager raises OSError if the log still lacks some rows.
    """

    def __init__(self) -> None:
        self._log: LogFile | None = None
        self._file: LogFile | None = None
        self._replies: dict[Any, list[Entry]] = collections.defaultdict(list)

    def __enter__(self) -> None:
        """Do nothing, since nothing is written until a call has ended."""

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> None:
        """Write the rows that were held back. If an error is under way, it tells of a failure."""
        with suppress(OSError):
            if self._file:
                self._file.write()
        try:
            if self._log:
                self._log.finish()
        except OSError as failure:
            if error is None:
                raise
            vars(error).update(vars(failure))
            error.add_note(f"jecga: {failure}")

    @property
    def is_written(self) -> bool:
        """Whether there is a log or a journal."""
        return bool(self._log or self._file)

    def open_log(self, path: Path, columns: Columns, seeds: PerRun) -> None:
        """Take the user's log by its absolute path, or refuse it if it cannot take our rows."""
        self._columns, self._seeds, self._log = columns, seeds, LogFile("log", path, columns.header)

    def open(self, path: Path, columns: Columns, seeds: PerRun) -> list[Entry]:
        """Take a checkpoint's journal, and return its entries. They count only after `resume`."""
        if self._log and self._log.path.resolve() == path.resolve():
            raise InputError(f"log={path} is the checkpoint's own file: give it another name.")
        self._columns, self._seeds = columns, seeds
        self._file = LogFile("checkpoint", path, _TITLE, columns.header)
        self._for_log, entries = [], []
        for cells in map(cells_of, self._file.lines()):
            with suppress(ValueError):  # the line is damaged, and its call is made again
                entries.append(self._entry(cells))
                if self._log:
                    self._for_log.append(line_of(columns.for_log(cells)))
        return entries

    def resume(self, entries: Sequence[Entry], spent: PerRun, skips: bool) -> list[Entry]:
        """Prepare to answer runs whose stored states have `spent` so many evaluations.

        Returns the failures that stand. Later ones are tried again, since their cause may have been
        mended, unless the batch `skips` them and they are not part of an outage.
        """
        tries = sorted({entry[:2]: entry for entry in entries}.items())  # the last of each call
        worked = {run: number for (run, number), entry in tries if np.isfinite(entry.values[0])}
        retried = {
            (run, number)
            for (run, number), entry in tries
            if entry.error and number > max(spent[run], skips * worked.get(run, 0))
        }
        if skips and worked and len(retried) < SHORTEST_OUTAGE:
            retried.clear()
        standing = [entry for call, entry in tries if call not in retried]
        for entry in standing:
            if entry.number > spent[entry.run]:
                self._replies[entry.run, entry.cells].append(entry)
        if self._log:
            self._log.restore(self._for_log)
        return [entry for entry in standing if entry.error]

    def recalled(self, run: int, point: Point) -> Entry | None:
        """Return the run's next stored call at this point, if any. Each is given out once."""
        replies = self._replies and self._replies.get((run, self._columns.cells(point)))
        return replies.pop(0) if replies else None

    def write(
        self, run: int, number: int, point: Point, values: Answer, seconds: float, error: str = ""
    ) -> None:
        """Add a call that has ended. `number` counts the run's evaluations from 1.

        `error` is empty unless the call failed, and must have gone through `as_text`.
        """
        if self.is_written:
            answers = ("" if error else repr(value) for value in np.ravel(values).tolist())
            cells, sync = self._columns.cells(point), seconds > _WORTH_A_SYNC
            row = [run, self._seeds[run], number, *cells, *answers, f"{seconds:.6g}", error]
            if self._file:
                self._file.append(line_of(row), sync=sync)
            if self._log:
                self._log.append(line_of(self._columns.for_log(row)), sync=sync)

    def _entry(self, cells: list[str]) -> Entry:
        """Return the entry that a line has, or raise ValueError if it is damaged."""
        run, _, number, *rest, _, error = cells
        dim = len(self._columns.variables)
        self._columns.point(point := tuple(rest[:dim]))
        if len(cells) != len(self._columns.header) or int(run) not in range(len(self._seeds)):
            raise ValueError
        values = np.array([float(cell or "nan") for cell in rest[dim:]])
        return Entry(int(run), int(number), point, values, error)
