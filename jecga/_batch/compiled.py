"""Running chunks of a JAX problem on its devices, in short segments.

Threads only wait on compiled programs. Everything else happens in the caller's thread, between
segments, which is what lets Ctrl-C, callbacks and checkpoints come promptly.
"""

import dataclasses
import functools
import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from jecga._batch.cache.folder import trace_folder
from jecga._batch.initial_states import InitialStates
from jecga._batch.job import Job
from jecga._batch.programs import compiling
from jecga._batch.programs.placement import Placement, chunk_width, is_light
from jecga._batch.update import EMPTY, Update
from jecga._host.calls.record import Record
from jecga._run.stepping import Pause, Style
from jecga._run.steps import Chunk

_SEGMENT_SECONDS = 0.15
_REFILL_SHARE = 0.125  # of the lanes: once so many have finished, they go to waiting seeds
# Handing a run to a thread costs as much as some thousand cheap evaluations. So on a CPU, many
# short runs go in chunks whose lanes run sequentially.
_SHORT_BUDGET, _MANY_RUNS, _SEQUENTIAL_LANES = 20_000, 512, 64


@dataclasses.dataclass
class _Stream:
    """A chunk on a device, and the runs that wait for its lanes."""

    device: Any
    shared: Any  # the algorithm and the task, on that device
    waiting: deque[int]
    rows: Int[np.ndarray, " W"]  # each lane's position among the seeds, or EMPTY
    finished: Bool[np.ndarray, " W"]
    refill_share: float
    chunk: Chunk | None = None
    data: Any = None  # the lanes' own data sets

    @property
    def fewest_live(self) -> int:
        """With no more unfinished runs than these, it stops for newcomers or for good."""
        return int((1 - self.refill_share) * len(self.rows)) if self.waiting else 0

    def admit(self) -> Bool[np.ndarray, " W"]:
        """Give finished lanes to waiting runs if it is time, and say which."""
        lanes = np.zeros(len(self.rows), bool)
        if np.sum(~self.finished) <= self.fewest_live:
            lanes[np.flatnonzero(self.finished)[: len(self.waiting)]] = True
            self.rows = np.where(self.finished, EMPTY, self.rows)
            self.rows[lanes] = [self.waiting.popleft() for _ in range(lanes.sum())]
            self.finished = self.finished & ~lanes
        return lanes


def run_chunks(
    job: Job,
    initial_states: InitialStates,
    wanted: Int[np.ndarray, " n"],
    width: int | None,
    longest_segment: int,
    record: Record,
    placement: Placement,
) -> Generator[Update]:
    """Yield each chunk after each of its segments. States stay on their devices.

    `wanted` are positions among the seeds.
    """
    style, folder, count = placement.style, trace_folder.get(), len(initial_states.seeds)
    short = job.budget <= _SHORT_BUDGET and count >= _MANY_RUNS
    sequential = short and width is None and style is Style.CPU and is_light(job)
    width = _SEQUENTIAL_LANES if sequential else width or chunk_width(job, count, placement)
    streams = _streams(job, wanted, width, sequential, placement)
    start = compiling.start_sequentially if sequential else compiling.start
    advance = None

    def seat(stream: _Stream, lanes: Bool[np.ndarray, " W"]) -> Chunk:
        rows = np.where(lanes, stream.rows, EMPTY)
        runs = initial_states.states(rows, functools.partial(start, *stream.shared), stream.device)
        if job.data is not None:
            stream.data = jax.device_put(job.data.own(stream.rows), stream.device)
        chunk = stream.chunk or Chunk(runs, jax.device_put(np.float32(0), stream.device))
        if not lanes.all():
            runs = compiling.seated(chunk.runs, runs, lanes, stream.rows == EMPTY)
        return chunk._replace(runs=runs)

    def segment(stream: _Stream, lanes: np.ndarray, pause: Pause) -> tuple[_Stream, float] | None:
        nonlocal advance
        if record.out_of_time:
            return None
        with job.scope():
            chunk = seat(stream, lanes) if lanes.any() else stream.chunk
            assert chunk is not None  # a stream's first segment seats some runs
            arguments = *stream.shared, chunk, pause, stream.data
            advance = advance or compiling.advance_program(
                job, style, stream.device, folder, arguments, sequential
            )
            before, began = np.asarray(chunk.runs.history.evaluations), time.perf_counter()
            stream.chunk = chunk = advance(*arguments)
        stream.finished = np.asarray(chunk.runs.finished)
        spent = np.max(np.asarray(chunk.runs.history.evaluations) - before)
        return stream, spent / (time.perf_counter() - began)

    pool = ThreadPoolExecutor(placement.workers, "jecga")
    pending: set[Future[tuple[_Stream, float] | None]] = set()

    def carry_on(stream: _Stream, evaluations: int) -> None:
        lanes = stream.admit()
        if not stream.finished.all():
            pause = Pause._make(np.array([evaluations, stream.fewest_live], np.int32))
            pending.add(pool.submit(segment, stream, lanes, pause))

    try:
        carry_on(streams.popleft(), 1)  # alone, so that its program is compiled once
        while pending:
            for future in wait(pending, timeout=0.2, return_when=FIRST_COMPLETED).done:
                pending.remove(future)
                if (advanced := future.result()) is None:
                    continue
                stream, rate = advanced
                assert stream.chunk is not None
                (lanes,) = np.nonzero(stream.rows != EMPTY)
                update = Update(stream.rows[lanes], lanes, stream.chunk.runs)
                length = int(np.clip(rate * _SEGMENT_SECONDS, 1, longest_segment))
                carry_on(stream, length)
                while streams:
                    carry_on(streams.popleft(), length)
                yield update
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _streams(
    job: Job,
    rows: Int[np.ndarray, " n"],
    width: int,
    sequential: bool,
    placement: Placement,
) -> deque[_Stream]:
    devices, workers = placement.devices, placement.workers
    with job.scope():
        shared = [jax.device_put((job.stepped, job.task), device) for device in devices]
    if width == 1 or sequential:
        # Two for each worker, so that none idles while the caller's thread keeps the books.
        queues = [deque(rows.tolist())] * max(2 * workers, len(devices))
    else:
        # Dealt out beforehand: a run's company decides its tiles, and must not hang on timing.
        count, place = max(workers, len(devices)), np.arange(len(rows))
        queues = [deque(rows[place // width % count == index].tolist()) for index in range(count)]
    return deque(
        _Stream(
            devices[index % len(devices)],
            shared[index % len(devices)],
            queue,
            np.full(width, EMPTY),
            np.ones(width, bool),
            1 if sequential else _REFILL_SHARE,
        )
        for index, queue in enumerate(queues)
    )
