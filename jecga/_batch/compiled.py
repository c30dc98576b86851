"""Running chunks of a JAX problem's runs on its devices, in short segments.

Threads only advance the chunks. Everything else happens in the caller's thread, between segments,
which is what lets Ctrl-C, callbacks and checkpoints come promptly.
"""

import functools
import itertools
import operator
import time
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jecga._batch.cache.folder import trace_folder
from jecga._batch.programs import compiling
from jecga._batch.programs.placement import SEQUENTIAL_LANES, Placement, chunk_width, is_sequential
from jecga._batch.result_builder import ResultBuilder
from jecga._batch.update import Rows, Update
from jecga._run.stepping import Pause
from jecga._run.steps import Chunk

_EMPTY = -1  # in place of a row, for a lane with no run
_SEGMENT_SECONDS = 0.15
_REFILL_SHARE = 0.875  # of the lanes: once no more are live, the others go to waiting seeds


def run_chunks(
    builder: ResultBuilder, width: int | None, longest_segment: int
) -> Generator[Update]:
    """Run the builder's unfinished runs of a JAX problem, and yield each chunk after each segment.

    Args:
        builder: knows the job, its devices and its time limit. The caller enters the updates in it.
        width: the lanes of a chunk, or None for what suits the devices.
        longest_segment: the most evaluations that a run makes in one segment.
    """
    job, placement = builder.job, builder.placement
    sequential = width is None and is_sequential(job, len(builder.seeds), placement)
    width = (
        SEQUENTIAL_LANES if sequential else width or chunk_width(job, len(builder.seeds), placement)
    )
    first_states = compiling.start_sequentially if sequential else compiling.start
    folder, advance = trace_folder.get(), None
    with job.scope():
        shared = {each: jax.device_put((job.stepped, job.task), each) for each in placement.devices}

    def segments(device: Any, waiting: Iterator[int]) -> Iterator[Update]:
        """Advance one chunk by a segment at a time, and give its free lanes to `waiting` runs."""
        nonlocal advance
        rows, finished = np.full(width, _EMPTY), np.ones(width, bool)
        chunk: Any = None
        length, fewest_live, data = 1, 0, None
        while not builder.record.out_of_time:
            with job.scope():
                if np.sum(~finished) <= fewest_live:
                    if not (newcomers := list(itertools.islice(waiting, finished.sum()))):
                        return
                    lanes = finished & (finished.cumsum() <= len(newcomers))
                    rows[lanes] = newcomers
                    refills = operator.length_hint(waiting) and not sequential
                    fewest_live = int(_REFILL_SHARE * width) if refills else 0
                    start = functools.partial(first_states, *shared[device])
                    runs = builder.initial_states.states(
                        np.where(lanes, rows, _EMPTY), start, device
                    )
                    data = job.data and jax.device_put(job.data.own(rows), device)
                    chunk = chunk or Chunk(runs, jax.device_put(np.float32(0), device))
                    if not lanes.all():
                        runs = compiling.refilled(chunk.runs, runs, lanes, rows == _EMPTY)
                    chunk = chunk._replace(runs=runs)
                pause = Pause._make(np.array([length, fewest_live], np.int32))
                arguments = *shared[device], chunk, pause, data
                advance = advance or compiling.advance_program(
                    job, placement.style, device, folder, arguments, sequential
                )
                before, began = np.asarray(chunk.runs.history.evaluations), time.perf_counter()
                chunk = advance(*arguments)
            finished = np.asarray(chunk.runs.finished)
            spent = np.max(np.asarray(chunk.runs.history.evaluations) - before)
            rate = spent / (time.perf_counter() - began)
            length = np.clip(rate * _SEGMENT_SECONDS, 1, longest_segment)
            (taken,) = np.nonzero(rows != _EMPTY)
            yield Update(rows[taken], taken, chunk.runs)
            rows[finished] = _EMPTY  # so that a run's end is reported once

    queues = _queues(np.flatnonzero(~builder.finished), 1 if sequential else width, placement)
    first, *others = map(segments, itertools.cycle(shared), queues)
    pool = ThreadPoolExecutor(placement.workers, "jecga")
    try:
        pending = {pool.submit(next, first, None): first}  # alone, so that it is compiled once
        while pending:
            for future in wait(pending, timeout=0.2, return_when=FIRST_COMPLETED).done:
                stream = pending.pop(future)
                if update := future.result():
                    pending |= {pool.submit(next, each, None): each for each in [stream, *others]}
                    others = []
                    yield update
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _queues(rows: Rows, width: int, placement: Placement) -> list[Iterator[int]]:
    """Return for each chunk the runs that wait for its lanes. Chunks of one lane share them."""
    count = max(placement.workers, len(placement.devices))
    if width == 1:  # two for each worker, so that none idles while the caller's thread is busy
        return [iter(rows.tolist())] * max(2 * placement.workers, count)
    # Dealt out beforehand: a run's company decides its tiles, and must not hang on timing.
    chunks = np.arange(len(rows)) // width % count
    return [iter(rows[chunks == index].tolist()) for index in range(count)]
