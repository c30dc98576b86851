"""Running chunks of a JAX problem on all local devices, in short segments.

Threads only wait on compiled programs. Everything else happens in the caller's thread, between
segments, which is what lets Ctrl-C, callbacks and checkpoints come promptly.
"""

import time
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jecga._batch import programs
from jecga._batch.job import Job, seed_words
from jecga._run.engine import Run

_SEGMENT_SECONDS = 0.15


class _Chunk(NamedTuple):
    rows: Int[np.ndarray, " W"]  # positions among the seeds; padding repeats the last
    device: int
    runs: Run | None = None  # in NumPy arrays; None before the start


def run_chunks(
    job: Job,
    seeds: Int[np.ndarray, " R"],
    width: int | None,
    longest_segment: int,
    resumed: Mapping[int, Run],
) -> Iterator[tuple[int, Run]]:
    """Yield (position, state) for every run after each of its segments."""
    devices = jax.local_devices()
    width = width or programs.chunk_width(job, len(seeds), devices)
    advance, workers = programs.advance_program(), programs.worker_count(devices)
    with job.scope():
        shared = [jax.device_put((job.algorithm, job.task), device) for device in devices]
    fresh = (
        np.minimum(np.arange(first, first + width), len(seeds) - 1)
        for first in range(0, len(seeds), width)
    )

    def segment(chunk: _Chunk, evaluations: int) -> tuple[_Chunk, float]:
        with job.scope():
            runs = chunk.runs
            if runs is None:
                runs = programs.start(*shared[chunk.device], seed_words(seeds[chunk.rows]))
                runs = _restored(_on_host(runs), [resumed.get(s) for s in seeds[chunk.rows]])
            functions = job.problem._objective, job.problem._repair
            before, began = runs.ledger.evaluations, time.perf_counter()
            runs = advance(*functions, *shared[chunk.device], runs, np.int32(evaluations))
            runs = _on_host(runs)
        rate = np.max(runs.ledger.evaluations - before) / (time.perf_counter() - began)
        return chunk._replace(runs=runs), rate

    pool = ThreadPoolExecutor(workers, "jecga")
    pending: set[Future[tuple[_Chunk, float]]] = set()
    length, slots_opened = 1, False

    def start_next(device: int) -> None:
        if (rows := next(fresh, None)) is not None:
            pending.add(pool.submit(segment, _Chunk(rows, device), length))

    try:
        # The first segment goes alone, so that its program is compiled once.
        start_next(0)
        while pending:
            done, _ = wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
            for future in done:
                pending.remove(future)
                chunk, rate = future.result()
                assert chunk.runs is not None
                length = int(np.clip(rate * _SEGMENT_SECONDS, 1, longest_segment))
                if chunk.runs.finished.all():
                    start_next(chunk.device)
                else:
                    pending.add(pool.submit(segment, chunk, length))
                if not slots_opened:
                    slots_opened = True
                    # Two chunks for each worker: none idles while this thread keeps the books.
                    for slot in range(1, max(2 * workers, len(devices))):
                        start_next(slot % len(devices))
                for lane, row in enumerate(np.unique(chunk.rows)):
                    yield int(row), jax.tree.map(lambda leaf, at=lane: leaf[at], chunk.runs)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_host(runs: Run) -> Run:
    return jax.tree.map(np.asarray, runs)


def _restored(runs: Run, saved: list[Run | None]) -> Run:
    if all(run is None for run in saved):
        return runs

    def stack(fresh: np.ndarray, *lanes: Any) -> np.ndarray:
        return np.stack([fresh[i] if lane is None else lane for i, lane in enumerate(lanes)])

    blank = jax.tree.map(lambda _: None, runs)
    return jax.tree.map(stack, runs, *(blank if run is None else run for run in saved))
