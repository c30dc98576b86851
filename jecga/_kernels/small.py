"""Small matrix operations that can be inside `one_kernel`, which calls no library."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jecga._kernels.control import count_up
from jecga._kernels.fuse import making_kernels
from jecga._kernels.index import put, take
from jecga._kernels.target import for_gpu

_LONGEST_SUM = 32  # in a matrix product that a kernel vectorizes
_MOST_IN_PIECES = 16  # variables; at more, XLA's own product is faster


def solve(matrix: Float[Array, "D D"], vector: Float[Array, " D"]) -> Float[Array, " D"]:
    """Solve a linear system by Gauss-Jordan, giving NaN unless its matrix is positive definite."""

    def eliminate(column: Array, table: Array) -> Array:
        row, entries = take(table, column), take(table.T, column)
        row /= jnp.where(take(row, column) > 0, take(row, column), jnp.nan)
        return put(table - jnp.outer(entries, row), column, row)

    table = jnp.concatenate([matrix, vector[:, None]], axis=1)
    if for_gpu():  # which runs a loop of a fixed length without asking the host
        return lax.fori_loop(np.int32(0), np.int32(len(matrix)), eliminate, table)[:, -1]
    return count_up(jnp.int32(len(matrix)), eliminate, table)[:, -1]


def weighted_scatter(weights: Float[Array, " N"], rows: Float[Array, "N D"]) -> Float[Array, "D D"]:
    """Return the sum of each row's outer product with itself, times its weight."""
    if rows.shape[1] > _MOST_IN_PIECES or not making_kernels():
        return (weights[:, None] * rows).T @ rows
    pieces = [slice(first, first + _LONGEST_SUM) for first in range(0, len(rows), _LONGEST_SUM)]
    products = ((weights[piece, None] * rows[piece]).T @ rows[piece] for piece in pieces)
    return functools.reduce(jnp.add, products)
