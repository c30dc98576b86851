"""The kinds of named variable, and how each lies among a point's coordinates."""

import collections
import dataclasses
import math
import numbers
import operator
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jecga._checks import MAX_DIM, InputError, flag, shown, whole_number
from jecga._user.bounds import checked_sides, given_sides, rounded_inwards


@dataclasses.dataclass(frozen=True, eq=False)
class _Range:
    """The arguments that `Real` and `Integer` share."""

    lower: ArrayLike | None
    upper: ArrayLike | None
    _: dataclasses.KW_ONLY
    log: bool = False
    shape: int | tuple[int, ...] | None = None
    start: tuple[ArrayLike, ArrayLike] | None = None


class Real(_Range):
    """A named variable that is a real number, or an array of them.

    Args:
        lower: the least value, or an array of them. It may be None if there is a `start`.
        upper: the greatest value, likewise. Equal bounds hold the variable fixed.
        log: whether to search its logarithm, so that every decade gets the same attention. The
            bounds must then be above 0.
        shape: the shape of the array. The default is that of the bounds.
        start: the range `(lower, upper)` of the first points. The default is the bounds.

    Example:
        >>> variables = {"rate": jecga.Real(1e-6, 1, log=True), "w": jecga.Real(-1, 1, shape=3)}
        >>> jecga.Problem(lambda v: v["rate"] * v["w"].sum(), variables=variables).dim
        4
    """


class Integer(_Range):
    """A named variable that is a whole number, or an array of them.

    Args:
        lower: the least value, or an array of them. It may be None if there is a `start`.
        upper: the greatest value, which is included, likewise.
        log: whether to search its logarithm as a real number, and then round. The bounds must
            then be above 0.
        shape: the shape of the array. The default is that of the bounds.
        start: the range `(lower, upper)` of the first points. The default is the bounds.

    Example:
        >>> problem = jecga.Problem(lambda v: v["n"] % 5, variables={"n": jecga.Integer(1, 8)})
        >>> problem.evaluate([{"n": 7}])
        array([2.])
    """


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """A named variable that is one of some items, which have no order.

    Args:
        items: a list of any values. A Python function gets the item itself. A JAX function gets
            it if all are numbers or arrays, and its index otherwise. For a Python function of one
            point, items may hold variables of their own, which exist only when that item is chosen.

    Example:
        >>> variables = {"wood": jecga.Choice(["oak", "beech"])}
        >>> problem = jecga.Problem.from_python(lambda v: len(v["wood"]), variables=variables)
        >>> problem.evaluate([{"wood": "beech"}])
        array([5.])
    """

    items: Sequence[Any]


class Numbers:
    """A checked `Real` or `Integer`. Its coordinates are its values, or their logarithms."""

    unordered = False

    def __init__(self, given: Real | Integer) -> None:
        """Check the variable's arguments, and find the `sides` of its coordinates."""
        self.rounded, self.log = isinstance(given, Integer), flag("log", given.log)
        self.whole, self._has_start = self.rounded and not self.log, given.start is not None
        ends = given_sides(given.lower, given.upper, given.start, MAX_DIM)
        shapes = [end.shape for end in ends.values()]
        if given.shape is not None:
            lengths = np.atleast_1d(given.shape).tolist()
            shapes.append(tuple(whole_number("shape", length, 1, MAX_DIM) for length in lengths))
        try:
            self.shape = np.broadcast_shapes(*shapes)
            if given.shape is not None and self.shape != shapes[-1]:
                raise ValueError
        except ValueError:
            raise InputError(f"it has the shapes {shapes}: give bounds that fit it.") from None
        self.size = whole_number("its size", math.prod(self.shape), 1, MAX_DIM)
        sides = checked_sides(ends, self.shape, self.rounded, title="")
        self.lower, self.upper, *self.start = sides
        if self.log and (self.lower <= 0).any():
            raise InputError("log=True needs bounds above 0: raise the lower one, or drop log.")
        sides = rounded_inwards(sides) if self.rounded else sides
        self._ends = least, most = sides[:2]  # of the values
        self._counts = np.where(self.rounded | (least == most), most - least + 1, np.inf).ravel()
        self.count = math.prod(self._counts.tolist())  # of the values that it can take
        if self.rounded and self.log:  # so that rounding gives the end values their full share
            sides = sides + np.multiply.outer([-0.5, 0.5] * 2, least < most)
        self.sides = np.array([self.coordinates(side, np) for side in sides])

    def value(self, coordinates: Any, xp: Any) -> Any:
        """Return the number or the array that a function gets at these coordinates."""
        values = coordinates.reshape(coordinates.shape[:-1] + self.shape)
        if self.log:
            values = xp.clip(10**values, *self._ends.astype(values.dtype))
        if self.rounded and (xp is jnp or np.isfinite(values).all()):  # NaN: a run yet to start
            values = xp.round(values).astype(int)
        return values.item() if xp is np and not values.ndim else values

    def coordinates(self, value: Any, xp: Any) -> Any:
        """Return the flat coordinates of a value of this variable."""
        try:
            values = xp.asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f"{shown(value)} is not numeric.") from None
        if values.shape != self.shape:
            raise InputError(f"it has shape {values.shape}: give shape {self.shape}.")
        with np.errstate(all="ignore"):
            return (xp.log10(values) if self.log else values).ravel()

    def canonical(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the coordinates of the whole numbers, if these are rounded from logarithms."""
        if self.rounded and self.log:
            return np.log10(self.value(coordinates, np)).reshape(coordinates.shape)
        return coordinates

    def setting(self, number: int) -> Float[np.ndarray, " n"]:
        """Return the coordinates of one of the variable's values, numbered from 0 to `count`."""
        steps = number // (self._counts.cumprod() / self._counts) % self._counts
        return self.coordinates(self._ends[0] + steps.reshape(self.shape), np)

    def described(self) -> dict[str, Any]:
        """Return the variable as JSON, which `restored` reads."""
        lower, upper, *start = (
            (end if np.any(end != end.flat[0]) else end.flat[0]).tolist()
            for end in (self.lower, self.upper, *self.start)
        )
        fields = {"lower": lower, "upper": upper, "shape": list(self.shape)}
        if self._has_start:
            fields["start"] = start
        if not self.whole:
            fields["log"] = self.log
        return {"integer" if self.rounded else "real": fields}


class Items:
    """A checked `Choice`. Its coordinate is the index of the chosen item."""

    whole = rounded = unordered = True
    shape, size, log = (), 1, False

    def __init__(self, items: Any) -> None:
        """Check the items, and find which of them are equal."""
        if isinstance(items, str | bytes | set | frozenset) or not hasattr(items, "__iter__"):
            raise InputError(f"its items are {shown(items)}: give a list.")
        self.items = list(items)
        if not self.items:
            raise InputError("it has nothing to choose from: give at least one item.")
        self.sides = np.array([[0.0], [len(self.items) - 1]] * 2)
        self._numeric = all(map(_is_numeric, self.items))
        self._shapes = set(map(np.shape, self.items)) if self._numeric else set()
        seen: dict[Any, int] = {}
        # For each item, the first that no function could tell from it.
        self.firsts = np.array([seen.setdefault(_essence(x), i) for i, x in enumerate(self.items)])
        self.distinct = list(seen.values())

    def value(self, coordinates: Any, xp: Any) -> Any:
        """Return what a function gets at these coordinates: items, or in JAX perhaps indices."""
        index = coordinates[..., 0].round()
        if xp is jnp:
            index = index.astype(int)
            return self._table().at[index].get(mode="clip") if self._numeric else index
        if not index.ndim:
            return None if np.isnan(index) else self.items[int(index)]
        alike = len(self._shapes) == 1
        return (np.array(self.items) if alike else np.fromiter(self.items, object))[
            index.astype(int)
        ]

    def coordinates(self, value: Any, xp: Any) -> Any:
        """Return the coordinate of an item. In JAX it is that of the nearest one."""
        if xp is jnp:
            if self._numeric:
                gaps = abs(self._table() - jnp.asarray(value, float))
                value = gaps.reshape(len(gaps), -1).sum(axis=1).argmin()
            return jnp.asarray(value, float).reshape(1)
        for same in operator.is_, equal:
            for index, item in enumerate(self.items):
                if same(item, value):
                    return np.array([index], float)
        raise InputError(f"{shown(value)} is not one of its items, {shown(self.items)}.")

    def canonical(self, coordinates: np.ndarray) -> np.ndarray:
        """Return for each index that of the first equal item."""
        return self.firsts[coordinates.astype(int)]

    def described(self) -> dict[str, Any]:
        """Return the variable as JSON, which `restored` reads."""
        return {"choice": list(map(stored, self.items))}

    def _table(self) -> Any:
        """Return the numeric items as the rows of one JAX array."""
        if len(self._shapes) > 1:
            raise InputError(
                f"its items have the shapes {sorted(self._shapes)}, and a JAX function needs one: "
                "pad them, or use Problem.from_python."
            )
        return jnp.asarray(np.array(self.items))


def as_json(value: Any) -> Any:
    """Return a value as plain JSON, with a name in place of whatever JSON cannot hold."""
    if _is_numeric(value) and hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(as_json, value))
    if isinstance(value, str | int | float | None):
        return value
    return getattr(value, "__name__", None) or repr(value)


def stored(item: Any, inner: Any = None) -> Any:
    """Return a value as JSON that keeps tuples, arrays and dicts apart from lists.

    `inner` is the function that stores the parts of a container, by default this one.
    """
    inner = inner or stored
    if isinstance(item, list | tuple):
        return {"tuple" if isinstance(item, tuple) else "list": list(map(inner, item))}
    if isinstance(item, Mapping):
        return {"dict": [[stored(key), inner(part)] for key, part in item.items()]}
    return {"array": as_json(item)} if _is_numeric(item) and np.ndim(item) else as_json(item)


def restored(description: Any) -> Any:
    """Return the value, the variable or the nest of variables that was stored as this JSON.

    The class of a record is not at hand, so it becomes a new one with its name and fields.
    """
    if isinstance(description, list):
        return list(map(restored, description))
    if not isinstance(description, dict):
        return description
    ((kind, parts),) = description.items()
    if kind in ("real", "integer"):
        return (Real if kind == "real" else Integer)(**parts)
    parts = restored(parts)
    if kind == "record":
        return dataclasses.make_dataclass(*parts[:2])(*parts[2])
    if kind == "named tuple":
        return collections.namedtuple(*parts[:2], rename=True)(*parts[2])  # type: ignore[call-arg]
    makers: dict[str, Any] = {"dict": dict, "tuple": tuple, "array": np.array}
    return Choice(parts) if kind in ("choice", "options") else makers.get(kind, lambda x: x)(parts)


def equal(item: Any, value: Any) -> bool:
    """Tell whether a value that the user gave equals an item, either of which may be an array."""
    try:
        return np.array_equal(item, value) if _is_numeric(item) else bool(item == value)
    except ValueError:  # it holds arrays
        return False


def _is_numeric(item: Any) -> bool:
    """Tell whether an item is a real number that NumPy can hold, or an array of such."""
    kind = getattr(getattr(item, "dtype", None), "kind", "O")
    return kind in "biuf" or (isinstance(item, numbers.Real) and np.asarray(item).dtype != object)


def _essence(item: Any) -> Any:
    """Return a key that two items share only if no function could tell them apart.

    `==` will not do: 1 equals True and 1.0, and an object's own may ignore what matters.
    """
    if type(item) in (list, tuple, dict):
        return type(item), *map(_essence, item.items() if type(item) is dict else item)
    if type(item) is np.ndarray and _is_numeric(item):
        return item.dtype, item.shape, item.tobytes()
    plain = np.isscalar(item) or isinstance(item, PurePath)
    return (type(item), repr(item), item) if plain else id(item)
