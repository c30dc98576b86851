"""Mixing: each individual is improved a variable or a group at a time, with values from the others.

It follows gene-pool optimal mixing (Thierens and Bosman, "Optimal Mixing Evolutionary Algorithms",
2011). We depart from it in these ways. A trial changes one random group, and not each in order. Its
new values come from near a donor's, from anywhere, or from a step of differential evolution. The
population shrinks over a restart.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._algorithms.numerics import scales
from jecga._algorithms.protocol import Context, Search, Start, Status, Step
from jecga._algorithms.searches.contexts import RestartContext
from jecga._algorithms.searches.mixing.conserved import Conserved
from jecga._algorithms.searches.mixing.population import MOVES_WITH_A_REPAIR, Individuals
from jecga._kernels import draw
from jecga._kernels.control import when
from jecga._run.task import Task
from jecga.parts import Evaluated

_SHORTEST, _LEAST_SHARE = 500, 0.11  # a restart's evaluations for each variable, and of the budget
_MOST_GIVEN = 0.25  # the share of the population's rows that starting points may fill
_BESIDE_OTHERS = 0.25  # of the budget, for the first restart in a slot if there is a repair
_SLICED_CAPACITY = 48
_OF_THE_REST = 0.25  # of the budget, that a sliced restart can count on: others go on beside it


class Mixing(Search[RestartContext]):
    population: Individuals
    conserved: Conserved | None  # only with a repair
    length: Float[Array, ""]  # of this restart, in evaluations

    @staticmethod
    def shortest(task: Task, share: Array | float = _LEAST_SHARE) -> Float[Array, ""]:
        """The evaluations of a restart, if the budget has them left."""
        return jnp.maximum(share * task.budget, _SHORTEST * task.space.dim)

    @classmethod
    def init(cls, step: Step) -> Self:
        conserved = None if step.task.repaired is None else Conserved.begin(step.space)
        return cls(Individuals.blank(step.key, step.rows, step.space), conserved, jnp.ones(()))

    def start(self, start: Start, context: RestartContext) -> Self:
        task, space, again = context.task, context.space, context.restart.number > 0
        left = task.budget - context.history.evaluations
        length = jnp.minimum(self._length(start, context), left).astype(float)
        population = Individuals.begin(start.key, length, context.rows, space)
        points = population.points
        if task.initial is not None:
            given = task.initial[: int(_MOST_GIVEN * context.rows)]
            given = scales.straightened(given, context.restart.logs, space)
            real = (np.arange(len(given)) < task.given)[:, None]
            points = points.at[: len(given)].set(jnp.where(real, given, points[: len(given)]))
        # Where groups are independent, the best point's good ones are worth inheriting.
        heir = jnp.any(context.groups > 0) & again & (np.arange(context.rows) == 0)[:, None]
        population = population._replace(points=jnp.where(heir, context.incumbent, points))
        return self._replace(population=population, length=length)

    def ask(self, context: RestartContext) -> tuple[Float[Array, "N D"], Int[Array, ""]]:
        population, shape = self.population, (context.rows, context.groups, context.task)
        if self.conserved is None:
            return population.ask(context.key, *shape), self._wanted(context)
        move_key, balance_key = draw.split(context.key)
        trials = population.ask(move_key, *shape, MOVES_WITH_A_REPAIR)
        trials = self.conserved.balanced(balance_key, trials, population, context.space)
        return trials, self._wanted(context)

    def tell(self, batch: Evaluated, context: RestartContext) -> tuple[Self, Status]:
        space, spent = context.space, context.spent
        if self.conserved is None:
            population = self.population.tell(batch, self._least_trials(context))
            population, done = population.thinned(self.length, spent, space)
            return self._replace(population=population), Status(done)
        population = self.population.crowded(batch, spent / self.length, space)
        population, done = population.thinned(self.length, spent, space)
        conserved = self.conserved.tell(batch, self.population, space)
        done |= population.level  # the repair may keep the points from ever coinciding
        return self._replace(population=population, conserved=conserved), Status(done)

    def _length(self, start: Start, context: RestartContext) -> Float[Array, ""]:
        """After a short trial, all that it is owed: one long restart does better than several."""
        trusted = (context.restart.number > 0) | (context.task.repaired is not None)
        return jnp.maximum(trusted * start.budget, self.shortest(context.task))

    def _least_trials(self, context: Context) -> int:
        return 0

    def _wanted(self, context: Context) -> Int[Array, ""]:
        population = self.population
        return jnp.maximum(population.wanted, ~population.fresh * self._least_trials(context))


class WideMixing(Mixing):
    """For a slot. Its steps are what counts, so a small population gets several trials each."""

    def _length(self, start: Start, context: RestartContext) -> Float[Array, ""]:
        """Each restart is twice as long as the last. With a repair it is the search that pays."""
        doubled = _SHORTEST * context.space.dim * 2 ** context.restart.number.astype(float)
        share = 0 if context.task.repaired is None else _BESIDE_OTHERS
        return jnp.maximum(doubled, share * context.task.budget)

    def _least_trials(self, context: Context) -> int:
        return min(context.rows, context.parallel // 4)


class SlicedMixing(Search[Context]):
    """For many variables, where one restart lasts through many time slices."""

    population: Individuals
    length: Float[Array, ""]
    spent: Int[Array, ""]
    over: Bool[Array, ""]

    @classmethod
    def init(cls, step: Step) -> Self:
        population = Individuals.blank(step.key, _SLICED_CAPACITY, step.space)
        return cls(population, jnp.zeros(()), jnp.int32(0), jnp.array(True))

    def start(self, start: Start, context: Context) -> Self:
        def restart(_: Self) -> Self:
            left = _OF_THE_REST * (context.task.budget - context.history.evaluations)
            length = jnp.minimum(Mixing.shortest(context.task, context.schedule.mixing_share), left)
            population = Individuals.begin(start.key, length, _SLICED_CAPACITY, context.space)
            return type(self)(population, length.astype(float), jnp.int32(0), jnp.array(False))

        return when(context.active & self.over, restart, self)

    def ask(self, context: Context) -> tuple[Float[Array, "N D"], Int[Array, ""]]:
        trials = self.population.ask(context.key, _SLICED_CAPACITY, context.groups, context.task)
        return trials, self.population.wanted

    def tell(self, batch: Evaluated, context: Context) -> tuple[Self, Status]:
        spent = self.spent + batch.counted.sum(dtype=np.int32)
        population, over = self.population.tell(batch).thinned(self.length, spent, context.space)
        return self._replace(population=population, spent=spent, over=over), Status(over)
