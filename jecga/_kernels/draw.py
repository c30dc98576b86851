"""Random numbers for the generation loop, from ordinary JAX keys.

On a CPU, `jax.random` costs as much for one population of uniforms as a cheap objective does,
and its permutations sort. These draws hash a counter under the key instead, which fuses into
the code that uses them. Each step's key still comes from `jax.random.fold_in`.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key, PRNGKeyArray, UInt32

from jecga._kernels.control import separately
from jecga._kernels.index import iota, take
from jecga._kernels.shapes import Floats, Indices, Ints, IntScalar, Words
from jecga._kernels.target import for_gpu

KeyFn = Callable[[], PRNGKeyArray]

UNUSED = 1 << 30  # as a `draw` of two words: far past those that any array uses
# A least-squares fit of the normal quantile over x, in powers of sqrt(-log(1 - x^2)).
_QUANTILE_TERMS = (0.00596362, -0.0589761, 0.149862, 0.21655, 0.0299992, 1.25148)
_SHUFFLE_ROUNDS = (2, 6)  # passes of a loop, and rounds in each


def bits(key: PRNGKeyArray, shape: tuple[int, ...], draw: Array | int = 0) -> Words:
    """Return random 32-bit words. Each `draw` gives new ones from the same key."""
    size = math.prod(shape)
    counter = lax.iota(np.uint32, size).reshape(shape) + jnp.uint32(draw) * np.uint32(size)
    return _hashed(key, counter)


def key_of(key_data: UInt32[Array, "*N 2"]) -> Key[Array, "*N"]:
    """Return the JAX key that has this key data, whatever the user's default kind of key."""
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def split(key: PRNGKeyArray, count: int = 2) -> Key[Array, " count"]:
    """Return `count` new keys, as `jax.random.split` does but at a fraction of its cost."""
    return key_of(bits(key, (count, 2)))


def whiten(key: PRNGKeyArray) -> PRNGKeyArray:
    """Return a key for these draws from a user's: JAX's `key(1)` and `key(2)` are too alike."""
    return key_of(jax.random.bits(key, (2,), np.uint32))


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], draw: Array | int = 0) -> Floats:
    """Draw numbers uniformly from the open interval (0, 1), in the working precision."""
    return _unit(bits(key, shape, draw), jnp.result_type(float))


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Floats:
    """Draw standard normal numbers, in the working precision."""
    # Only the float32 inverse is vectorized on a CPU. Its tails end at 5.3 deviations.
    return (math.sqrt(2) * lax.erf_inv(_centred(bits(key, shape)))).astype(float)


def normal_rows(key: PRNGKeyArray, rows: Indices, width: int) -> Float[Array, "N width"]:
    """Return `normal(key, (many, width))[rows]` to within 0.2%, and much faster for short rows."""
    first = rows.astype(np.uint32)[:, None] * np.uint32(width)
    centred = _centred(_hashed(key, first + lax.iota(np.uint32, width)))
    root = jnp.sqrt(-jnp.log((1 - centred) * (1 + centred)))
    ratio = jnp.zeros_like(root)
    for term in _QUANTILE_TERMS:
        ratio = ratio * root + term
    return (centred * ratio).astype(float)


def below(key: PRNGKeyArray, shape: tuple[int, ...], limit: Array) -> Ints:
    """Draw integers uniformly from 0 to `limit` - 1."""
    return jnp.minimum((uniform(key, shape) * limit).astype(np.int32), limit - 1)


def permutation(key: PRNGKeyArray, size: IntScalar, length: int) -> Int[Array, " length"]:
    """Return `length` entries of a shuffle of range(size), with some repeated past `size`.

    This is the swap-or-not shuffle of Hoang, Morris and Rogaway (2012): each round pairs the
    positions around a random pivot, and a coin for each pair decides whether it swaps.
    """
    pivot_key, coin_key, offset_key = split(key, 3)
    pivots, salts = below(pivot_key, _SHUFFLE_ROUNDS, size), bits(coin_key, _SHUFFLE_ROUNDS)

    def swap_or_not(position: Array, rounds: tuple[Array, Array]) -> tuple[Array, None]:
        for pivot, salt in zip(*rounds, strict=True):
            partner = pivot - position
            partner = lax.select(partner < 0, partner + size, partner)
            coin = _mix(lax.max(position, partner).astype(np.uint32) ^ salt)
            position = lax.select(coin.astype(np.int32) < 0, partner, position)
        return position, None

    # On a CPU a loop, or else XLA would compute the shuffle anew inside every gather that reads it.
    rotated = _rotated(length, below(offset_key, (), size), size)
    return lax.scan(swap_or_not, rotated, (pivots, salts), unroll=for_gpu())[0]


def rotations(
    key: PRNGKeyArray, size: IntScalar, items: Indices, offset: Int[Array, " K"]
) -> Int[Array, "K N"]:
    """Return a shuffle of the first `size` items for each `offset`, the same for equal ones.

    They are one shuffle, rotated by distinct random offsets. That costs one permutation, not K,
    and pairs the entries of any two rows at random, but never an item with itself.
    """
    shuffle = permutation(key, size, len(items))

    def positions() -> Int[Array, "K N"]:
        return _rotated(len(items), take(shuffle, lax.rem(offset, size))[:, None], size)

    return take(*separately(lambda: (take(items, shuffle), positions())))


def _rotated(length: int, offset: Ints, size: IntScalar) -> Ints:
    """Return range(size), rotated and padded to `length`. A remainder would not be vectorized."""
    position = jnp.minimum(iota(length), size - 1) + offset
    return position - size * (position >= size)


def _hashed(key: PRNGKeyArray, counter: Words) -> Words:
    """Return a random word for each counter, under the key."""
    key_data = jax.random.key_data(key)
    return _mix(_mix(counter + key_data[0]) ^ key_data[-1])


def _centred(words: Words) -> Floats:
    """Turn random words into float32 numbers that are uniform on (-1, 1)."""
    return 2 * _unit(words, np.dtype(np.float32)) - 1


def _mix(word: Words) -> Words:
    """Scramble 32-bit words, so that each input bit flips about half of the output bits."""
    # The multipliers are the low-bias pair found by Chris Wellons's hash-prospector.
    word = (word ^ (word >> 16)) * np.uint32(0x21F0AAAD)
    word = (word ^ (word >> 15)) * np.uint32(0x735A2D97)
    return word ^ (word >> 15)


def _unit(words: Words, dtype: np.dtype) -> Floats:
    """Turn random words into numbers of this type that are uniform on (0, 1)."""
    kept = 31 if dtype == np.float64 else 23
    return ((words >> (32 - kept)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-kept
