"""What the surrogate models share: an archive of the best points, and the solve that fits one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jecga._kernels.shapes import Mask, Points, Values
from jecga.parts import Space


class Archive(NamedTuple):
    """The best points so far, best first. The fitness is NaN in the rows that are not filled."""

    points: Float[Array, "M D"]
    fitness: Float[Array, " M"]

    @classmethod
    def empty(cls, rows: int, space: Space) -> "Archive":
        """Return an archive with room for so many points."""
        return cls(jnp.tile(space.start_lower, (rows, 1)), jnp.full(rows, jnp.nan, float))

    def holds(self, points: Points) -> Mask:
        """Return which of these points are in the archive."""
        return jnp.any(~jnp.isnan(self.fitness) & jnp.all(points[:, None] == self.points, 2), 1)

    def added(self, points: Points, fitness: Values) -> "Archive":
        """Return the archive with those of these points that are new and good enough."""
        fitness = jnp.append(self.fitness, jnp.where(self.holds(points), jnp.nan, fitness))
        best = jnp.argsort(fitness)[: len(self.fitness)]
        return Archive(jnp.vstack([self.points, points])[best], fitness[best])


def kernel_solve(
    kernel: Float[Array, "M M"], noise: Array, values: Float[Array, " M"]
) -> tuple[Float[Array, "M M"], Float[Array, " M"]]:
    """Return the Cholesky factor of a kernel matrix with `noise` added, and the points' weights.

    A point whose value is NaN is left out, and gets a weight of 0.
    """
    known = ~jnp.isnan(values)
    noise += len(values) * jnp.finfo(kernel.dtype).eps * jnp.diag(kernel)  # covers its rounding
    matrix = jnp.where(known[:, None] & known, kernel + jnp.diag(noise), jnp.eye(len(values)))
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return factor, cho_solve((factor, True), jnp.where(known, values, 0))
