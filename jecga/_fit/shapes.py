"""The arrays of a fit, and the few operations on them that work in both NumPy and JAX.

Axes: F data sets, R rows of work on those, C candidates, P parameters, D free parameters, L of
those that the model is linear in, N that it is not, S that all data sets share, M residuals.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jecga._kernels.target import for_gpu

T = TypeVar("T")
Function = Callable[..., Any]

Values = Float[Any, "... P"]  # all parameters, in the model's order
Points = Float[Any, "... D"]  # the free ones, in the search's order
Flags = Bool[Any, "... D"]
Curves = Float[Any, "... M"]
Vectors = Float[Any, "... K"]
Matrices = Float[Any, "... K K"]
Floats = Float[Any, "..."]
Counts = Int[Any, "..."]
Mask = Bool[Any, "..."]
Rows = Int[np.ndarray, "..."]  # an index along the first axis

_MOST_UNROLLED, _MOST_UNROLLED_ON_A_GPU = 2, 12  # passes of a loop over the parameters


def module_of(array: Any) -> Any:
    """Return NumPy or `jax.numpy`, whichever the array belongs to."""
    return array.__array_namespace__()


def chosen(mask: Mask, new: T, old: T) -> T:
    """Return `new` where the mask holds, else `old`. They are pytrees with its axes first."""
    where = module_of(mask).where
    return jax.tree.map(lambda one, other: where(mask.T, one.T, other.T).T, new, old)


def taken(arrays: T, rows: Any) -> T:
    """Return those rows of all arrays of a pytree."""
    return jax.tree.map(lambda array: array[rows], arrays)


def put(arrays: T, rows: Rows, new: T) -> None:
    """Overwrite those rows of all arrays of a pytree."""
    jax.tree.map(lambda whole, part: whole.__setitem__(rows, part), arrays, new)


def in_chunks(function: Function, rows: tuple[Any, ...], width: int, padded: bool) -> Any:
    """Return `function(*rows)` as NumPy arrays, computed for `width` rows of each array at a time.

    Args:
        padded: fill up the last chunk, since a compiled program has a fixed shape.
    """
    count = len(jax.tree.leaves(rows)[0])
    chunks = (
        np.arange(first, first + width).clip(0, count - 1)
        if padded and first + width > count
        else slice(first, first + width)
        for first in range(0, count, width)
    )
    results = [function(*taken(rows, chunk)) for chunk in chunks]
    if len(results) == 1 and not padded:
        return results[0]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def for_each_row(step: Function, table: Floats) -> Floats:
    """Return the matrices after `table = step(row, table)` for the number of each of their rows."""
    size = table.shape[-2]
    if module_of(table) is not np:
        unroll = size <= (_MOST_UNROLLED_ON_A_GPU if for_gpu() else _MOST_UNROLLED)
        return lax.fori_loop(0, size, step, table, unroll=unroll)
    for row in range(size):
        table = step(row, table)
    return table


def solved(matrices: Matrices, vectors: Vectors) -> Vectors:
    """Solve linear systems whose matrices are positive definite, with a diagonal near 1."""
    xp, size = module_of(matrices), vectors.shape[-1]
    if xp is np:
        return np.linalg.solve(finite_or(matrices, np.eye(size)), vectors[..., None])[..., 0]

    # By Gauss and Jordan, since in a program a library's call for each small matrix costs more.
    def eliminate(pivot: Any, table: Floats) -> Floats:
        row = (table[..., pivot, :] / table[..., pivot, pivot, None])[..., None, :]
        rest = table - table[..., pivot, None] * row
        return xp.where(xp.arange(size)[:, None] == pivot, row, rest)

    return for_each_row(eliminate, xp.concatenate([matrices, vectors[..., None]], -1))[..., -1]


def finite_or(values: Any, other: Any) -> Any:
    """Return the values, with `other` in place of those that are NaN or infinite."""
    xp = module_of(values)
    return xp.where(xp.isfinite(values), values, other)


def times(matrices: Float[Any, "... J K"], vectors: Vectors) -> Float[Any, "... J"]:
    """Multiply each matrix by its vector, in a form that XLA fuses with other arithmetic."""
    return (matrices * vectors[..., None, :]).sum(-1)


def products_of(rows: Float[Any, "... K M"]) -> Matrices:
    """Return the inner products of each matrix's rows with one another."""
    few = rows.shape[-2] <= _MOST_UNROLLED and module_of(rows) is not np
    return times(rows[..., None, :, :], rows) if few else rows @ rows.mT


def length_of(vectors: Vectors) -> Floats:
    """Return the Euclidean length of each vector."""
    return (vectors**2).sum(-1) ** 0.5


def diagonal_of(matrices: Matrices) -> Vectors:
    """Return the diagonal of each matrix."""
    return matrices.diagonal(0, -2, -1)
