"""What the two ways of running, compiled and on the host, report as they go."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Int

from jecga._run.engine import Run

Rows: TypeAlias = Int[np.ndarray, " n"]  # of runs: their positions among a batch's seeds


class Update(NamedTuple):
    """The states of some runs of a batch, which may still lie on their device."""

    rows: Rows
    lanes: Int[np.ndarray, " n"]  # where each is in `runs`
    runs: Run  # with a leading axis
    broken: bool = False  # these states count, but a resume must go on from earlier ones
    memory: Any = None  # the values that a lone run of a Python objective knows

    @classmethod
    def of(cls, row: int, run: Run, broken: bool = False) -> "Update":
        """Return the update of the one run in that row."""
        runs = lane_of(run._replace(memory=None), np.newaxis)
        return cls(np.array([row]), np.zeros(1, int), runs, broken, run.memory)

    def state(self, row: int) -> Run:
        """Return the state of the run in that row, copied from its device."""
        (lane,) = self.lanes[self.rows == row]
        return lane_of(self.runs, lane)._replace(memory=self.memory)


def lane_of(runs: Run, lane: Any) -> Run:
    """Return the runs with every array indexed by `lane`, in NumPy."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[lane], runs)


def stacked(trees: Sequence[Any]) -> Any:
    """Return runs, or any other trees of one form, as the lanes of a single one."""
    return jax.tree.map(lambda *lanes: np.stack(lanes), *trees)
