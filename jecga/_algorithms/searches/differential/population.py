"""The population of differential evolution: its mutation, its selection and its shrinking."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga._algorithms.numerics.bounds import COLLAPSED
from jecga._algorithms.ranges import anywhere
from jecga._kernels import draw
from jecga._kernels.index import iota, put, take
from jecga._kernels.order import argmax
from jecga._kernels.shapes import BoolScalar, Indices, IntScalar, Points, Scalar
from jecga.parts import Evaluated, Space

FEWEST = 8  # members at the end of a restart: fewer give too few differences
_TOURNAMENT = 8  # mutation pulls towards the best of so many members


class Members(NamedTuple):
    """A population that shrinks evenly over a restart, as in L-SHADE.

    A cursor goes round the members, so that a step can have any number of trials. A member's first
    trial is the member itself.
    """

    points: Float[Array, "M D"]
    fitness: Float[Array, " M"]
    size: IntScalar  # of those that are left
    told: IntScalar  # the trials so far
    first_size: Scalar
    length: Scalar  # of the restart, in evaluations

    @classmethod
    def begin(
        cls, key: PRNGKeyArray, capacity: int, size: Array, length: Array, space: Space
    ) -> "Members":
        """Return about `size` random members, for a restart of `length` evaluations."""
        size, fitness = size.clip(2 * FEWEST, capacity), jnp.full(capacity, jnp.inf, float)
        points = anywhere(key, capacity, space)
        return cls(points, fitness, size.astype(np.int32), jnp.int32(0), size, length)

    @property
    def living(self) -> Bool[Array, " M"]:
        """Which rows hold a member."""
        return lax.iota(np.int32, len(self.fitness)) < self.size

    def parents(self, rows: int) -> Int[Array, " rows"]:
        """Return the members that the next trials are made from."""
        return lax.rem(self.told + iota(rows), self.size.clip(1))

    def partners(self, key: PRNGKeyArray, rows: int) -> tuple[Int[Array, " rows"], ...]:
        """Return, for each trial, two different random members and the winner of a tournament."""
        offset, one, leader, *others = draw.below(key, (2 + _TOURNAMENT, rows), self.size)
        best = take(self.fitness, leader)
        for other in others:
            value = take(self.fitness, other)
            leader, best = jnp.where(value < best, other, leader), jnp.minimum(value, best)
        return one, lax.rem(one + offset.clip(1), self.size.clip(1)), leader

    def trials(self, changed: Bool[Array, "N D"], values: Points) -> Points:
        """Return the next parents with `values` where `changed`, if they have a fitness yet."""
        evaluated = self.told + iota(len(values)) >= self.size
        own = take(self.points, self.parents(len(values)))
        return jnp.where(changed & evaluated[:, None], values, own)

    def nearest(self, trials: Points, space: Space) -> Indices:
        """Return the member that is nearest to each trial, in units of the range."""
        own, trials = ((x - self.points[0]) / space.scale for x in (self.points, trials))
        distances = jnp.where(self.living, jnp.sum(own**2, axis=1), jnp.inf) - 2 * trials @ own.T
        return lax.argmin(distances, 1, np.int32)

    def selected(self, batch: Evaluated, rivals: Indices) -> "Members":
        """Return the members after each has met the trials whose rival it is. The best stays."""
        met = rivals[:, None] == iota(len(self.fitness))
        offers = jnp.where(met & batch.counted[:, None], batch.fitness[:, None], jnp.nan)
        fitness = jnp.where(offers < self.fitness, offers, self.fitness).min(axis=0)
        rows = iota(len(rivals))[:, None]
        winners = jnp.where(offers == fitness, rows, -1).max(axis=0)
        points = jnp.where(winners[:, None] < 0, self.points, take(batch.points, winners.clip(0)))
        told = self.told + batch.counted.sum(dtype=np.int32)
        return self._replace(points=points, fitness=fitness, told=told)

    def shrunk(self) -> "Members":
        """Return the members without the worst, if there are more than are planned by now."""
        planned = FEWEST + (self.first_size - FEWEST) * (1 - self.told / self.length).clip(0)
        due, last = self.size >= planned + 1, self.size - 1
        leaving = jnp.where(due, argmax(jnp.where(self.living, self.fitness, -jnp.inf)), last)
        points, fitness = (put(table, leaving, take(table, last)) for table in self[:2])
        return self._replace(points=points, fitness=fitness, size=self.size - due)

    def collapsed(self, space: Space) -> BoolScalar:
        """Return whether all members are at the same point."""
        close = abs(self.points - self.points[0]) <= space.resolution(self.points[0], COLLAPSED)
        return jnp.all(close | ~self.living[:, None])

    def level(self, tolerance: float) -> Scalar:
        """Return the share of the members whose fitness is the best, to a relative tolerance."""
        fitness = jnp.where(self.living, self.fitness, jnp.nan)
        best = jnp.where(self.living, fitness, jnp.inf).min()
        return jnp.sum(fitness - best <= tolerance * abs(best), dtype=float) / self.size


def scale_factors(
    centre: Array | float, width: float, chances: Float[Array, "N 1"]
) -> Float[Array, "N 1"]:
    """Return a mutation's scale factors, which lie between 0 and 1, for uniform `chances`.

    They have nearly Cauchy's distribution, without the tangent that a kernel lacks.
    """
    centred = 2 * chances - 1
    return jnp.minimum(abs(centre + width * centred / (1 - centred**2)), 1)


def halfway_inside(points: Points, parents: Points, space: Space) -> Points:
    """Return the points, with each real value that crosses a bound put halfway to it."""
    inside = points.clip(space.lower, space.upper)
    stays = (points == inside) | (space.integer is not None and space.integer)
    return jnp.where(stays, inside, (parents + inside) / 2)
