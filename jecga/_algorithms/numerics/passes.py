"""Tables of tests, such as one for each variable, that take several steps to fill."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jecga._kernels.index import iota, take
from jecga._kernels.shapes import Values


def entered(
    table: Float[Array, "T ..."], first: Array, values: Float[Array, "N ..."], count: ArrayLike
) -> Float[Array, "T ..."]:
    """Return a table with `count` of the `values` in its rows from `first` on."""
    row = iota(len(table)) - first
    new = take(values, row.clip(0, len(values) - 1))
    return jnp.where((row >= 0) & (row < count), new.T, table.T).T


def usable(fitness: Values) -> Values:
    """Return the fitness with NaN in the rows that failed or were not evaluated."""
    return jnp.where(fitness < jnp.finfo(fitness.dtype).max, fitness, jnp.nan)
