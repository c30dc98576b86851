"""What the two dispatchers of `auto` share: its settings, and its report of the groups."""

from typing import Any, ClassVar

import numpy as np

from jecga._algorithms.linkage.grouping import Grouping
from jecga._algorithms.portfolio.scheduler import State
from jecga._algorithms.schedule import Schedule
from jecga._linkage import steady_groups
from jecga._run.algorithm import Algorithm, Learned
from jecga.parts._settings import number, slot


class Portfolio(Algorithm):
    """An algorithm that shares one budget among several searches.

    Attributes:
        probe_share: The most of the budget that may go into learning which variables interact.
        schedule: The settings by which the rest is shared.
    """

    steady_groups: ClassVar[bool] = True
    ask_keeps_state: ClassVar[bool] = True
    faithful: ClassVar[bool] = False

    probe_share: float = number(0.05, 0, 1)
    schedule: Schedule = slot(Schedule(), Schedule, {})

    @property
    def tile(self) -> int:
        """A number of points that divides nearly all that the algorithm asks for."""
        raise NotImplementedError

    def in_tiles(self) -> Any:
        """Return the algorithm for a caller who pays for a whole `tile` in every step."""
        return self

    def learned(self, state: State) -> Learned:
        """Return the groups that each run's differential grouping has measured.

        Under constraints it sees only a ranking, so its groups are not reported.
        """
        (grouping,) = (own for own in state.searches.values() if isinstance(own, Grouping))
        labels, measured = grouping.reported_groups()
        if state.queue is not None:
            labels, measured = labels[:, 0], measured[:, 0] & (state.queue.ranking is None)
        groups = steady_groups(labels, measured, np.asarray(state.generations))
        return Learned._make([groups, np.zeros(len(labels), bool)])
