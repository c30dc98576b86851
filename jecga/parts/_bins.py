"""What a discretizer is, and the two elementary ones."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jecga._kernels import order
from jecga._kernels.control import count_up
from jecga._kernels.index import take
from jecga._kernels.shapes import BoolScalar, Indices, IntScalar, Mask, Scalar, Values
from jecga._kernels.target import for_gpu
from jecga.parts._settings import Part, count

Edges = Float[Array, " K+1"]  # ascending, and padded with the last

MAX_BINS = 10_000
_MOST_COMPARED, _BLOCK = 256, 8


class Column(NamedTuple):
    """One variable of the selected individuals, as a `Discretizer` gets it.

    Attributes:
        values: the variable's value in each row.
        fitness: that of each row. Lower is better, and it may be infinite.
        valid: a mask of the rows that are not padding.
        size: the number of individuals.
        lower, upper: a finite range that holds every value.
        generation: the number of models before this one.
        copies: the individuals that each row stands for. A discretizer of your own gets 1 in each
            valid row.
    """

    values: Values
    fitness: Values
    valid: Mask
    size: IntScalar
    lower: Scalar
    upper: Scalar
    generation: IntScalar
    copies: Indices


class Bins(NamedTuple):
    """A table of intervals for one variable, and the bin of each of its values.

    Attributes:
        lower, upper: the edges of each bin.
        used: the number of leading bins that count.
        codes: the bin of each value. Equal values must get equal codes.
        overflow: whether the table was too small, which the run's status then says.
    """

    lower: Float[Array, " K"]
    upper: Float[Array, " K"]
    used: IntScalar
    codes: Indices
    overflow: BoolScalar | bool = False

    @classmethod
    def from_edges(cls, edges: Edges, values: Values, used: Any = None) -> "Bins":
        """Return adjacent bins [edges[k], edges[k + 1]), of which the last is closed.

        Args:
            edges: the ascending edges.
            values: the values to find the codes of.
            used: the number of leading bins that count, by default all.
        """
        used = jnp.int32(len(edges) - 1 if used is None else used)
        return cls(edges[:-1], edges[1:], used, locate(edges[1:], values, used - 1))


class Discretizer(Part):
    """The base of the parts that divide one variable into bins.

    A subclass writes `split` in `jax.numpy`, and `Histogram` maps it over the variables. Its
    annotated fields become settings.
    """

    def init(self, lower: Scalar, upper: Scalar) -> Any:
        """Return what to remember between generations: a pytree of fixed shapes, or None.

        Args:
            lower, upper: the variable's finite range.
        """
        return None

    def split(self, key: PRNGKeyArray, column: Column, memory: Any) -> tuple[Bins, Any]:
        """Divide one variable into bins for this generation's model.

        Args:
            key: a JAX random key.
            column: the variable's values in the selected individuals.
            memory: what `init` or the last `split` returned.

        Returns:
            The bins, and the memory for the next generation.
        """
        raise NotImplementedError


class Binned(Part):
    """A part with a number of `bins`, in a padded table so that near numbers share a program."""

    bins: int = count(25, 1, MAX_BINS, traced=True)
    _rows: int = 0

    def __post_init__(self) -> None:
        """Check the settings, and round the table's rows up to a power of two."""
        super().__post_init__()
        vars(self)["_rows"] = max(32, 1 << (self.bins - 1).bit_length())

    def padded(self, lower: Array, inner: Float[Array, " K-1"], upper: Array) -> Edges:
        """Return the table of edges, given the outer ones and candidates for the `inner` ones."""
        return jnp.hstack([lower, jnp.where(self.inner_edges < self.bins, inner, upper), upper])

    def equal_edges(self, lower: Array, upper: Array) -> Edges:
        """Return the table of edges that divides a range into `bins` equal intervals."""
        return self.padded(lower, lower + (upper - lower) * (self.inner_edges / self.bins), upper)

    @property
    def inner_edges(self) -> Int[Array, " K-1"]:
        """The numbers, from 1, of all inner edges that the table has rows for."""
        return jnp.arange(1, self._rows)


class FixedWidth(Binned, Discretizer):
    """The fixed-width histogram (FWH), which divides the bounds into equal intervals.

    Args:
        bins: the number of intervals.
    """

    def split(self, key: PRNGKeyArray, column: Column, memory: None) -> tuple[Bins, None]:
        """Return `bins` equal intervals of the column's range, and no memory."""
        edges = self.equal_edges(column.lower, column.upper)
        return Bins.from_edges(edges, column.values, self.bins), None


class FixedHeight(Binned, Discretizer):
    """The fixed-height histogram (FHH), whose intervals hold equal numbers of individuals.

    Args:
        bins: the number of intervals.
    """

    def split(self, key: PRNGKeyArray, column: Column, memory: None) -> tuple[Bins, None]:
        """Return `bins` intervals whose edges lie halfway between individuals, and no memory."""
        ordered = order.sort(jnp.where(column.valid, column.values, jnp.inf))
        # k * size // bins, written so that it cannot overflow 32 bits
        k = jnp.minimum(self.inner_edges, self.bins - 1)
        after = k * (column.size // self.bins) + k * (column.size % self.bins) // self.bins
        left, right = take(ordered, jnp.maximum(after - 1, 0)), take(ordered, after)
        edges = self.padded(column.lower, left + (right - left) / 2, column.upper)
        return Bins.from_edges(edges, column.values, self.bins), None


def locate(edges: Float[Array, " K"], values: Values, used: Array | None = None) -> Indices:
    """Count for each value how many of the first `used` ascending `edges` are at or below it."""
    used = jnp.int32(len(edges) if used is None else used)
    if for_gpu() or len(edges) > _MOST_COMPARED:
        loopless = "compare_all" if len(edges) <= _MOST_COMPARED else "scan_unrolled"
        found = jnp.searchsorted(edges, values, "right", method=loopless if for_gpu() else "scan")
        return jnp.minimum(found.astype(np.int32), used)
    # Comparing with every edge is vectorized, which a binary search is not.
    blocks = jnp.pad(edges, (0, -len(edges) % _BLOCK), constant_values=jnp.inf).reshape(-1, _BLOCK)

    def count_block(block: Array, found: Indices) -> Indices:
        return sum((edge <= values for edge in take(blocks, block)), found)

    found = count_up((used + _BLOCK - 1) // _BLOCK, count_block, jnp.zeros(len(values), np.int32))
    return jnp.minimum(found, used)
