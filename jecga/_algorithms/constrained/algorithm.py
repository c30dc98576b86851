"""Any algorithm under constraints. It searches as ever, and alternates with runs of SQP.

The search sees only a ranking, and trials that have been brought onto the equalities. Among
many variables, `auto`'s second run of SQP starts where a Lagrangian `relaxation` leads.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jecga._algorithms.constrained.correction import Correction
from jecga._algorithms.constrained.feasibility import (
    FeasibilityRanking,
    feasible_below,
    raw_answers,
)
from jecga._algorithms.constrained.relaxation import Relaxation
from jecga._algorithms.constrained.sqp import Sqp
from jecga._algorithms.numerics.sizes import LARGEST_BLOCK, ROWS
from jecga._algorithms.ranges import in_start_range
from jecga._kernels import draw
from jecga._kernels.control import pick, when
from jecga._kernels.draw import KeyFn
from jecga._kernels.index import take
from jecga._kernels.order import argmin
from jecga._kernels.shapes import BoolScalar, IntScalar, Point, Scalar
from jecga._linkage import SteadyGroups, steady_groups
from jecga._run.algorithm import CONVERGED, Algorithm, Learned, Phase, Proposal
from jecga._run.history import RunHistory
from jecga._run.limits import ConstrainedBatch
from jecga._run.task import Task
from jecga.parts import Evaluated
from jecga.parts._settings import slot

# After a run of SQP the search gets so many evaluations for each that SQP took, and as many more
# for every two runs in a row that gained nothing; and with noise, when SQP gains nothing anyway.
_REST, _NOISY_REST = 0.25, 10
_RELAXATION_SHARE = 0.25  # of the budget, at most


class State(NamedTuple):
    """The search's state, and that of all which is added around it."""

    phase: IntScalar
    search: Any
    ranking: FeasibilityRanking
    recent: Point  # the best of the search's last points
    newton_steps: Float[Array, "E D"]  # of the equalities, near the best point
    corrections: dict[int, Correction]  # by the search's phase
    relaxation: Relaxation | None
    sqp: Sqp
    due: IntScalar  # the evaluations at which the next run of SQP begins, or this one began
    fitness: Scalar  # the best fitness when one last began or ended
    runs: IntScalar
    failures: IntScalar  # runs in a row without a gain
    from_best: BoolScalar  # where the last one started


class Constrained(Algorithm):
    """Wraps the phases of a `search`, and adds a last phase for SQP.

    A change that gives a seed another run must raise `revision`, and that of every search which
    has a higher one: a run has the higher of the two.
    """

    revision: ClassVar[int] = 2

    search: Algorithm = slot(Algorithm(), Algorithm, {})
    dim: int = 1
    inequalities: int = 0
    equalities: int = 0  # they are the last constraints

    def phases(self) -> tuple[Phase, ...]:
        """Return the search's phases, each behind the ranking, and then the phase of SQP."""
        wrapped = (
            phase.wrapped(partial(self._ask_search, number), partial(self._tell_search, number))
            for number, phase in enumerate(self.search.phases())
        )
        rows = min(self.dim, ROWS)
        return *wrapped, Phase(self._ask_sqp, self._tell_sqp, rows, tuple(sorted({1, rows})))

    def init(self, key: PRNGKeyArray, task: Task) -> State:
        """Return the search's first state, with SQP due right after the starting points."""
        search, sqp = self.search.init(key, task), Sqp.begin(task.space.start_lower, task)
        ranking, zero = FeasibilityRanking.blank(len(sqp.multipliers), sqp.point), jnp.int32(0)
        corrections = {
            number: Correction.blank(phase.rows, self.dim)
            for number, phase in enumerate(self.search.phases())
            if self.equalities and not phase.gradient
        }
        relaxes = (self.equalities or self.inequalities) == 1 and self.dim > LARGEST_BLOCK
        relaxation = Relaxation.idle(self.dim) if relaxes and not self.search.faithful else None
        steps = jnp.zeros((self.equalities, self.dim))
        # SQP waits for the starting points, unless they cost no evaluations.
        due = jnp.int32(max(task.most_given, 1) if task.known is None else 0)
        turns = due, ranking.best_fitness, zero, zero, jnp.array(False)
        return State(
            search.phase, search, ranking, sqp.point, steps, corrections, relaxation, sqp, *turns
        )

    def taken_over(self, key: PRNGKeyArray, task: Task, history: RunHistory) -> State:
        """Return a new state that knows the history's best point, if that is feasible."""
        state = self.init(key, task)
        return state._replace(ranking=state.ranking.knowing(history))

    def extended(self, state: State, task: Task, history: RunHistory) -> State:
        """Extend the search to a larger budget. A run of SQP that is under way goes on."""
        search = self.search.extended(state.search, task, state.ranking.shown_in(history))
        phase = jnp.where(state.phase == state.search.phase, search.phase, state.phase)
        return state._replace(phase=phase, search=search)

    def learned(self, state: State) -> Learned:
        """Report no groups of `auto`: in a ranking by feasibility, even separate terms interact."""
        groups, overflow = self.search.learned(state.search)
        if isinstance(groups, SteadyGroups):
            groups = steady_groups(groups.labels, False, 0)
        return Learned._make([groups, overflow])

    def reached_target(self, state: State, task: Task, history: RunHistory) -> BoolScalar:
        """Return whether the search takes the target to be reached."""
        return self.search.reached_target(state.search, task, history)

    def _ask_search(
        self,
        number: int,
        phase: Phase,
        key_fn: KeyFn,
        state: State,
        task: Task,
        history: RunHistory,
    ) -> tuple[Proposal, State]:
        """Propose the points of the search's phase `number`, or corrections of its last ones."""

        def ask(_: Any = None) -> tuple[Proposal, Any]:
            """Ask the search, which sees the best point by the ranking."""
            return phase.ask(key_fn, state.search, task, state.ranking.shown_in(history))

        if correction := state.corrections.get(number):
            proposal, search = when(correction.rounds == 0, ask, (correction.ask(), state.search))
        else:
            proposal, search = ask()
        return proposal, state._replace(search=search)

    def _tell_search(
        self,
        number: int,
        phase: Phase,
        key_fn: KeyFn,
        state: State,
        told: ConstrainedBatch,
        task: Task,
        history: RunHistory,
    ) -> State:
        """Rank a step's points, and tell the search of them once any corrections are over."""
        assert task.limits is not None
        ranking, batch = state.ranking.ranked(told, task.limits)
        state = state._replace(ranking=ranking)

        def tell(batch: Evaluated, state: State) -> State:
            """Tell the search of its ranked points, and choose the next phase."""
            search = phase.tell(key_fn, state.search, batch, task, ranking.shown_in(history))
            state = state._replace(search=search, recent=take(batch.points, argmin(batch.fitness)))
            return self._next_phase(key_fn, task, history, state)

        if number not in state.corrections:
            return tell(batch, state)
        misses = task.limits.excess(told.constraints)[:, self.inequalities :].any(1, keepdims=True)
        newton = misses * told.constraints[:, self.inequalities :] @ state.newton_steps
        correction = state.corrections[number].tell(batch, newton, task.space)
        state = state._replace(corrections=state.corrections | {number: correction})
        return when(correction.rounds == 0, partial(tell, correction.batch), state)

    def _ask_sqp(
        self, key_fn: KeyFn, state: State, task: Task, history: RunHistory
    ) -> tuple[Proposal, State]:
        """Propose the points of SQP, or of the relaxation that comes before it."""
        points, count = state.sqp.trial.ask(task.space, self.phases()[-1].rows)
        if state.relaxation:
            scan = state.relaxation.ask(state.sqp.point, task.space), jnp.int32(ROWS)
            points, count = pick(state.relaxation.left > 0, scan, (points, count))
        return Proposal(points, jnp.int32(0), count), state

    def _tell_sqp(
        self, key_fn: KeyFn, state: State, told: ConstrainedBatch, task: Task, history: RunHistory
    ) -> State:
        """Tell SQP or the relaxation of a step, and rest once the run of SQP is over."""
        assert task.limits is not None
        answers, ranking = raw_answers(told), state.ranking.ranked(told, task.limits)[0]
        sqp = state.sqp.tell(told.batch, answers, task, eager=False)
        if state.relaxation:
            scans, scanned = state.relaxation.left > 0, state.relaxation.tell(answers)
            sqp = when(
                scans & (scanned.left == 0),
                lambda old: Sqp.begin(scanned.solution(old.point, task), task),
                pick(scans, state.sqp, sqp),
            )
            state = state._replace(relaxation=pick(scans, scanned, state.relaxation))

        def rest(state: State) -> State:
            """Close a run of SQP, and set when the next is due."""
            best, spent = ranking.best_fitness, history.evaluations
            gained = state.fitness - best > jnp.finfo(best.dtype).eps ** 0.5 * abs(best)
            failures, steps = ~gained * (state.failures + 1), state.newton_steps
            if self.equalities:
                new = sqp.newton_steps(self.equalities)
                steps = pick((gained | state.from_best) & new.any(), new, steps)
            pause = jnp.where(task.noisy, _NOISY_REST, _REST * (1 + failures / 2))
            due = spent + jnp.minimum(pause * (spent - state.due), task.budget - spent).astype(
                np.int32
            )
            state = state._replace(
                newton_steps=steps, due=due, fitness=best, runs=state.runs + 1, failures=failures
            )
            return self._next_phase(key_fn, task, history, state)

        return when(sqp.over, rest, state._replace(sqp=sqp, ranking=ranking))

    def _next_phase(self, key_fn: KeyFn, task: Task, history: RunHistory, state: State) -> State:
        """Go on with the search, or begin a run of SQP if one is due."""
        space, (_, best, fitness), runs = task.space, state.ranking, state.runs
        # A search that has converged leaves a last run of SQP, and more while nothing is feasible.
        converged, improved = state.search.phase == CONVERGED, fitness < state.fitness
        unsettled = improved | (fitness > feasible_below(fitness))
        wanted = jnp.where(converged, unsettled, history.evaluations >= state.due)

        def begin(state: State) -> State:
            """Begin a run of SQP, after a relaxation if this is the time for it."""
            # Far past the draws that the search makes from the same key.
            key = draw.key_of(draw.bits(key_fn(), (2,), draw.UNUSED + 1))
            place, choice, chance = draw.uniform(key, (3, space.dim))
            # Runs start by turns near the best point, anywhere, near again, and at the search.
            anywhere = in_start_range(place, space)
            near = jnp.where(choice <= jnp.maximum(2 / space.dim, choice.min()), anywhere, best)
            point = take(jnp.stack([near, anywhere, near, state.recent]), runs % 4)
            from_best = improved & (converged | ~state.from_best)
            if state.relaxation:
                scans = (runs == 1) & (ROWS * space.dim <= _RELAXATION_SHARE * task.budget)
                state = state._replace(
                    relaxation=state.relaxation._replace(left=jnp.int32(scans * space.dim))
                )
                from_best |= scans
            return state._replace(
                phase=jnp.int32(len(self.search.phases())),
                sqp=Sqp.begin(jnp.where(from_best, best, point), task, (runs > 2) * chance[0]),
                due=history.evaluations,
                fitness=fitness,
                from_best=from_best,
            )

        state = state._replace(phase=state.search.phase)
        return when(wanted & state.sqp.trial.variables.any(), begin, state)
