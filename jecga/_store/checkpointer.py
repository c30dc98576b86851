"""Putting a batch's runs on a shelf as they go."""

import contextlib
import time
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Int

from jecga._batch.result_builder import ResultBuilder
from jecga._batch.update import Update, states_from
from jecga._run.engine import Run
from jecga._store.run_store import RunStore

_FLUSH_SECONDS = 0.5
# Without a set pause it saves whenever that has taken no more than so long, and this of the time.
_SAVING_SECONDS, _SAVING_SHARE = 1, 0.05


class Checkpointer:
    """`numbers` are those by which the shelf knows the tally's runs.

    If the runs are `returned` to the caller, they go on when they cannot be stored. It is then an
    error only if some are left unfinished at the end.
    """

    def __init__(
        self,
        store: RunStore,
        builder: ResultBuilder,
        numbers: Int[np.ndarray, " R"],
        part: int = 0,
        pause: float | None = None,
        returned: bool = False,
    ) -> None:
        self.store, self.builder, self.numbers = store, builder, numbers
        self.part, self.pause, self.returned = part, pause, returned
        states, self.saved = store.checkpoints(), builder.finished.copy()
        self.resumed = {row: states[n] for row, n in enumerate(numbers.tolist()) if n in states}
        self.latest: dict[int, Update] = {}  # of each run that is under way
        self.ended: dict[int, Update] = {}  # of those that have finished, until they are saved
        self.began = self.flushed = self.checkpointed = time.perf_counter()
        self.saving_seconds = 0.0
        self.noted = self.warned = False

    @contextlib.contextmanager
    def saving_at_the_end(self) -> Iterator[None]:
        """Unless no run has reported: a refusal leaves the folder as it is."""
        try:
            yield
        except BaseException as error:
            try:
                if self.noted:
                    self._save(last=True)
            except Exception as failure:  # the first error is the one to report
                error.add_note(f"jecga: the last steps could not be saved: {failure}")
            raise
        if self.noted:
            with self._storing(goes_on=self.builder.finished.all()):
                self._save(last=True)

    def note(self, update: Update) -> None:
        """After the tally has entered it."""
        self.noted = True
        for row in [] if update.broken else update.rows.tolist():
            self.latest[row] = update
            if self.builder.finished[row]:
                self.ended[row] = self.latest.pop(row)

    def save_if_due(self) -> None:
        now = time.perf_counter()
        if self.pause is None:
            due = self.saving_seconds < _SAVING_SECONDS + _SAVING_SHARE * (now - self.began)
        else:
            due = now - self.checkpointed > self.pause
        if due:
            self.save()
        elif now - self.flushed > _FLUSH_SECONDS:
            with self._storing():
                self._flush()

    def save(self) -> None:
        began = time.perf_counter()
        with self._storing():
            self._save()
        self.checkpointed = time.perf_counter()
        self.saving_seconds += self.checkpointed - began

    def _save(self, last: bool = False) -> None:
        self._flush()  # if it fails, the old checkpoint is all that those runs have
        self.store.checkpoint(self.part, self._unsaved(self.resumed, self.latest))
        if last:
            self.store.add_witnesses()
        self.warned = False

    @contextlib.contextmanager
    def _storing(self, goes_on: bool | np.bool_ = True) -> Iterator[None]:
        try:
            yield
        except (OSError, MemoryError) as error:
            if not (self.returned and goes_on):
                error.add_note(f"jecga: the last steps could not be saved in {self.store.folder}.")
                raise
            self.flushed = time.perf_counter()
            if not self.warned:
                self.warned = True
                warnings.warn(
                    f"The runs could not be saved in {self.store.folder}: {error!r}. They go on, "
                    "and saving is tried again. Make room there, or make it writable: a crash "
                    "would lose all since the last save.",
                    stacklevel=2,
                )

    def _unsaved(self, states: Mapping[int, Run], updates: Mapping[int, Update]) -> dict[int, Run]:
        """By their numbers, each from its update if it has one."""
        states = {**states, **states_from(updates)}
        return {int(self.numbers[row]): run for row, run in states.items() if not self.saved[row]}

    def _flush(self) -> None:
        self.store.add_witnesses(self.builder)
        if (unsaved := self.builder.finished & ~self.saved).any():
            result = self.builder.result(unsaved)
            result.seeds[:] = self.numbers[unsaved]
            result.info["seconds"] = time.perf_counter() - self.flushed
            self.store.add_last_states(lambda: self._unsaved({}, self.ended))
            self.store.add(result)
            self.ended.clear()
            self.saved[unsaved], self.flushed = True, time.perf_counter()
