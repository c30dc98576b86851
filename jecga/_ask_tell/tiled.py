"""`auto` in populations of one size: each of its proposals is handed out a tile at a time."""

from operator import methodcaller
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jecga._algorithms.ranges import anywhere
from jecga._ask_tell.matching import Evidence, matched
from jecga._checks import MAX_BUDGET
from jecga._kernels.control import repeat_while, when
from jecga._kernels.index import iota, take
from jecga._kernels.shapes import IntScalar, Mask, Points, Values
from jecga._run import engine
from jecga._run.algorithm import Proposal
from jecga._run.engine import Run
from jecga._run.task import Task
from jecga.parts import Space


class Tiled(NamedTuple):
    """A run of `auto`, and the proposal that the caller is working through.

    Its methods take that `auto`, as `in_tiles` returns it, whose `tile` is the population's size.
    """

    run: Run
    proposal: Proposal  # its `first` row is the first without a value
    values: Values
    budget: IntScalar  # for which it plans; doubled when it is nearly spent
    initial: Float[Array, "M D"] | None
    evidence: Evidence

    @classmethod
    def begin(
        cls, auto: Any, space: Space, key: PRNGKeyArray, budget: Array, initial: Array | None
    ) -> "Tiled":
        """Start a run from any `initial` points, and ask for its first proposal."""
        budget = jnp.maximum(budget, auto.tile)
        task = _task(space, budget, initial)
        proposal, run = engine.ask(auto, 0, task, engine.init(auto, task, jax.random.key_data(key)))
        return cls(run, proposal, jnp.zeros(len(proposal.points)), budget, initial, Evidence.none())

    def ask(self, auto: Any, space: Space, key: PRNGKeyArray) -> Points:
        """Return the proposal's next tile. A short one is filled up with random points."""
        points, wanted = self._tile(auto.tile)
        return jnp.where(wanted[:, None], points, space.confine(anywhere(key, auto.tile, space)))

    def tell(self, auto: Any, space: Space, points: Array, values: Array) -> "Tiled":
        """Enter a tile's points and values, and step the run if that completes its proposal.

        The searches know a point by its row, so each goes back to where it was asked. Matching
        them is dear, and is skipped if they came back as they were.
        """
        asked, wanted = self._tile(auto.tile)
        rows, evidence = when(
            jnp.any((points != asked) & wanted[:, None]),
            lambda _: matched(asked, wanted, points, self.evidence, space),
            (iota(auto.tile), self.evidence),
        )
        table, first, stop = self.proposal
        table, values = (
            lax.dynamic_update_slice_in_dim(old, take(new, rows), first, 0)
            for old, new in ((table, points), (self.values, values))
        )
        proposal = Proposal(table, first + auto.tile, stop)
        told = self._replace(proposal=proposal, values=values, evidence=evidence)
        step = methodcaller("_stepped", auto, space)
        if auto.phases()[0].full:  # a proposal is then one tile, and a GPU is spared a loop
            return step(told)
        return repeat_while(lambda own: own.proposal.first >= own.proposal.stop, step, told)

    def _tile(self, size: int) -> tuple[Points, Mask]:
        """Return the proposal's next rows, and a mask of those that it wants evaluated."""
        points, first, stop = self.proposal
        return lax.dynamic_slice_in_dim(points, first, size), first + np.arange(size) < stop

    def _stepped(self, auto: Any, space: Space) -> "Tiled":
        """Tell the run the whole proposal, and ask for the next one."""
        answered, rows = self.proposal._replace(first=jnp.int32(0)), len(self.values)
        late = self.run.history.evaluations + 2 * rows > self.budget
        budget = jnp.where(late, 2 * jnp.minimum(self.budget + rows, MAX_BUDGET // 2), self.budget)
        task = _task(space, budget, self.initial)
        run = engine.tell(auto, 0, task, self.run, answered, self.values)
        # The count must never reach the last budget, or nothing more could be asked.
        spent = jnp.minimum(run.history.evaluations, MAX_BUDGET - 2 * rows)
        run = run._replace(history=run.history._replace(evaluations=spent))
        proposal, run = engine.ask(auto, 0, task, run)
        return self._replace(run=run, proposal=proposal, budget=budget)


def _task(space: Space, budget: Array, initial: Array | None) -> Task:
    """Return a task that minimizes within a budget, with no target and no history to record."""
    unknown, never = jnp.full((), jnp.nan, float), jnp.full(1, MAX_BUDGET + 1, np.int32)
    space, no = jax.tree.map(jnp.asarray, space), jnp.array(False)
    return Task(
        space, jnp.ones(()), unknown, unknown, budget, no, never, unknown[None], initial, ()
    )
