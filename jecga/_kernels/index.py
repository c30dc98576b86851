"""Gathers and scatters along the first axis, for indices that are known to be in range.

Under `vmap`, XLA gives every index a second coordinate and copies them all, which on a CPU costs
several times the lookup. These fold the batch into the first axis and keep one coordinate.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jecga._kernels.shapes import Indices, Ints, Mask

_UNCHECKED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_MOST_COMPARED = 64


def iota(length: int) -> Indices:
    """Return the indices from 0 to `length` - 1, in 32 bits."""
    return lax.iota(np.int32, length)


@jax.custom_batching.custom_vmap
def take(table: Array, index: Ints) -> Array:
    """Return `table[index]`, for indices that are known to be in range."""
    if index.ndim == 0:
        return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
    return table.at[index].get(**_UNCHECKED)


@take.def_vmap
def _take_batched(size: int, batched: Any, table: Array, index: Array) -> tuple[Array, bool]:
    """Look up all lanes by one flat index, as the rule of `take` under `vmap`."""
    if not batched[0]:
        return take(table, index), True
    if not batched[1]:
        return jnp.moveaxis(take(jnp.swapaxes(table, 0, 1), index), index.ndim, 0), True
    return take(*_folded(table, index)), True


def _scatter(method: str) -> Callable[[Array, Array, Array], Array]:
    """Return a function of (table, index, values) that does `table.at[index].<method>(values)`."""

    @jax.custom_batching.custom_vmap
    def scatter(table: Array, index: Array, values: Array) -> Array:
        if method == "set" and index.ndim == 0:
            return lax.dynamic_update_index_in_dim(
                table, values, index, 0, allow_negative_indices=False
            )
        return getattr(table.at[index], method)(values, **_UNCHECKED)

    @scatter.def_vmap
    def scatter_batched(size: int, batched: Any, *arrays: Array) -> tuple[Array, bool]:
        """Write all lanes by one flat index, as the rule under `vmap`."""
        table, index, values = (
            array if is_batched else lax.broadcast(array, (size,))
            for array, is_batched in zip(arrays, batched, strict=True)
        )
        return scatter(*_folded(table, index), values).reshape(table.shape), True

    def apply(table: Array, index: Array, values: Array) -> Array:
        shape = index.shape + table.shape[1:]
        return scatter(table, index, jnp.broadcast_to(jnp.asarray(values, table.dtype), shape))

    return apply


put = _scatter("set")  # table.at[index].set(values)
add_at = _scatter("add")  # table.at[index].add(values)


def running_total(counts: Array) -> Indices:
    """Return `jnp.cumsum(counts)` in 32 bits, for turning counts into indices."""
    if len(counts) <= _MOST_COMPARED:
        return jnp.sum(counts * np.tri(len(counts), dtype=np.int32), axis=1, dtype=np.int32)
    return jnp.cumsum(counts, dtype=np.int32)


def listed(mask: Mask) -> Indices:
    """Return the indices at which `mask` holds, padded with zeros to its length."""
    places = jnp.where(mask, running_total(mask) - 1, len(mask))
    index = iota(len(mask))
    return jnp.zeros_like(index).at[places].set(index, mode="drop")


def _folded(table: Array, index: Array) -> tuple[Array, Array]:
    """Stack the tables of all lanes into one, and shift each lane's indices to its own rows."""
    lanes, rows = table.shape[:2]
    offsets = lax.broadcasted_iota(index.dtype, index.shape, 0) * np.array(rows, index.dtype)
    return table.reshape(lanes * rows, *table.shape[2:]), index + offsets
