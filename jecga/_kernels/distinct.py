"""The selected individuals without their copies, which are two thirds of a tournament's winners."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jecga._kernels.index import add_at, iota, put, running_total
from jecga._kernels.shapes import Indices, IntScalar


class Distinct(NamedTuple):
    """The different individuals among the rows of a population, and how often each occurs."""

    rows: Int[Array, " M"]  # one row for each distinct individual
    copies: Int[Array, " M"]  # the rows that it stands for; 0 marks padding
    place: Indices  # the entry that stands for each row

    @classmethod
    def among(cls, origin: Indices, size: IntScalar, most: int) -> "Distinct":
        """Find the distinct ones of the first `size` rows, where copies are neighbours.

        Rows of one `origin` are copies. Individuals after the first `most` count as copies of the
        last of those.
        """
        row = iota(len(origin))
        valid = row < size
        new = valid & (origin != jnp.concatenate([origin[:1], origin[:-1]]))
        place = running_total(new)
        # Which of several writes to one entry lasts is undefined, so the rest go to a spare one.
        rows = put(jnp.zeros(most + 1, np.int32), jnp.where(new & (place < most), place, most), row)
        place = jnp.minimum(place, most - 1)
        return cls(rows[:-1], add_at(jnp.zeros(most, np.int32), place, valid), place)

    @classmethod
    def each_row(cls, capacity: int, size: IntScalar) -> "Distinct":
        """Return the table in which each of the first `size` rows is distinct."""
        row = iota(capacity)
        return cls(row, (row < size).astype(np.int32), row)
