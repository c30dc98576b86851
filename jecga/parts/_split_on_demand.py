"""Split-on-demand (Chen, Liu & Chen 2006), without sorting and without empty cuts.

The paper cuts an interval at a uniform point for as long as it holds gamma * N individuals.
Those cuts are a Poisson process, so the ones that separate nobody can be skipped. If the
individuals span [first, last], the first cut between them is uniform there and comes at time
E / (last - first); by then each outer edge has moved in to at most E' / time from them, with E
and E' exponential. One pass therefore makes one more non-empty bin, with the paper's
distribution, and N rows of table always suffice.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jecga._kernels import draw
from jecga._kernels.control import separately, while_any
from jecga._kernels.index import put, take
from jecga._kernels.order import extent, from_ordinal, to_ordinal
from jecga._kernels.shapes import Indices, IntScalar
from jecga.parts._bins import Bins, Column, Discretizer
from jecga.parts._settings import number

_NONE = -1


class _Cut(NamedTuple):
    """The next cut. Carrying it from pass to pass keeps its arithmetic out of the wide kernels."""

    row: IntScalar  # of the bin to cut, or _NONE
    bin: Float[Array, " 7"]  # that row, with its outer edges moved in
    at: IntScalar  # as an ordinal


class _Splitting(NamedTuple):
    """The bins of one variable so far, and the cut that comes next."""

    # A row holds: lower edge, upper edge, first value, last value, individuals below the bin,
    # individuals up to its end, and the next row that waits to be split.
    table: Float[Array, "N+1 7"]
    codes: Indices
    used: IntScalar
    cut: _Cut


class _Halved(NamedTuple):
    """The two bins that a cut leaves, before they are written into the table."""

    halves: Float[Array, "2 7"]
    rows: Int[Array, " 2"]  # where they go in the table
    codes: Indices
    used: IntScalar
    following: IntScalar  # the row to cut next


class SplitOnDemand(Discretizer):
    """Split-on-demand (SoD), which cuts a bin at random for as long as it is crowded.

    Only non-empty bins get a code. A bin whose individuals all share one value stays as it is,
    where the paper's recursion would never end.

    Args:
        gamma: the share of the individuals at which a bin is cut.
        epsilon: the factor by which `gamma` shrinks in every generation.
    """

    gamma: float = number(0.5, 0, 1, above=True)
    epsilon: float = number(0.998, 0, 1, above=True)

    def split(self, key: PRNGKeyArray, column: Column, memory: None) -> tuple[Bins, None]:
        """Return the non-empty bins that random cuts leave once none is crowded, and no memory."""
        capacity, dtype = len(column.values), column.values.dtype
        crowd = column.size * self.gamma * self.epsilon ** column.generation.astype(dtype)
        ordinals = to_ordinal(column.values)
        first, last = extent(ordinals, column.valid)
        ordinals = jnp.where(column.valid, ordinals, np.iinfo(ordinals.dtype).max)
        copies = column.copies.astype(ordinals.dtype)

        def halve(state: _Splitting) -> _Halved:
            """Make the pending cut, and find the bin that is to be cut next."""
            row, (lower, upper, first, last, before, through, after), at = state.cut
            active = row != _NONE
            left_last, right_first, below = _around(ordinals, copies, at)
            below = below.astype(dtype)
            crowded_right = (through - below >= crowd) & (right_first < last)
            crowded_left = (below - before >= crowd) & (first < left_last)
            after_left = jnp.where(crowded_right, state.used, after)
            edge = from_ordinal(at)
            left = [lower, edge, first, left_last, before, below, after_left]
            right = [edge, upper, right_first, last, below, through, after]
            return _Halved(
                jnp.array([left, right]),
                jnp.where(active, jnp.stack([row, state.used]), capacity),  # a spare row
                # Written as arithmetic because XLA does not vectorize this `where`.
                state.codes + ((state.codes == row) & (ordinals >= at)) * (state.used - row),
                state.used + active,
                jnp.where(crowded_left | ~active, row, after_left.astype(np.int32)),
            )

        def cut_one(state: _Splitting) -> _Splitting:
            """Enter the pending cut in the table, and draw the next."""
            # In pieces, because XLA's CPU runtime has a fast path for eight kernels or fewer.
            halves, rows, codes, used, row = separately(lambda: halve(state))
            table = put(state.table, rows, halves)
            cut = separately(
                lambda: _draw_cut(key, used - 1, row, take(table, jnp.maximum(row, 0)))
            )
            return _Splitting(table, codes, used, cut)

        whole = jnp.array([column.lower, column.upper, first, last, 0, column.size, _NONE], dtype)
        start = _Splitting(
            jnp.zeros((capacity + 1, 7), dtype).at[0].set(whole),
            jnp.zeros(capacity, np.int32),
            jnp.int32(1),
            _draw_cut(key, 0, jnp.where(first < last, 0, _NONE).astype(np.int32), whole),
        )
        end = while_any(lambda state: state.cut.row != _NONE, cut_one, start)
        return Bins(end.table[:, 0], end.table[:, 1], end.used, end.codes), None


def _draw_cut(key: PRNGKeyArray, turn: Array | int, row: Array, bin: Float[Array, " 7"]) -> _Cut:
    """Draw the first cut that separates a bin's individuals, and its outer edges by then."""
    first, last = bin[2], bin[3]
    position, one, other = draw.uniform(key, (3,), turn)
    # Three exponentials are proportional to the spacings of two uniforms.
    one, other = jnp.minimum(one, other), jnp.maximum(one, other)
    span = last - first
    lower = jnp.fmax(bin[0], first - span * (one / (other - one)))
    upper = jnp.fmin(bin[1], last + span * ((1 - other) / (other - one)))
    at = jnp.clip(to_ordinal(first + position * span), to_ordinal(first) + 1, to_ordinal(last))
    return _Cut(row, jnp.hstack([lower, upper, bin[2:]]), at)


def _around(ordinals: Indices, copies: Indices, cut: IntScalar) -> tuple[Array, Array, Array]:
    """Return the nearest value below a cut, the nearest at or above it, and the copies below."""
    limits = np.iinfo(ordinals.dtype)
    top, bottom, zero = np.array([limits.max, limits.min, 0], ordinals.dtype)
    # Counting from the cut with wrap-around puts both neighbours at the extremes: no masks.
    origin = cut ^ bottom
    wrapped = ordinals - origin
    greatest, least, below = lax.reduce(
        (wrapped, wrapped, jnp.where(ordinals < cut, copies, zero)),
        (bottom, top, zero),
        lambda a, b: (lax.max(a[0], b[0]), lax.min(a[1], b[1]), a[2] + b[2]),
        (0,),
    )
    return from_ordinal(greatest + origin), from_ordinal(least + origin), below
