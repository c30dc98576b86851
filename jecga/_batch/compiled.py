"""Running chunks of a JAX problem on all local devices, in short segments.

Threads only wait on compiled programs. Everything else happens in the caller's thread, between
segments, which is what lets Ctrl-C, callbacks and checkpoints come promptly.
"""

import functools
import time
from collections.abc import Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jecga._batch import programs
from jecga._batch.cache import trace_folder
from jecga._batch.devices import chunk_width, worker_count
from jecga._batch.job import Job
from jecga._batch.seeds import seed_words
from jecga._batch.traces import stored_advance
from jecga._batch.update import Update, lane_of, stacked
from jecga._run.engine import Run

_SEGMENT_SECONDS = 0.15


class _Chunk(NamedTuple):
    rows: Int[np.ndarray, " W"]
    device: int
    runs: Run | None = None  # None before the start
    finished: bool = False


def run_chunks(
    job: Job,
    seeds: Int[np.ndarray, " R"],
    width: int | None,
    longest_segment: int,
    resumed: Mapping[int, Run],
) -> Generator[Update]:
    """Yield each chunk after each of its segments. States stay on their devices."""
    devices = jax.local_devices()
    width = width or chunk_width(job, len(seeds), devices)
    advance, workers = programs.advance_program(), worker_count(devices)
    if (folder := trace_folder.get()) is not None:
        advance = functools.partial(stored_advance, folder)
    functions = job.functions
    with job.scope():
        shared = [jax.device_put((job.algorithm, job.task), device) for device in devices]
    fresh = (np.arange(i, min(i + width, len(seeds))) for i in range(0, len(seeds), width))

    def first_states(chunk: _Chunk) -> Run:
        padded = np.resize(seeds[chunk.rows], width)
        runs = programs.start(*shared[chunk.device], seed_words(padded))
        if resumed.keys().isdisjoint(padded):
            return runs
        runs = jax.device_get(runs)
        lanes = [resumed.get(seed) or lane_of(runs, lane) for lane, seed in enumerate(padded)]
        return jax.device_put(stacked(lanes), devices[chunk.device])

    def segment(chunk: _Chunk, evaluations: int) -> tuple[_Chunk, float]:
        with job.scope():
            runs = chunk.runs or first_states(chunk)
            before, began = np.asarray(runs.ledger.evaluations), time.perf_counter()
            runs = advance(*functions, *shared[chunk.device], runs, np.int32(evaluations))
        rate = np.max(np.asarray(runs.ledger.evaluations) - before) / (time.perf_counter() - began)
        return chunk._replace(runs=runs, finished=bool(np.asarray(runs.finished).all())), rate

    pool = ThreadPoolExecutor(workers, "jecga")
    pending: set[Future[tuple[_Chunk, float]]] = set()
    length = 1

    def start_next(device: int) -> None:
        if (rows := next(fresh, None)) is not None:
            pending.add(pool.submit(segment, _Chunk(rows, device), length))

    # Two chunks for each worker, so that none idles while this thread keeps the books.
    idle_slots = list(range(1, max(2 * workers, len(devices))))
    try:
        start_next(0)  # alone, so that its program is compiled once
        while pending:
            for future in wait(pending, timeout=0.2, return_when=FIRST_COMPLETED).done:
                pending.remove(future)
                chunk, rate = future.result()
                assert chunk.runs is not None
                length = int(np.clip(rate * _SEGMENT_SECONDS, 1, longest_segment))
                if chunk.finished:
                    start_next(chunk.device)
                else:
                    pending.add(pool.submit(segment, chunk, length))
                while idle_slots:
                    start_next(idle_slots.pop(0) % len(devices))
                yield Update(chunk.rows, chunk.runs)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
