"""The chi-ary ECGA on discretized variables: encode, search for groups, shuffle, decode."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jecga._kernels import draw
from jecga._kernels.control import separately
from jecga._kernels.distinct import Distinct
from jecga._kernels.index import take
from jecga._kernels.order import extent, to_ordinal
from jecga._kernels.shapes import IntScalar, Labels, Points
from jecga.parts._bins import Bins, Column, Discretizer, FixedHeight, FixedWidth
from jecga.parts._expected_value import ExpectedValue
from jecga.parts._model import Model, Offspring, shuffle_parents
from jecga.parts._mpm import search_groups
from jecga.parts._settings import optional, real, setting, slot
from jecga.parts._split_on_demand import SplitOnDemand
from jecga.parts._types import Population, Space

MAX_SYMBOLS = 64

DISCRETIZERS = {
    "sod": SplitOnDemand(),
    "fhh": FixedHeight(),
    "fwh": FixedWidth(),
    "ev": ExpectedValue(),
}
# These get each distinct individual once. A subclass may not know of `Column.copies`.
_COUNT_COPIES = (SplitOnDemand, FixedWidth, ExpectedValue)


class Histogram(Model):
    """The marginal product model of the ECGA, over bins that a discretizer places.

    An integer variable with at most 64 values has one symbol for each. A wider one is binned like
    a real, and rounded.

    Args:
        linkage: True to learn the groups, False to keep all variables apart, or known groups.
        discretizer: a `Discretizer`, or one of "sod", "fhh", "fwh" and "ev".
        virtual_share: chromosomes to add, as a share of the population, spread evenly over each
            group's cells. They keep empty bins alive.
    """

    discretizer: Discretizer = slot(SplitOnDemand(), Discretizer, DISCRETIZERS)
    virtual_share: float | None = setting(None, optional(real(0, 1)), traced=True)

    def init(self, space: Space) -> Any:
        """Return the discretizer's first memory for each variable."""
        return jax.vmap(self.discretizer.init)(space.frame_lower, space.frame_upper)

    def breed(
        self,
        key: PRNGKeyArray,
        selected: Population,
        size: IntScalar,
        generation: IntScalar,
        space: Space,
        memory: Any,
    ) -> Offspring:
        """Encode the selected individuals, find the groups, and sample offspring by group."""
        bins, memory = self.encode(key, selected, generation, space, memory)
        copies, max_code = _distinct(selected).copies, bins.lower.shape[1]
        groups = self.groups(
            space.dim,
            lambda: search_groups(bins.codes, bins.used, copies, selected.capacity, max_code),
        )
        points = self.sample(key, bins, selected, size, groups)
        return Offspring(points, groups, memory, jnp.any(bins.overflow))

    def sample(
        self,
        key: PRNGKeyArray,
        bins: Bins,
        selected: Population,
        size: IntScalar,
        groups: Labels,
    ) -> Points:
        """Return offspring: shuffle the codes by group, and decode each uniformly in its bin."""
        _, shuffle_key, virtual_key, code_key, decode_key = draw.split(key, 5)
        parents = shuffle_parents(shuffle_key, selected, size, groups, _distinct(selected).place)
        codes = jax.vmap(take)(bins.codes, parents)
        if self.virtual_share is not None:
            virtual = self.virtual_share * size
            is_virtual, anywhere = separately(
                lambda: (
                    draw.uniform(virtual_key, codes.shape) * (virtual + selected.size) < virtual,
                    draw.below(code_key, codes.shape, bins.used[:, None]),
                )
            )
            codes = jnp.where(take(is_virtual, groups), anywhere, codes)
        lower, upper = (jax.vmap(take)(edges, codes) for edges in (bins.lower, bins.upper))
        share = separately(lambda: draw.uniform(decode_key, codes.shape))
        return (lower + share * (upper - lower)).T

    def encode(
        self,
        key: PRNGKeyArray,
        selected: Population,
        generation: IntScalar,
        space: Space,
        memory: Any,
    ) -> tuple[Bins, Any]:
        """Return the bins that `breed` uses with these arguments, and the next memory.

        The variables lie along a leading axis. The codes are those of the distinct individuals.
        """
        distinct = _distinct(selected)
        merges = selected.distinct is not None and type(self.discretizer) in _COUNT_COPIES
        rows = selected.rows(distinct.rows, selected.size) if merges else selected
        copies = distinct.copies if merges else selected.valid.astype(np.int32)
        points, fitness, valid = rows.points, rows.fitness, copies > 0
        # Flat, or else XLA keeps the old layout, and strides through it.
        columns = separately(lambda: points.T.ravel()).reshape(space.dim, -1)
        least, greatest = extent(to_ordinal(columns), valid)

        def split(key: Array, values: Array, lower: Array, upper: Array, memory: Any) -> Any:
            column = Column(values, fitness, valid, selected.size, lower, upper, generation, copies)
            return self.discretizer.split(key, column, memory)

        bins, memory = jax.vmap(split)(
            draw.split(draw.split(key, 5)[0], space.dim),
            columns,
            jnp.minimum(space.frame_lower, least),
            jnp.maximum(space.frame_upper, greatest),
            memory,
        )
        bins = bins._replace(codes=bins.codes.astype(np.int32), used=bins.used.astype(np.int32))
        if space.integer is not None:
            bins = jax.vmap(_with_symbols)(bins, columns, space.integer, space.lower, space.upper)
        if selected.distinct is not None and not merges:
            index = jnp.tile(distinct.rows, (space.dim, 1))  # so that the codes keep their layout
            bins = bins._replace(codes=jax.vmap(take)(bins.codes, index))
        return bins, memory


def _distinct(selected: Population) -> Distinct:
    """Return the distinct individuals of a selection, which are all rows unless it knows better."""
    return selected.distinct or Distinct.each_row(selected.capacity, selected.size)


def _with_symbols(bins: Bins, values: Array, integer: Array, lower: Array, upper: Array) -> Bins:
    """Return a variable's bins, or one bin for each value if it is an integer of few values."""
    capacity = max(len(bins.lower), MAX_SYMBOLS)
    symbolic = integer & (upper - lower < MAX_SYMBOLS)
    symbols = lower + jnp.arange(capacity)
    padding = (0, capacity - len(bins.lower))
    return Bins(
        jnp.where(symbolic, symbols, jnp.pad(bins.lower, padding)),
        jnp.where(symbolic, symbols, jnp.pad(bins.upper, padding)),
        jnp.where(symbolic, (upper - lower + 1).astype(np.int32), bins.used),
        jnp.where(symbolic, (values - lower).astype(np.int32), bins.codes),
        bins.overflow & ~symbolic,
    )
