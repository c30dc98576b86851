"""Applying a repair that is written in Python, once to each point."""

import contextlib
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jecga._batch.job import Job
from jecga._checks import InputError, shown
from jecga._cpu import on_cpu
from jecga._kernels import draw
from jecga._run import engine
from jecga._run.engine import Run
from jecga._run.evaluation import settle_repaired
from jecga._run.task import Task
from jecga._user.values import unmasked

_settle, _key_of = jax.jit(settle_repaired), jax.jit(draw.key_of)


class Repairs:
    def __init__(self, job: Job, task: Task, stride: int) -> None:
        """`task` is on the device. Each `stride` of a buffer's rows is for one step later."""
        self.job, self.task, self.stride = job, task, stride
        self.ahead: dict[tuple[int, int], np.ndarray] = {}  # by run, and row among all of its steps

    def applied(
        self, points: Float[np.ndarray, "n D"], group: Any, runs: Run | None
    ) -> tuple[Float[np.ndarray, "n D"], Bool[np.ndarray, " n"]]:
        """To the points at the group's `places`, and whether each could be repaired."""
        table = np.zeros_like(group.buffers[:, :-1, : points.shape[1]])  # so that it compiles once
        keys, due = self._keys(group, runs), group.due
        for number, (lane, row) in enumerate(zip(*group.places, strict=True)):
            run = int(group.rows[lane])
            place = run, 0 if runs is None else int(runs.steps[lane]) * self.stride + int(row)
            if (repaired := self.ahead.pop(place, None)) is None:
                repaired = self._repaired(points[number], keys[number], run)
            if number >= due:
                self.ahead[place] = repaired
            table[lane, row] = repaired
        with self.job.scope():
            settled, feasible = _settle(self.task, table)
        return np.asarray(settled)[group.places], np.asarray(feasible)[group.places]

    def _repaired(self, point: Float[np.ndarray, " D"], key: Any, run: int) -> np.ndarray:
        job, (_, repair) = self.job, self.job.functions
        assert repair is not None
        args = job.problem.args if job.data is None else job.data.args(run)
        with contextlib.nullcontext() if key is None else on_cpu():  # our key makes it use JAX
            repaired = repair(point.astype(float), key, args)
        if np.shape(repaired) != point.shape:
            raise InputError(
                f"repair returned {shown(repaired)}: it must return a point of shape {point.shape}."
            )
        return np.array(unmasked(repaired), point.dtype)

    def _keys(self, group: Any, runs: Run | None) -> list[Any]:
        (lanes, rows), repair = group.places, self.job.functions[1]
        if runs is None or repair is None or repair.key_at is None:
            return [None] * len(rows)
        with self.job.scope():
            later, row = np.divmod(np.arange(group.buffers.shape[1] - 1), self.stride)
            words = np.asarray(_words(runs.seed, runs.steps, later.astype(np.int32), row))
            return list(map(_key_of, words[lanes, rows - group.buffers[lanes, -1, 0].astype(int)]))


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None, None))
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def _words(seed: Any, steps: Any, later: Any, row: Any) -> Any:
    key, _ = engine.row_keys(engine.evaluation_keys(seed, steps + later), row)
    return jax.random.key_data(key)
