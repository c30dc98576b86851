"""Saving a batch's runs in a run store as they go."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jecga._batch.programs.compiling import bytes_in, run_shapes
from jecga._batch.result_builder import ResultBuilder
from jecga._batch.update import Update
from jecga._run.engine import Run
from jecga._store.run_store import RunStore

_RESULT_SECONDS = 0.5  # between two files of finished runs, while states are not due
# Without a set pause it saves whenever that has taken no more than so long, and this of the time.
_SAVING_SECONDS, _SAVING_SHARE = 1, 0.05
_MOST_BYTES = 1 << 30  # of the last states of all runs, before they are compressed


@contextlib.contextmanager
def saving(
    store: RunStore,
    builder: ResultBuilder,
    states: Mapping[int, Run],
    part: int = 0,
    pause: float | None = None,
) -> Iterator[Callable[[], None]]:
    """Let the builder's runs go on from stored states, and save them when the block is left.

    The runs of a batch are returned to its caller, so they go on with a warning if they cannot be
    stored. It is an error only if some are left unfinished at the end. A study stops at once.

    Args:
        store: where the runs are saved.
        builder: gathers the runs. Those that it has as finished are taken to be stored.
        states: the stored ones, by the runs' numbers.
        part: numbers the file of the states, since several processes may share a store.
        pause: the seconds between two saves. By default saving takes a small share of the time.

    Yields:
        A function to call after each update, which saves the runs if that is due.
    """
    job, saved = builder.job, builder.finished.copy()
    if saved.all():
        yield lambda: None
        return
    numbers = (np.arange(len(saved)) if store.is_batch else builder.seeds).tolist()
    resumed = {row: states[n] for row, n in enumerate(numbers) if n in states and not saved[row]}
    latest: dict[int, Update] = {}
    builder.job, builder.latest = store.watched(), latest
    builder.initial_states = builder.initial_states._replace(resumed=resumed)
    for row, run in resumed.items():  # a batch that is cut short reports these too
        builder.enter(Update.of(row, run, broken=True))
    with job.scope():
        keeps_ended = store.is_batch and (
            len(saved) * bytes_in(run_shapes(job.stepped, job.task)) <= _MOST_BYTES
        )
    began = results_saved = states_saved = time.perf_counter()
    seconds, warned = 0.0, False

    def save_finished() -> None:
        """Store the fingerprint, and then the runs that have finished since the last save."""
        nonlocal results_saved
        store.add_fingerprint(builder)
        if rows := np.flatnonzero(builder.finished & ~saved).tolist():
            result = builder.result(rows)
            result.seeds[:] = [numbers[row] for row in rows]
            result.info["seconds"] = time.perf_counter() - results_saved
            store.add_result(result, {row: latest[row].state(row) for row in rows if keeps_ended})
            saved[rows], results_saved = True, time.perf_counter()
        for row in [row for row in latest if saved[row]]:
            del latest[row]

    def save(last: bool = True) -> None:
        """Store the finished runs, and the states of the others."""
        save_finished()  # if it fails, the old states are all that those runs have
        own = resumed | {row: update.state(row) for row, update in latest.items()}
        unfinished = {numbers[row]: run for row, run in own.items() if not saved[row]}
        store.add_states(f"running-{part}.npz", unfinished)
        if last:
            store.add_fingerprint()

    @contextlib.contextmanager
    def failure_noted(goes_on: bool | np.bool_) -> Iterator[None]:
        """Turn a failure to save into one warning if a batch `goes_on`, or else explain it."""
        nonlocal results_saved, warned
        try:
            yield
        except (OSError, MemoryError) as error:
            if not (store.is_batch and goes_on):
                error.add_note(f"jecga: the last steps could not be saved in {store.folder}.")
                raise
            results_saved = time.perf_counter()
            if not warned:
                warned = True
                warnings.warn(
                    f"The runs could not be saved in {store.folder}: {error!r}. They go on, and "
                    "saving is tried again. Make room there, or make it writable: a crash would "
                    "lose all since the last save.",
                    stacklevel=2,
                )

    def save_if_due() -> None:
        """Save all runs if it is time for that, or else now and then the finished ones."""
        nonlocal states_saved, seconds
        now = time.perf_counter()
        affordable = seconds < _SAVING_SECONDS + _SAVING_SHARE * (now - began)
        due = affordable if pause is None else now - states_saved > pause
        with failure_noted(goes_on=True):
            if due:
                save(last=False)
            elif now - results_saved > _RESULT_SECONDS:
                save_finished()
        if due:
            states_saved = time.perf_counter()
            seconds += states_saved - now

    try:
        yield save_if_due
    except BaseException as error:
        try:
            save()
        except Exception as failure:  # the first error is the one to report
            error.add_note(f"jecga: the last steps could not be saved: {failure}")
        raise
    with failure_noted(goes_on=builder.finished.all()):
        save()
