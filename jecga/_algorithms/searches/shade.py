"""L-SHADE: differential evolution that adapts its rates, with a population that shrinks.

It follows Tanabe and Fukunaga, "Improving the Search Performance of SHADE Using Linear Population
Size Reduction" (2014). We depart from it in these ways, so that no step needs a sort. Trials
replace their parents a step's rows at a time. A tournament stands in for the choice among the best
few. The archive holds each member's last parent.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._algorithms.numerics.sizes import USUAL_DIM
from jecga._algorithms.protocol import Search, Start, Status, Step
from jecga._algorithms.ranges import anywhere
from jecga._algorithms.searches.contexts import RestartContext
from jecga._kernels import draw
from jecga._kernels.index import put, take
from jecga._kernels.order import argmax
from jecga.parts import Evaluated

_SHARE, _OVERTIME = 0.35, 1.3  # of the budget, in which it shrinks; and it may go on so much longer
_PER_MEMBER = 230  # evaluations, for each member of the first population
_LEAST_PER_VARIABLE = 4  # members at first: it has not been tried with fewer
_FEWEST, _MOST_STEPS = 10, 3  # members at last; and steps of one generation
_TOURNAMENT = 12  # its winner has on average 8% of the members ahead of it
_MEMORY, _FIRST_RATES, _SCATTER = 12, (0.5, 0.8), 0.1
_LEVEL = 1e-3  # of the value: it ends when half its members are so close, and BFGS refines


class Shade(Search[RestartContext]):
    points: Float[Array, "S N D"]
    fitness: Float[Array, "S N"]
    archive: Float[Array, "S N D"]
    size: Int[Array, ""]
    part: Int[Array, ""]  # of the population, that has the next trials
    fresh: Bool[Array, ""]  # its first members are being evaluated
    memory: Float[Array, "H 2"]  # of the scale factors and crossover rates that have succeeded
    rates: Float[Array, "N 2"]  # of the next trials
    length: Float[Array, ""]  # of this restart, in evaluations

    @classmethod
    def applies(cls, step: Step) -> bool:
        task = step.task
        plain = task.limits is None and task.repaired is None and task.space.integer is None
        return plain and not step.frugal and step.space.dim > USUAL_DIM

    @classmethod
    def init(cls, step: Step) -> Self:
        points = jnp.zeros((_MOST_STEPS, step.rows, step.space.dim))
        rates = jnp.zeros((step.rows, 2))
        fitness, zero = jnp.full(points.shape[:2], jnp.inf, float), jnp.int32(0)
        memory, fresh = jnp.tile(jnp.array(_FIRST_RATES, float), (_MEMORY, 1)), jnp.array(True)
        return cls(points, fitness, points, zero, zero, fresh, memory, rates, jnp.ones(()))

    def able(self, context: RestartContext) -> Bool[Array, ""]:
        members = _SHARE * context.task.budget / _PER_MEMBER
        return ~context.task.noisy & (members >= _LEAST_PER_VARIABLE * context.space.dim)

    def start(self, start: Start, context: RestartContext) -> Self:
        left = context.task.budget - context.history.evaluations
        length = jnp.minimum(_SHARE * context.task.budget, left / _OVERTIME).astype(float)
        points = anywhere(start.key, self.fitness.size, context.space).reshape(self.points.shape)
        new = self.init(context)._replace(points=points, archive=points, length=length)
        return new._replace(size=new._planned_size(0))

    def ask(self, context: RestartContext) -> tuple[Float[Array, "N D"], Int[Array, ""]]:
        """The mutation is current-to-pbest/1, and the crossover binomial."""
        (rows, dim), space = self.points.shape[1:], context.space
        member_key, crossover_key = draw.split(context.key)
        members = draw.below(member_key, (_TOURNAMENT + 2, rows), self.size)
        players, points = members[2:], self.points.reshape(-1, dim)
        won = lax.argmin(take(self.fitness.ravel(), players), 0, np.int32)
        leaders = take(players.ravel(), won * rows + lax.iota(np.int32, rows))
        chances = draw.uniform(crossover_key, (rows, dim + 1))
        archived = take(self.archive.reshape(-1, dim), members[1])
        others = jnp.where(chances[:, -1:] < 0.5, archived, take(points, members[1]))
        parents, (scale, crossover) = take(self.points, self.part), self.rates.T[..., None]
        way = take(points, leaders) - parents + take(points, members[0]) - others
        mutants = parents + scale * way
        inside = mutants.clip(space.lower, space.upper)
        mutants = jnp.where(mutants == inside, mutants, (parents + inside) / 2)
        chances = chances[:, :-1]
        crossed = chances <= jnp.maximum(crossover, chances.min(axis=1, keepdims=True))
        trials = jnp.where(crossed & ~self.fresh, mutants, parents)
        return trials, jnp.minimum(self.size - self.part * rows, rows)

    def tell(self, batch: Evaluated, context: RestartContext) -> tuple[Self, Status]:
        parents, fitness = take(self.points, self.part), take(self.fitness, self.part)
        kept, better = batch.counted & (batch.fitness <= fitness), batch.fitness < fitness
        archived = jnp.where(better[:, None], parents, take(self.archive, self.part))
        gains = jnp.where(better & (fitness < jnp.inf), fitness - batch.fitness, 0)
        memory = self._remembered(gains)
        key = draw.key_of(draw.bits(context.key, (2,), draw.UNUSED))
        told = self._replace(
            points=put(self.points, self.part, jnp.where(kept[:, None], batch.points, parents)),
            fitness=put(self.fitness, self.part, jnp.where(kept, batch.fitness, fitness)),
            archive=put(self.archive, self.part, archived),
            memory=memory,
            rates=_drawn_rates(key, memory, context.rows),
        )._thinned(context.spent)
        complete = (self.part + 1) * context.rows >= told.size
        told = told._replace(part=(self.part + 1) * ~complete, fresh=self.fresh & ~complete)
        done = complete & told._level | (context.spent > _OVERTIME * self.length)
        return told, Status(done, complete)

    @property
    def _living(self) -> Bool[Array, " M"]:
        return lax.iota(np.int32, self.fitness.size) < self.size

    @property
    def _level(self) -> Bool[Array, ""]:
        fitness = jnp.where(self._living, self.fitness.ravel(), jnp.inf)
        best = fitness.min()
        return 2 * jnp.sum(fitness <= best + _LEVEL * abs(best), dtype=np.int32) > self.size

    def _planned_size(self, spent: Array | int) -> Int[Array, ""]:
        first = jnp.clip(self.length / _PER_MEMBER, _FEWEST, self.fitness.size)
        return (_FEWEST + (first - _FEWEST) * (1 - spent / self.length).clip(0)).astype(np.int32)

    def _remembered(self, gains: Float[Array, " N"]) -> Float[Array, "H 2"]:
        """The oldest entry gives way to the Lehmer means of the rates that gained."""
        weighted = (gains / gains.max())[:, None] * self.rates
        means = jnp.sum(weighted * self.rates, axis=0) / weighted.sum(axis=0)
        newer = jnp.vstack([self.memory[1:], means])
        return jnp.where(jnp.isfinite(means).all(), newer, self.memory)

    def _thinned(self, spent: Int[Array, ""]) -> Self:
        """If it has too many members, the last takes the place of the worst."""
        fitness, points = self.fitness.ravel(), self.points.reshape(self.fitness.size, -1)
        due, last = ~self.fresh & (self.size > self._planned_size(spent)), self.size - 1
        place = jnp.where(due, argmax(jnp.where(self._living, fitness, -jnp.inf)), last)
        return self._replace(
            points=put(points, place, take(points, last)).reshape(self.points.shape),
            fitness=put(fitness, place, take(fitness, last)).reshape(self.fitness.shape),
            size=self.size - due,
        )


def _drawn_rates(key: PRNGKeyArray, memory: Float[Array, "H 2"], rows: int) -> Float[Array, "N 2"]:
    """Around a remembered pair: the scale factor by Cauchy's distribution, the other normally."""
    entry_key, normal_key = draw.split(key)
    scale, crossover = take(memory, draw.below(entry_key, (rows,), jnp.int32(_MEMORY))).T
    normal = draw.normal_rows(normal_key, lax.iota(np.int32, 3), rows)
    scale = jnp.minimum(abs(scale + _SCATTER * normal[0] / normal[1]), 1)
    return jnp.column_stack([scale, (crossover + _SCATTER * normal[2]).clip(0, 1)])
