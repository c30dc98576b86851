"""`auto` under noise. It searches as ever, and then chooses its answer by repeats.

The best sample of a run is mostly the luckiest. So the end of the budget goes to a `race` among
some `candidates`. A sample that reaches the target calls a race too, and the search goes on unless
the winner's mean reaches it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jecga._algorithms.noisy.candidates import Candidates
from jecga._algorithms.noisy.race import Race
from jecga._kernels import draw
from jecga._kernels.control import when
from jecga._run.algorithm import Algorithm, Estimate, Learned, Phase, Proposal
from jecga._run.history import RunHistory, new_history
from jecga._run.limits import ConstrainedBatch
from jecga._run.task import Task
from jecga.parts import Evaluated
from jecga.parts._settings import slot

# A race takes one in so many evaluations. Short runs give it more, and long ones need less.
_SPARED, _SPARED_IF_SHORT, _SHORT_RACE, _LONGEST_RACE = 14, 5, 12, 4000
_PAUSE = 3  # the search gets so many evaluations for each of a race that missed the target


class State(NamedTuple):
    phase: Int[Array, ""]
    search: Any
    candidates: Candidates
    race: Race
    resumed: Int[Array, ""]  # the evaluations before which the target calls no further race


class Repeating(Algorithm):
    """A change that gives a seed another run must raise the `revision` of every search."""

    search: Algorithm = slot(Algorithm(), Algorithm, {})

    def phases(self) -> tuple[Phase, ...]:
        own = self.search.phases()
        wrapped = (phase.wrapped(self._ask_search, self._tell_search) for phase in own)
        return *wrapped, Phase(self._ask_race, self._tell_race, own[0].rows, own[0].tiles)

    def init(self, key: PRNGKeyArray, task: Task) -> State:
        return self._around(self.search.init(key, _without_a_race(task, new_history(task))), task)

    def taken_over(self, key: PRNGKeyArray, task: Task, history: RunHistory) -> State:
        search = self.search.taken_over(key, task, history)
        state, best = self._around(search, task), (history.best_point, history.best_fitness, True)
        best_row = Evaluated(*(jnp.asarray(column)[None] for column in best))
        return state._replace(candidates=state.candidates.after(best_row))

    def extended(self, state: State, task: Task, history: RunHistory) -> State:
        """A run that has reached its target stays as it is."""
        search = self.search.extended(state.search, task, history)
        resumed = state._replace(phase=search.phase, search=search)
        return when(~self.reached_target(state, task, history), lambda _: resumed, state)

    def learned(self, state: State) -> Learned:
        return self.search.learned(state.search)

    def estimate(self, state: State) -> Estimate:
        point, count, mean, squares = (np.asarray(column)[:, 0] for column in state.race[:4])
        raced = (np.asarray(state.phase) == self._racing) & (np.asarray(state.race.rivals) == 1)
        with np.errstate(all="ignore"):
            error = np.sqrt(squares / (count - 1) / count)
        return Estimate(raced & (count > 0), point, mean, error)

    def reached_target(self, state: State, task: Task, history: RunHistory) -> Bool[Array, ""]:
        race = state.race
        known = (state.phase == self._racing) & race.over & (race.counts[0] > 0)
        return known & (race.means[0] - task.optimum <= task.target)

    @property
    def _racing(self) -> int:
        return len(self.search.phases())

    def _around(self, search: Any, task: Task) -> State:
        candidates, zero = Candidates.none(task.space.start_lower), jnp.int32(0)
        return State(search.phase, search, candidates, Race.begin(candidates.points, zero), zero)

    def _ask_search(
        self, phase: Phase, key_fn: draw.KeyFn, state: State, task: Task, history: RunHistory
    ) -> tuple[Proposal, State]:
        task = _without_a_race(task, history)
        proposal, search = phase.ask(key_fn, state.search, task, history)
        if not phase.stride:
            left = jnp.maximum(task.budget - history.evaluations, 0)
            proposal = proposal._replace(stop=jnp.minimum(proposal.stop, proposal.first + left))
        return proposal, state._replace(search=search)

    def _tell_search(
        self,
        phase: Phase,
        key_fn: draw.KeyFn,
        state: State,
        told: Any,
        task: Task,
        history: RunHistory,
    ) -> State:
        planned, spent = _without_a_race(task, history), history.evaluations
        search = phase.tell(key_fn, state.search, told, planned, history)
        # The calls of a whole queue may be under way, and must be told first.
        under_way = phase.stride and phase.stride + phase.rows
        due = spent + under_way >= planned.budget
        due |= self.search.reached_target(search, task, history) & (spent >= state.resumed)
        search, ends = self.search.ending(search, due & _has_a_value(history))
        candidates = state.candidates.after(_feasible(told, task))

        def begin(_: Race) -> Race:
            repeats = _race_length(spent)
            is_last = spent + repeats + under_way >= planned.budget
            return Race.begin(candidates.points, jnp.where(is_last, task.budget - spent, repeats))

        phase_now, race = jnp.where(ends, self._racing, search.phase), when(ends, begin, state.race)
        return State(phase_now, search, candidates, race, state.resumed)

    def _ask_race(
        self, key_fn: draw.KeyFn, state: State, task: Task, history: RunHistory
    ) -> tuple[Proposal, State]:
        points, count = state.race.ask(self.search.phases()[0].rows)
        return Proposal(points, jnp.int32(0), count), state

    def _tell_race(
        self, key_fn: draw.KeyFn, state: State, told: Any, task: Task, history: RunHistory
    ) -> State:
        def resume(state: State) -> State:
            pause = jnp.minimum(_PAUSE * _race_length(spent), task.budget - spent)
            return self.extended(state, task, history)._replace(resumed=spent + pause)

        spent = history.evaluations
        state = state._replace(race=state.race.tell(_feasible(told, task)))
        return when(state.race.over & (spent < task.budget), resume, state)


def _race_length(evaluations: Int[Array, ""]) -> Int[Array, ""]:
    least = jnp.minimum(evaluations // _SPARED_IF_SHORT, _SHORT_RACE).clip(2)
    return jnp.clip(evaluations // _SPARED, least, _LONGEST_RACE)


def _without_a_race(task: Task, history: RunHistory) -> Task:
    """As the search sees it. While no point has a value, a race would have no candidates."""
    return task._replace(budget=task.budget - _has_a_value(history) * _race_length(task.budget))


def _has_a_value(history: RunHistory) -> Bool[Array, ""]:
    return history.best_fitness < jnp.finfo(history.best_fitness.dtype).max


def _feasible(told: Evaluated | ConstrainedBatch, task: Task) -> Evaluated:
    """With the other points as failures."""
    if not isinstance(told, ConstrainedBatch):
        return told
    assert task.limits is not None
    outside = task.limits.excess(told.constraints).any(axis=1)
    return told.batch._replace(fitness=jnp.where(outside, jnp.inf, told.batch.fitness))
