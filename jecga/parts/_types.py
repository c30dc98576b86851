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


class Space(NamedTuple):
    """The search space. The frame is the bounds, with the start range where they are infinite."""

    lower: Float[Array, " D"]
    upper: Float[Array, " D"]
    frame_lower: Float[Array, " D"]
    frame_upper: Float[Array, " D"]
    start_lower: Float[Array, " D"]
    start_upper: Float[Array, " D"]
    integer: Bool[Array, " D"] | None  # None when every variable is real

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def width(self) -> Float[Array, " D"]:
        return self.frame_upper - self.frame_lower

    @property
    def scale(self) -> Float[Array, " D"]:
        """The width, made safe to divide by."""
        return jnp.where(self.width > 0, self.width, 1)

    def confine(self, points: Float[Array, "... D"]) -> Float[Array, "... D"]:
        """The nearest finite points within the bounds, whole where they have to be."""
        points = jnp.where(jnp.isnan(points), self.start_lower, points)
        if self.integer is not None:
            points = jnp.where(self.integer, jnp.round(points) + 0.0, points)
        far = jnp.finfo(points.dtype).max
        return jnp.clip(points, jnp.maximum(self.lower, -far), jnp.minimum(self.upper, far))

    def resolution(self, point: Float[Array, " D"], share: Array | float) -> Float[Array, " D"]:
        """`share` of the width, but no less than floats can tell apart around `point`."""
        return jnp.maximum(share * self.width, 4 * jnp.finfo(point.dtype).eps * jnp.abs(point))


class Population(NamedTuple):
    """Only the first `size` rows count, so that a new size needs no new program."""

    points: Float[Array, "N D"]
    fitness: Float[Array, " N"]
    size: Int[Array, ""]
    origin: Int[Array, " N"] | None = None  # after selection: the row that each came from
    distinct: Distinct | None = None  # after a selection that makes many copies

    @property
    def capacity(self) -> int:
        return self.fitness.shape[-1]

    @property
    def valid(self) -> Bool[Array, " N"]:
        return lax.iota(np.int32, self.capacity) < self.size

    def rows(self, index: Int[Array, " M"], size: Int[Array, ""]) -> "Population":
        return Population(take(self.points, index), take(self.fitness, index), size, index)


class Evaluated(NamedTuple):
    """Points as the objective saw them. Rows that were not `counted` have infinite fitness."""

    points: Float[Array, "N D"]
    fitness: Float[Array, " N"]
    counted: Bool[Array, " N"]
    gradient: Float[Array, "N D"] | None = None
