"""Dealing rows: every step has the same number, whatever the slots ask for.

Each slot has rows of its own in one table, where the points of its iteration wait for their values.
So an iteration may take several steps, and a step may serve many iterations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jecga._kernels.index import iota, take
from jecga._kernels.shapes import Indices, Points
from jecga.parts import Evaluated


class Dealt(NamedTuple):
    """Rows that have been given out. A spare one, which no slot wanted, is past the last slot."""

    points: Points
    slot: Indices
    place: Indices  # in the table


class Table(NamedTuple):
    """The points of each slot's current iteration, and those of their values that are in."""

    points: Float[Array, "R D"]
    fitness: Float[Array, " R"]
    answers: Float[Array, "R C"] | None  # if an evaluation gives more than a value
    # For each slot, of its iteration. It keeps `wanted` afterwards, as a guess at the next.
    open: Bool[Array, " S"]
    wanted: Int[Array, " S"]
    dealt: Int[Array, " S"]
    told: Int[Array, " S"]

    @classmethod
    def empty(cls, rows: int, dim: int, answer_shape: tuple[int, ...], guess: Array) -> "Table":
        """Return a table of so many rows, with a `guess` at how many each slot will want."""
        answers, none = jnp.zeros((rows, *answer_shape)) if answer_shape else None, 0 * guess
        return cls(jnp.zeros((rows, dim)), jnp.zeros(rows), answers, none > 0, guess, none, none)

    @property
    def complete(self) -> Bool[Array, " S"]:
        """Which slots have an iteration whose values are all in."""
        return self.open & (self.told >= self.wanted)

    def entered(self, rows: Dealt, batch: Evaluated, answers: Array | None) -> "Table":
        """Return the table with the values that the batch has for these rows."""

        def written(column: Array, values: Array) -> Array:
            return column.at[rows.place].set(values, mode="drop", unique_indices=True)

        if self.answers is not None and answers is not None:
            answers = written(self.answers, answers)
        return self._replace(
            points=written(self.points, batch.points),
            fitness=written(self.fitness, batch.fitness),
            answers=answers,
            told=self.told.at[rows.slot].add(1, mode="drop"),
        )

    def next_in_line(self, urgency: Float[Array, " S"], rows: int) -> Bool[Array, " S"]:
        """Return the slots that would get some of so many rows, if all asked as they did last."""
        return (self._ahead(urgency, self._left(urgency < jnp.inf)) < rows) & (urgency < jnp.inf)

    def opened(self, opening: Bool[Array, " S"], wanted: Int[Array, " S"]) -> "Table":
        """Return the table with a new iteration of `wanted` rows in each slot that is `opening`."""
        return self._replace(
            open=self.open | opening,
            wanted=jnp.where(opening, wanted, self.wanted),
            dealt=self.dealt * ~opening,
            told=self.told * ~opening,
        )

    def deal(
        self,
        urgency: Float[Array, " S"],
        first_rows: Int[np.ndarray, " S"],
        rows: int,
        served: Any = True,
    ) -> tuple["Table", Dealt]:
        """Give out so many `rows`, and return the table and those rows.

        Slots get all that they want in order of `urgency`, lowest first, or none unless `served`.
        """
        left = served * self._left(jnp.zeros_like(self.open))
        ahead = self._ahead(urgency, left)
        given, row = (rows - ahead).clip(0, left), iota(rows)
        own = (row >= ahead[:, None]) & (row < (ahead + given)[:, None])
        slots = iota(len(left))[:, None]
        slot = jnp.where(own, slots, len(left)).min(axis=0)
        shift = jnp.where(own, (first_rows + self.dealt - ahead)[:, None], len(self.points))
        place = row + shift.min(axis=0)
        points = take(self.points, jnp.minimum(place, len(self.points) - 1))
        return self._replace(dealt=self.dealt + given), Dealt(points, slot, place)

    def _left(self, might_open: Bool[Array, " S"]) -> Int[Array, " S"]:
        """Return the rows that each slot still wants, with a guess for those that might open."""
        return jnp.where(self.open, self.wanted - self.dealt, might_open * self.wanted)

    def _ahead(self, urgency: Float[Array, " S"], left: Int[Array, " S"]) -> Int[Array, " S"]:
        """Return, for each slot, the number of rows that more urgent slots get first."""
        urgency = urgency.astype(np.float32)  # so that a device's rounding does not break ties
        earlier = np.tri(len(left), k=-1, dtype=bool)
        before = (urgency < urgency[:, None]) | (urgency == urgency[:, None]) & earlier
        return jnp.sum(before * left, axis=1, dtype=np.int32)
