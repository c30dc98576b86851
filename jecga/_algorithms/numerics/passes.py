"""Passes of tests, such as one for each variable, that take several steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jecga._kernels.index import listed, take
from jecga.parts import Evaluated


class Pass(NamedTuple):
    """A pass that gets one value for each of some indices, a step's rows at a time."""

    queue: Int[Array, " D"]
    queued: Int[Array, ""]
    told: Int[Array, ""]
    values: Float[Array, " D"]  # by index; NaN for a failure

    @classmethod
    def of(cls, chosen: Bool[Array, " D"]) -> "Pass":
        return cls(listed(chosen), chosen.sum(dtype=np.int32), jnp.int32(0), jnp.zeros(len(chosen)))

    def wanted(self, rows: int) -> Int[Array, ""]:
        return jnp.minimum(self.queued - self.told, rows)

    @property
    def done(self) -> Bool[Array, ""]:
        return self.told >= self.queued

    def due(self, rows: int) -> Int[Array, " N"]:
        """This step's indices. The last is repeated to fill the rows."""
        places = jnp.minimum(self.told + lax.iota(np.int32, rows), self.queued - 1)
        return take(self.queue, places.clip(0))

    def tell(self, batch: Evaluated) -> "Pass":
        wanted = self.wanted(rows := len(batch.fitness))
        places = jnp.where(lax.iota(np.int32, rows) < wanted, self.due(rows), len(self.queue))
        values = self.values.at[places].set(usable(batch.fitness), mode="drop")
        return self._replace(told=self.told + wanted, values=values)


def entered(
    table: Float[Array, "T ..."], first: Array, values: Float[Array, "N ..."], count: Array
) -> Float[Array, "T ..."]:
    """Return a table with `count` of the `values` in its rows from `first` on."""
    row = lax.iota(np.int32, len(table)) - first
    new = take(values, row.clip(0, len(values) - 1))
    return jnp.where((row >= 0) & (row < count), new.T, table.T).T


def usable(fitness: Float[Array, " N"]) -> Float[Array, " N"]:
    """Return the fitness with NaN in the rows that failed or were not evaluated."""
    return jnp.where(fitness < jnp.finfo(fitness.dtype).max, fitness, jnp.nan)
