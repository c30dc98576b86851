"""The one compiled call in each step of a Python objective: tell the answers, and ask again.

A call costs more than a step, and each array that crosses costs more than copying it. So a call
steps a whole group of runs, one after another, and states are packed.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jecga._batch.programs.compiling import run_shapes
from jecga._kernels.control import count_up, when
from jecga._kernels.fuse import one_kernel
from jecga._kernels.index import put, take
from jecga._kernels.lapack import without_deadlocks
from jecga._kernels.packing import Packed, Packing
from jecga._run import engine
from jecga._run.algorithm import Algorithm, Proposal
from jecga._run.engine import Run
from jecga._run.task import Task

# A run's buffer has a row for each point, with its values behind it. A further row starts with
# the `first` and `stop` of its `Proposal`, or else twice with one of these.
UNASKED, FINISHED = -1, -2
# If runs remember, a last column is 1 for points that were paid for. In the further row it may be:
EXHAUSTED = 1


class Shapes(NamedTuple):
    job: Packing  # the algorithm and the task
    run: Packing
    ask_keeps_state: bool

    @classmethod
    def of(cls, algorithm: Algorithm, task: Task) -> "Shapes":
        run = Packing.of(run_shapes(algorithm, task))
        return cls(Packing.of((algorithm, task)), run, algorithm.ask_keeps_state)

    def exchanged(self, asked: Packed, buffers: Any) -> "Exchanged":
        """Of the structure that `exchange` returns."""
        return Exchanged(None if self.ask_keeps_state else asked, asked, buffers)


class Exchanged(NamedTuple):
    """Each with a leading axis of lanes."""

    told: Packed | None  # the runs between two steps, if they differ from `asked`
    asked: Packed  # the runs that wait for the answers to their buffers
    buffers: Float[Array | np.ndarray, "W N+1 C"]


@without_deadlocks
def exchange(
    shapes: Shapes, job: Packed, asked: Packed, buffers: Float[Array, "W N+1 C"]
) -> Exchanged:
    def stepped(lane: Array) -> Exchanged:
        def unpacked() -> tuple[tuple[Algorithm, Task], Run]:
            own = jax.tree.map(lambda leaf: take(leaf, lane), asked)
            return shapes.job.unpack(job), shapes.run.unpack(own)

        (algorithm, task), run = one_kernel(unpacked)
        told = _told(algorithm, task, run, take(buffers, lane))
        following, buffer = _asked(algorithm, task, told, buffers.shape[1:])
        if shapes.ask_keeps_state:
            return Exchanged(None, one_kernel(lambda: shapes.run.pack(told)), buffer)
        return one_kernel(
            lambda: Exchanged(shapes.run.pack(told), shapes.run.pack(following), buffer)
        )

    def step(lane: Array, group: Exchanged) -> Exchanged:
        def enter(group: Exchanged) -> Exchanged:
            new = one_kernel(lambda: stepped(lane))
            return jax.tree.map(lambda lanes, own: put(lanes, lane, own), group, new)

        return when(take(buffers[:, -1, 0], lane) != FINISHED, enter, group)

    if len(buffers) == 1:  # a large state must not be copied from table to table
        return one_kernel(lambda: jax.tree.map(lambda leaf: leaf[None], stepped(jnp.int32(0))))
    return count_up(jnp.int32(len(buffers)), step, shapes.exchanged(asked, buffers))


def _told(algorithm: Algorithm, task: Task, run: Run, buffer: Float[Array, "N+1 C"]) -> Run:
    first, stop = buffer[-1, :2].astype(np.int32)
    answered = jnp.where(first < 0, UNASKED, run.state.phase)  # or FINISHED, in a lone lane

    end = task.space.dim + math.prod(task.answer_shape)
    remembers = buffer.shape[1] > end

    def tell(phase: int, run: Run) -> Run:
        answers = buffer[: algorithm.phases()[phase].rows]
        points, values = answers[:, : task.space.dim], answers[:, task.space.dim : end]
        paid = answers[:, -1] == 1 if remembers else None
        values = values.reshape(-1, *task.answer_shape)
        return engine.tell(
            algorithm, phase, task, run, Proposal(points, first, stop), values, paid=paid
        )

    for phase in range(len(algorithm.phases())):
        run = when(answered == phase, functools.partial(tell, phase), run)
    if remembers:
        run = run._replace(finished=run.finished | (buffer[-1, -1] == EXHAUSTED))
    return run


def _asked(
    algorithm: Algorithm, task: Task, run: Run, shape: tuple[int, ...]
) -> tuple[Run, Float[Array, "N+1 C"]]:
    def ask(phase: int, before: tuple[Run, Array]) -> tuple[Run, Array]:
        (points, *header), after = engine.ask(algorithm, phase, task, before[0])
        buffer = lax.dynamic_update_slice(before[1], points, (0, 0))
        header_row = jnp.array([header], buffer.dtype)
        return after, lax.dynamic_update_slice(buffer, header_row, (len(buffer) - 1, 0))

    asked = run, jnp.full(shape, FINISHED, float)
    for phase in range(len(algorithm.phases())):
        due = ~run.finished & (run.state.phase == phase)
        asked = when(due, functools.partial(ask, phase), asked)
    return asked
