"""The states of runs as named arrays, and back: also those that an earlier revision left."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jecga._batch.job import Job
from jecga._batch.milestones import padded_history_grid
from jecga._batch.programs.compiling import run_shapes
from jecga._batch.repeats import Repeats
from jecga._batch.update import lane_of, stacked
from jecga._checks import InputError
from jecga._host.known_values import KnownValues
from jecga._run import engine
from jecga._run.engine import Run
from jecga._store.archives import Members
from jecga._store.stored_names import stored_name

_take_over = jax.jit(jax.vmap(engine.take_over, (None, None, 0)))
_extend = jax.jit(jax.vmap(engine.extend, (None, None, 0, None)))


def as_arrays(runs: Sequence[Run]) -> dict[str, Any]:
    """Return the arrays that a checkpoint stores of these runs, which lie along the first axis."""
    lanes = stacked([run.for_device for run in runs])
    arrays = {stored_name(path): leaf for path, leaf in jax.tree.leaves_with_path(lanes)}
    for lane, run in enumerate(runs):
        for name, part in run.memory.as_arrays().items() if run.memory is not None else ():
            arrays[f"memory {lane} {name}"] = part
    return arrays | {"repeats": np.array([run.repeats or Repeats() for run in runs], float)}


def as_runs(job: Job, arrays: Members, source: Path, budget: int, outdated: bool) -> list[Run]:
    """Return the runs that a checkpoint's arrays hold, ready to go on as runs of `job`.

    Args:
        job: the job that they are to continue.
        arrays: what `as_arrays` gave.
        source: the checkpoint's file, for errors.
        budget: the one that the runs had, which may be below the job's.
        outdated: whether an earlier revision of the algorithm left them. They then keep their
            history and best point, and get a new state. So do runs to whose state a larger budget
            gives other shapes.
    """
    count, shared = len(arrays["seeds"]), (job.stepped, job.task)

    def fits(shapes: Run) -> bool:
        """Tell whether the checkpoint has an array of each of these shapes and types."""
        return all(
            (lanes := arrays.get(stored_name(path))) is not None
            and (lanes.shape, lanes.dtype) == ((count, *leaf.shape), leaf.dtype)
            for path, leaf in jax.tree.leaves_with_path(shapes)
        )

    with job.scope():
        shapes = run_shapes(*shared)
        if renewed := outdated or (budget < job.budget and not fits(shapes)):
            shapes = shapes._replace(state=None)
        if not fits(shapes):
            raise InputError(
                f"{source} is whole, but its runs do not fit this problem and algorithm. Change "
                "those back, or delete the file to redo its runs."
            )
        runs = jax.tree.map_with_path(lambda path, _: arrays[stored_name(path)], shapes)
        if renewed:
            runs = _take_over(*shared, runs)
        if budget < job.budget:
            runs = _extend(*shared, runs, padded_history_grid(budget))

    def memory(lane: int) -> KnownValues | None:
        parts = (arrays[f"memory {lane} {name}"] for name in ("keys", "values", "counts"))
        return KnownValues.from_arrays(*parts) if f"memory {lane} keys" in arrays else None

    return [
        lane_of(runs, lane)._replace(memory=memory(lane), repeats=Repeats(*repeats))
        for lane, repeats in enumerate(arrays.get("repeats", [()] * count))
    ]
