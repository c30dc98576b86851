"""Calling the objective on the rows that count, and on next to no others.

A compiled call has a fixed number of rows, so rows are evaluated in *tiles* of a few sizes. The
objective is compiled once for each size.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jecga._kernels.control import when
from jecga._kernels.index import iota, put, take
from jecga._kernels.shapes import BoolScalar, Indices, Points, Scalar
from jecga._run.algorithm import Proposal
from jecga._run.evaluation import Answers

# Evaluates some points, given each one's lane and its row in that lane's proposal.
Evaluate = Callable[[Points, Indices, Indices], Answers]

# Rows of padding that each evaluation earns. Several phases alternate, each with only some of
# the lanes, so there padding saves many more calls.
ALLOWANCE, MULTIPHASE_ALLOWANCE = 0.06, 0.2
_FULL_ENOUGH = 0.9  # of a lone run's larger tile
_USUAL_GAP = 8  # between neighbouring sizes
_SINGLE_ROW_GAP = 3.2  # where a lane asks for one row, a few may go on for most of the steps
_SKEW = 0.65  # narrows the gaps near the top, where a batch spends most of its steps


class Plan(NamedTuple):
    """Which lanes a step of a wide batch serves, and by what calls. The others ask again later."""

    served: Bool[Array, " W"]
    calls: Int[Array, " S"]  # for each size
    spare: Scalar  # padding earned and not used


def sizes_for(tiles: tuple[int, ...], width: int) -> tuple[int, ...]:
    """Return the ascending sizes of tile for `width` lanes, from what one needs to what all do."""
    least = tiles[0]
    usual_gap, skew = (_SINGLE_ROW_GAP, 1) if least == 1 else (_USUAL_GAP, _SKEW)
    gaps = max(1, math.ceil(math.log(width, usual_gap) - 1e-9))
    few_lanes = [round(least * width ** ((gap / gaps) ** skew)) for gap in range(gaps)]
    # Where runs ask for few rows or many, they are seldom all at the most: that takes two calls.
    all_lanes = [
        least * width * 2**doubling for doubling in range((tiles[-1] // least).bit_length())
    ]
    return tuple(sorted({*few_lanes, *all_lanes}))


def plan(
    rows: Int[Array, " W"],
    urgency: Int[Array, " W"],
    spare: Array,
    sizes: tuple[int, ...],
    allowance: float,
) -> Plan:
    """Choose the lanes that a step serves, given the `rows` that each wants evaluated.

    One padded call serves all, if the padding has been earned: each evaluation earns `allowance`
    rows of it, and `spare` are left from before. Otherwise the most urgent lanes fill whole tiles.
    """
    table, total = jnp.array(sizes, np.int32), rows.sum(dtype=np.int32)
    covering = jnp.minimum(jnp.sum(table < total), len(sizes) - 1)
    needed = -(-total // table[covering])
    earned = needed * table[covering] <= (1 + allowance) * total + spare
    filled = jnp.maximum(jnp.sum(table <= total) - 1, 0)
    chosen = jnp.where(earned, covering, filled)
    size = table[chosen]
    capacity = size * jnp.where(earned, needed, jnp.maximum(total // size, -(-rows.max() // size)))
    order = jnp.argsort(-urgency)
    fits = jnp.cumsum(rows[order]) <= capacity
    served = put(jnp.zeros(len(rows), bool), order, fits)
    used = jnp.sum(rows * served, dtype=np.int32)
    calls = -(-used // size)
    spare = (spare + (1 + allowance) * used - calls * size).astype(spare.dtype)
    return Plan(served, calls * (np.arange(len(sizes)) == chosen), spare)


def evaluate_packed(
    evaluate: Evaluate, proposals: Proposal, calls: Iterable[Any], blank: Answers
) -> Answers:
    """Evaluate the rows of all lanes side by side, and write their answers over `blank`.

    `calls` pairs each size of tile with its number of calls. Lanes lead the axes of all arrays.
    """
    width, capacity = proposals.points.shape[:2]
    ends = jnp.cumsum(proposals.stop - proposals.first, dtype=np.int32)
    points = proposals.points.reshape(width * capacity, -1)

    def call(size: int, number: Array, answers: Answers) -> Answers:
        """Evaluate the tile of this `number`, and enter its answers."""
        slot = number * size + iota(size)
        real = jnp.minimum(slot, ends[-1] - 1)  # padding repeats the last point
        lane = jnp.searchsorted(ends, real, "right", method="scan_unrolled").astype(np.int32)
        row = take(proposals.stop - ends, lane) + real
        place = lane * capacity + row
        new = evaluate(take(points, place), lane, row)
        place = jnp.where(slot == real, place, len(points))
        return jax.tree.map(lambda old, part: old.at[place].set(part, mode="drop"), answers, new)

    answers = jax.tree.map(lambda leaf: leaf.reshape(len(points), *leaf.shape[2:]), blank)
    for size, count in calls:
        answers = lax.fori_loop(np.int32(0), count, functools.partial(call, size), answers)
    return jax.tree.map(lambda flat, leaf: flat.reshape(leaf.shape), answers, blank)


def evaluate_alone(
    evaluate: Evaluate, proposal: Proposal, tiles: tuple[int, ...], blank: Answers
) -> Answers:
    """Evaluate one run's rows in tiles, largest first, and write the answers over `blank`.

    The tiles depend on no other run, so that neither does the rounding.
    """
    points, first, stop = proposal

    def tile(start: Array | int, size: int) -> Answers:
        row = start + iota(size)
        return evaluate(lax.dynamic_slice_in_dim(points, start, size), jnp.zeros_like(row), row)

    if tiles == (len(points),):
        return tile(0, len(points))

    # The loops carry the first row without an answer, and the answers.
    def call(size: int, done: tuple[Array, Answers]) -> tuple[Array, Answers]:
        """Evaluate the next tile, and enter its answers."""
        start = jnp.minimum(done[0], len(points) - size)
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return start + size, jax.tree.map(write, done[1], tile(start, size))

    def worthwhile(size: int, done: tuple[Array, Answers]) -> BoolScalar:
        return stop - done[0] >= (1 if size == tiles[0] else math.ceil(_FULL_ENOUGH * size))

    done = first, blank
    for size in reversed(tiles):
        if size == len(points):  # XLA would hoist this one out of a loop, and always compute it
            done = when(worthwhile(size, done), functools.partial(call, size), done)
        else:
            wanted = functools.partial(worthwhile, size)
            done = lax.while_loop(wanted, functools.partial(call, size), done)
    return done[1]
