"""`auto`: learn the groups, then let three searches over them take turns on one budget.

Each search is the ordinary generation loop with other parts. docs/auto.md explains the design.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jecga._algorithms.auto.gaussian import AdaptiveGaussian, Gaussian
from jecga._algorithms.auto.mixing import GroupMixing, Pairwise
from jecga._algorithms.auto.schedule import (
    GLOBAL,
    LARGEST_POPULATION,
    LOCAL,
    MIXING,
    Accounts,
    Epoch,
    Schedule,
    local_size,
)
from jecga._algorithms.auto.survey import Survey
from jecga._algorithms.papers.evolution import Evolution, Generation
from jecga._kernels import draw
from jecga._kernels.control import when
from jecga._run.algorithm import Algorithm, Learned, Phase, Proposal, check_budget
from jecga._run.ledger import Ledger
from jecga._run.task import Task
from jecga.parts import Evaluated, Generational, Truncation
from jecga.parts._settings import number, slot

_SURVEY = 3  # the phases before it are the searches
_FIRST_STEP = 0.3  # of the start range
_REFINING_STEP = 1e-3
_MOST_MIXED, _FEWEST_MIXED = 64, 6


class State(NamedTuple):
    phase: Int[Array, ""]
    survey: Survey
    searches: tuple[Generation, ...]
    restart: Bool[Array, ""]  # the search whose turn it is has yet to begin its epoch
    refine: Bool[Array, ""]  # that epoch is to start at the best point, with small steps
    epoch: Epoch
    accounts: Accounts
    generations: Int[Array, ""]


class Auto(Algorithm):
    """`probe_share` is the most of the budget that may go into learning the groups."""

    probe_share: float = number(0.05, 0, 1)
    schedule: Schedule = slot(Schedule(), Schedule, {})

    def prepared(self, dim: int, budget: int, initial_points: int) -> Self:
        check_budget(budget, max(local_size(dim), initial_points))
        return self

    def phases(self) -> tuple[Phase, ...]:
        searches = [
            Phase(functools.partial(self._ask, search), functools.partial(self._tell, search))
            for search in (LOCAL, MIXING, GLOBAL)
        ]
        return (*searches, Phase(self._ask_survey, self._tell_survey))

    def init(self, key: PRNGKeyArray, task: Task) -> State:
        space, survey = task.space, Survey.start(key, task, self.probe_share)
        searches = []
        for search in (LOCAL, MIXING, GLOBAL):
            generation = _evolution(search, space.dim).init(key, space, None)
            rows = generation.population.capacity
            gaussian = Gaussian.around(space.start_lower, jnp.ones(()), survey.groups, rows, space)
            searches.append(
                generation._replace(memory=survey.groups if search == MIXING else gaussian)
            )
        return State(
            jnp.where(survey.finished, LOCAL, _SURVEY).astype(np.int32),
            survey,
            tuple(searches),
            jnp.array(True),
            jnp.array(False),
            Epoch.begin(jnp.int32(0), jnp.full((), jnp.inf, float)),
            Accounts.empty(),
            jnp.int32(0),
        )

    def learned(self, state: State) -> Learned:
        groups, generations = np.asarray(state.survey.groups), np.asarray(state.generations)
        together = (groups[:, None] == groups[..., None]) * generations[:, None, None]
        return Learned._make([together, np.zeros(len(groups), bool)])

    def _ask_survey(
        self, key: PRNGKeyArray, state: State, task: Task, ledger: Ledger
    ) -> tuple[Proposal, State]:
        return state.survey.ask(task), state

    def _tell_survey(
        self, key_fn: draw.KeyFn, state: State, batch: Evaluated, task: Task, ledger: Ledger
    ) -> State:
        survey = state.survey.tell(key_fn(), batch, task)
        return state._replace(phase=jnp.where(survey.finished, LOCAL, state.phase), survey=survey)

    def _ask(
        self, search: int, key: PRNGKeyArray, state: State, task: Task, ledger: Ledger
    ) -> tuple[Proposal, State]:
        restart_key, key = draw.split(key)

        def restart(old: tuple[Generation, Epoch]) -> tuple[Generation, Epoch]:
            epoch = Epoch.begin(ledger.evaluations, ledger.best_fitness)
            begin = self._begin_mixing if search == MIXING else self._begin_gaussian
            return begin(search, restart_key, state._replace(epoch=epoch), task, ledger), epoch

        generation, epoch = when(state.restart, restart, (state.searches[search], state.epoch))
        proposal, generation = _evolution(search, task.space.dim).ask(key, generation, task.space)
        if search == MIXING:  # the worst leave, now that the rows are in order
            size = self._mixing_size(epoch, task, ledger)
            proposal = proposal._replace(stop=size)
            generation = generation._replace(population=generation.population._replace(size=size))
        state = state._replace(restart=jnp.array(False), epoch=epoch)
        return proposal, _with(state, search, generation)

    def _tell(
        self,
        search: int,
        key_fn: draw.KeyFn,
        state: State,
        batch: Evaluated,
        task: Task,
        ledger: Ledger,
    ) -> State:
        evolution = _evolution(search, task.space.dim)
        generation = evolution.tell(key_fn(), state.searches[search], batch, task.space)
        if search == MIXING:
            epoch = state.epoch._replace(best=jnp.minimum(state.epoch.best, batch.fitness.min()))
            ended = ledger.evaluations - epoch.began >= self.schedule.mixing_length(epoch, task)
        else:
            epoch, ended = self.schedule.watched(state.epoch, generation.population, ledger)
            ended |= generation.memory.broken
        if search == LOCAL:
            ended |= self.schedule.crawling(epoch, task, ledger)
        ended |= evolution.converged(generation, task.space)

        def hand_over(turn: tuple[Array, Array, Accounts]) -> tuple[Array, Array, Accounts]:
            # Refining is done on the mixing search's behalf, and on its account.
            accounts = state.accounts.closed(jnp.where(state.refine, MIXING, search), epoch, ledger)
            refine = (search == MIXING) & (epoch.best < epoch.record)
            following = self.schedule.next_search(accounts, task, ledger)
            return jnp.where(refine, LOCAL, following), refine, accounts

        phase, refine, accounts = when(
            ended, hand_over, (state.phase, state.refine, state.accounts)
        )
        searches = _with(state, search, generation).searches
        generations = state.generations + 1
        return State(phase, state.survey, searches, ended, refine, epoch, accounts, generations)

    def _begin_gaussian(
        self, search: int, key: PRNGKeyArray, state: State, task: Task, ledger: Ledger
    ) -> Generation:
        space, old, epochs = task.space, state.searches[search], state.accounts.epochs[search]
        draws = draw.uniform(key, (space.dim + 2,))
        start_width = space.start_upper - space.start_lower
        step = _FIRST_STEP * jnp.max(start_width / space.scale)
        if search == GLOBAL:
            size = self.schedule.global_size(
                state.accounts, task.budget - ledger.evaluations, space.dim
            )
            at_best = epochs % 2 == 0
            step = jnp.where(at_best, step / 3, step)
        else:
            size, first = old.population.size, state.accounts.epochs.sum() == 0
            at_best = jnp.where(first, task.initial is not None, state.refine | (draws[-2] < 0.5))
            # After the first, local epochs try all scales.
            step *= jnp.where(first, jnp.where(at_best, 1 / 3, 1), 10 ** (-1.5 * draws[-1]))
            step = jnp.where(state.refine, _REFINING_STEP, step)
        point = jnp.where(at_best, ledger.best_point, space.start_lower + draws[:-2] * start_width)
        # Every third epoch ignores the groups, in case the probes missed an interaction.
        groups = state.survey.groups * (epochs % 3 != 2)
        gaussian = Gaussian.around(point, step, groups, old.population.capacity, space)
        population = old.population._replace(size=size)
        return old._replace(population=population, number=jnp.int32(1), memory=gaussian)

    def _begin_mixing(
        self, search: int, key: PRNGKeyArray, state: State, task: Task, ledger: Ledger
    ) -> Generation:
        given = None if task.initial is None else task.initial[: _MOST_MIXED // 4]
        generation = _evolution(search, task.space.dim).init(key, task.space, given)
        points, groups = generation.population.points, state.survey.groups
        # Where groups are independent, the best point's good ones are worth inheriting.
        inherits = jnp.any(groups > 0) & (state.accounts.epochs[MIXING] > 0)
        points = points.at[0].set(jnp.where(inherits, ledger.best_point, points[0]))
        population = generation.population._replace(points=points)
        return generation._replace(population=population, memory=groups)

    def _mixing_size(self, epoch: Epoch, task: Task, ledger: Ledger) -> Int[Array, ""]:
        length = self.schedule.mixing_length(epoch, task)
        first = jnp.clip(length / (70 * task.space.dim), 2 * _FEWEST_MIXED, _MOST_MIXED)
        progress = (ledger.evaluations - epoch.began) / length
        return jnp.round(first + (_FEWEST_MIXED - first) * progress).astype(np.int32)


@functools.cache
def _evolution(search: int, dim: int) -> Evolution:
    everyone = Truncation(truncation_share=1)
    if search == MIXING:
        return Evolution(_MOST_MIXED, everyone, GroupMixing(), Pairwise()).prepared(dim)
    size = LARGEST_POPULATION if search == GLOBAL else local_size(dim)
    return Evolution(size, everyone, AdaptiveGaussian(), Generational(1)).prepared(dim)


def _with(state: State, search: int, generation: Generation) -> State:
    searches = (*state.searches[:search], generation, *state.searches[search + 1 :])
    return state._replace(searches=searches)
