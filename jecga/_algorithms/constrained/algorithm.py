"""Any algorithm under constraints. It searches as ever, and alternates with runs of SQP.

The search sees only a ranking, and trials that have been brought onto the equalities. Among
many variables, `auto` is also given one Lagrangian `relaxation`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._algorithms.constrained.correction import Correction, newton_steps
from jecga._algorithms.constrained.feasibility import (
    FeasibilityRanking,
    feasible_below,
    raw_answers,
)
from jecga._algorithms.constrained.relaxation import Relaxation
from jecga._algorithms.constrained.sqp import Sqp, difference_for, rows_for
from jecga._algorithms.numerics.sizes import LARGEST_BLOCK, ROWS
from jecga._algorithms.ranges import in_start_range, movable
from jecga._kernels import draw
from jecga._kernels.control import pick, when
from jecga._kernels.index import take
from jecga._kernels.order import argmin
from jecga._linkage import SteadyGroups, steady_groups
from jecga._run.algorithm import CONVERGED, Algorithm, Learned, Phase, Proposal
from jecga._run.history import RunHistory
from jecga._run.limits import ConstrainedBatch
from jecga._run.task import Task
from jecga.parts import Evaluated
from jecga.parts._settings import slot

# After a run of SQP the search gets so many evaluations for each that SQP took: at first, more for
# each run in a row that gained nothing, and more with noise.
_REST, _REST_PER_FAILURE, _NOISY_REST = 0.25, 0.1, 10
_NEGLIGIBLE = 1e-7  # relative gain
_REDRAWN = 2  # variables, on average, of a start near the best point


class _Scheduler(NamedTuple):
    due: Int[Array, ""]  # the evaluations at which the next run of SQP begins, or this one began
    best_fitness: Float[Array, ""]  # the best fitness when one last began or ended
    runs: Int[Array, ""]
    failures: Int[Array, ""]
    from_best: Bool[Array, ""]  # where the last one started


class State(NamedTuple):
    phase: Int[Array, ""]
    search: Any
    ranking: FeasibilityRanking
    sqp: Sqp
    scheduler: _Scheduler
    recent: Float[Array, " D"]  # the best of the search's last points
    steps: Float[Array, "E D"]  # see `newton_steps`
    corrections: tuple[Correction | None, ...]  # for each of the search's phases
    relaxation: Relaxation | None


class Constrained(Algorithm):
    """A change that gives a seed another run must raise the `revision` of every search."""

    search: Algorithm = slot(Algorithm(), Algorithm, {})
    dim: int = 1
    inequalities: int = 0
    equalities: int = 0  # they are the last constraints

    def phases(self) -> tuple[Phase, ...]:
        wrapped = (
            phase.wrapped(partial(self._ask_search, number), partial(self._tell_search, number))
            for number, phase in enumerate(self.search.phases())
        )
        rows = rows_for(self.dim)
        sqp = Phase(self._ask_sqp, self._tell_sqp, rows, tuple(sorted({1, rows})))
        relaxation = Phase(self._ask_relaxation, self._tell_relaxation, ROWS, (ROWS,))
        return *wrapped, sqp, *[relaxation] * self._relaxes

    @property
    def _relaxes(self) -> bool:
        """With few variables the search does as well."""
        one_price = (self.equalities or self.inequalities) == 1
        return one_price and self.dim > LARGEST_BLOCK and not self.search.faithful

    def init(self, key: PRNGKeyArray, task: Task) -> State:
        assert task.limits is not None
        search = self.search.init(key, task)
        count, point = len(task.limits.upper), task.space.start_lower
        ranking, zero = FeasibilityRanking.blank(count, task.space.confine(point)), jnp.int32(0)
        given = max(task.most_given, 1) if task.known is None else 0  # which cost no evaluations
        corrections = tuple(
            Correction.blank(phase.rows, len(point))
            if self.equalities and not phase.gradient
            else None
            for phase in self.search.phases()
        )
        return State(
            search.phase,
            search,
            ranking,
            Sqp.begin(point, jnp.zeros(()), count),
            _Scheduler(jnp.int32(given), ranking.best_fitness, zero, zero, jnp.array(False)),
            ranking.best_point,
            jnp.zeros((self.equalities, len(point))),
            corrections,
            Relaxation.begin(point, task) if self._relaxes else None,
        )

    def taken_over(self, key: PRNGKeyArray, task: Task, history: RunHistory) -> State:
        """It starts again, but knows the best point if that is feasible."""
        state = self.init(key, task)
        return state._replace(ranking=state.ranking.knowing(history))

    def extended(self, state: State, task: Task, history: RunHistory) -> State:
        search = self.search.extended(state.search, task, state.ranking.shown_in(history))
        phase = jnp.where(state.phase == state.search.phase, search.phase, state.phase)
        return state._replace(phase=phase, search=search)

    def learned(self, state: State) -> Learned:
        """The probes see a ranking by feasibility, in which even separate terms interact."""
        learned = self.search.learned(state.search)
        if not isinstance(groups := learned.together, SteadyGroups):
            return learned
        return Learned._make([steady_groups(groups.labels, False, 0), learned.overflow])

    def reached_target(self, state: State, task: Task, history: RunHistory) -> Bool[Array, ""]:
        return self.search.reached_target(state.search, task, history)

    def _ask_search(
        self,
        number: int,
        phase: Phase,
        key_fn: draw.KeyFn,
        state: State,
        task: Task,
        history: RunHistory,
    ) -> tuple[Proposal, State]:
        correction = state.corrections[number]

        def ask(_: Any = None) -> tuple[Proposal, Any]:
            shown = state.ranking.shown_in(history)
            return phase.ask(key_fn, state.search, task, shown)

        if correction is None:
            proposal, search = ask()
        else:
            proposal, search = when(correction.rounds == 0, ask, (correction.ask(), state.search))
        return proposal, state._replace(search=search)

    def _tell_search(
        self,
        number: int,
        phase: Phase,
        key_fn: draw.KeyFn,
        state: State,
        judged: ConstrainedBatch,
        task: Task,
        history: RunHistory,
    ) -> State:
        assert task.limits is not None
        correction = state.corrections[number]
        ranking, batch = state.ranking.ranked(judged, task.limits)
        state = state._replace(ranking=ranking)

        def tell(batch: Evaluated, state: State) -> State:
            shown = ranking.shown_in(history)
            search = phase.tell(key_fn, state.search, batch, task, shown)
            recent = take(batch.points, argmin(batch.fitness))
            return state._replace(search=search, recent=recent)

        if correction is None:
            return self._next_phase(jnp.array(True), key_fn, tell(batch, state), task, history)
        values = judged.constraints[:, -self.equalities :]
        excess = task.limits.excess(judged.constraints)[:, -self.equalities :]
        misses = jnp.where(excess.any(axis=1, keepdims=True), values, 0)
        correction = correction.tell(batch, misses, state.steps, task.space)
        corrections = (*state.corrections[:number], correction, *state.corrections[number + 1 :])
        done = correction.rounds == 0
        state = when(done, partial(tell, correction.batch), state)
        return self._next_phase(
            done, key_fn, state._replace(corrections=corrections), task, history
        )

    def _ask_sqp(
        self, key_fn: draw.KeyFn, state: State, task: Task, history: RunHistory
    ) -> tuple[Proposal, State]:
        points, count = state.sqp.ask(task.space, rows_for(self.dim))
        return Proposal(points, jnp.int32(0), count), state

    def _tell_sqp(
        self,
        key_fn: draw.KeyFn,
        state: State,
        judged: ConstrainedBatch,
        task: Task,
        history: RunHistory,
    ) -> State:
        assert task.limits is not None
        sqp = state.sqp.tell(judged.batch.points, raw_answers(judged), task)
        state = state._replace(sqp=sqp, ranking=state.ranking.ranked(judged, task.limits)[0])

        def closed(books: tuple[_Scheduler, Array]) -> tuple[_Scheduler, Array]:
            scheduler, steps = books
            best = state.ranking.best_fitness
            gained = scheduler.best_fitness - best > _NEGLIGIBLE * abs(best)
            failures = jnp.where(gained, 0, scheduler.failures + 1)
            rest = jnp.where(task.noisy, _NOISY_REST, _REST + _REST_PER_FAILURE * failures)
            spent, left = history.evaluations - scheduler.due, task.budget - history.evaluations
            rest = jnp.minimum(rest * spent, left)
            due = history.evaluations + rest.astype(np.int32)
            if self.equalities:
                jacobian = sqp.jacobian[:, -self.equalities :]
                near_best = (gained | scheduler.from_best) & jacobian.any()
                steps = pick(near_best, newton_steps(jacobian), steps)
            return _Scheduler(due, best, scheduler.runs + 1, failures, scheduler.from_best), steps

        scheduler, steps = when(sqp.over, closed, (state.scheduler, state.steps))
        state = state._replace(scheduler=scheduler, steps=steps)
        if (relaxation := state.relaxation) is None:
            return self._next_phase(sqp.over, key_fn, state, task, history)
        relaxes = sqp.over & ~relaxation.over
        relaxation = when(
            relaxes, lambda _: Relaxation.begin(state.ranking.best_point, task), relaxation
        )
        phase = jnp.where(relaxes, len(self.phases()) - 1, state.phase)
        state = state._replace(phase=phase, relaxation=relaxation)
        return self._next_phase(sqp.over & ~relaxes, key_fn, state, task, history)

    def _ask_relaxation(
        self, key_fn: draw.KeyFn, state: State, task: Task, history: RunHistory
    ) -> tuple[Proposal, State]:
        assert state.relaxation is not None
        points = state.relaxation.ask(key_fn(), task.space)
        return Proposal(points, jnp.int32(0), jnp.int32(ROWS)), state

    def _tell_relaxation(
        self,
        key_fn: draw.KeyFn,
        state: State,
        judged: ConstrainedBatch,
        task: Task,
        history: RunHistory,
    ) -> State:
        """It comes once, after the first run of SQP. The next run refines what it has found."""
        assert task.limits is not None and state.relaxation is not None
        answers = raw_answers(judged)[:, np.array([0, -1])]
        relaxation = state.relaxation.tell(judged.batch.points, answers, task)
        ranking = state.ranking.ranked(judged, task.limits)[0]

        def refine(state: State) -> State:
            difference = difference_for(jnp.int32(0), jnp.zeros(()))
            return state._replace(
                phase=state.phase - 1,
                sqp=Sqp.begin(relaxation.merged, difference, len(ranking.units)),
                scheduler=state.scheduler._replace(due=history.evaluations),
            )

        return when(relaxation.over, refine, state._replace(ranking=ranking, relaxation=relaxation))

    def _next_phase(
        self,
        free: Bool[Array, ""],
        key_fn: draw.KeyFn,
        state: State,
        task: Task,
        history: RunHistory,
    ) -> State:
        scheduler, best = state.scheduler, state.ranking.best_fitness
        # A search that has converged leaves a last run of SQP, and more while nothing is feasible.
        converged = state.search.phase == CONVERGED
        unsettled = (best < scheduler.best_fitness) | (best > feasible_below(best))
        wanted = jnp.where(converged, unsettled, history.evaluations >= scheduler.due)
        begins = free & wanted & movable(task.space).any()

        def begin(_: Any) -> tuple[Sqp, _Scheduler]:
            from_best = (best < scheduler.best_fitness) & (converged | ~scheduler.from_best)
            point, difference = _start(key_fn(), state, from_best, task)
            begun = scheduler._replace(
                due=history.evaluations, best_fitness=best, from_best=from_best
            )
            return Sqp.begin(point, difference, len(state.ranking.units)), begun

        sqp, scheduler = when(begins, begin, (state.sqp, scheduler))
        phase = jnp.where(begins, len(self.search.phases()), state.search.phase)
        phase = jnp.where(free, phase, state.phase)
        return state._replace(phase=phase, sqp=sqp, scheduler=scheduler)


def _start(
    key: PRNGKeyArray, state: State, from_best: Bool[Array, ""], task: Task
) -> tuple[Float[Array, " D"], Float[Array, ""]]:
    """The first point of a run of SQP, and its difference.

    The others start by rota anywhere, near the best point, where the search is, and near again.
    """
    space, best, number = task.space, state.ranking.best_point, state.scheduler.runs
    # Far past the draws that the search makes from the same key.
    key = draw.key_of(draw.bits(key, (2,), draw.UNUSED + 1))
    place, choice, roughness = draw.uniform(key, (3, space.dim))
    anywhere = in_start_range(place, space)
    redrawn = choice <= jnp.maximum(_REDRAWN / space.dim, choice.min())
    point = jnp.where(number % 4 == 1, anywhere, state.recent)
    point = jnp.where(number % 2 == 0, jnp.where(redrawn, anywhere, best), point)
    return jnp.where(from_best, best, point), difference_for(number, roughness[0])
