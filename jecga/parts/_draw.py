"""Random numbers for the generation loop, from ordinary JAX keys.

On a CPU, `jax.random` costs as much for one population of uniforms as a cheap objective does,
and its permutations sort. These draws hash a counter under the key instead, which fuses into
the code that uses them. Each step's key still comes from `jax.random.fold_in`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

_SHUFFLE_ROUNDS = 12


def bits(key: PRNGKeyArray, shape: tuple[int, ...], draw: Array | int = 0) -> UInt32[Array, "..."]:
    """Random words. Each `draw` gives new ones from the same key."""
    words = jax.random.key_data(key)
    size = math.prod(shape)
    counter = lax.iota(np.uint32, size).reshape(shape) + jnp.uint32(draw) * np.uint32(size)
    return _mix(_mix(counter + words[0]) ^ words[-1])


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    words = lax.optimization_barrier(bits(key, (count, 2)))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], draw: Array | int = 0) -> Float[Array, "..."]:
    """Uniform on the open interval (0, 1), in the working precision."""
    dtype = jnp.result_type(float)
    return _unit(bits(key, shape, draw), dtype)


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    # Only the float32 inverse is vectorized on a CPU. Its tails end at 5.3 deviations.
    centred = 2 * _unit(bits(key, shape), np.dtype(np.float32)) - 1
    return (math.sqrt(2) * lax.erf_inv(centred)).astype(float)


def below(key: PRNGKeyArray, shape: tuple[int, ...], limit: Array) -> Int[Array, "..."]:
    """Uniform integers from 0 to `limit` - 1."""
    return jnp.minimum((uniform(key, shape) * limit).astype(np.int32), limit - 1)


def permutation(key: PRNGKeyArray, size: Int[Array, ""], length: int) -> Int[Array, " length"]:
    """The first `length` entries of a shuffle of range(size), repeating past `size`.

    This is the swap-or-not shuffle of Hoang, Morris and Rogaway (2012): each round pairs the
    positions around a random pivot, and a coin for each pair decides whether it swaps.
    """
    pivot_key, coin_key = split(key)
    pivots, salts = lax.optimization_barrier(
        (below(pivot_key, (_SHUFFLE_ROUNDS + 1,), size), bits(coin_key, (_SHUFFLE_ROUNDS,)))
    )
    position = lax.rem(lax.iota(np.int32, length) + pivots[-1], size)
    position = lax.optimization_barrier(position)
    for index in range(_SHUFFLE_ROUNDS):
        partner = pivots[index] - position
        partner = lax.select(partner < 0, partner + size, partner)
        coin = _mix(lax.max(position, partner).astype(np.uint32) ^ salts[index])
        position = lax.select(coin.astype(np.int32) < 0, partner, position)
    return lax.optimization_barrier(position)


def rotations(
    key: PRNGKeyArray, size: Int[Array, ""], capacity: int, turn: Int[Array, " K"]
) -> Int[Array, "K capacity"]:
    """Shuffles of range(size): equal rows for equal `turn`, and otherwise apart in every column.

    They are one shuffle, rotated by distinct random offsets. That costs one permutation, not K,
    and pairs the entries of any two rows at random all the same. `turn` is below K.
    """
    shuffle_key, offset_key = split(key)
    offsets = permutation(offset_key, size, len(turn))[turn]
    position = jnp.minimum(lax.iota(np.int32, capacity), size - 1) + offsets[:, None]
    position = jnp.where(position >= size, position - size, position)
    shuffle = permutation(shuffle_key, size, capacity)
    return shuffle.at[position].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _mix(word: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    # The multipliers are the low-bias pair found by Chris Wellons's hash-prospector.
    word = (word ^ (word >> 16)) * np.uint32(0x21F0AAAD)
    word = (word ^ (word >> 15)) * np.uint32(0x735A2D97)
    return word ^ (word >> 15)


def _unit(words: UInt32[Array, "..."], dtype: np.dtype) -> Float[Array, "..."]:
    kept = 31 if dtype == np.float64 else 23
    return ((words >> (32 - kept)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-kept
