"""The papers' ECGA (Harik, 1999), where every variable has only a few values.

It learns its own groups from the ranks of a population, so it finds those that a root or any other
rising function hides from differential grouping. A generation replaces the whole of the last. Each
restart has twice the population of the one before, so that no size has to be chosen.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Int8, PRNGKeyArray

from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.searches.contexts import RestartContext
from jecga._kernels import draw
from jecga._kernels.control import straight_line, when
from jecga._kernels.index import add_at, iota, take
from jecga._kernels.order import ranking
from jecga._kernels.shapes import BoolScalar, IntScalar, Points, Values
from jecga.parts import Evaluated, Population, Space, Tournament
from jecga.parts._model import shuffle_parents
from jecga.parts._mpm import search_groups

_FEWEST_VARIABLES, _MOST_VALUES = 12, 8  # with fewer variables, any search can try most groups
_FIRST_SIZE, _CAPACITY = 512, 2048
_LEVEL = 0.9  # it has converged when so many of the winners are as good as the best
GENERATIONS, _MOST_GENERATIONS = 8, 30  # that a restart is likely to take, and may


class DiscreteEcga(Search[RestartContext]):
    """One generation of ECGA, which is evaluated a step's rows at a time."""

    codes: Int8[Array, "N D"]  # counted from each lower bound
    fitness: Values
    size: IntScalar
    told: IntScalar  # of this generation

    @staticmethod
    def population(restarts: IntScalar) -> IntScalar:
        """Return the size of the population after so many restarts."""
        return jnp.round(jnp.minimum(_FIRST_SIZE * 2.0**restarts, _CAPACITY)).astype(np.int32)

    @classmethod
    def applies(cls, step: Step) -> bool:
        """Return whether there are integers, enough variables and budget, and no limits."""
        plain = not (step.constrained or step.repaired or step.small_budget)
        return plain and step.space.integer is not None and step.space.dim >= _FEWEST_VARIABLES

    @classmethod
    def init(cls, step: Step) -> Self:
        """Return a state with a placeholder for the population."""
        codes = jnp.zeros((_CAPACITY, step.space.dim), np.int8)
        return cls(codes, jnp.zeros(_CAPACITY), jnp.int32(1), jnp.int32(0))

    def able(self, context: RestartContext) -> BoolScalar:
        """Return whether every variable is an integer with only a few values."""
        integer, gaps = context.space.integer, context.space.upper - context.space.lower
        return jnp.all((integer is not None and integer) & (gaps < _MOST_VALUES))

    def start(self, start: Start, context: RestartContext) -> Self:
        """Begin a restart with a random population, twice as large as the last."""
        codes = draw.below(context.key, self.codes.shape, _values(context.space)).astype(np.int8)
        size = self.population(context.slot.number)
        return self._replace(codes=codes, size=size, told=jnp.int32(0))

    def ask(self, context: RestartContext) -> tuple[Points, IntScalar]:
        """Return the next members of the generation that have no fitness yet."""
        members = jnp.minimum(self.told + iota(context.rows), _CAPACITY - 1)
        points = context.space.lower + take(self.codes, members)
        return points, jnp.minimum(self.size - self.told, context.rows)

    def tell(self, batch: Evaluated, context: RestartContext) -> tuple[Self, Status]:
        """Enter the members' fitness, and breed a new generation once all have one."""
        members = self.told + iota(context.rows)
        told = self._replace(
            fitness=self.fitness.at[members].set(batch.fitness, mode="drop"),
            told=self.told + batch.counted.sum(dtype=np.int32),
        )
        complete, no = context.active & (told.told >= self.size), jnp.array(False)
        with straight_line(False):  # breeding is too dear to compute in every step of a GPU
            bred, done = when(
                complete, lambda old: old[0]._bred(context.key, context.space), (told, no)
            )
        return bred, Status(done | (context.spent > _MOST_GENERATIONS * self.size), complete)

    def _bred(self, key: PRNGKeyArray, space: Space) -> tuple[Self, BoolScalar]:
        """Return the search with its next generation, and whether this one has converged."""
        (selection_key, shuffle_key), size = draw.split(key), self.size
        ranks, _ = Tournament().select(selection_key, size, _CAPACITY)
        everyone = Population(self.codes, self.fitness, size)
        winners = take(ranking(self.fitness, size), ranks)
        selected = everyone.rows(winners, size)
        copies = add_at(jnp.zeros(_CAPACITY, np.int32), winners, jnp.int32(selected.valid))
        columns = self.codes.T.astype(np.int32)
        groups = search_groups(columns, _values(space), copies, _CAPACITY, _MOST_VALUES)
        parents = shuffle_parents(shuffle_key, selected, size, groups, winners)
        codes = jnp.take_along_axis(self.codes, parents.T, 0)
        level = jnp.sum(selected.valid & (selected.fitness == selected.fitness[0])) > _LEVEL * size
        return self._replace(codes=codes, told=0 * self.told), level


def _values(space: Space) -> Int[Array, " D"]:
    """Return the number of values that each variable can take."""
    return jnp.minimum(space.upper - space.lower + 1, _MOST_VALUES).astype(np.int32)
