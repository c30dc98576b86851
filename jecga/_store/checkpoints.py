"""Unfinished runs as named arrays, and back: also those that an earlier revision left."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jecga._batch.job import Job
from jecga._batch.milestones import padded_history_grid
from jecga._batch.programs.compiling import run_shapes, start
from jecga._batch.update import Update, lane_of
from jecga._checks import InputError
from jecga._host.known_values import KnownValues
from jecga._result import NewerFormat
from jecga._run import engine
from jecga._run.engine import Run
from jecga._store.stored_names import stored_name

_take_over = jax.jit(jax.vmap(engine.take_over, (None, None, 0)))
_extend = jax.jit(jax.vmap(engine.extend, (None, None, 0, None)))


def as_arrays(job: Job, runs: Sequence[Run]) -> dict[str, Any]:
    update = Update.of(dict(enumerate(runs)), False)
    arrays = {stored_name(key): leaf for key, leaf in jax.tree.leaves_with_path(update.runs)}
    for lane, run in enumerate(runs):
        if run.memory is not None:
            arrays |= {
                f"memory {lane} {name}": part for name, part in run.memory.as_arrays().items()
            }
    return arrays | {"revision": job.revision, "repeats": update.repeats}


def revision_in(arrays: Mapping[str, Any]) -> int:
    return int(arrays.get("revision", 1))


def as_runs(job: Job, arrays: Mapping[str, Any], source: object, budget: int) -> list[Run]:
    """`budget` is the one that they had, which may be below the job's."""
    algorithm, revision, count = job.stepped, job.revision, len(arrays[".steps"])
    if revision_in(arrays) > revision:
        raise NewerFormat(f"{source} comes from a newer jecga: upgrade to resume its runs.")
    outdated = revision_in(arrays) < revision

    def stored(key: Any, expected: Any, *fresh: np.ndarray) -> np.ndarray:
        lanes, shape = arrays.get(stored_name(key)), (count, *expected.shape)
        if lanes is None and fresh:  # a search that a smaller budget had no use for
            return fresh[0]
        if lanes is None or (lanes.shape, lanes.dtype) != (shape, expected.dtype):
            raise InputError(
                f"{source} is whole, but its runs do not fit this problem and algorithm. Change "
                "those back, or delete the file to redo its runs."
            )
        return lanes

    with job.scope():
        extends, shapes = budget < job.budget, run_shapes(algorithm, job.task)
        if outdated:  # its state is not read
            runs = jax.tree.map_with_path(stored, shapes._replace(state=None))
            runs = jax.device_get(_take_over(algorithm, job.task, runs))
        else:
            fresh = [jax.device_get(start(algorithm, job.task, arrays[".seed"]))] if extends else []
            runs = jax.tree.map_with_path(stored, shapes, *fresh)
        if extends:
            runs = jax.device_get(_extend(algorithm, job.task, runs, padded_history_grid(budget)))

    def memory(lane: int) -> KnownValues | None:
        names = [f"memory {lane} {name}" for name in ("keys", "values", "counts")]
        if names[0] not in arrays:
            return None
        return KnownValues.from_arrays(*(arrays[name] for name in names))

    return [
        lane_of(runs, lane)._replace(memory=memory(lane), repeats=repeats)
        for lane, repeats in enumerate(arrays.get("repeats", [None] * count))
    ]
