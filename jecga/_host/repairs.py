"""Applying a repair that is written in Python, once to each point."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jecga._batch.job import Job
from jecga._checks import InputError, shown
from jecga._cpu import on_cpu
from jecga._host.arrays import Mask, Point, Points
from jecga._run import engine
from jecga._run.engine import Run
from jecga._run.evaluation import settle_repaired
from jecga._user.values import unmasked

_settle = jax.jit(settle_repaired)


class Repairs:
    """Repairs the points of the run at place `row` among the seeds.

    A step has at most `most` points, of which each further `stride` are for one step later.
    """

    def __init__(self, job: Job, row: int, most: int, stride: int) -> None:
        self.job, self.most, self.stride = job, most, stride
        self.repair: Any = job.functions[1]
        self.args = job.problem.args if job.data is None else job.data.args(row)
        self.ahead: dict[int, np.ndarray] = {}  # by their places among the points of all steps

    def applied(
        self, points: Points, due: int, step: int, state: Callable[[], Run]
    ) -> tuple[Points, Mask]:
        """Return the repaired points of a step, and whether each could be repaired.

        Those after the first `due` are kept for the later steps that ask for them again.
        """
        table = np.zeros_like(points, shape=(self.most, points.shape[1]))  # so it compiles once
        run = None if self.repair.key_at is None else state()
        for row, point in enumerate(points):
            place = step * self.stride + row
            table[row] = self.ahead.pop(place) if place in self.ahead else self._at(point, row, run)
            if row >= due:
                self.ahead[place] = table[row]
        with self.job.scope():
            settled, feasible = jax.device_get(_settle(self.job.task, table))
        return settled[: len(points)], feasible[: len(points)]

    def _at(self, point: Point, row: int, run: Run | None) -> np.ndarray:
        """Call the repair at a step's point in that `row`, with a key if the `run` is given."""
        key = None
        if run:
            with self.job.scope():
                key = _repair_key(run.seed[0], run.steps[0], *divmod(row, self.stride))
        with on_cpu() if run else contextlib.nullcontext():  # our key makes it use JAX
            repaired = self.repair(point.astype(float), key, self.args)
        if np.shape(repaired) != point.shape:
            raise InputError(
                f"repair returned {shown(repaired)}: it must return a point of shape {point.shape}."
            )
        return unmasked(repaired)


@jax.jit
def _repair_key(seed: Array, steps: Array, later: int, row: Array) -> Array:
    """Return the key that a compiled run gives its repair in that row, so many steps later."""
    return engine.row_keys(engine.evaluation_keys(seed, steps + later), row)[0]
