"""A problem's `args`, of which some may hold a data set for each run."""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath, keystr

from jecga._checks import InputError, shown
from jecga._user.labels import check_bare

Args = tuple[Any, ...]


def is_key(value: Any) -> bool:
    """Tell whether a value is an array of JAX's typed random keys."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_arrays(args: Args) -> Args:
    """Convert the leaves of `args` for JAX, and refuse those that would lose their meaning."""

    def converted(path: KeyPath, leaf: Any) -> Any:
        """Return one leaf as an array or a plain number, or refuse it."""
        if isinstance(leaf, jax.Array):
            return leaf
        array = np.asarray(leaf)
        faults = {
            "has masked entries, and JAX would ignore the mask: pass .filled(np.nan), or the data "
            "and the mask as two arrays": np.ma.is_masked(leaf),
            "is a numpy.matrix, for which * multiplies matrices, and in JAX it does not: pass "
            "np.asarray of it, and write @": isinstance(leaf, np.matrix),
            f"is not numeric, but of type {type(leaf).__name__}: convert it to a NumPy array of "
            "numbers, or bind it with functools.partial": array.dtype.kind not in "biufc",
        }
        for fault in filter(faults.get, faults):
            raise InputError(f"args{keystr(path)} {fault}.")
        native = array.astype(array.dtype.newbyteorder("="), copy=False)  # as from a FITS file
        return leaf if isinstance(leaf, int | float | complex) else native

    check_bare(args=args)
    return reordered(jax.tree.map_with_path(converted, args), key_order(args))


def key_order(node: Any) -> Any:
    """Return the order of the keys in nested dicts, which JAX sorts wherever it maps over them."""
    if type(node) is dict:
        return {key: key_order(part) for key, part in node.items()}
    return list(map(key_order, node)) if type(node) in (list, tuple) else None


def reordered(node: Any, order: Any) -> Any:
    """Return the same nest with its dicts in the order that `key_order` gave."""
    if isinstance(order, dict):
        return {key: reordered(node[key], inner) for key, inner in order.items()}
    return node if order is None else type(node)(map(reordered, node, order))


def digest_of(arrays: Iterable[Any], digest: Any = None) -> str:
    """Return the SHA-256 of the arrays' bytes, after all that `digest` has been fed already."""
    digest = digest or hashlib.sha256()
    for array in arrays:
        array = np.asarray(jax.random.key_data(array) if is_key(array) else array)
        for piece in array if array.nbytes > 1 << 28 else [array]:  # it may not fit in memory
            digest.update(piece.tobytes())
    return digest.hexdigest()


def merged(shared: Args, own: Any) -> Args:
    """Put the two halves of `DataSets` together again. Without data sets, `own` is None."""
    if own is None:
        return shared
    both = jax.tree.map(lambda a, b: a if b is None else b, shared, own, is_leaf=_is_none)
    return reordered(both, key_order(shared))


class DataSets(NamedTuple):
    """A problem's `args` in two halves of their form. Each has None where the other has a leaf."""

    shared: Args
    mapped: Args  # with the data sets along the first axis
    runs: int

    @classmethod
    def of(cls, args: Args, in_axes: Any) -> "DataSets | None":
        """Split `args` by `in_axes`, which is as for `jax.vmap`. Return None if it maps nothing."""
        if in_axes is None:
            return None
        try:
            prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
            axes = jax.tree.broadcast(prefix, args, is_leaf=_is_none)
        except (ValueError, TypeError):
            raise InputError(
                f"in_axes={shown(in_axes)} does not have the form of the {len(args)} args: give an "
                "axis or None for each, such as (None, 0)."
            ) from None
        lengths, given = {}, {}

        def leading(path: KeyPath, leaf: Any, axis: Any) -> Any:
            """Return a leaf with its mapped axis first, or None if it is shared."""
            if axis is None:
                return None
            where, shape = f"args{keystr(path)}", np.shape(leaf)
            if type(axis) is not int or not -len(shape) <= axis < len(shape):
                raise InputError(
                    f"in_axes gives axis {shown(axis)} for {where}, which has shape {shape}: name "
                    "an axis that it has, or None to share it. Stack a list with np.stack."
                )
            lengths[where] = shape[axis]
            if not isinstance(leaf, np.ndarray):  # whose subclasses keep their units
                given[where] = leaf
            if is_key(leaf):
                return jnp.moveaxis(leaf, axis, 0)
            return np.moveaxis(np.asanyarray(leaf), axis, 0)

        mapped = jax.tree.map_with_path(leading, args, axes)
        check_bare(**given)
        if len(counts := set(lengths.values())) > 1 or 0 in counts:
            listed = ", ".join(f"{where} has {length}" for where, length in lengths.items())
            raise InputError(f"The mapped axes must all hold one entry for each run, but {listed}.")
        shared = jax.tree.map(lambda leaf, axis: leaf if axis is None else None, args, axes)
        return cls(reordered(shared, key_order(args)), mapped, *counts) if counts else None

    def own(self, rows: Any) -> Args:
        """Return the mapped half for one run, or for an array of runs."""
        return jax.tree.map(lambda leaf: leaf[rows], self.mapped)

    def args(self, rows: Any) -> Args:
        """Return the whole `args` of one run, or with a leading axis for an array of runs."""
        return merged(self.shared, self.own(rows))

    def check_count(self, count: int, what: str, remedy: str) -> None:
        """Refuse a `count` of seeds or points that is not the number of data sets."""
        if count != self.runs:
            path, _ = jax.tree.leaves_with_path(self.mapped)[0]
            raise InputError(
                f"in_axes maps {self.runs:,} data sets in args{keystr(path)}, but "
                f"there are {count:,} {what}: {remedy}."
            )


def _is_none(node: Any) -> bool:
    """Tell whether a node is None, which JAX would otherwise take for an empty pytree."""
    return node is None
