"""The state in which a run takes its lane: the one that was stored, or else its seed's first."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jecga._batch.job import Job
from jecga._batch.repeats import Repeats
from jecga._batch.seeds import Seeds, key_data_of
from jecga._batch.update import Rows, lane_of, stacked
from jecga._host.known_values import MOST_POINTS, DistinctInputs, KnownValues
from jecga._run.engine import Run


class InitialStates(NamedTuple):
    """The states from which a batch's runs begin."""

    seeds: Seeds
    resumed: Mapping[int, Run]  # by their positions among the seeds

    def states(self, rows: Rows, start: Callable[..., Run], device: Any) -> Run:
        """Return a lane for each row on `device`, by at most one call of `start` on key data."""
        stored, seeds = list(map(self.resumed.get, rows.tolist())), key_data_of(self.seeds[rows])
        if not any(stored):
            return start(seeds)
        fresh: Any = None if all(stored) else start(seeds)
        runs = [run or lane_of(fresh, lane) for lane, run in enumerate(stored)]
        return jax.device_put(stacked([run.for_device for run in runs]), device)

    def cache(self, row: int, job: Job, settings: DistinctInputs) -> KnownValues:
        """Return the values that a stored run knows, or else those that the user gave."""
        run = self.resumed.get(row)
        if run is not None and run.memory is not None:
            return run.memory
        table = {}
        if job.starts is not None and job.starts.answers is not None:
            # Under noise a given value may only stand in for the first look at a start.
            rows = np.flatnonzero(
                job.starts.taken_on_trust[: job.task.given if job.problem.noise else MOST_POINTS]
            )
            points, answers = (
                part[rows].astype(job.precision) for part in (job.starts.points, job.starts.answers)
            )
            table = dict(zip(settings.keys(points), answers, strict=True))
            table.pop(settings.key(job.starts.points[0].astype(job.precision)), None)
        return KnownValues(table, (0 if run is None else run.history.evaluations, 0, 0))

    def repeats(self, row: int) -> Repeats:
        """Return what the last repeats of a run showed, if it was stored after its end."""
        run = self.resumed.get(row)
        return run.repeats if run and run.finished else Repeats()
