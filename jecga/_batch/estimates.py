"""Fresh repeats for the runs of a noisy JAX objective that have no race of their own."""

import contextlib
import functools
from collections.abc import Generator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jecga._batch.initial_states import InitialStates
from jecga._batch.job import Job
from jecga._batch.repeats import Repeats, awaited, noisy_repeats, repeated
from jecga._batch.update import Update
from jecga._kernels.lapack import without_deadlocks
from jecga._run import engine
from jecga._run.engine import Run
from jecga._user.data import merged
from jecga._user.functions import PointFunction


def with_estimates(
    job: Job, initial_states: InitialStates, device: Any, updates: Generator[Update]
) -> Generator[Update]:
    """Pass the updates on, with repeats for the runs that end or run out of time."""
    unfinished: dict[int, Update] = {}
    with contextlib.closing(updates):
        for update in updates:
            finished = np.asarray(update.runs.finished)
            for row, lane in zip(update.rows.tolist(), update.lanes, strict=True):
                unfinished[row] = update
                if finished[lane]:
                    del unfinished[row]
            repeats = Repeats.blank(len(finished))
            repeats[update.lanes] = list(map(initial_states.repeats, update.rows.tolist()))
            yield _repeated(job, device, update._replace(repeats=repeats), finished * job.repeats)
    if unfinished:  # these repeats are not stored, so a resume gives the run of an unbroken call
        update = Update.latest(unfinished)
        yield _repeated(job, device, update, noisy_repeats(update.runs.history.evaluations))


def _repeated(job: Job, device: Any, update: Update, wanted: Int[np.ndarray, " W"]) -> Update:
    rows = dict(zip(update.lanes.tolist(), update.rows.tolist(), strict=True))
    assert update.repeats is not None
    counts = awaited(update.runs, update.repeats, wanted, job.budget)
    counts *= np.isin(np.arange(len(counts)), update.lanes)

    def evaluate(runs: Run, lanes: Int[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
        values = np.zeros(len(lanes))
        columns = jax.device_get((runs.history.best_point, runs.seed, runs.steps))
        with job.scope():
            shared = jax.device_put(job.task.args, device)
            for lane in np.flatnonzero(counts).tolist():
                own = job.data and job.data.own(rows[lane])
                given = jax.device_put((own, *(column[lane] for column in columns)), device)
                values[lanes == lane] = _values(
                    job.functions[0].alone, int(counts[lane]), shared, *given
                )
        return values, np.ones(len(lanes), bool)

    if not counts.any():
        return update
    runs, repeats = repeated(update.runs, update.repeats, counts, evaluate)
    return update._replace(runs=runs, repeats=repeats)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _values(objective: PointFunction, count: int, *arguments: Any) -> Float[Array, " n"]:
    """Evaluate one point so often, with the keys of the step that its run has not taken."""

    def values(shared: Any, own: Any, point: Array, seed: Array, steps: Array) -> Array:
        words = engine.evaluation_keys(seed, steps)
        _, keys = jax.vmap(engine.row_keys, (None, 0))(words, jnp.arange(count, dtype=np.int32))
        return objective.over_rows(keys, jnp.tile(point, (count, 1)), merged(shared, own))

    return without_deadlocks(values)(*arguments)
