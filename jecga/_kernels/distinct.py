"""The selected individuals without their copies, which are two thirds of a tournament's winners."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jecga._kernels.index import add_at, put, running_total


class Distinct(NamedTuple):
    rows: Int[Array, " M"]  # one row for each distinct individual
    copies: Int[Array, " M"]  # the rows that it stands for; 0 marks padding
    place: Int[Array, " N"]  # the entry that stands for each row

    @classmethod
    def among(cls, origin: Int[Array, " N"], size: Int[Array, ""], most: int) -> "Distinct":
        """Of the first `size` rows, neighbours of one `origin` are copies of each other.

        Individuals after the first `most` count as copies of the last of those.
        """
        row = lax.iota(np.int32, len(origin))
        valid = row < size
        new = valid & (origin != jnp.concatenate([origin[:1], origin[:-1]]))
        place = running_total(new)
        # Which of several writes to one entry lasts is undefined, so the rest go to a spare one.
        rows = put(jnp.zeros(most + 1, np.int32), jnp.where(new & (place < most), place, most), row)
        place = jnp.minimum(place, most - 1)
        return cls(rows[:-1], add_at(jnp.zeros(most, np.int32), place, valid), place)

    @classmethod
    def each_row(cls, capacity: int, size: Int[Array, ""]) -> "Distinct":
        row = lax.iota(np.int32, capacity)
        return cls(row, (row < size).astype(np.int32), row)
