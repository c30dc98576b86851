"""Calling the objective on the rows that count, and on next to no others.

A compiled call has a fixed number of rows, so rows are evaluated in *tiles* of a few sizes. The
objective is compiled once for each size.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._kernels.control import when
from jecga._kernels.index import put, take
from jecga._run.algorithm import Proposal
from jecga._run.evaluation import Answers

# Of some points, given each one's lane and its row in that lane's proposal.
Evaluate = Callable[[Float[Array, "N D"], Int[Array, " N"], Int[Array, " N"]], Answers]

# Rows of padding that each evaluation earns. Several phases alternate, each with only some of
# the lanes, so there padding saves many more calls.
ALLOWANCE, MULTIPHASE_ALLOWANCE = 0.06, 0.2
_FULL_ENOUGH = 0.9  # of a lone run's larger tile
_USUAL_GAP = 8  # between neighbouring sizes
_SINGLE_ROW_GAP = 3.2  # where a lane asks for one row, a few may go on for most of the steps
_SKEW = 0.65  # narrows the gaps near the top, where a batch spends most of its steps


class Plan(NamedTuple):
    """One step of a wide batch. Lanes that are not served ask again in the next."""

    served: Bool[Array, " W"]
    calls: Int[Array, " S"]  # for each size
    spare: Float[Array, ""]  # padding earned and not used


class _Done(NamedTuple):
    row: Int[Array, ""]  # the first without an answer
    answers: Answers


def sizes_for(tiles: tuple[int, ...], width: int) -> tuple[int, ...]:
    """Ascending, from what one lane needs to what all do."""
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
    """One padded call for all, if that has been earned. Else full tiles for the most urgent."""
    table, total = jnp.array(sizes, np.int32), rows.sum(dtype=np.int32)
    covering = jnp.minimum(jnp.sum(table < total), len(sizes) - 1)
    needed = -(-total // table[covering])
    earned = needed * table[covering] <= (1 + allowance) * total + spare
    filled = jnp.maximum(jnp.sum(table <= total) - 1, 0)
    chosen = jnp.where(earned, covering, filled)
    size = table[chosen]
    room = size * jnp.where(earned, needed, jnp.maximum(total // size, -(-rows.max() // size)))
    order = jnp.argsort(-urgency)
    fits = jnp.cumsum(rows[order]) <= room
    served = put(jnp.zeros(len(rows), bool), order, fits)
    used = jnp.sum(rows * served, dtype=np.int32)
    calls = -(-used // size)
    spare = (spare + (1 + allowance) * used - calls * size).astype(spare.dtype)
    return Plan(served, calls * (np.arange(len(sizes)) == chosen), spare)


def evaluate_packed(
    evaluate: Evaluate, proposals: Proposal, calls: Mapping[int, Array], blank: Answers
) -> Answers:
    """The rows of all lanes side by side, in so many `calls` of each size. Lanes lead the axes."""
    width, capacity = proposals.points.shape[:2]
    ends = jnp.cumsum(proposals.stop - proposals.first, dtype=np.int32)
    points = proposals.points.reshape(width * capacity, -1)

    def call(size: int, number: Array, answers: Answers) -> Answers:
        slot = number * size + lax.iota(np.int32, size)
        real = jnp.minimum(slot, ends[-1] - 1)  # padding repeats the last point
        lane = jnp.searchsorted(ends, real, "right", method="scan_unrolled").astype(np.int32)
        row = take(proposals.stop - ends, lane) + real
        place = lane * capacity + row
        new = evaluate(take(points, place), lane, row)
        place = jnp.where(slot == real, place, len(points))
        return jax.tree.map(lambda old, part: old.at[place].set(part, mode="drop"), answers, new)

    answers = jax.tree.map(lambda leaf: leaf.reshape(len(points), *leaf.shape[2:]), blank)
    for size, count in calls.items():
        answers = lax.fori_loop(np.int32(0), count, functools.partial(call, size), answers)
    return jax.tree.map(lambda flat, leaf: flat.reshape(leaf.shape), answers, blank)


def evaluate_alone(
    evaluate: Evaluate, proposal: Proposal, tiles: tuple[int, ...], blank: Answers
) -> Answers:
    """One run's rows. The tiles depend on nothing else, so that neither does its rounding."""
    points, first, stop = proposal

    def tile(start: Array | int, size: int) -> Answers:
        row = start + lax.iota(np.int32, size)
        return evaluate(lax.dynamic_slice_in_dim(points, start, size), jnp.zeros_like(row), row)

    if tiles == (len(points),):
        return tile(0, len(points))

    def call(size: int, done: _Done) -> _Done:
        start = jnp.minimum(done.row, len(points) - size)

        def write(old: Array, new: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(old, new, start, 0)

        return _Done(start + size, jax.tree.map(write, done.answers, tile(start, size)))

    def worthwhile(size: int, done: _Done) -> Bool[Array, ""]:
        return stop - done.row >= (1 if size == tiles[0] else math.ceil(_FULL_ENOUGH * size))

    done = _Done(first, blank)
    for size in reversed(tiles):
        if size == len(points):  # XLA would hoist this one out of a loop, and always compute it
            done = when(worthwhile(size, done), functools.partial(call, size), done)
        else:
            wanted = functools.partial(worthwhile, size)
            done = lax.while_loop(wanted, functools.partial(call, size), done)
    return done.answers
