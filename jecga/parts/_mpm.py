"""The greedy search for a marginal product model under minimum description length.

By equations 1 and 2 of Fossati et al., joining groups a and b, with k cells each, saves

    N (H_a + H_b - H_ab) - log2(N) (k_a - 1)(k_b - 1)  bits.

Since H_ab >= max(H_a, H_b), most pairs can be ruled out unseen, and the joint table of any
other pair has a size bounded by N alone. Groups are labelled by their lowest variable.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga.parts._control import repeat_while, separately, when, while_any
from jecga.parts._index import add_at, take
from jecga.parts._order import argmax

_GENES_AT_ONCE = 1 << 15  # joint codes counted in one pass


class _Groups(NamedTuple):
    """Each group is in the row of its label. Other rows have one cell."""

    codes: Int[Array, "D N"]
    cells: Int[Array, " D"]
    bits: Float[Array, " D"]  # N times the entropy


class _Search(NamedTuple):
    labels: Int[Array, " D"]
    groups: _Groups
    gain: Float[Array, "D D"]  # upper triangle


def search_groups(
    codes: Int[Array, "D N"], cardinality: Int[Array, " D"], size: Int[Array, ""], max_code: int
) -> Int[Array, " D"]:
    """Each variable's group. Only the first `size` columns count; codes are below `max_code`."""
    dim, capacity = codes.shape
    variable = lax.iota(np.int32, dim)
    if dim == 1:
        return variable
    valid = lax.iota(np.int32, capacity) < size
    counts = np.arange(capacity + 1)
    count_log_count = jnp.asarray(counts * np.log2(np.maximum(counts, 1)))
    cell_cost = jnp.log2(size.astype(float))

    def description_bits(rows: Callable[[], Int[Array, "... N"]], cells: int, shape: Any) -> Array:
        # One more cell in each table takes the padding, and the codes of hopeless pairs.
        offsets = np.arange(math.prod(shape), dtype=np.int32).reshape(*shape, 1) * (cells + 1)
        index = separately(lambda: jnp.where(valid, jnp.minimum(rows(), cells), cells) + offsets)
        table = add_at(jnp.zeros(offsets.size * (cells + 1), np.int32), index, jnp.int32(1))
        terms = take(count_log_count, table).reshape(*shape, cells + 1)
        return take(count_log_count, size) - terms[..., :cells].sum(axis=-1)

    def penalty(cells_a: Array, cells_b: Array) -> Array:
        return cell_cost * (cells_a - 1) * (cells_b - 1)

    def hopeful(a: _Groups, b: _Groups) -> Bool[Array, "..."]:
        cost = penalty(a.cells, b.cells)
        return (cost > 0) & (cost < jnp.minimum(a.bits, b.bits))

    def gains(a: _Groups, b: _Groups) -> Float[Array, "..."]:
        joint = description_bits(
            lambda: a.codes * b.cells[..., None] + b.codes, most_cells, b.cells.shape
        )
        return jnp.where(hopeful(a, b), a.bits + b.bits - joint - penalty(a.cells, b.cells), 0)

    # A variable with over half the cells of a joint table is in no hopeful pair: skip its entropy.
    most_cells = joint_capacity(capacity)
    counted = min(max_code, most_cells // 2)
    bits = jnp.where(cardinality > counted, 0, description_bits(lambda: codes, counted, (dim,)))
    singles = _Groups(codes, cardinality, bits)
    stride = min(dim // 2, max(1, _GENES_AT_ONCE // codes.size))

    def shifted(leaf: Array, distance: Array) -> Array:
        """Entry (s, i) is row i + distance + s, wrapping round; rows stay contiguous."""
        first = lax.dynamic_slice_in_dim(jnp.concatenate([leaf, leaf]), distance, dim)
        repeated = lax.broadcast(first, (stride + 1,)).reshape(-1, *leaf.shape[1:])
        return repeated[: stride * (dim + 1)].reshape(stride, dim + 1, *leaf.shape[1:])[:, :dim]

    def score_distances(state: tuple[Array, Array]) -> tuple[Array, Array]:
        distance, table = state

        def score(_: Array) -> Float[Array, "stride D"]:
            return gains(
                singles, ahead._replace(codes=separately(lambda: shifted(codes, distance)))
            )

        ahead = _Groups(codes, shifted(cardinality, distance), shifted(bits, distance))
        rows = when(hopeful(singles, ahead).any(), score, jnp.zeros((stride, dim)))
        return distance + stride, lax.dynamic_update_slice_in_dim(table, rows, distance, 0)

    def merge_best(search: _Search) -> _Search:
        a, b = jnp.divmod(argmax(search.gain.ravel()), dim)
        one, other = (jax.tree.map(lambda leaf, i=i: leaf[i], search.groups) for i in (a, b))
        saved = search.gain[a, b] + penalty(one.cells, other.cells)
        joined = _Groups(
            one.codes * other.cells + other.codes,
            one.cells * other.cells,
            one.bits + other.bits - saved,
        )
        groups = jax.tree.map(lambda table, row: table.at[a].set(row), search.groups, joined)
        groups = groups._replace(cells=groups.cells.at[b].set(1))
        row = gains(joined, groups)
        gain = jnp.where(variable == a, row[:, None], search.gain)
        gain = jnp.where(variable[:, None] == a, row, gain)
        gain = jnp.where((variable == b) | (variable[:, None] == b), 0, jnp.triu(gain, 1))
        return _Search(jnp.where(search.labels == b, a, search.labels), groups, gain)

    start = jnp.int32(1), jnp.zeros((dim // 2 + stride, dim))
    by_distance = while_any(lambda state: state[0] <= dim // 2, score_distances, start)[1]
    low, high = variable[:, None], variable[None, :]
    apart = jnp.maximum(high - low, 0)
    entry = jnp.where(apart <= dim // 2, apart * dim + low, (dim - apart) * dim + high)
    search = _Search(variable, singles, take(by_distance.ravel(), entry))
    return repeat_while(lambda search: jnp.any(search.gain > 0), merge_best, search).labels


def joint_capacity(size: int) -> int:
    """The most cells that a merge can have and still pay, with `size` individuals."""
    most = 4
    for smaller in range(2, math.isqrt(size) + 2):
        affordable = size * min(1, math.log2(smaller) / math.log2(max(size, 3)))
        most = max(most, smaller * math.floor(1 + affordable / (smaller - 1)))
    return most
