"""What the two ways of running, compiled and on the host, report as they go."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jecga._batch.repeats import Repeats
from jecga._run.engine import Run

EMPTY = -1  # in place of a row, for a lane with no run
T = TypeVar("T")


class Update(NamedTuple):
    rows: Int[np.ndarray, " R"]  # positions among the seeds
    lanes: Int[np.ndarray, " R"]  # where each is in `runs`
    runs: Run  # with a leading axis
    broken: bool = False  # these states count, but a resume must go on from earlier ones
    caches: tuple[Any, ...] = ()  # of evaluations: for each lane, if runs know any values
    repeats: Float[np.ndarray, "W 5"] | None = None  # see `Repeats`

    def state(self, row: int) -> Run:
        """Return the state of the run in that row, copied from its device."""
        (lane,) = self.lanes[self.rows == row]
        return lane_of(self.runs, lane)._replace(
            memory=self.caches[lane] if self.caches else None,
            repeats=None if self.repeats is None else self.repeats[lane],
        )

    @classmethod
    def of(cls, states: Mapping[int, Run], broken: bool) -> "Update":
        """Return the update that has these `states`, which are keyed by their rows."""
        runs, lanes = list(states.values()), np.arange(len(states))
        caches = tuple(run.memory for run in runs if run.memory is not None)
        repeats = np.array(
            [Repeats() if run.repeats is None else run.repeats for run in runs], float
        )
        bare = stacked([run.for_device for run in runs])
        return cls(np.array(list(states)), lanes, bare, broken, caches, repeats)

    @classmethod
    def latest(cls, updates: Mapping[int, "Update"]) -> "Update":
        """Join the states of some rows, each from its own update. The result counts as broken."""
        return cls.of({row: update.state(row) for row, update in updates.items()}, broken=True)


def lane_of(runs: Run, lane: Any) -> Run:
    """Return the run in one lane, or those in an array of lanes, in NumPy arrays."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[lane], runs)


def stacked(runs: list[T]) -> T:
    return jax.tree.map(lambda *lanes: np.stack(lanes), *runs)
