"""What the parts pass to each other.

Axes: N rows of a population (padded to its capacity), D variables, K bins.
Fitness is always minimized here, and NaN has already become infinity.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._kernels.distinct import Distinct
from jecga._kernels.index import take
from jecga._kernels.shapes import Indices, IntScalar, Mask, Point, Points, Values


class Space(NamedTuple):
    """The variables' ranges, in the working precision.

    Attributes:
        lower, upper: the bounds, which may be infinite.
        frame_lower, frame_upper: the bounds, with the start range where they are infinite. For an
            integer they reach half a unit further, so that rounding is fair to the end values.
        start_lower, start_upper: the range of the first points.
        integer: a mask of the whole variables, or None if every variable is real.
    """

    lower: Point
    upper: Point
    frame_lower: Point
    frame_upper: Point
    start_lower: Point
    start_upper: Point
    integer: Bool[Array, " D"] | None

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.lower.shape[-1]

    @property
    def width(self) -> Point:
        """The width of each variable's frame, which is finite."""
        return self.frame_upper - self.frame_lower

    @property
    def scale(self) -> Point:
        """The width of each variable's frame, or 1 where that is 0, so that it can divide."""
        return jnp.where(self.width > 0, self.width, 1)

    def confine(self, points: Float[Array, "... D"]) -> Float[Array, "... D"]:
        """Return the nearest finite points within the bounds, whole where they have to be."""
        points = jnp.where(jnp.isnan(points), self.start_lower, points)
        if self.integer is not None:
            points = jnp.where(self.integer, jnp.round(points) + 0.0, points)
        far = jnp.finfo(points.dtype).max
        return jnp.clip(points, jnp.maximum(self.lower, -far), jnp.minimum(self.upper, far))

    def resolution(self, point: Point, share: Array | float) -> Point:
        """Return `share` of the width, but no less than floats can tell apart at `point`."""
        return jnp.maximum(share * self.width, 4 * jnp.finfo(point.dtype).eps * jnp.abs(point))


class Population(NamedTuple):
    """Individuals in a padded table, so that a new size needs no new program.

    Attributes:
        points: a row for each individual.
        fitness: that of each row. Lower is better, and a failure is huge or infinite.
        size: the number of leading rows that count.
        origin: after selection, the row that each individual came from.
        distinct: after a selection that makes many copies, which rows are the same individual.
    """

    points: Points
    fitness: Values
    size: IntScalar
    origin: Indices | None = None
    distinct: Distinct | None = None

    @property
    def capacity(self) -> int:
        """The number of rows, padding included."""
        return self.fitness.shape[-1]

    @property
    def valid(self) -> Mask:
        """A mask of the rows that are not padding."""
        return lax.iota(np.int32, self.capacity) < self.size

    def rows(self, index: Int[Array, " M"], size: IntScalar) -> "Population":
        """Return the population of the rows at `index`, of which the first `size` count."""
        return Population(take(self.points, index), take(self.fitness, index), size, index)


class Evaluated(NamedTuple):
    """Points as the objective saw them, after the bounds and any repair.

    Attributes:
        points: a row for each point that was proposed.
        fitness: that of each row. Lower is better, and it is infinite unless the row is `counted`.
        counted: a mask of the rows that were evaluated.
        gradient: that of the fitness at each row, if the step asked for it.
    """

    points: Points
    fitness: Values
    counted: Mask
    gradient: Points | None = None
