"""A problem's `args`, of which some may hold a data set for each run."""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jecga._checks import InputError, shown
from jecga._user.labels import check_bare


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_arrays(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """As JAX takes them: a table's column, for one, becomes its array."""

    def converted(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        where = f"args{jax.tree_util.keystr(path)}"
        if np.ma.is_masked(leaf):
            raise InputError(
                f"{where} has masked entries, and JAX would ignore the mask: pass "
                ".filled(np.nan), or the data and the mask as two arrays."
            )
        if isinstance(leaf, np.matrix):
            raise InputError(
                f"{where} is a numpy.matrix, for which * multiplies matrices, and in JAX it does "
                "not: pass np.asarray of it, and write @."
            )
        array = np.asarray(leaf)
        if array.dtype.kind not in "biufc":
            raise InputError(
                f"{where} holds {shown(leaf)}, which is not numeric: convert it to a NumPy array "
                "of numbers, or bind it to the objective with functools.partial."
            )
        if isinstance(leaf, int | float | complex):
            return leaf
        return array.astype(array.dtype.newbyteorder("="), copy=False)  # as from a FITS file

    check_bare(args=args)
    return jax.tree.map_with_path(converted, args)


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
    digest = digest or hashlib.sha256()
    for array in arrays:
        array = np.asarray(jax.random.key_data(array) if is_key(array) else array)
        for piece in array if array.nbytes > 1 << 28 else [array]:  # it may not fit in memory
            digest.update(piece.tobytes())
    return digest.hexdigest()


def merged(shared: tuple[Any, ...], own: Any) -> tuple[Any, ...]:
    """The two halves of `DataSets`, put together again."""
    if own is None:
        return shared
    both = jax.tree.map(
        lambda a, b: a if b is None else b, shared, own, is_leaf=lambda x: x is None
    )
    return reordered(both, key_order(shared))


def axes_of(own: Any) -> Any:
    """For a `vmap` over `merged(shared, own)`."""
    return None if own is None else jax.tree.map(lambda _: 0, own)


class DataSets(NamedTuple):
    """Both halves have the form of `args`, with None where the other has a leaf."""

    shared: tuple[Any, ...]
    mapped: tuple[Any, ...]  # with the data sets along the first axis
    runs: int

    @classmethod
    def of(cls, args: tuple[Any, ...], in_axes: Any) -> "DataSets | None":
        """`in_axes` is as for `jax.vmap`. None if it maps nothing."""
        if in_axes is None:
            return None
        in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
        try:
            axes = jax.tree.map(
                lambda axis, part: jax.tree.map(lambda _: axis, part),
                in_axes,
                args,
                is_leaf=lambda axis: axis is None,
            )
        except (ValueError, TypeError):
            raise InputError(
                f"in_axes={shown(in_axes)} does not have the form of the {len(args)} args: give an "
                "axis or None for each, such as (None, 0)."
            ) from None
        lengths: dict[str, int] = {}

        def leading(path: Any, leaf: Any, axis: Any) -> Any:
            if axis is None:
                return None
            where, shape = f"args{jax.tree_util.keystr(path)}", np.shape(leaf)
            if type(axis) is not int or not -len(shape) <= axis < len(shape):
                raise InputError(
                    f"in_axes gives axis {shown(axis)} for {where}, which has shape {shape}: name "
                    "an axis that it has, or None to share it. Stack a list with np.stack."
                )
            lengths[where] = shape[axis]
            return (
                jax.numpy.moveaxis(leaf, axis, 0)
                if is_key(leaf)
                else np.moveaxis(np.asanyarray(leaf), axis, 0)
            )

        def converted(leaf: Any, axis: Any) -> Any:
            return None if axis is None or isinstance(leaf, np.ndarray) else leaf

        check_bare(args=jax.tree.map(converted, args, axes))
        mapped = jax.tree.map_with_path(leading, args, axes)
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            listed = ", ".join(f"{where} has {length}" for where, length in lengths.items())
            raise InputError(f"The mapped axes must all hold one entry for each run, but {listed}.")
        shared = jax.tree.map(lambda leaf, axis: leaf if axis is None else None, args, axes)
        shared = reordered(shared, key_order(args))
        return cls(shared, mapped, next(iter(lengths.values()))) if lengths else None

    def own(self, rows: Any) -> tuple[Any, ...]:
        """The mapped half, for one run or for an array of them."""
        return jax.tree.map(lambda leaf: leaf[rows], self.mapped)

    def args(self, rows: Any) -> tuple[Any, ...]:
        return merged(self.shared, self.own(rows))

    def check_count(self, count: int, what: str, remedy: str) -> None:
        if count != self.runs:
            path, _ = jax.tree.leaves_with_path(self.mapped)[0]
            raise InputError(
                f"in_axes maps {self.runs:,} data sets in args{jax.tree_util.keystr(path)}, but "
                f"there are {count:,} {what}: {remedy}."
            )
