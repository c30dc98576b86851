"""`run_batch(..., checkpoint=folder)`: knowing the same call again, and going on with it."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jecga._batch.result_builder import ResultBuilder
from jecga._host.logs.journal import Entry
from jecga._store import files, locks
from jecga._store.digests import batch_identity
from jecga._store.fingerprint import FEWEST_POINTS, Fingerprint, Sample
from jecga._store.run_store import Changed, RunStore
from jecga._store.saving import saving
from jecga._user.problem import columns_of
from jecga._user.python_problem import calling_of


@contextlib.contextmanager
def checkpointing(
    folder: Path, builder: ResultBuilder, guard: contextlib.AbstractContextManager[None]
) -> Iterator[Callable[[], None]]:
    """Lock a batch's folder, enter its stored runs in `builder`, and save the runs on leaving.

    Args:
        folder: an absolute path.
        builder: gathers the batch's runs.
        guard: is entered once the folder has been read, around all that calls the problem.

    Yields:
        A function to call after each update, which saves the runs if that is due.

    Raises:
        Changed: if the stored runs are those of another call.
    """
    job = builder.job
    files.check_writable("checkpoint", folder / "runs.npz")
    refusal = f"Another batch is using checkpoint={folder}: wait for it, or use another folder."
    with locks.locked(folder / "locks" / "batch", refusal):
        fingerprint = Fingerprint(job, builder.placement.devices[0])
        identity = batch_identity(job, builder.seeds)
        store = RunStore(folder, job, ["batch"], identity, fingerprint, is_batch=True)
        every = store.results()
        for result in (results := [each for each in every if each.info["budget"] == job.budget]):
            builder.restore(result)
        outgrown = {row for each in every for row in each.seeds if not builder.finished[row]}
        states = store.states(ended=bool(outgrown))
        if outgrown - states.keys():
            raise Changed(
                f"The runs in {folder} have finished on a smaller budget, and their last states "
                "are not there: an older jecga stored them, or they were too many. They were left "
                "as they are. Use another folder, and give their best point as initial=."
            )
        entries = _journal_entries(folder / "calls.csv", builder)
        with guard:
            if results or states or entries:
                point = columns_of(job.problem).point
                calls = ((point(e.cells), e.run, e.values) for e in entries or [] if not e.error)
                store.recognize(results, states, Sample.of(itertools.islice(calls, FEWEST_POINTS)))
            files.remove_leftovers(folder)
            with saving(store, builder, states) as save_if_due:
                if entries is not None:
                    skips = calling_of(job.problem).skips
                    succeeded = any(np.isfinite(builder.best_fitness))
                    builder.record.resume(entries, builder.evaluations, skips, succeeded)
                yield save_if_due


def _journal_entries(path: Path, builder: ResultBuilder) -> list[Entry] | None:
    """Open the journal of a Python objective's calls, and return those that it has.

    Return None if the batch needs none: its calls are never lost in the middle of a step.
    """
    if builder.job.on_host:
        record, calling = builder.record, calling_of(builder.job.problem)
        cut_short = record.deadline < np.inf and not calling.batched
        if record.is_written or calling.pooled or calling.skips or cut_short or path.exists():
            return record.journal.open(path, columns_of(builder.job.problem), builder.seeds)
    return None
