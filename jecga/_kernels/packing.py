"""A pytree's small arrays as one. Passing an array to a program costs more than copying it."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

_LARGEST_PACKED = 4096


class Packed(NamedTuple):
    """A pytree as `Packing.pack` returns it: one array of words, and the arrays left over."""

    words: Int[Array, " M"]
    others: list[Array]  # too large, or of an unusual type


class Packing(NamedTuple):
    """How to pack pytrees of one structure. Each number takes a word as wide as the float."""

    structure: Any
    types: tuple[tuple[tuple[int, ...], Any], ...]
    word: np.dtype
    largest: int  # array that is packed

    @classmethod
    def of(cls, tree: Any, largest: int = _LARGEST_PACKED) -> "Packing":
        """Return the packing for trees like this one, of their arrays up to the `largest` size."""
        leaves, structure = jax.tree.flatten(tree)
        types = tuple((t.shape, t.dtype) for t in map(jax.typeof, leaves))
        return cls(structure, types, np.dtype(jnp.result_type(int)), largest)

    @property
    def bytes(self) -> int:
        """The size of one tree, counting a word for each number."""
        return self.word.itemsize * sum(math.prod(shape) for shape, _ in self.types)

    def blank(self, count: int) -> Packed:
        """Return `count` packed trees of zeros on the host, along a leading axis."""
        zeros = self.pack(self.structure.unflatten([np.zeros(*kind) for kind in self.types]))
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), zeros)

    def pack(self, tree: Any) -> Packed:
        """Return the tree with its small arrays in one, in NumPy if all leaves are on the host."""
        leaves = self.structure.flatten_up_to(tree)
        xp: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
        words, others = [], []
        for leaf, (shape, dtype) in zip(leaves, self.types, strict=True):
            if not self._takes(shape, dtype):
                others.append(leaf)
                continue
            flat = xp.asarray(leaf, dtype).ravel()
            words.append((flat.view(self.word) if dtype.kind == "f" else flat).astype(self.word))
        return Packed(xp.concatenate(words), others)

    def unpack(self, packed: Packed) -> Any:
        """Return the tree that was packed, with any leading axes that the words have gained."""
        words, others, leaves, start = packed.words, iter(packed.others), [], 0
        for shape, dtype in self.types:
            if not self._takes(shape, dtype):
                leaves.append(next(others))
                continue
            flat = words[..., start : (start := start + math.prod(shape))]
            flat = flat.view(dtype) if dtype.kind == "f" else flat.astype(dtype)
            leaves.append(flat.reshape(words.shape[:-1] + shape))
        return self.structure.unflatten(leaves)

    def _takes(self, shape: tuple[int, ...], dtype: Any) -> bool:
        """Tell whether an array of this shape and type goes into the words."""
        if not isinstance(dtype, np.dtype) or not 0 < math.prod(shape) <= self.largest:
            return False
        return dtype.kind in "biu" or (dtype.kind == "f" and dtype.itemsize == self.word.itemsize)
