"""Which search may move which variables, given the groups."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jecga._algorithms.numerics.sizes import LARGEST_BLOCK
from jecga._kernels.index import add_at, iota, put, take
from jecga._kernels.shapes import BoolScalar, IntScalar, Labels
from jecga.parts import Space

_CHUNK = 32  # variables in a block that is cut by their numbers alone


def sizes_of(labels: Int[Array, " D"]) -> Int[Array, " D"]:
    """Return for each variable how many variables have its label."""
    return take(add_at(jnp.zeros_like(labels), labels, jnp.ones_like(labels)), labels)


class Blocks(NamedTuple):
    """A *block* is a group that fits a full matrix, or a part of a larger one.

    It is named by its lowest variable.
    """

    block: Int[Array, " D"]
    size: Int[Array, " D"]  # by name; 0 for what is not the name of a block
    first: Int[Array, " D"]  # by name: where it starts in `order`
    order: Int[Array, " D"]
    free: Bool[Array, " D"]  # it interacts with no other
    large: Bool[Array, " D"]  # its group is too large for a full matrix
    probed: BoolScalar  # some block follows links that were found

    @classmethod
    def of(cls, groups: Labels, blocks: Labels, space: Space) -> "Blocks":
        """Take the `blocks` that grouping has found, and cut the rest of each group into chunks."""
        index, group_size = iota(space.dim), sizes_of(groups)
        placed, movable = sizes_of(blocks) > 1, space.lower < space.upper
        block = jnp.where(placed, blocks, _chunks(jnp.where(placed, -1, groups)))
        order, size = jnp.argsort(block).astype(np.int32), sizes_of(block)
        return cls(
            block,
            size * ((block == index) & (size > 1)),
            put(order, order, index),
            order,
            movable & (group_size == 1),
            movable & (group_size > LARGEST_BLOCK),
            placed.any(),
        )

    def members(self, name: IntScalar, capacity: int) -> tuple[Array, Array]:
        """Return a block's variables, padded to `capacity`, and which of those are not padding."""
        slot = iota(capacity)
        places = jnp.minimum(take(self.first, name) + slot, len(self.order) - 1)
        return take(self.order, places), slot < take(self.size, name)


def _chunks(groups: Labels) -> Int[Array, " D"]:
    """Return labels that cut each group into runs of neighbours, which often belong together."""
    index, order = iota(len(groups)), jnp.argsort(groups).astype(np.int32)
    start = jnp.searchsorted(groups[order], groups[order])
    return put(order, order, order[index - (index - start) % _CHUNK])
