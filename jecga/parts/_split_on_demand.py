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

from jecga.parts import _draw
from jecga.parts._bins import Bins, Column, Discretizer
from jecga.parts._control import take, while_any
from jecga.parts._order import extent, from_ordinal, to_ordinal
from jecga.parts._settings import number

_NONE = -1


class _Splitting(NamedTuple):
    # A row holds: lower edge, upper edge, first value, last value, individuals below the bin,
    # individuals up to its end, and the next row that waits to be split.
    table: Float[Array, "N+1 7"]
    codes: Int[Array, " N"]
    waiting: Int[Array, ""]
    used: Int[Array, ""]


class SplitOnDemand(Discretizer):
    """SoD: cut at random while a bin holds `gamma` of the individuals.

    `gamma` shrinks by the factor `epsilon` every generation. Only non-empty bins get a code.
    A bin whose individuals all share one value stays as it is: the paper's recursion never ends.
    """

    gamma: float = number(0.5, 0, 1, above=True)
    epsilon: float = number(0.998, 0, 1, above=True)

    def split(self, key: PRNGKeyArray, column: Column, memory: None) -> tuple[Bins, None]:
        capacity, dtype = len(column.values), column.values.dtype
        crowd = column.size * self.gamma * self.epsilon ** column.generation.astype(dtype)
        ordinals = to_ordinal(column.values)
        first, last = extent(ordinals, column.valid)
        ordinals = jnp.where(column.valid, ordinals, np.iinfo(ordinals.dtype).max)

        def cut_one(state: _Splitting) -> _Splitting:
            active = state.waiting != _NONE
            row = jnp.where(active, state.waiting, capacity)  # the spare row takes idle writes
            lower, upper, first, last, before, through, after = take(state.table, row)
            position, one, other = _draw.uniform(key, (3,), state.used)
            # Three exponentials are proportional to the spacings of two uniforms.
            one, other = jnp.minimum(one, other), jnp.maximum(one, other)
            span = last - first
            lower = jnp.maximum(lower, first - span * (one / (other - one)))
            upper = jnp.minimum(upper, last + span * ((1 - other) / (other - one)))
            cut = to_ordinal(first + position * span)
            cut = jnp.clip(cut, to_ordinal(first) + 1, to_ordinal(last))
            left_last, right_first, below = _around(ordinals, cut)
            below = below.astype(dtype)
            crowded_right = (through - below >= crowd) & (right_first < last)
            crowded_left = (below - before >= crowd) & (first < left_last)
            after_left = jnp.where(crowded_right, state.used, after)
            edge = from_ordinal(cut)
            halves = jnp.array(
                [
                    [lower, edge, first, left_last, before, below, after_left],
                    [edge, upper, right_first, last, below, through, after],
                ]
            )
            rows = jnp.stack([row, jnp.where(active, state.used, capacity)])
            waiting = jnp.where(crowded_left, row, after_left.astype(np.int32))
            return _Splitting(
                state.table.at[rows].set(
                    halves, mode="promise_in_bounds", wrap_negative_indices=False
                ),
                jnp.where((state.codes == row) & (ordinals >= cut), state.used, state.codes),
                jnp.where(active, waiting, _NONE),
                state.used + active,
            )

        whole = jnp.array([column.lower, column.upper, first, last, 0, column.size, _NONE], dtype)
        start = _Splitting(
            jnp.broadcast_to(whole, (capacity + 1, 7)),
            jnp.zeros(capacity, np.int32),
            jnp.where(first < last, 0, _NONE).astype(np.int32),
            jnp.int32(1),
        )
        end = while_any(lambda state: state.waiting != _NONE, cut_one, start)
        return Bins(end.table[:-1, 0], end.table[:-1, 1], end.used, end.codes), None


def _around(ordinals: Int[Array, " N"], cut: Int[Array, ""]) -> tuple[Array, Array, Array]:
    """The nearest value below the cut, the nearest at or above it, and the number below."""
    limits = np.iinfo(ordinals.dtype)
    top, bottom, zero = np.array([limits.max, limits.min, 0], ordinals.dtype)
    # Counting from the cut with wrap-around puts both neighbours at the extremes: no masks.
    origin = cut ^ bottom
    wrapped = ordinals - origin
    greatest, least, below = lax.reduce(
        (wrapped, wrapped, (ordinals < cut).astype(ordinals.dtype)),
        (bottom, top, zero),
        lambda a, b: (lax.max(a[0], b[0]), lax.min(a[1], b[1]), a[2] + b[2]),
        (0,),
    )
    return from_ordinal(greatest + origin), from_ordinal(least + origin), below
