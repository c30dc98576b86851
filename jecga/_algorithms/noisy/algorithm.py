"""`auto` under noise. It searches as ever, and then chooses its answer by repeats.

The best sample of a run is mostly the luckiest. So the end of the budget goes to a `race` among
some `candidates`. A sample that reaches the target calls a race too, and the search goes on unless
the winner's mean reaches it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jecga._algorithms.noisy.candidates import Candidates
from jecga._algorithms.noisy.race import PER_CANDIDATE, Race
from jecga._kernels.control import pick, when
from jecga._kernels.draw import KeyFn
from jecga._kernels.shapes import BoolScalar, IntScalar
from jecga._run.algorithm import Algorithm, Estimate, Learned, Phase, Proposal
from jecga._run.history import RunHistory, new_history
from jecga._run.limits import ConstrainedBatch
from jecga._run.task import Task
from jecga.parts import Evaluated
from jecga.parts._settings import slot

# A race takes one in so many evaluations. Short runs give it more, and long ones need less.
_SPARED, _SPARED_IF_SHORT, _LONGEST_RACE = 14, 5, 4000
_PAUSE = 3  # the search gets so many evaluations for each of a race that missed the target


class State(NamedTuple):
    """The search's state, and that of choosing its answer."""

    phase: IntScalar
    search: Any
    candidates: Candidates
    race: Race
    resumed: IntScalar  # the evaluations before which the target calls no further race


class Repeating(Algorithm):
    """Wraps the phases of a `search`, and adds a last phase for the race.

    A change that gives a seed another run must raise the `revision` of every search.
    """

    search: Algorithm = slot(Algorithm(), Algorithm, {})

    def phases(self) -> tuple[Phase, ...]:
        """Return the search's phases, and then the phase of the race."""
        own = self.search.phases()
        wrapped = (phase.wrapped(self._ask_search, self._tell_search) for phase in own)
        return *wrapped, Phase(self._ask_race, self._tell_race, own[0].rows, own[0].tiles)

    def init(self, key: PRNGKeyArray, task: Task) -> State:
        """Return the search's first state, with no candidates yet."""
        return self._around(self.search.init(key, task), task, new_history(task))

    def taken_over(self, key: PRNGKeyArray, task: Task, history: RunHistory) -> State:
        """Return a new state for a stored run, whose best point becomes a candidate."""
        return self._around(self.search.taken_over(key, task, history), task, history)

    def extended(self, state: State, task: Task, history: RunHistory) -> State:
        """Go back to the search, unless the run has reached its target."""
        search = self.search.extended(state.search, task, history)
        resumed = state._replace(phase=search.phase, search=search)
        return pick(self.reached_target(state, task, history), state, resumed)

    def learned(self, state: State) -> Learned:
        """Return the groups that the search has learned."""
        return self.search.learned(state.search)

    def estimate(self, state: State) -> Estimate:
        """Return each run's winner and its last round's mean, if its race has got that far."""
        phase, race = jax.device_get((state.phase, state.race))
        count, mean, squares = race.moments[..., 0].T
        with np.errstate(all="ignore"):
            error = np.sqrt(squares / (count - 1) / count)
        known = (phase == self._racing) & (race.rivals == 1) & (count > 0)
        return Estimate(known, race.points[:, 0], mean, error)

    def reached_target(self, state: State, task: Task, history: RunHistory) -> BoolScalar:
        """Return whether a race has ended with a winner whose mean reaches the target."""
        count, mean, _ = state.race.moments[:, 0]
        known = (state.phase == self._racing) & (state.race.left <= 0) & (count > 0)
        return known & (mean - task.optimum <= task.target)

    @property
    def _racing(self) -> int:
        """Return the number of the race's phase."""
        return len(self.search.phases())

    def _around(self, search: Any, task: Task, history: RunHistory) -> State:
        """Return a state for this search, with the history's best point as the only candidate."""
        candidates = Candidates.of(task.space.confine(history.best_point), history.best_fitness)
        zero = jnp.int32(0)
        return State(search.phase, search, candidates, Race.begin(candidates.points, zero), zero)

    def _ask_search(
        self, phase: Phase, key_fn: KeyFn, state: State, task: Task, history: RunHistory
    ) -> tuple[Proposal, State]:
        """Propose the search's points, but none that the last race needs the budget for."""
        task = _without_a_race(task, history)
        proposal, search = phase.ask(key_fn, state.search, task, history)
        if not phase.stride:
            left = jnp.maximum(task.budget - history.evaluations, 0)
            proposal = proposal._replace(stop=jnp.minimum(proposal.stop, proposal.first + left))
        return proposal, state._replace(search=search)

    def _tell_search(
        self, phase: Phase, key_fn: KeyFn, state: State, told: Any, task: Task, history: RunHistory
    ) -> State:
        """Tell the search and the candidates of a step, and begin a race if one is due."""
        planned, spent = _without_a_race(task, history), history.evaluations
        search = phase.tell(key_fn, state.search, told, planned, history)
        # The calls of a whole queue may be under way, and must be told first.
        left = planned.budget - spent - (phase.stride and phase.stride + phase.rows)
        reached = self.search.reached_target(search, task, history) & (spent >= state.resumed)
        search, ends = self.search.ending(search, (reached | (left <= 0)) & _has_a_value(history))
        candidates = state.candidates.after(_feasible(told, task))
        repeats = jnp.where(_race_length(spent) < left, _race_length(spent), task.budget - spent)
        race = when(ends, lambda _: Race.begin(candidates.points, repeats), state.race)
        return State(
            jnp.where(ends, self._racing, search.phase), search, candidates, race, state.resumed
        )

    def _ask_race(
        self, key_fn: KeyFn, state: State, task: Task, history: RunHistory
    ) -> tuple[Proposal, State]:
        """Propose the race's next repeats."""
        points, count = state.race.ask(self.search.phases()[0].rows)
        return Proposal(points, jnp.int32(0), count), state

    def _tell_race(
        self, key_fn: KeyFn, state: State, told: Any, task: Task, history: RunHistory
    ) -> State:
        """Tell the race of its repeats. If an early one misses the target, the search goes on."""
        spent, race = history.evaluations, state.race.tell(_feasible(told, task))
        pause = jnp.minimum(_PAUSE * _race_length(spent), task.budget - spent)
        state = state._replace(race=race, resumed=spent + pause)
        ends_early = (race.left <= 0) & (spent < task.budget)
        return when(ends_early, lambda old: self.extended(old, task, history), state)


def _race_length(evaluations: IntScalar) -> IntScalar:
    """Return the repeats of a race that follows so many evaluations."""
    least = jnp.clip(evaluations // _SPARED_IF_SHORT, 2, 2 * PER_CANDIDATE)
    return jnp.clip(evaluations // _SPARED, least, _LONGEST_RACE)


def _without_a_race(task: Task, history: RunHistory) -> Task:
    """Return the task as the search sees it: less the last race, once that has a candidate."""
    return task._replace(budget=task.budget - _has_a_value(history) * _race_length(task.budget))


def _has_a_value(history: RunHistory) -> BoolScalar:
    """Return whether any feasible point has had a value."""
    return history.best_fitness < jnp.finfo(history.best_fitness.dtype).max


def _feasible(told: Evaluated | ConstrainedBatch, task: Task) -> Evaluated:
    """Return a step's batch, in which any infeasible points count as failures."""
    if not isinstance(told, ConstrainedBatch):
        return told
    assert task.limits is not None
    outside = task.limits.excess(told.constraints).any(axis=1)
    return told.batch._replace(fitness=jnp.where(outside, jnp.inf, told.batch.fitness))
