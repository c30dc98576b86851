"""`auto`'s dispatcher for `parallel=N`: all searches run at once, and ask for N points in a step.

The points wait in a queue. For a GPU a step is straight-line code: every slot computes everything,
and selects keep what was due.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jecga._algorithms.constrained.feasibility import FeasibilityRanking, raw_answers
from jecga._algorithms.numerics.sizes import LARGEST_BLOCK, default_population, is_small
from jecga._algorithms.portfolio.arms import ARMS
from jecga._algorithms.portfolio.base import Portfolio
from jecga._algorithms.portfolio.restarts import RestartScheduler
from jecga._algorithms.portfolio.scheduler import State
from jecga._algorithms.portfolio.shares import SLICED_ARMS
from jecga._algorithms.portfolio.slices import SliceScheduler
from jecga._algorithms.portfolio.slots import Slots
from jecga._algorithms.portfolio.table import Dealt, Table
from jecga._algorithms.protocol import Step
from jecga._algorithms.ranges import anywhere
from jecga._algorithms.searches.model import ModelSearch
from jecga._kernels import draw
from jecga._kernels.control import straight_line, when
from jecga._kernels.index import iota
from jecga._kernels.shapes import BoolScalar
from jecga._kernels.target import for_gpu
from jecga._run.algorithm import Phase, Proposal, check_budget
from jecga._run.history import RunHistory, new_history
from jecga._run.task import Task
from jecga.parts._settings import count

MOST_PARALLEL = 4096
# A staggered step takes a part of N from the queue, which holds so many such parts. A worker idles
# only if one call outlasts all the others in the queue, but searches wait the longer for answers.
_PARTS, _QUEUED_PARTS = 4, 11


class Queue(NamedTuple):
    """The points of a parallel run that wait for their values, and what else it alone needs."""

    rows: Dealt
    table: Table
    last_step: BoolScalar  # the next one, which takes the whole queue
    ranking: FeasibilityRanking | None
    model: ModelSearch | None  # which needs no slot, since it waits for nothing


class ParallelAuto(Portfolio):
    """`auto` with all its searches at once.

    Attributes:
        parallel: The number of points in every step.
    """

    revision: ClassVar[int] = 5
    remembering_revision: ClassVar[int | None] = 6
    takes_constraints: ClassVar[bool] = True

    parallel: int = count(128, 2, MOST_PARALLEL)
    _staggered: bool = False  # its points go to a pool of workers one by one
    _small_budget: bool = False

    def prepared(self, dim: int, budget: int, initial_points: int) -> Self:
        """Check the budget, and note whether it is a small one."""
        check_budget(budget, max(default_population(dim), initial_points))
        small = dim <= LARGEST_BLOCK and is_small(budget, dim)
        return dataclasses.replace(self, _small_budget=small)  # type: ignore[type-var]

    def for_single_calls(self, workers: int) -> Self:
        """Return the algorithm staggered, so that a pool of workers need not wait for a step."""
        return dataclasses.replace(self, _staggered=True)  # type: ignore[type-var]

    @property
    def tile(self) -> int:
        """The number of points that one step takes from the queue."""
        return -(-self.parallel // _PARTS) if self._staggered else self.parallel

    def phases(self) -> tuple[Phase, ...]:
        """Return the one phase, whose proposal is the whole queue."""
        rows, stride = self._queued, self.tile * self._staggered
        return (Phase(self._ask, self._tell, rows, (rows,), full=True, stride=stride),)

    def slots(self, key: PRNGKeyArray, task: Task, history: RunHistory) -> Slots:
        """Return the run's slots, with their scheduler and what they know in this step."""
        settings = self.schedule, self.probe_share, self.tile, self._small_budget, True
        step = Step(lambda: key, task, history, *settings, parallel=self._queued)
        many = task.space.dim > LARGEST_BLOCK
        return Slots(SliceScheduler(SLICED_ARMS) if many else RestartScheduler(ARMS), step)

    def init(self, key: PRNGKeyArray, task: Task) -> State:
        """Return a run's first state, whose queue has the user's points and random ones."""
        (key, spare_key), space = draw.split(key), task.space
        slots = self.slots(key, task, new_history(task))
        guess = jnp.minimum(slots.capacities, default_population(space.dim))
        table = Table.empty(int(slots.capacities.sum()), space.dim, task.answer_shape, guess)
        rows = Dealt(
            task.with_given(anywhere(spare_key, self._queued, space)),
            jnp.full(self._queued, len(guess), np.int32),
            len(table.points) + iota(self._queued),
        )
        point = space.confine(space.start_lower)
        ranking = task.limits and FeasibilityRanking.blank(len(task.limits.upper), point)
        modelled = self._staggered and ModelSearch.applies(slots.step)
        model = ModelSearch.init(slots.step) if modelled else None
        return slots.init(Queue(rows, table, jnp.array(False), ranking, model))

    def taken_over(self, key: PRNGKeyArray, task: Task, history: RunHistory) -> State:
        """Return a new state whose ranking under constraints knows the history's best point."""
        state = self.init(key, task)
        return _changed(state, ranking=task.limits and state.queue.ranking.knowing(history))

    def extended(self, state: State, task: Task, history: RunHistory) -> State:
        """Return the state of a run that had ended, ready to go on with a larger budget."""
        return _changed(state, last_step=jnp.array(False))

    def ending(self, state: State, due: BoolScalar) -> tuple[State, BoolScalar]:
        """Return the state and whether to end now, if the end is `due`.

        A staggered run first takes a step of its whole queue, whose calls may be under way.
        """
        if not self._staggered:
            return state, due
        return _changed(state, last_step=due), state.queue.last_step

    @property
    def _queued(self) -> int:
        """The number of points that the queue holds."""
        if not self._staggered:
            return self.parallel
        return -(-self.parallel * _QUEUED_PARTS // (_PARTS * self.tile)) * self.tile

    def _ask(
        self, key_fn: draw.KeyFn, state: State, task: Task, history: RunHistory
    ) -> tuple[Proposal, State]:
        """Return the whole queue as a proposal, of which the front is to be evaluated now."""
        stop = jnp.int32(self.tile)
        stop = jnp.where(state.queue.last_step, self._queued, stop) if self._staggered else stop
        return Proposal(state.queue.rows.points, jnp.int32(0), stop), state

    def _tell(
        self, key_fn: draw.KeyFn, state: State, told: Any, task: Task, history: RunHistory
    ) -> State:
        """Tell the front of the queue to the slots, and add as many new points at its back."""
        queue, (key, deal_key) = state.queue, draw.split(key_fn())
        told, front = jax.tree.map(lambda column: column[: self.tile], (told, queue.rows))
        batch, answers = told, None
        if queue.ranking is not None:
            ranking, batch = queue.ranking.ranked(told, task.limits)
            state, history = _changed(state, ranking=ranking), ranking.shown_in(history)
            answers = raw_answers(told)
        slots = self.slots(key, task, history)
        if queue.model is not None:
            state = _changed(state, model=queue.model.tell(batch, slots.step)[0])
        with straight_line(for_gpu()):
            table = queue.table.entered(front, batch, answers)
            state = slots.told(state._replace(generations=state.generations + 1), table)
            table = table._replace(open=table.open & ~table.complete)
            state, table, back = self._dealt(deal_key, slots, state, table)
        rows = jax.tree.map(lambda a, b: jnp.concatenate([a[self.tile :], b]), queue.rows, back)
        return _changed(state, rows=rows, table=table)

    def _dealt(
        self, key: PRNGKeyArray, slots: Slots, state: State, table: Table
    ) -> tuple[State, Table, Dealt]:
        """Give a step's new rows to the most urgent slots, and return them with the new state.

        The user's own points come before any search. Spare rows get random points, or the model's.
        """
        (begin_key, spare_key, turn_key), step = draw.split(key, 3), slots.step
        told, model = (
            jnp.minimum(state.generations, step.task.most_given) * self.tile,
            state.queue.model,
        )
        served = told >= step.task.given
        if model is not None:
            served &= draw.uniform(turn_key, ()) >= model.share(step)
        state, urgency = slots.scheduler.ranked(state, step)
        # An iteration that has had some rows is finished first, since it is of no use before.
        urgency = jnp.where(table.open & (table.dealt > 0), -jnp.inf, urgency)
        # Iterations begin a queue early, in case those before them ask for fewer rows.
        opening = served & table.next_in_line(urgency, 2 * self._queued) & ~table.open
        state, table = slots.asked(state, begin_key, opening, table)
        table, rows = table.deal(urgency, slots.first_rows, self.tile, served)
        spare = rows.slot == len(urgency)

        def filled(points: Array) -> Array:
            if model is None:
                others = anywhere(spare_key, self.tile, step.space)
            else:
                others, _ = model.ask(dataclasses.replace(step, key_fn=lambda: spare_key))
            others = step.task.with_given(others, told + self._queued - self.tile)
            return jnp.where(spare[:, None], others, points)

        return state, table, rows._replace(points=when(spare.any(), filled, rows.points))


def _changed(state: State, **changes: Any) -> State:
    """Return the state with these fields of its queue changed."""
    return state._replace(queue=state.queue._replace(**changes))
