"""The kinds of named variable, and how each lies among a point's coordinates."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jecga._checks import MAX_DIM, InputError, flag, shown, whole_number

Range = tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]


@dataclasses.dataclass(frozen=True, eq=False)
class Real:
    """A number, or an array of them, from `lower` to `upper`.

    Args:
        log: search its logarithm, so that every decade gets the same attention.
        shape: of the array. The bounds may be arrays that fit it, and give it by default.
        start: the range `(lower, upper)` of the first points. With it, a bound may be None.
    """

    lower: ArrayLike | None
    upper: ArrayLike | None
    _: dataclasses.KW_ONLY
    log: bool = False
    shape: int | tuple[int, ...] | None = None
    start: tuple[ArrayLike, ArrayLike] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Integer:
    """A whole number, or an array of them, from `lower` to `upper` inclusive. See `Real`."""

    lower: ArrayLike | None
    upper: ArrayLike | None
    _: dataclasses.KW_ONLY
    log: bool = False
    shape: int | tuple[int, ...] | None = None
    start: tuple[ArrayLike, ArrayLike] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """One of some `items`, which have no order.

    A Python function gets the item itself. A JAX function gets it if all are numbers or arrays,
    and its index otherwise. For a Python function of one point, items may hold variables of their
    own, which exist only when that item is chosen.
    """

    items: Sequence[Any]


class Numbers:
    """A checked `Real` or `Integer`. Its coordinates are its values, or their logarithms."""

    def __init__(self, given: Real | Integer) -> None:
        self.rounded, self.log = isinstance(given, Integer), flag("log", given.log)
        self.whole, self.has_start = self.rounded and not self.log, given.start is not None
        ends = _ends_of(given)
        try:
            self.shape = np.broadcast_shapes(*(end.shape for end in ends))
            if given.shape is not None:
                sides = np.atleast_1d(given.shape).tolist()
                self.shape = tuple(whole_number("shape", side, 1, MAX_DIM) for side in sides)
            self.size = whole_number("its size", math.prod(self.shape), 1, MAX_DIM)
            self.lower, self.upper, *self.start = (np.broadcast_to(end, self.shape) for end in ends)
        except InputError:
            raise
        except ValueError:
            raise InputError(
                f"its bounds have shapes {ends[0].shape} and {ends[1].shape}, and its own is "
                f"{given.shape}: give bounds that fit it."
            ) from None
        span = f"{shown(given.lower)} to {shown(given.upper)}"
        if (self.lower > self.upper).any():
            raise InputError(f"its range runs backwards, from {span}: swap the bounds.")
        if self.log and (self.lower <= 0).any():
            raise InputError(f"log=True needs bounds above 0, not {span}: raise them, or drop log.")
        if self.rounded and (np.ceil(self.lower) > self.upper).any():
            raise InputError(f"its range from {span} holds no integer: widen it.")
        if (np.diff([self.lower, *self.start, self.upper], axis=0) < 0).any():
            raise InputError(f"start={shown(given.start)} is not a range from {span}: narrow it.")

    @property
    def range(self) -> Range:
        return self._span(self.lower, self.upper)

    @property
    def start_range(self) -> Range:
        return self._span(*self.start)

    def _span(self, lower: np.ndarray, upper: np.ndarray) -> Range:
        if self.rounded and self.log:  # so that rounding gives the end values their full share
            margin = 0.5 * (np.ceil(self.lower) < np.floor(self.upper))
            lower, upper = np.ceil(lower) - margin, np.floor(upper) + margin
        return self.coordinates(lower, np), self.coordinates(upper, np)

    def value(self, coordinates: Any, xp: Any) -> Any:
        values = coordinates.reshape(coordinates.shape[:-1] + self.shape)
        if self.log:
            ends = self.lower, self.upper
            ends = (np.ceil(ends[0]), np.floor(ends[1])) if self.rounded else ends
            values = xp.clip(10**values, *(end.astype(values.dtype) for end in ends))
        if self.rounded and (xp is jnp or np.isfinite(values).all()):  # NaN: a run yet to start
            values = xp.round(values).astype(int)
        return values.item() if xp is np and not values.ndim else values

    def coordinates(self, value: Any, xp: Any) -> Any:
        try:
            values = xp.asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f"{shown(value)} is not numeric.") from None
        if values.shape != self.shape:
            raise InputError(f"it has shape {values.shape}: give shape {self.shape}.")
        with np.errstate(divide="ignore", invalid="ignore"):
            return (xp.log10(values) if self.log else values).ravel()

    def canonical(self, coordinates: Float[np.ndarray, "... n"]) -> Float[np.ndarray, "... n"]:
        """Return the coordinates of the whole numbers, if these are rounded from logarithms."""
        if not (self.rounded and self.log):
            return coordinates
        return np.log10(self.value(coordinates, np)).reshape(coordinates.shape)

    @property
    def count(self) -> float:
        """The number of values that it can take."""
        return math.prod(self._counts.tolist())

    def setting(self, number: int) -> Float[np.ndarray, " n"]:
        """Return the coordinates of one of its `count` values."""
        values = (np.ceil(self.lower) if self.rounded else self.lower).flatten()
        for place, count in enumerate(self._counts):
            number, step = divmod(number, int(count))
            values[place] += step
        return self.coordinates(values.reshape(self.shape), np)

    @property
    def _counts(self) -> Float[np.ndarray, " n"]:
        if self.rounded:
            return np.ravel(np.floor(self.upper) - np.ceil(self.lower) + 1)
        return np.where(self.lower == self.upper, 1, np.inf).ravel()

    def described(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"lower": _compact(self.lower), "upper": _compact(self.upper)}
        fields["shape"] = list(self.shape)
        if self.has_start:
            fields["start"] = list(map(_compact, self.start))
        if self.whole:
            return {"integer": fields}
        return {"integer" if self.rounded else "real": fields | {"log": self.log}}


def _ends_of(given: Real | Integer) -> list[Float[np.ndarray, "..."]]:
    """Of its bounds, and then of its start range."""
    try:
        sides = (given.lower, -np.inf), (given.upper, np.inf)
        bounds = [np.asarray(missing if end is None else end, float) for end, missing in sides]
        lower, upper = bounds if given.start is None else given.start
        start = [np.asarray(lower, float), np.asarray(upper, float)]
    except (TypeError, ValueError, OverflowError):
        bounds = start = [np.array(np.nan)]
    if any(np.isnan(end).any() for end in bounds) or not all(np.isfinite(e).all() for e in start):
        raise InputError(
            f"its bounds are {shown(given.lower)} and {shown(given.upper)}: "
            "give finite numbers, or a finite start=(lower, upper)."
        )
    return [*bounds, *start]


class Items:
    """A checked `Choice`. Its coordinate is the index."""

    whole, shape, size = True, (), 1

    def __init__(self, given: Choice) -> None:
        items = given.items
        if isinstance(items, str | bytes | set | frozenset) or not hasattr(items, "__iter__"):
            raise InputError(f"its items are {shown(items)}: give a list.")
        self.items = list(items)
        if not self.items:
            raise InputError("it has nothing to choose from: give at least one item.")
        self.numeric = all(_is_numeric(item) for item in self.items)

    @property
    def range(self) -> Range:
        return np.zeros(1), np.array([len(self.items) - 1.0])

    start_range = range

    def value(self, coordinates: Any, xp: Any) -> Any:
        if xp is jnp:
            index = jnp.round(coordinates[..., 0]).astype(int)
            return jnp.asarray(self._table()).at[index].get(mode="clip") if self.numeric else index
        if coordinates.ndim == 1:
            return None if np.isnan(coordinates[0]) else self.items[round(coordinates[0])]
        alike = self.numeric and len({np.shape(item) for item in self.items}) == 1
        table = self._table() if alike else np.fromiter(self.items, object, len(self.items))
        return table[coordinates[:, 0].round().astype(int)]

    def coordinates(self, value: Any, xp: Any) -> Any:
        if xp is jnp and self.numeric:
            gaps = abs(self._table().astype(float) - jnp.asarray(value, float))
            return gaps.reshape(len(gaps), -1).sum(axis=1).argmin()[None].astype(float)
        if xp is jnp:
            return jnp.asarray(value, float).reshape(1)
        for same in (lambda item: item is value, lambda item: equal(item, value)):
            for index, item in enumerate(self.items):
                if same(item):
                    return np.array([index], float)
        raise InputError(f"{shown(value)} is not one of its items, {shown(self.items)}.")

    @functools.cached_property
    def firsts(self) -> Int[np.ndarray, " items"]:
        """For each item, the index of the first that equals it."""
        return first_equals(self.items)

    def canonical(self, coordinates: Float[np.ndarray, "... 1"]) -> Int[np.ndarray, "... 1"]:
        return self.firsts[coordinates.astype(int)]

    @property
    def count(self) -> float:
        return float(len(np.unique(self.firsts)))

    def setting(self, number: int) -> Float[np.ndarray, " 1"]:
        return np.unique(self.firsts)[[number]].astype(float)

    def described(self) -> dict[str, Any]:
        return {"choice": [stored(item) for item in self.items]}

    def _table(self) -> np.ndarray:
        if len(shapes := {np.shape(item) for item in self.items}) > 1:
            raise InputError(
                f"its items have the shapes {sorted(shapes)}, and a JAX function needs one: pad "
                "them, or use Problem.from_python."
            )
        return np.array(self.items)


def from_description(kind: str, fields: Any) -> Real | Integer | Choice:
    if kind == "choice":
        return Choice([restored(item) for item in fields])
    return (Real if kind == "real" else Integer)(**fields | {"shape": tuple(fields["shape"])})


def as_json(value: Any) -> Any:
    """What JSON cannot hold is given by its name."""
    if _is_numeric(value) and hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__name__", None) or repr(value)


def stored(item: Any) -> Any:
    """As JSON that keeps tuples, arrays and dicts apart from lists."""
    if isinstance(item, list | tuple):
        return {"tuple" if isinstance(item, tuple) else "list": [stored(part) for part in item]}
    if isinstance(item, Mapping):
        return {"dict": [[stored(key), stored(part)] for key, part in item.items()]}
    return {"array": as_json(item)} if _is_numeric(item) and np.ndim(item) else as_json(item)


def restored(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    ((kind, parts),) = stored.items()
    if kind == "dict":
        return {restored(key): restored(part) for key, part in parts}
    makers: dict[str, Any] = {"array": np.array, "tuple": tuple, "list": list}
    return makers[kind]([restored(part) for part in parts])


def _is_numeric(item: Any) -> bool:
    kind = getattr(getattr(item, "dtype", None), "kind", "O")
    return kind in "biuf" or (isinstance(item, numbers.Real) and np.asarray(item).dtype != object)


def equal(item: Any, value: Any) -> bool:
    if _is_numeric(item):
        return np.array_equal(item, value)
    try:
        return bool(item == value)
    except ValueError:  # it holds arrays
        return False


def first_equals(items: list[Any]) -> Int[np.ndarray, " items"]:
    """Return for each item the index of the first that no function could tell from it."""
    firsts: dict[Any, int] = {}
    return np.array([firsts.setdefault(_essence(item), index) for index, item in enumerate(items)])


def _essence(item: Any) -> Any:
    """`==` will not do: 1 equals True and 1.0, and an object's own may ignore what matters."""
    if type(item) in (list, tuple, dict):
        return type(item), *map(_essence, item.items() if type(item) is dict else item)
    if type(item) is np.ndarray and _is_numeric(item):
        return item.dtype, item.shape, item.tobytes()
    plain = np.isscalar(item) or isinstance(item, PurePath)
    return (type(item), repr(item), item) if plain else id(item)


def _compact(bounds: Float[np.ndarray, "..."]) -> Any:
    return bounds.tolist() if np.any(bounds != bounds.flat[0]) else float(bounds.flat[0])
