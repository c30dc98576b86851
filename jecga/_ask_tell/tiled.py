"""`auto` in populations of one size: each of its proposals is handed out a tile at a time."""

from operator import methodcaller
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._algorithms.parallel.algorithm import ParallelAuto
from jecga._algorithms.portfolio.algorithm import Auto
from jecga._algorithms.ranges import anywhere
from jecga._ask_tell.matching import Habit, matched
from jecga._checks import MAX_BUDGET
from jecga._kernels.control import repeat_while, when
from jecga._kernels.fuse import without_kernels
from jecga._kernels.index import take
from jecga._run import engine
from jecga._run.algorithm import Proposal
from jecga._run.engine import Run
from jecga._run.task import Task
from jecga.parts import Space

Portfolio = Auto | ParallelAuto


class Tiled(NamedTuple):
    run: Run
    proposal: Proposal  # its `first` row is the first without a value
    values: Float[Array, " N"]
    budget: Int[Array, ""]  # for which it plans; doubled when it is nearly spent
    initial: Float[Array, "M D"] | None
    habit: Habit

    @classmethod
    def begin(
        cls,
        algorithm: Portfolio,
        space: Space,
        key: PRNGKeyArray,
        budget: Array,
        initial: Array | None,
    ) -> "Tiled":
        budget = jnp.maximum(budget, algorithm.tile)
        task = _task(space, budget, initial)
        with without_kernels():
            run = engine.init(algorithm, task, jax.random.key_data(key))
            proposal, run = engine.ask(algorithm, 0, task, run)
        values = jnp.zeros(len(proposal.points))
        begun = cls(run, proposal, values, budget, initial, Habit.unknown())
        return begun if isinstance(algorithm, ParallelAuto) else begun._unstuck(algorithm, space)

    def ask(self, algorithm: Portfolio, space: Space, key: PRNGKeyArray) -> Float[Array, "B D"]:
        """A short tile is filled with random points."""
        if isinstance(algorithm, ParallelAuto):
            return self.proposal.points
        points, wanted = self._tile(algorithm)
        return jnp.where(wanted[:, None], points, space.confine(anywhere(key, len(points), space)))

    def tell(self, algorithm: Portfolio, space: Space, points: Array, values: Array) -> "Tiled":
        """The searches know a point by its row, so each goes back to where it was asked."""
        if isinstance(algorithm, ParallelAuto):
            return self._told_whole(algorithm, space, points, values)
        rows, habit = matched(*self._tile(algorithm), points, self.habit, space)
        table, first, stop = self.proposal
        table = lax.dynamic_update_slice_in_dim(table, points[rows], first, 0)
        told = self._replace(
            proposal=Proposal(table, first + len(points), stop),
            values=lax.dynamic_update_slice_in_dim(self.values, values[rows], first, 0),
            habit=habit,
        )
        return told._unstuck(algorithm, space)

    def _tile(self, algorithm: Portfolio) -> tuple[Float[Array, "B D"], Bool[Array, " B"]]:
        """The proposal's next rows, and those of them that it wants evaluated."""
        (points, first, stop), size = self.proposal, algorithm.tile
        rows = first + lax.iota(np.int32, size)
        return lax.dynamic_slice_in_dim(points, first, size), rows < stop

    def _told_whole(
        self, algorithm: Portfolio, space: Space, points: Array, values: Array
    ) -> "Tiled":
        """Matching so many points is dear, and is skipped if they came back as they were."""
        asked, own = self.proposal.points, lax.iota(np.int32, len(points))

        def match(old: tuple[Array, Habit]) -> tuple[Array, Habit]:
            return matched(asked, own >= 0, points, old[1], space)

        rows, habit = when(jnp.any(points != asked), match, (own, self.habit))
        proposal = self.proposal._replace(points=take(points, rows))
        told = self._replace(proposal=proposal, values=take(values, rows), habit=habit)
        return told._stepped(algorithm, space)

    def _unstuck(self, algorithm: Portfolio, space: Space) -> "Tiled":
        """With a proposal that has rows left."""
        step = methodcaller("_stepped", algorithm, space)
        return repeat_while(lambda own: own.proposal.first >= own.proposal.stop, step, self)

    def _stepped(self, algorithm: Portfolio, space: Space) -> "Tiled":
        answered, rows = self.proposal._replace(first=jnp.int32(0)), len(self.values)
        late = self.run.history.evaluations + 2 * rows > self.budget
        budget = jnp.where(late, 2 * jnp.minimum(self.budget + rows, MAX_BUDGET // 2), self.budget)
        task = _task(space, budget, self.initial)
        with without_kernels():
            run = engine.tell(algorithm, 0, task, self.run, answered, self.values)
            # The count must never reach the last budget, or nothing more could be asked.
            spent = jnp.minimum(run.history.evaluations, MAX_BUDGET - 2 * rows)
            run = run._replace(history=run.history._replace(evaluations=spent))
            proposal, run = engine.ask(algorithm, 0, task, run)
        return self._replace(run=run, proposal=proposal, budget=budget)


def _task(space: Space, budget: Array, initial: Array | None) -> Task:
    """With no target, and no history to record."""
    unknown, never = jnp.full((), jnp.nan, float), jnp.full(1, MAX_BUDGET + 1, np.int32)
    space, no = jax.tree.map(jnp.asarray, space), jnp.array(False)
    return Task(
        space, jnp.ones(()), unknown, unknown, budget, no, never, unknown[None], initial, ()
    )
