"""Ordering floats through integers, which XLA sorts and reduces several times faster on a CPU."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jecga._kernels.index import iota, take
from jecga._kernels.shapes import Floats, Indices, Ints, IntScalar, Values


def to_ordinal(values: Floats) -> Ints:
    """Return integers in the order of `values`, with neighbouring floats as neighbours."""
    whole = np.dtype(f"int{values.dtype.itemsize * 8}")
    return _mirror_negatives(lax.bitcast_convert_type(values, whole))


def from_ordinal(ordinals: Ints) -> Floats:
    """Return the floats for which `to_ordinal` gives these integers."""
    real = np.dtype(f"float{ordinals.dtype.itemsize * 8}")
    return lax.bitcast_convert_type(_mirror_negatives(ordinals), real)


def sort(values: Values) -> Values:
    """Return the values in ascending order, faster than `jnp.sort` on a CPU."""
    return from_ordinal(lax.sort(to_ordinal(values), is_stable=False))


def ranking(fitness: Values, size: IntScalar, shift: Array | int = 0) -> Indices:
    """Return the first `size` rows from best to worst. Ties go by row, starting from `shift`."""
    row = iota(len(fitness))
    offset = jnp.where(row < shift, row + size, row) - shift
    offset = jnp.where(row < size, offset, row)
    fitness = jnp.where(row < size, fitness, jnp.inf)
    if fitness.dtype != np.float64:
        return lax.sort((to_ordinal(fitness), offset, row), num_keys=2)[2]
    # A sort of one array is the fast one, so the row replaces the lowest bits of the value.
    # Measuring from the best value leaves those bits next to nothing to say.
    gap = jnp.where(jnp.isinf(fitness), jnp.inf, fitness / 2 - take(fitness, argmin(fitness)) / 2)
    low_bits = (1 << (len(fitness) - 1).bit_length()) - 1
    packed = (to_ordinal(gap) & ~low_bits) | offset
    offset = (lax.sort(packed, is_stable=False) & low_bits).astype(np.int32)
    return jnp.where(
        offset >= size, offset, offset + shift - jnp.where(offset + shift >= size, size, 0)
    )


def argmin(values: Array) -> IntScalar:
    """Return the index of the least entry along the first axis, in 32 bits."""
    return lax.argmin(values, 0, np.int32)


def argmax(values: Array) -> IntScalar:
    """Return the index of the greatest entry along the first axis, in 32 bits."""
    return lax.argmax(values, 0, np.int32)


def extent(ordinals: Int[Array, "... N"], valid: Array) -> tuple[Array, Array]:
    """Return the least and the greatest valid entry along the last axis, as floats."""
    limits = np.iinfo(ordinals.dtype)
    top, bottom = np.array([limits.max, limits.min], ordinals.dtype)
    least, greatest = lax.reduce(
        (jnp.where(valid, ordinals, top), jnp.where(valid, ordinals, bottom)),
        (top, bottom),
        lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])),
        (ordinals.ndim - 1,),
    )
    return from_ordinal(least), from_ordinal(greatest)


def _mirror_negatives(words: Ints) -> Ints:
    """Convert sign and magnitude to two's complement, or back. Both zeros become 0."""
    return lax.select(words < 0, np.iinfo(words.dtype).min - words, words)
