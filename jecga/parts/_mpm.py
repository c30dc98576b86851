"""The greedy search for a marginal product model under minimum description length.

By equations 1 and 2 of Fossati et al., joining groups a and b, with k cells each, saves

    N (H_a + H_b - H_ab) - log2(N) (k_a - 1)(k_b - 1)  bits.

Since H_ab >= max(H_a, H_b), most pairs can be ruled out unseen, and the joint table of any
other pair has a size bounded by N alone. Groups are labelled by their lowest variable.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga.parts._control import repeat_while, take, while_any
from jecga.parts._order import argmax

_CPU_PAIRS = 4  # pairs scored at a time: few, so that the ruled-out ones really cost nothing
_GPU_GENES = 1 << 18


class _Search(NamedTuple):
    groups: Int[Array, " D"]
    codes: Int[Array, "D N"]  # in the row of its label, each group's joint code
    cells: Int[Array, " D"]  # 1 for a row that labels no group
    bits: Float[Array, " D"]  # N times the entropy
    gain: Float[Array, "D D"]  # upper triangle


def search_groups(
    codes: Int[Array, "D N"], cardinality: Int[Array, " D"], size: Int[Array, ""], max_code: int
) -> Int[Array, " D"]:
    """Each variable's group. Only the first `size` columns count; codes are below `max_code`."""
    dim, capacity = codes.shape
    variable = lax.iota(np.int32, dim)
    valid = lax.iota(np.int32, capacity) < size
    counts = np.arange(capacity + 1)
    count_log_count = jnp.asarray(counts * np.log2(np.maximum(counts, 1)))
    cell_cost = jnp.log2(size.astype(float))

    def description_bits(joint: Int[Array, " N"], cells: int) -> Float[Array, ""]:
        joint = jnp.where(valid, jnp.minimum(joint, cells), cells)
        table = jnp.zeros(cells + 1, np.int32)
        table = table.at[joint].add(1, mode="promise_in_bounds", wrap_negative_indices=False)
        return count_log_count[size] - jnp.sum(take(count_log_count, table[:-1]))

    def penalty(cells_a: Array, cells_b: Array) -> Array:
        return cell_cost * (cells_a - 1) * (cells_b - 1)

    def joint_code(search: _Search, a: Array, b: Array) -> Int[Array, " N"]:
        return take(search.codes, a) * take(search.cells, b) + take(search.codes, b)

    def score(search: _Search, pairs: Bool[Array, "D D"]) -> _Search:
        cost = penalty(search.cells[:, None], search.cells)
        hopeful = (cost > 0) & (cost < jnp.minimum(search.bits[:, None], search.bits))
        hopeful = (hopeful & pairs & (variable[:, None] < variable)).ravel()
        queue = lax.sort(jnp.where(hopeful, lax.iota(np.int32, dim * dim), dim * dim))
        waiting = jnp.sum(hopeful, dtype=np.int32)

        def gain_of(pair: Int[Array, ""]) -> Float[Array, ""]:
            a, b = jnp.divmod(jnp.minimum(pair, dim * dim - 1), dim)
            joint = description_bits(joint_code(search, a, b), joint_capacity(capacity))
            apart = take(search.bits, a) + take(search.bits, b)
            return apart - joint - penalty(take(search.cells, a), take(search.cells, b))

        def in_blocks(block: int) -> Float[Array, " D*D"]:
            block = min(block, dim * (dim - 1) // 2)

            def score_block(carry: tuple[Array, Array]) -> tuple[Array, Array]:
                done, gain = carry
                pair = lax.dynamic_slice_in_dim(queue, done, block)
                return done + block, gain.at[pair].set(jax.vmap(gain_of)(pair), mode="drop")

            start = jnp.int32(0), jnp.where(pairs, 0, search.gain).ravel()
            return while_any(lambda carry: carry[0] < waiting, score_block, start)[1]

        gain = lax.platform_dependent(
            cpu=lambda: in_blocks(_CPU_PAIRS),
            default=lambda: in_blocks(max(_GPU_GENES // capacity, _CPU_PAIRS)),
        )
        return search._replace(gain=gain.reshape(dim, dim))

    def merge_best(search: _Search) -> tuple[_Search, Bool[Array, "D D"]]:
        best = argmax(search.gain.ravel())
        a, b = jnp.divmod(best, dim)
        saved = search.gain[a, b] + penalty(search.cells[a], search.cells[b])
        merged = _Search(
            jnp.where(search.groups == b, a, search.groups),
            search.codes.at[a].set(joint_code(search, a, b)),
            search.cells.at[a].multiply(search.cells[b]).at[b].set(1),
            search.bits.at[a].add(search.bits[b] - saved),
            search.gain,
        )
        touched = (variable == a) | (variable == b)
        return merged, touched[:, None] | touched

    if dim == 1:
        return variable
    bits = jax.vmap(lambda row: description_bits(row, max_code))(codes)
    search = _Search(variable, codes, cardinality, bits, jnp.zeros((dim, dim)))
    search = score(search, jnp.ones((dim, dim), bool))
    return repeat_while(lambda s: jnp.any(s.gain > 0), lambda s: score(*merge_best(s)), search).groups


def joint_capacity(size: int) -> int:
    """The most cells that a merge can have and still pay, with `size` individuals."""
    most = 4
    for smaller in range(2, math.isqrt(size) + 2):
        affordable = size * min(1, math.log2(smaller) / math.log2(max(size, 3)))
        most = max(most, smaller * math.floor(1 + affordable / (smaller - 1)))
    return most
