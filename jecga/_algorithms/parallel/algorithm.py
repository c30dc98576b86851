"""`auto` with `parallel=N`: all searches run at once, and together ask for N points in each step.

The points wait in a queue. For a GPU a step is straight-line code: every slot computes everything,
and selects keep what was due.
"""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jecga._algorithms.constrained.feasibility import FeasibilityRanking, raw_answers
from jecga._algorithms.numerics.sizes import LARGEST_BLOCK, default_population, is_frugal
from jecga._algorithms.parallel import slots
from jecga._algorithms.parallel.blocks import BlockSlots
from jecga._algorithms.parallel.restarts import RestartSlots
from jecga._algorithms.parallel.scheduler import SlotScheduler, State
from jecga._algorithms.parallel.table import Dealt, Table
from jecga._algorithms.protocol import Step
from jecga._algorithms.ranges import anywhere
from jecga._algorithms.schedule import Schedule
from jecga._algorithms.searches.model import ModelSearch
from jecga._kernels import draw
from jecga._kernels.control import straight_line, when
from jecga._kernels.target import for_gpu
from jecga._linkage import steady_groups
from jecga._run.algorithm import Algorithm, Learned, Phase, Proposal, check_budget
from jecga._run.history import RunHistory, new_history
from jecga._run.limits import ConstrainedBatch
from jecga._run.task import Task
from jecga.parts._settings import count, number, slot

MOST_PARALLEL = 4096
_FORESIGHT = 2  # queues: iterations begin so early, in case those before them ask for fewer rows
# A staggered step takes a part of N from the queue, which holds so many such parts. A worker idles
# only if one call outlasts all the others in the queue, but searches wait the longer for answers.
_PARTS, _QUEUED_PARTS = 4, 11
# The model's share while it is young and the run gains; later; and while the run gains nothing.
_MODEL_SHARES = 1.0, 0.2, 0.05
_MODEL_YOUTH, _MODEL_QUEUES, _MODEL_PATIENCE = 30, 10, 10  # the first and last for each variable


class ParallelAuto(Algorithm):
    """`probe_share` is the most of the budget that may go into learning the groups."""

    revision: ClassVar[int] = 5
    remembering_revision: ClassVar[int | None] = 6
    steady_groups: ClassVar[bool] = True
    ask_keeps_state: ClassVar[bool] = True
    faithful: ClassVar[bool] = False
    takes_constraints: ClassVar[bool] = True

    probe_share: float = number(0.05, 0, 1)
    schedule: Schedule = slot(Schedule(), Schedule, {})
    parallel: int = count(128, 2, MOST_PARALLEL)
    _staggered: bool = False
    _frugal: bool = False

    def prepared(self, dim: int, budget: int, initial_points: int) -> Self:
        check_budget(budget, max(default_population(dim), initial_points))
        frugal = self._staggered and is_frugal(dim, budget)
        return dataclasses.replace(self, _frugal=frugal)  # type: ignore[type-var]

    def for_single_calls(self, workers: int) -> Self:
        return dataclasses.replace(self, _staggered=True)  # type: ignore[type-var]

    def in_tiles(self) -> Self:
        return self

    @property
    def tile(self) -> int:
        """The points of a step."""
        return -(-self.parallel // _PARTS) if self._staggered else self.parallel

    @property
    def _queued(self) -> int:
        if not self._staggered:
            return self.parallel
        return -(-self.parallel * _QUEUED_PARTS // (_PARTS * self.tile)) * self.tile

    def phases(self) -> tuple[Phase, ...]:
        rows, stride = self._queued, self.tile * self._staggered
        return (Phase(self._ask, self._tell, rows, (rows,), full=True, stride=stride),)

    def scheduler(self, key: PRNGKeyArray, task: Task, history: RunHistory) -> SlotScheduler:
        settings = self.schedule, self.probe_share, self.tile, self._frugal, True
        step = Step(lambda: key, task, history, *settings, parallel=self._queued)
        return (BlockSlots if task.space.dim > LARGEST_BLOCK else RestartSlots)(step)

    def init(self, key: PRNGKeyArray, task: Task) -> State:
        """The first queue is all spare rows."""
        scheduler = self.scheduler(key, task, new_history(task))
        capacities, space, zero = scheduler.capacities, task.space, jnp.int32(0)
        slots_key, spare_key = draw.split(key)
        words = draw.bits(slots_key, (len(capacities), 2))
        guess = jnp.minimum(capacities, default_population(space.dim))
        table = Table.empty(int(capacities.sum()), space.dim, task.answer_shape, guess)
        queue = Dealt(
            task.with_given(anywhere(spare_key, self._queued, space)),
            jnp.full(self._queued, len(capacities), np.int32),
            len(table.points) + lax.iota(np.int32, self._queued),
        )
        ranking = None
        if task.limits is not None:
            count, point = len(task.limits.upper), space.confine(space.start_lower)
            ranking = FeasibilityRanking.blank(count, point)
        searches, no = slots.first_states(scheduler, words), jnp.array(False)
        modelled = self._staggered and ModelSearch.applies(scheduler.step)
        model, books = ModelSearch.init(scheduler.step) if modelled else None, scheduler.init()
        return State(zero, searches, words, *books, table, queue, ranking, zero, no, model)

    def taken_over(self, key: PRNGKeyArray, task: Task, history: RunHistory) -> State:
        """All slots start again, and the probes too."""
        new = self.init(key, task)
        ranking = new.ranking and new.ranking.knowing(history)
        return new._replace(ranking=ranking)

    def extended(self, state: State, task: Task, history: RunHistory) -> State:
        return state._replace(last_step=jnp.array(False))

    def ending(self, state: State, due: Bool[Array, ""]) -> tuple[State, Bool[Array, ""]]:
        """A staggered run ends with a step of its whole queue, whose calls may be under way."""
        if not self._staggered:
            return state, due
        return state._replace(last_step=due), state.last_step

    def learned(self, state: State) -> Learned:
        probes = state.team_of(RestartSlots.probes, BlockSlots.probes)
        labels, measured = (each[:, 0] for each in probes.reported_groups())
        measured = measured & (state.ranking is None)  # see `Constrained.learned`
        groups = steady_groups(labels, measured, np.asarray(state.generations))
        return Learned._make([groups, np.zeros(len(groups.labels), bool)])

    def _ask(
        self, key_fn: draw.KeyFn, state: State, task: Task, history: RunHistory
    ) -> tuple[Proposal, State]:
        stop = jnp.int32(self.tile)
        stop = jnp.where(state.last_step, self._queued, stop) if self._staggered else stop
        return Proposal(state.queue.points, jnp.int32(0), stop), state

    def _tell(
        self, key_fn: draw.KeyFn, state: State, told: Any, task: Task, history: RunHistory
    ) -> State:
        told, front = jax.tree.map(lambda column: column[: self.tile], (told, state.queue))
        (key, deal_key), batch, answers = draw.split(key_fn()), told, None
        if isinstance(told, ConstrainedBatch):
            assert state.ranking is not None and task.limits is not None
            ranking, batch = state.ranking.ranked(told, task.limits)
            state, history = state._replace(ranking=ranking), ranking.shown_in(history)
            answers = raw_answers(told)
        scheduler = self.scheduler(key, task, history)
        if state.model is not None:
            state = state._replace(model=state.model.tell(batch, scheduler.step)[0])
        with straight_line(for_gpu()):
            state, batch = scheduler.inward(state, front, batch)
            table = state.table.entered(front, batch, answers)
            state = state._replace(table=table, generations=state.generations + 1)
            state, back = self._dealt(deal_key, scheduler, slots.told(scheduler, state))

        def moved_up(queued: Array, new: Array) -> Array:
            return jnp.concatenate([queued[self.tile :], new])

        return state._replace(queue=jax.tree.map(moved_up, state.queue, back))

    def _dealt(
        self, key: PRNGKeyArray, scheduler: SlotScheduler, state: State
    ) -> tuple[State, Dealt]:
        """A step's new rows. The user's own points come before any search."""
        (words_key, spare_key, turn_key), step = draw.split(key, 3), scheduler.step
        told = jnp.minimum(state.generations, step.task.most_given) * self.tile
        served = told >= step.task.given
        if state.model is not None:
            served &= draw.uniform(turn_key, ()) >= _model_share(state.model, step)
        state, urgency = scheduler.ranked(state, served & slots.able(scheduler, state))
        opening = state.table.next_in_line(urgency, _FORESIGHT * self._queued) & ~state.table.open
        words = jnp.where(opening[:, None], draw.bits(words_key, state.words.shape), state.words)
        state = slots.asked(scheduler, state._replace(words=words), opening)
        table, rows = state.table.deal(urgency, scheduler.first_rows, self.tile, served)
        spare = rows.slot == len(urgency)

        def filled(points: Array) -> Array:
            if state.model is None:
                others = anywhere(spare_key, self.tile, step.space)
            else:
                others, _ = state.model.ask(dataclasses.replace(step, key_fn=lambda: spare_key))
            others = step.task.with_given(others, told + self._queued - self.tile)
            return jnp.where(spare[:, None], others, points)

        points = when(spare.any(), filled, scheduler.outward(state, rows))
        return state._replace(table=table), rows._replace(points=points)


def _model_share(model: ModelSearch, step: Step) -> Float[Array, ""]:
    """Of the steps. It is the best search at first, but it cannot leave a basin."""
    dim = step.space.dim
    gaining = model.idle < _MODEL_PATIENCE * dim + 2 * step.parallel
    young = model.told < _MODEL_YOUTH * dim + _MODEL_QUEUES * step.parallel
    share = jnp.where(gaining, jnp.where(young, *_MODEL_SHARES[:2]), _MODEL_SHARES[2])
    return share * model.able(step)
