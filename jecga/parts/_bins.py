"""What a discretizer is, and the two elementary ones."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jecga.parts import _order
from jecga.parts._control import while_any
from jecga.parts._index import take
from jecga.parts._settings import Part, count

MAX_BINS = 10_000
_MOST_COMPARED, _BLOCK = 256, 8


class Column(NamedTuple):
    """One variable of the selected individuals. Rows that are not `valid` are padding."""

    values: Float[Array, " N"]
    fitness: Float[Array, " N"]  # lower is better; may be infinite
    valid: Bool[Array, " N"]
    size: Int[Array, ""]  # the number of valid rows
    lower: Float[Array, ""]  # a finite range that holds every value
    upper: Float[Array, ""]
    generation: Int[Array, ""]  # 0 for the first model


class Bins(NamedTuple):
    """A table of intervals, of which the first `used` count, and the bin of each value."""

    lower: Float[Array, " K"]
    upper: Float[Array, " K"]
    used: Int[Array, ""]
    codes: Int[Array, " N"]
    overflow: Bool[Array, ""] | bool = False  # the table was too small; the run's status says so

    @classmethod
    def from_edges(
        cls, edges: Float[Array, " K+1"], values: Float[Array, " N"], used: Array | None = None
    ) -> "Bins":
        """Adjacent bins [edges[k], edges[k + 1]) from ascending edges; the last one is closed."""
        used = jnp.int32(len(edges) - 1 if used is None else used)
        return cls(edges[:-1], edges[1:], used, locate(edges[1:], values, used - 1))


class Discretizer(Part):
    """Divides one variable into bins. The model maps it over the variables."""

    def init(self, lower: Float[Array, ""], upper: Float[Array, ""]) -> Any:
        """What to remember between generations: a pytree of fixed shapes, or None."""
        return None

    def split(self, key: PRNGKeyArray, column: Column, memory: Any) -> tuple[Bins, Any]:
        """This generation's bins, and the memory for the next."""
        raise NotImplementedError


class FixedWidth(Discretizer):
    """FWH: `bins` equal intervals of the bounds."""

    bins: int = count(25, 1, MAX_BINS)

    def split(self, key: PRNGKeyArray, column: Column, memory: None) -> tuple[Bins, None]:
        edges = equal_edges(column.lower, column.upper, self.bins)
        return Bins.from_edges(edges, column.values), None


class FixedHeight(Discretizer):
    """FHH: `bins` intervals that hold equal numbers of individuals."""

    bins: int = count(25, 1, MAX_BINS)

    def split(self, key: PRNGKeyArray, column: Column, memory: None) -> tuple[Bins, None]:
        ordered = _order.sort(jnp.where(column.valid, column.values, jnp.inf))
        # k * size // bins, written so that it cannot overflow 32 bits
        k = np.arange(1, self.bins, dtype=np.int32)
        after = k * (column.size // self.bins) + k * (column.size % self.bins) // self.bins
        left, right = take(ordered, jnp.maximum(after - 1, 0)), take(ordered, after)
        edges = jnp.hstack([column.lower, left + (right - left) / 2, column.upper])
        return Bins.from_edges(edges, column.values), None


def equal_edges(lower: Array, upper: Array, bins: int) -> Float[Array, " bins+1"]:
    return jnp.append(lower + (upper - lower) * (jnp.arange(bins) / bins), upper)


def locate(
    edges: Float[Array, " K"], values: Float[Array, " N"], used: Array | None = None
) -> Int[Array, " N"]:
    """How many of the first `used` ascending `edges` are at or below each value."""
    used = jnp.int32(len(edges) if used is None else used)
    if len(edges) > _MOST_COMPARED:
        return jnp.minimum(jnp.searchsorted(edges, values, side="right").astype(np.int32), used)
    # Comparing with every edge is vectorized, which a binary search is not.
    blocks = jnp.pad(edges, (0, -len(edges) % _BLOCK), constant_values=jnp.inf).reshape(-1, _BLOCK)

    def count_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        block, found = state
        return block + 1, sum((edge <= values for edge in take(blocks, block)), found)

    start = jnp.int32(0), jnp.zeros(len(values), np.int32)
    return jnp.minimum(while_any(lambda s: s[0] * _BLOCK < used, count_block, start)[1], used)
