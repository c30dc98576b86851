"""`run_batch(..., checkpoint=folder)`: knowing the same call again, and going on with it."""

import contextlib
import functools
import json
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jecga._algorithms.presets import plain_settings
from jecga._batch.job import Job
from jecga._batch.programs.compiling import run_shapes
from jecga._batch.result_builder import ResultBuilder
from jecga._batch.update import Update
from jecga._host.logs.journal import Entry
from jecga._kernels.packing import Packing
from jecga._result import Result
from jecga._run.engine import Run
from jecga._store import files, locks
from jecga._store.checkpointer import Checkpointer
from jecga._store.comparing import FEWEST_WITH_NOISE
from jecga._store.fingerprint import Sample, Witnesses, fixed_points
from jecga._store.identity import problem_identity
from jecga._store.run_store import Changed, RunStore, furthest
from jecga._user.data import digest_of
from jecga._user.problem import columns_of
from jecga._user.python_problem import calling_of

_MOST_VALUES = 50  # of a point, in a stamp
_MOST_BYTES = 1 << 30  # of the last states of all runs, before they are compressed
_DIGESTED_STARTS = 128
_JOURNAL = "calls.csv"


@contextlib.contextmanager
def keeping(
    folder: Any,
    builder: ResultBuilder,
    guard: Callable[[], contextlib.AbstractContextManager[None]],
) -> Iterator[Checkpointer]:
    """With the finished runs entered in the tally. Leaving the block saves the others.

    The folder is an absolute path. `guard` surrounds all that calls the problem or stores runs.
    """
    job = builder.job
    files.check_writable("checkpoint", folder / "runs.npz")
    refusal = f"Another batch is using checkpoint={folder}: wait for it, or use another folder."
    with locks.locked(folder / "locks" / "batch", refusal):
        store = _BatchShelf(folder, builder)
        # Runs are known by their places, since a batch may repeat a seed.
        for result in (results := store.results()):
            builder.restore(result.seeds, result)
        checkpointer = Checkpointer(store, builder, np.arange(len(builder.seeds)), returned=True)
        entries = _journal_entries(folder / _JOURNAL, builder)
        with guard(), checkpointer.saving_at_the_end():
            if results or checkpointer.resumed or entries:
                store.recognize(results, checkpointer.resumed, _logged_sample(job, entries or []))
            _enter_stored(builder, checkpointer.resumed)
            if entries is not None:
                skips = calling_of(job.problem).skips
                succeeded = any(np.isfinite(builder.best_fitness))
                builder.record.resume(entries, builder.evaluations, skips, succeeded)
            for leftover in folder.glob(f".*{files.TEMPORARY_SUFFIX}"):
                with contextlib.suppress(OSError):
                    leftover.unlink()
            yield checkpointer


def _journal_entries(path: Path, builder: ResultBuilder) -> list[Entry] | None:
    """None if it needs no journal: calls that are quick, and never lost in the middle of a step."""
    if not builder.job.on_host:
        return None
    record, calling = builder.record, calling_of(builder.job.problem)
    cut_short = record.deadline < np.inf and not calling.batched
    if record.is_written or calling.pooled or calling.skips or cut_short or path.exists():
        return record.journal.open(path, columns_of(builder.job.problem), builder.seeds)
    return None


def _logged_sample(job: Job, entries: Sequence[Entry]) -> Sample | None:
    if not (first := [entry for entry in entries if not entry.error][:FEWEST_WITH_NOISE]):
        return None
    columns = columns_of(job.problem)
    parts = ((columns.point(entry.cells), entry.run, entry.values) for entry in first)
    return Sample(*map(np.array, zip(*parts, strict=True)))


def _enter_stored(builder: ResultBuilder, states: Mapping[int, Run]) -> None:
    """So that a batch which is cut short reports those too that it has not come to."""
    for row, run in states.items():
        if not builder.finished[row]:
            builder.enter(Update.of({row: run}, broken=True))


class _BatchShelf(RunStore):
    """Its stamps have some values of a JAX problem, which stand in where witnesses are missing.

    It keeps the last states of finished runs, from which a larger budget goes on.
    """

    witnesses: Witnesses

    def __init__(self, folder: Path, builder: ResultBuilder) -> None:
        job, seeds = builder.job, builder.seeds
        witnesses = Witnesses.of(job, builder.placement.devices[0])
        super().__init__(folder, job, ["batch"], _identity(job, seeds), witnesses)
        self.runs, self.outgrown = len(seeds), set[int]()  # those that ended on a smaller budget

    def budget_in(self, stamp: Mapping[str, Any]) -> int:
        return stamp["identity"].get("budget", self.job.budget)

    def results(self) -> list[Result]:
        results = super().results()
        own = [each for each in results if each.info["budget"] == self.job.budget]
        self.outgrown = _numbers(results) - _numbers(own)
        return own

    def checkpoints(self, pattern: str = "running-*.npz") -> dict[int, Run]:
        patterns = [pattern, "ended-*.npz"] if self.outgrown else [pattern]
        states = furthest(map(super().checkpoints, patterns))
        if self.outgrown - states.keys():
            raise Changed(
                f"The runs in {self.folder} have finished on a smaller budget, and their last "
                "states are not there: an older jecga stored them, or they were too many. They "
                "were left as they are. Use another folder, and give their best point as initial=."
            )
        return states

    def add_last_states(self, states: Callable[[], Mapping[int, Run]]) -> None:
        if self._has_room and (ended := states()):
            name = f"ended-{min(ended)}-{uuid.uuid4().hex[:8]}.npz"
            self.write_states(self.folder / name, ended, np.savez_compressed)

    @functools.cached_property
    def _has_room(self) -> bool:
        with self.job.scope():
            size = Packing.of(run_shapes(self.job.stepped, self.job.task)).bytes
        return self.runs * size <= _MOST_BYTES

    def watched(self) -> Job:
        job = super().watched()
        if not job.on_host and (spread := self.witnesses.samples.get("spread")):
            columns = min(self.witnesses.columns, _MOST_VALUES)
            self.stamp["values"] = spread.values[:, :columns].tolist()
        return job

    def check(self, stamp: Any, path: Path) -> None:
        super().check(stamp, path)
        if "values" in stamp and "spread" not in self.witnesses.samples:
            values = np.array(stamp["values"])
            sample = Sample(fixed_points(self.job), np.zeros(len(values), int), values)
            self.witnesses.keep("spread", sample)


def _numbers(results: Sequence[Result]) -> set[int]:
    return {number for result in results for number in result.seeds.tolist()}


def _identity(job: Job, seeds: np.ndarray) -> dict[str, Any]:
    # A Python function may change its shared args, so their digests are among the witnesses.
    arrays = [] if job.on_host else jax.tree.leaves(job.problem.args)
    if job.on_host and job.data is not None:
        arrays = [leaf for leaf in jax.tree.leaves(job.data.mapped) if leaf.dtype != object]
    digests = {"seeds": [seeds], "args": arrays, **_start_arrays(job)}
    identity = problem_identity(job)
    identity |= {f"the digest of {name}": digest_of(own)[:8] for name, own in digests.items()}
    identity |= {name: getattr(job, name) for name in ("budget", "target", "precision")}
    identity |= {"algorithm": job.algorithm.name, **plain_settings(job.algorithm)}
    return json.loads(json.dumps(identity))


def _start_arrays(job: Job) -> dict[str, list[Any]]:
    """The starting points and their values, laid out as stored digests have them."""
    if job.starts is None:
        return {"initial": [], "initial_values": []}
    points, answers = job.starts.points, job.starts.answers
    if answers is None:
        return {"initial": [points.astype(job.precision)], "initial_values": []}
    rows, count = np.arange(_DIGESTED_STARTS) % len(points), min(len(points), _DIGESTED_STARTS)
    with np.errstate(over="ignore"):
        points, answers = (table[rows].astype(job.precision) for table in (points, answers))
    return {"initial": [points], "initial_values": [answers, np.int32(count)]}
