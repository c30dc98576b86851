"""Fresh repeats for the runs of a noisy JAX objective that have no race of their own."""

import contextlib
import functools
from collections.abc import Generator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jecga._batch.repeats import awaited, noisy_repeats, with_repeats
from jecga._batch.result_builder import ResultBuilder
from jecga._batch.update import Update
from jecga._kernels.lapack import without_deadlocks
from jecga._run import engine
from jecga._user.data import merged
from jecga._user.functions import PointFunction


def with_estimates(builder: ResultBuilder, updates: Generator[Update]) -> Generator[Update]:
    """Pass the updates on, and add one with repeats for each run that ends or runs out of time."""
    job, device = builder.job, builder.placement.devices[0]
    with job.scope():
        shared = jax.device_put(job.task.args, device)

    def estimated(row: int, update: Update, timed_out: bool) -> Update:
        """Return the run's update after any repeats of its best point that it still lacks."""
        run = update.state(row)._replace(repeats=builder.initial_states.repeats(row))
        wanted = noisy_repeats(run.history.evaluations) if timed_out else job.repeats
        if count := int(awaited(run.history, run.repeats, wanted, job.budget)):
            given = job.data and job.data.own(row), run.history.best_point, run.seed, run.steps
            with job.scope():
                values = _values(
                    job.functions[0].alone, count, shared, *jax.device_put(given, device)
                )
            run = with_repeats(run, np.asarray(values))
        # After a time limit they are not stored, so a resume gives the run of an unbroken call.
        return Update.of(row, run, broken=timed_out)

    unfinished: dict[int, Update] = {}
    with contextlib.closing(updates):
        for update in updates:
            yield update
            unfinished |= dict.fromkeys(update.rows.tolist(), update)
            for row in update.rows[np.asarray(update.runs.finished)[update.lanes]].tolist():
                del unfinished[row]
                if job.repeats:
                    yield estimated(row, update, timed_out=False)
    for row, update in unfinished.items():
        yield estimated(row, update, timed_out=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _values(objective: PointFunction, count: int, *arguments: Any) -> Float[Array, " n"]:
    """Evaluate one point so often, with the keys of the step that its run has not taken."""

    def values(shared: Any, own: Any, point: Array, seed: Array, steps: Array) -> Array:
        key_data = engine.evaluation_keys(seed, steps)
        _, keys = jax.vmap(engine.row_keys, (None, 0))(key_data, jnp.arange(count, dtype=np.int32))
        return objective.over_rows(keys, jnp.tile(point, (count, 1)), merged(shared, own))

    return without_deadlocks(values)(*arguments)
