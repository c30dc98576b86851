"""The greedy search for a marginal product model under minimum description length.

By equations 1 and 2 of Fossati et al., joining groups a and b, with k cells each, saves

    N (H_a + H_b - H_ab) - log2(N) (k_a - 1)(k_b - 1)  bits.

Since H_ab >= max(H_a, H_b), most pairs can be ruled out unseen, and the joint table of any
other pair has a size bounded by N alone. Groups are labelled by their lowest variable.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jecga._kernels.control import repeat_while, separately, when, when_cheap
from jecga._kernels.index import add_at, iota, put, take
from jecga._kernels.order import argmax
from jecga._kernels.shapes import Labels, Matrix, Point

_GENES_AT_ONCE = 1 << 15  # joint codes counted in one pass


class _Groups(NamedTuple):
    """The joint codes of each group, in the row of its label. Other rows have one cell."""

    codes: Int[Array, "D M"]
    cells: Labels
    bits: Point  # N times the entropy


class _Search(NamedTuple):
    """The groups so far, and the bits that joining each pair of them would save."""

    labels: Labels
    groups: _Groups
    gain: Matrix  # upper triangle


def search_groups(
    codes: Int[Array, "D M"],
    cardinality: Labels,
    copies: Int[Array, " M"],
    capacity: int,
    max_code: int,
) -> Labels:
    """Return each variable's group, by joining the best pair for as long as that saves bits.

    Each column of `codes` stands for so many `copies` of an individual, which sum to at most
    `capacity`. A variable's codes are below its `cardinality`, and all are below `max_code`.
    """
    dim = len(codes)
    variable = iota(dim)
    if dim == 1:
        return variable
    size, most_cells = copies.sum(dtype=np.int32), joint_capacity(capacity)
    cell_cost, count = jnp.log2(size.astype(float)), np.arange(1 << capacity.bit_length())
    count_log_count = jnp.asarray(count * np.log2(np.maximum(count, 1)))
    pairs, entry = _pairs(dim, max(1, _GENES_AT_ONCE // len(copies)))
    skipping = when_cheap if len(pairs) == 1 else when

    def bits(rows: Callable[[], Int[Array, "P M"]], cells: int) -> Float[Array, " P"]:
        """Return N times the entropy of each row of codes."""
        terms = take(count_log_count, _histograms(rows, copies, cells))
        return take(count_log_count, size) - terms @ np.ones(cells)  # faster than a sum

    def penalty(cells_a: Array, cells_b: Array) -> Array:
        return cell_cost * (cells_a - 1) * (cells_b - 1)

    def gains(groups: _Groups, a: Int[Array, " P"], b: Int[Array, " P"]) -> Float[Array, " P"]:
        """Return the bits saved by joining each pair of groups, or 0 if it cannot pay."""
        (cells_a, bits_a), (cells_b, bits_b) = (
            (take(groups.cells, side), take(groups.bits, side)) for side in (a, b)
        )
        cost = penalty(cells_a, cells_b)
        hopeful = (cost > 0) & (cost < jnp.minimum(bits_a, bits_b))

        def joint_codes() -> Int[Array, "P M"]:
            return take(groups.codes, a) * cells_b[:, None] + take(groups.codes, b)

        def score(_: Array) -> Float[Array, " P"]:
            return jnp.where(hopeful, bits_a + bits_b - bits(joint_codes, most_cells) - cost, 0)

        return skipping(hopeful.any(), score, jnp.zeros(len(a)))

    def merge_best(search: _Search) -> _Search:
        """Join the two groups that gain most, and score the new one against all others."""
        a, b = jnp.divmod(argmax(search.gain.ravel()), dim)
        one, other = (jax.tree.map(lambda leaf, i=i: take(leaf, i), search.groups) for i in (a, b))
        saved = search.gain.max() + penalty(one.cells, other.cells)
        joined = _Groups(
            one.codes * other.cells + other.codes,
            one.cells * other.cells,
            one.bits + other.bits - saved,
        )
        groups = jax.tree.map(lambda table, row: put(table, a, row), search.groups, joined)
        groups = groups._replace(cells=put(groups.cells, b, jnp.int32(1)))
        row = gains(groups, jnp.full(dim, a), variable)
        gain = jnp.where(variable == a, row[:, None], search.gain)
        gain = jnp.where(variable[:, None] == a, row, gain)
        gain = jnp.where((variable == b) | (variable[:, None] == b), 0, jnp.triu(gain, 1))
        return _Search(jnp.where(search.labels == b, a, search.labels), groups, gain)

    # A variable with over half the cells of a joint table is in no hopeful pair: skip its entropy.
    counted = min(max_code, most_cells // 2)
    singles = _Groups(
        codes, cardinality, jnp.where(cardinality > counted, 0, bits(lambda: codes, counted))
    )
    gain = lax.map(lambda pair: gains(singles, *pair), pairs)
    search = _Search(variable, singles, jnp.triu(take(gain.ravel(), entry), 1))
    return repeat_while(lambda search: jnp.any(search.gain > 0), merge_best, search).labels


def _histograms(
    rows: Callable[[], Int[Array, "P M"]], copies: Int[Array, " M"], cells: int
) -> Int[Array, "P cells"]:
    """Count the copies in each cell, for each row of codes.

    Codes that do not fit, which only hopeless pairs have, go to the nearest cell.
    """

    def flat_index() -> Int[Array, "P M"]:
        inside = jnp.clip(rows(), 0, cells - 1)
        return inside + cells * lax.broadcasted_iota(np.int32, inside.shape, 0)

    index = separately(flat_index)
    return add_at(jnp.zeros(len(index) * cells, np.int32), index, copies).reshape(-1, cells)


def _pairs(dim: int, at_once: int) -> tuple[Int[Array, "passes 2 P"], Int[Array, "D D"]]:
    """Return all pairs of variables in passes of equal size, and each pair's place among them."""
    pairs = np.transpose(np.triu_indices(dim, 1))
    entry = np.zeros((dim, dim), np.int32)
    entry[*pairs.T] = np.arange(len(pairs))
    passes = -(-len(pairs) // at_once)
    padded = np.resize(pairs, (passes, -(-len(pairs) // passes), 2))
    return jnp.asarray(padded.transpose(0, 2, 1), np.int32), jnp.asarray(entry)


def joint_capacity(size: int) -> int:
    """Return the most cells that a merge can have and still pay, with `size` individuals."""
    most = 4
    for smaller in range(2, math.isqrt(size) + 2):
        affordable = size * min(1, math.log2(smaller) / math.log2(max(size, 3)))
        most = max(most, smaller * math.floor(1 + affordable / (smaller - 1)))
    return most
