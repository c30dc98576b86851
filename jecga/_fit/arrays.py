"""Turning the containers in which users keep their data into the arrays that a fit works on."""

import itertools
import math
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jecga._checks import InputError, shown
from jecga._user.labels import parts_in
from jecga._user.values import given_numbers

_LOOKED_AT = 256  # data sets, among which the one with the most points is sought


class Predictors(NamedTuple):
    """`x` as a fit needs it, whether or not each data set has its own."""

    one: Any  # that of one data set
    all: Any = None  # with the axes of the data sets first, or None if all have the same
    batch: tuple[int, ...] = ()  # the shape of those axes
    number: int = 0  # of that one data set


def batched_predictors(x: Any, y: np.ndarray) -> Predictors:
    """Read an `x` that has the axes of the data sets, which are all that it shares with `y`.

    The last axis of `y` always holds points.
    """
    whole = as_rows(x)
    sizes = zip(y.shape[:-1], *map(np.shape, jax.tree.leaves(whole)), strict=False)
    batch = tuple(own[0] for own in itertools.takewhile(lambda own: len(set(own)) == 1, sizes))
    if not batch or not y.size:
        raise InputError(
            "With batched_x=True, each array in x must begin with the axes of the data sets, but "
            f"x has shape {jax.tree.map(np.shape, whole)} and y has {y.shape}. Give several "
            "predictors as a tuple or a dict, repeat any that is common with np.broadcast_to, and "
            "fill up short data sets with NaN."
        )
    if len(batch) > 1 and sum(part.shape == y.shape for part in jax.tree.leaves(whole)) > 1:
        raise InputError(
            f"y and several predictors have shape {y.shape}, so they may be images, or curves. If "
            "each image is a data set, flatten its pixels, as with y.reshape(len(y), -1). If each "
            "curve is, give y.reshape(-1, y.shape[-1]). Do the same to the predictors."
        )
    rows = np.unravel_index(range(min(math.prod(batch), _LOOKED_AT)), batch)
    arrays = [part[rows] for part in (y, *jax.tree.leaves(whole))]
    number = int(
        np.hstack([np.isfinite(part).reshape(len(part), -1) for part in arrays]).sum(1).argmax()
    )
    one = jax.tree.map(lambda part: np.array(part[np.unravel_index(number, batch)]), whole)
    return Predictors(one, whole, batch, number)


def as_rows(x: Any) -> Any:
    """Copy an `x` whose rows are data sets into an array, or a tuple or a dict of those."""
    if isinstance(x, Mapping):  # in a dict, whole numbers may be indices or a mask
        # JAX would sort the keys of a plain dict.
        return OrderedDict((key, np.array(as_array(f"x[{key!r}]", x[key]))) for key in x)
    if isinstance(x, tuple):
        return getattr(x, "_make", tuple)(map(as_rows, x))
    return as_floats("x", x)


def as_array(name: str, given: Any) -> np.ndarray:
    """Return real or complex numbers without labels or units, with NaN for any that are missing.

    A plain array is not copied, since it may be a memory map. Errors call the input `name`.
    """
    try:
        if isinstance(given, list | tuple) and any(parts_in(name, given)):
            return np.array([as_array(name, part) for part in given])
        # A quantity of pint's warns if NumPy drops its unit.
        array = np.asarray(given.magnitude if hasattr(given, "m_as") else given)
        if array.dtype == object:
            array = np.asarray(given_numbers(name, array.tolist()))
        if array.dtype.kind in "biufc":
            mask = np.ma.getmask(given)
            return np.where(mask, np.nan, array) if mask.any() else array
    except ValueError:
        pass
    raise InputError(
        f"{name}={shown(given)} is not an array of numbers: give numbers, with NaN for any that "
        "are missing."
    )


def as_floats(name: str, given: Any) -> np.ndarray:
    """Return a copy of the numbers in 64 bits, real or complex, with NaN for missing ones."""
    array = as_array(name, given)
    return array.astype(complex if np.iscomplexobj(array) else float)


def as_predictors(x: Any, typed: bool = False) -> Any:
    """Return a copy of `x` in which numbers are float arrays. Tables and other objects stay.

    Args:
        typed: keep the types of pandas columns, quantities, named tuples and the like.
    """
    if type(x) is dict or (isinstance(x, Mapping) and not typed):
        return {
            # In a dict, whole numbers may be indices or a mask.
            name: part
            if type(part) is np.ndarray and part.dtype.kind in "biu"
            else as_predictors(part, typed)
            for name, part in x.items()
        }
    if typed and hasattr(x, "_fields"):
        return x._make(as_predictors(part, typed) for part in x)
    if isinstance(x, list | tuple):
        if any(map(np.ndim, x)):
            parts = tuple(as_predictors(part, typed) for part in x)
            alike = all(type(p) is np.ndarray and p.shape == parts[0].shape for p in parts)
            return np.stack(parts) if alike else parts
    elif hasattr(x, "columns") or not hasattr(x, "__array__"):
        return copied(x)
    elif typed and not (type(x) is np.ndarray or isinstance(x, jax.Array)):
        whole = getattr(getattr(x, "dtype", None), "kind", None) in ("i", "u")
        return x.astype(float) if whole else copied(x)
    try:
        return as_floats("x", x)
    except InputError:
        return np.asarray(x)  # such as labels or dates, for the model to deal with


def copied(x: Any) -> Any:
    """Return `x` with copies of the arrays and tables in it, since a model may change them."""
    if hasattr(x, "__array__") and hasattr(x, "copy"):
        return x.copy()
    if type(x) in (dict, OrderedDict):
        return {name: copied(part) for name, part in x.items()}
    return getattr(x, "_make", tuple)(map(copied, x)) if isinstance(x, tuple) else x


def as_jax(x: Any) -> Any:
    """Return `x` with JAX's arrays in place of numeric ones. A table becomes a dict of columns."""
    if hasattr(x, "columns"):
        x = {name: np.asarray(x[name]) for name in x.columns}

    def converted(leaf: Any) -> Any:
        numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
        return jnp.asarray(leaf) if numeric else leaf

    return jax.tree.map(converted, x)
