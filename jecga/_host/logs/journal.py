"""Writing each call of a Python objective down, and answering a resumed run from what was written.

The *journal* is a log in a checkpoint's folder. A resumed run asks for the same points as before,
and those that the journal has are answered from it. The user's log only gets copies of its rows,
since other batches may write there too.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jecga._checks import InputError
from jecga._host.logs.columns import FIRST, Columns
from jecga._host.logs.log_file import LogFile, cells_of, line_of

SHORTEST_OUTAGE = 10  # failures in a row
_VERSION = 1
_WORTH_A_SYNC = 1  # seconds of a call


class Entry(NamedTuple):
    """A row of the journal."""

    run: int
    number: int
    cells: tuple[str, ...]
    values: Float[np.ndarray, " C"]
    error: str


class Journal:
    """A batch's journal and log, either of which it may lack.

    Leaving it as a context manager raises OSError if the log still lacks some rows.
    """

    def __init__(self) -> None:
        self._log: LogFile | None = None
        self._file: LogFile | None = None
        self._replies: dict[tuple[int, tuple[str, ...]], list[Entry]] = {}

    def __enter__(self) -> None:
        """Nothing is written until a call has ended."""

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> None:
        if self._file is not None:
            self._file.append(b"")
        try:
            if self._log is not None:
                self._log.finish()
        except OSError as failure:
            if error is None:
                raise
            vars(error).update(vars(failure))
            error.add_note(f"jecga: {failure}")

    @property
    def is_written(self) -> bool:
        return self._log is not None or self._file is not None

    def open_log(self, path: Path, columns: Columns, seeds: Int[np.ndarray, " R"]) -> None:
        """Refuse a file that cannot take the rows of these runs. The path must be absolute."""
        self._columns, self._seeds = columns, seeds
        self._log = LogFile("log", path, [columns.header])
        self._labels = columns.log_labels()

    def open(self, path: Path, columns: Columns, seeds: Int[np.ndarray, " R"]) -> list[Entry]:
        """Return the entries of a checkpoint's journal. They count only after `resume`."""
        self._columns, self._seeds = columns, seeds
        if self._log is not None and self._log.path.resolve() == path.resolve():
            raise InputError(f"log={path} is the checkpoint's own file: give it another name.")
        heading = ["jecga.calls", f"version {_VERSION}"], columns.header
        self._file = LogFile("checkpoint", path, heading)
        return [entry for entry in map(self._entry, self._file.lines()) if entry is not None]

    def resume(
        self, entries: Sequence[Entry], spent: Int[np.ndarray, " R"], skips: bool
    ) -> list[Entry]:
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
                self._replies.setdefault((entry.run, entry.cells), []).append(entry)
        if self._log is not None and self._file is not None and entries:
            lines = (line for line in self._file.lines() if self._entry(line))
            self._log.restore(b"".join(self._for_log(cells_of(line)) for line in lines))
        return [entry for entry in standing if entry.error]

    def recalled(self, run: int, point: Float[np.ndarray, " D"]) -> Entry | None:
        """Return the run's next stored call at this point, if any. Each is given out once."""
        if not self._replies or (key := (run, self._columns.cells(point))) not in self._replies:
            return None
        entry = self._replies[key].pop(0)
        if not self._replies[key]:
            del self._replies[key]
        return entry

    def write(
        self,
        run: int,
        number: int,
        point: Float[np.ndarray, " D"],
        values: Float[np.ndarray, "..."],
        seconds: float,
        error: str = "",
    ) -> None:
        """Add a call that has ended. `number` counts the run's evaluations from 1.

        `error` is empty unless the call failed, and must have gone through `as_text`.
        """
        if not self.is_written:
            return
        answers = ("" if error else repr(value) for value in np.ravel(values).tolist())
        cells = self._columns.cells(point)
        row = [run, self._seeds[run], number, *cells, *answers, f"{seconds:.6g}", error]
        if self._file is not None:
            self._file.append(line_of(row), sync=seconds > _WORTH_A_SYNC)
        if self._log is not None:
            self._log.append(self._for_log(row), sync=seconds > _WORTH_A_SYNC)

    def _for_log(self, row: list[Any]) -> bytes:
        for place, labels in self._labels.items():
            row[len(FIRST) + place] = labels[row[len(FIRST) + place]]
        return line_of(row)

    def _entry(self, line: bytes) -> Entry | None:
        """None for a damaged line, whose call is then made again."""
        cells, dim = cells_of(line), len(self._columns.variables)
        try:
            run, _, number, *rest, _, error = cells
            values = np.array([float(cell or "nan") for cell in rest[dim:]])
            entry = Entry(int(run), int(number), tuple(rest[:dim]), values, error)
            self._columns.point(entry.cells)
        except ValueError:
            return None
        whole = len(cells) == len(self._columns.header) and 0 <= entry.run < len(self._seeds)
        return entry if whole else None
