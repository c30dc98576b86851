"""What the two ways of running, compiled and on the host, report as they go."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jecga._run.engine import Run


class Update(NamedTuple):
    rows: Int[np.ndarray, " W"]  # positions among the seeds
    runs: Run  # with a leading axis, which padding may make longer than `rows`
    broken: bool = False  # an exception cut the last step short, so the runs cannot be resumed

    def states(self) -> dict[int, Run]:
        """Each row's state, copied from its device."""
        runs = jax.device_get(self.runs)
        return {int(row): lane_of(runs, lane) for lane, row in enumerate(self.rows)}


def lane_of(runs: Run, lane: int) -> Run:
    return jax.tree.map(lambda leaf: leaf[lane], runs)


def stacked(runs: list[Run]) -> Run:
    return jax.tree.map(lambda *lanes: np.stack(lanes), *runs)
