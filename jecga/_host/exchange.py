"""The one compiled call in each step of a Python objective: tell the values, and ask again.

A call costs more than a step, and each array that crosses costs more than copying it. So a call
steps a whole group of runs, one after another, and states are packed. A run's points and values
share one *buffer*. It has a row for each point, with its values behind it. A further row starts
with the `first` and `stop` of the rows that count.

If a run knows values, a last column has 1 for each point that was paid for. A 1 in the further row
then says that no point is left to try.
"""

import contextlib
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jecga._batch.cache.folder import keeping_compiled, trace_folder
from jecga._batch.devices import host_device
from jecga._batch.initial_states import InitialStates
from jecga._batch.job import Job
from jecga._batch.programs import compiling
from jecga._batch.update import lane_of, stacked
from jecga._host.calls.attempts import Function
from jecga._host.known_values import DistinctInputs
from jecga._kernels.control import count_up, when
from jecga._kernels.fuse import one_kernel
from jecga._kernels.index import put, take
from jecga._kernels.lapack import without_deadlocks
from jecga._kernels.packing import Packed, Packing
from jecga._run import engine
from jecga._run.algorithm import Algorithm, Proposal
from jecga._run.engine import Run
from jecga._run.task import Task
from jecga._user.problem import definition

UNASKED, FINISHED = -1, -2  # fill the buffer of a run that has not begun, and of one that is over

Buffers = Float[np.ndarray, "W N+1 C"]


class Programs:
    """Starts and steps the runs of one job, by programs that are compiled at their first call."""

    def __init__(self, job: Job) -> None:
        self.job, self.device, shared = job, host_device(), (job.stepped, job.task)
        with job.scope():
            self.packing = Packing.of(compiling.run_shapes(*shared))
            self._job_packing = Packing.of(shared)
            self._shared, self._packed_job = jax.device_put(
                (shared, self._job_packing.pack(shared)), self.device
            )
        self.inputs = DistinctInputs(definition(job.problem))
        self.knows_values = job.remembers or job.task.known is not None
        self._keeps_state = job.stepped.ask_keeps_state
        self._compiled: dict[Any, Any] = {}
        compiling.compiler_options(job.unoptimized)  # it compiles, which JAX's cache need not see

    def first_states(self, initial: InitialStates, rows: list[int]) -> Packed:
        """Return the states with which the runs at these rows among the seeds begin or go on."""
        like = self.packing.structure.unflatten(range(len(self.packing.types)))
        start = functools.partial(self._call, compiling.start, (), like, *self._shared)
        with self.job.scope():
            runs = {row: initial.states(np.array([row]), start, self.device) for row in {*rows}}
            packed = {row: self.packing.pack(lane_of(run, 0)) for row, run in runs.items()}
            return jax.device_put(stacked([packed[row] for row in rows]), self.device)

    def exchange(self, asked: Packed, buffers: Buffers) -> tuple[Packed, Packed, Buffers]:
        """Tell each run the values in its buffer, and ask it for more points.

        Returns the states between the two steps, those after asking, and the new buffers.
        """
        static = self._job_packing, self.packing, self._keeps_state
        like = None if self._keeps_state else asked, asked, buffers
        told, asked, buffers = self._call(exchange, static, like, self._packed_job, asked, buffers)
        return told or asked, asked, np.asarray(buffers)

    def charged(self, asked: Packed, calls: dict[int, int]) -> Packed:
        """Return the states with so many more evaluations in some lanes."""
        words = np.array(asked.words)
        places: Any = np.arange(words.shape[1], dtype=words.dtype)
        words[[*calls], self.packing.unpack(Packed(places, asked.others)).history.evaluations] += [
            *calls.values()
        ]
        with self.job.scope():
            return asked._replace(words=jax.device_put(words, self.device))

    def unpack(self, packed: Packed) -> Run:
        """Return packed states as NumPy arrays, which takes longer than a step."""
        return self.packing.unpack(jax.device_get(packed))

    def _call(self, function: Function, static: Any, like: Any, *arguments: Any) -> Any:
        """Call the program of `function`, whose result has the structure of `like`."""
        first = function not in self._compiled
        # Only first calls turn JAX's cache on, so that it gets nothing of the objective.
        with self.job.scope(), keeping_compiled() if first else contextlib.nullcontext():
            if first:
                self._compiled[function] = compiling.program(
                    self.job, self.device, trace_folder.get(), function, static, arguments, like
                )
            return self._compiled[function](*arguments)


@without_deadlocks
def exchange(
    job_packing: Packing, packing: Packing, same: bool, job: Packed, asked: Packed, buffers: Array
) -> Any:
    """Do what `Programs.exchange` says. If asking leaves a state the `same`, the first is None."""

    def stepped(lane: Array) -> Any:
        own = functools.partial(jax.tree.map, lambda leaf: take(leaf, lane))
        (algorithm, task), run = one_kernel(
            lambda: (job_packing.unpack(job), packing.unpack(own(asked)))
        )
        told = _tell(algorithm, task, run, own(buffers))
        following, buffer = _ask(algorithm, task, told, buffers.shape[1:])
        states = (None, told) if same else (told, following)
        return *one_kernel(lambda: [each and packing.pack(each) for each in states]), buffer

    def step(lane: Array, group: Any) -> Any:
        def entered(group: Any) -> Any:
            new = one_kernel(lambda: stepped(lane))
            return jax.tree.map(lambda lanes, own: put(lanes, lane, own), group, new)

        return when(take(buffers[:, -1, 0], lane) != FINISHED, entered, group)

    if len(buffers) == 1:  # a large state must not be copied from table to table
        return one_kernel(lambda: jax.tree.map(lambda leaf: leaf[None], stepped(jnp.int32(0))))
    return count_up(jnp.int32(len(buffers)), step, (None if same else asked, asked, buffers))


def _tell(algorithm: Algorithm, task: Task, run: Run, buffer: Array) -> Run:
    """Return the run after it has been told the buffer's values, if it had asked for any."""
    first, stop = buffer[-1, :2].astype(np.int32)
    answered = jnp.where(first < 0, UNASKED, run.state.phase)
    end = task.space.dim + math.prod(task.answer_shape)
    knows_values = buffer.shape[1] > end

    def tell(phase: int, run: Run) -> Run:
        rows = buffer[: algorithm.phases()[phase].rows]
        proposal = Proposal(rows[:, : task.space.dim], first, stop)
        values = rows[:, task.space.dim : end].reshape(-1, *task.answer_shape)
        paid = rows[:, -1] == 1 if knows_values else None
        return engine.tell(algorithm, phase, task, run, proposal, values, paid=paid)

    for phase in range(len(algorithm.phases())):
        run = when(answered == phase, functools.partial(tell, phase), run)
    return run._replace(finished=run.finished | (buffer[-1, -1] == 1)) if knows_values else run


def _ask(algorithm: Algorithm, task: Task, run: Run, shape: tuple[int, ...]) -> tuple[Run, Array]:
    """Return the run after asking, and a buffer of that shape with the points that it asks for."""

    def ask(phase: int, before: tuple[Run, Array]) -> tuple[Run, Array]:
        (points, *span), after = engine.ask(algorithm, phase, task, before[0])
        buffer = lax.dynamic_update_slice(before[1], points, (0, 0))
        return after, lax.dynamic_update_slice(buffer, jnp.array([span], float), (shape[0] - 1, 0))

    asked = run, jnp.full(shape, FINISHED, float)
    for phase in range(len(algorithm.phases())):
        due = ~run.finished & (run.state.phase == phase)
        asked = when(due, functools.partial(ask, phase), asked)
    return asked
