"""A nest of named variables, and the flat point that stands for it."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jecga._checks import MAX_DIM, InputError, shown, whole_number
from jecga._user import containers
from jecga._user.variables import (
    Choice,
    Integer,
    Items,
    Numbers,
    Real,
    equal,
    first_equals,
    from_description,
    restored,
    stored,
)


class _Leaf(NamedTuple):
    name: str
    kind: Numbers | Items
    place: slice


@dataclasses.dataclass
class _Options:
    """A choice whose items hold variables. All have coordinates, of which few count at a time."""

    leaf: _Leaf
    nests: list[Any]
    places: list[slice]  # of each one's coordinates
    firsts: Int[np.ndarray, " items"]  # for each item, the first that equals it


@dataclasses.dataclass
class _Group:
    """A dict, a list or another container of variables."""

    like: Any  # as the user wrote it
    parts: dict[Any, Any]


@dataclasses.dataclass
class _Constant:
    """What a record or an item of a choice holds beside its variables."""

    value: Any


class Naming:
    """The coordinates follow each other in the order in which the variables were written."""

    def __init__(self, variables: Any) -> None:
        if not isinstance(variables, Mapping):
            raise InputError(
                f"variables={shown(variables)} is not a dict: write {{'rate': jecga.Real(0, 1)}}."
            )
        self.leaves: list[_Leaf] = []
        self.dim, self._options = 0, list[_Options]()
        self._nest = self._checked(variables, "")
        whole_number("the number of variables", self.dim, 1, MAX_DIM)

    @classmethod
    def from_description(cls, description: Any) -> "Naming":
        def built(node: dict[str, Any]) -> Any:
            ((kind, parts),) = node.items()
            if kind == "dict":
                return {key: built(part) for key, part in parts}
            if kind in ("list", "tuple"):
                return (list if kind == "list" else tuple)(map(built, parts))
            if kind in ("named tuple", "record"):
                return containers.stand_in(kind, parts[0], parts[1], list(map(built, parts[2])))
            if kind == "options":
                return Choice(list(map(built, parts)))
            return restored(parts) if kind == "constant" else from_description(kind, parts)

        return cls(built(description))

    def described(self) -> Any:
        """As JSON."""

        def plain(node: Any) -> Any:
            if isinstance(node, _Leaf):
                return node.kind.described()
            if isinstance(node, _Options):
                return {"options": list(map(plain, node.nests))}
            if isinstance(node, _Constant):
                return {"constant": stored(node.value)}
            parts = {key: plain(part) for key, part in node.parts.items()}
            return containers.described(node.like, parts)

        return plain(self._nest)

    @property
    def names(self) -> list[str]:
        """Of each coordinate, such as "layer.weights[0,2]"."""
        return [
            name + (f"[{','.join(map(str, index))}]" if index else "")
            for name, kind, _ in self.leaves
            for index in np.ndindex(kind.shape)
        ]

    @property
    def logarithmic(self) -> list[bool]:
        return [getattr(kind, "log", False) for _, kind, _ in self.leaves for _ in range(kind.size)]

    @property
    def axis_names(self) -> list[str]:
        named = zip(self.logarithmic, self.names, strict=True)
        return ["log10 " * log + name for log, name in named]

    @property
    def bounds(self) -> Float[np.ndarray, "2 D"]:
        return np.concatenate([leaf.kind.range for leaf in self.leaves], axis=1)

    @property
    def start(self) -> Float[np.ndarray, "2 D"]:
        return np.concatenate([leaf.kind.start_range for leaf in self.leaves], axis=1)

    def in_use(self, points: Float[np.ndarray, "... D"]) -> Bool[np.ndarray, "... D"]:
        """Mark all but the variables of items that are not chosen."""
        used = np.ones(points.shape, bool)
        for options in self._options:
            for index, place in enumerate(options.places):
                used[..., place] &= points[..., options.leaf.place] == index
        return used

    def canonical(self, points: Float[np.ndarray, "... D"]) -> Float[np.ndarray, "... D"]:
        """Return the same coordinates for all points at which a function gets the same setting.

        The points must be within the bounds, and whole where they are `integer`.
        """
        points = np.array(points, float)
        for _, kind, place in self.leaves:
            points[..., place] = kind.canonical(points[..., place])
        for options in self._options:
            place = options.leaf.place.start
            points[..., place] = options.firsts[points[..., place].astype(int)]
        return np.where(self.in_use(points), points, self._unused) + 0.0  # and no negative zero

    @property
    def count(self) -> float:
        """The number of distinct settings, which is infinite if a real variable is free."""
        return self._count(self._nest)

    def setting(self, number: int) -> Float[np.ndarray, " D"]:
        """Return the canonical point of one of the settings, which are numbered up to `count`."""
        point = self._unused.copy()

        def fill(node: Any, number: int) -> None:
            if isinstance(node, _Leaf):
                point[node.place] = node.kind.setting(number)
            elif isinstance(node, _Options):
                for index in np.unique(node.firsts):
                    if number < (count := int(self._count(node.nests[index]))):
                        point[node.leaf.place] = index
                        return fill(node.nests[index], number)
                    number -= count
            elif isinstance(node, _Group):
                for part in node.parts.values():
                    number, own = divmod(number, int(self._count(part)))
                    fill(part, own)

        fill(self._nest, number)
        return point

    def _count(self, node: Any) -> float:
        if isinstance(node, _Options):
            return sum(self._count(node.nests[index]) for index in np.unique(node.firsts))
        if isinstance(node, _Group):
            return math.prod(map(self._count, node.parts.values()))
        return node.kind.count if isinstance(node, _Leaf) else 1

    @functools.cached_property
    def _unused(self) -> Float[np.ndarray, " D"]:
        """The coordinates of variables that are not in use: the middle of their ranges."""
        low, high = self.start
        point = (low + high) / 2
        return np.where(self.integer, point.round().clip(np.ceil(low), np.floor(high)), point)

    @property
    def integer(self) -> Bool[np.ndarray, " D"]:
        return np.concatenate([np.full(kind.size, kind.whole) for _, kind, _ in self.leaves])

    @property
    def is_discrete(self) -> bool:
        """Whether any variable is. A logarithmic integer is, though its coordinate is real."""
        return any(getattr(kind, "rounded", True) for _, kind, _ in self.leaves)

    @property
    def unordered(self) -> Bool[np.ndarray, " D"]:
        kinds = (leaf.kind for leaf in self.leaves)
        return np.concatenate([np.full(kind.size, isinstance(kind, Items)) for kind in kinds])

    def variables(self, point: Float[Any, "... D"]) -> Any:
        """As a function gets them: in JAX's way for a JAX array. Rows give each a leading axis."""
        xp = jnp if isinstance(point, jax.Array) else np

        def filled(node: Any) -> Any:
            if isinstance(node, _Leaf):
                with _about(node.name):
                    return node.kind.value(point[..., node.place].copy(), xp)
            if isinstance(node, _Options):
                if xp is jnp or point.ndim > 1:
                    raise InputError(
                        f"Variable {node.leaf.name!r}: a Choice can hold variables only for a "
                        "Python function of one point. Use Problem.from_python without batched, "
                        "or put the variables beside the Choice."
                    )
                index = point[node.leaf.place.start]
                return None if np.isnan(index) else filled(node.nests[round(index)])
            if isinstance(node, _Constant):
                return node.value
            parts = {key: filled(part) for key, part in node.parts.items()}
            return containers.rebuilt(node.like, parts)

        return filled(self._nest)

    def point(self, variables: Any, role: str, xp: Any = np) -> Float[Any, " D"]:
        def parts(node: Any, given: Any, where: str) -> Iterator[Any]:
            if isinstance(node, _Leaf):
                with _about(node.name, f"{role}: "):
                    yield node.kind.coordinates(given, xp)
                return
            if isinstance(node, _Options):
                yield chosen(node, given, where)
                return
            if isinstance(node, _Constant):
                if not equal(node.value, given):
                    raise InputError(f"{role}{where} is not {shown(node.value)}.")
                return
            keys, found = list(node.parts), containers.parts_of(given)
            if found is None or set(found) != set(keys):
                has = shown(given) if found is None else f"the entries {shown(list(found))}"
                raise InputError(f"{role}{where} has {has}: it needs exactly {shown(keys)}.")
            for key in keys:
                yield from parts(node.parts[key], found[key], f"{where}[{key!r}]")

        def chosen(node: _Options, given: Any, where: str) -> Float[np.ndarray, " n"]:
            """Of the items that have its form, take one of its type whose ranges hold it."""
            fitting, (low, high) = [], self.bounds
            for index, (nest, place) in enumerate(zip(node.nests, node.places, strict=True)):
                with contextlib.suppress(InputError):
                    point = self._unused.copy()
                    point[place] = np.concatenate([[], *parts(nest, given, where)])
                    point[node.leaf.place] = index
                    held = np.where(self.integer, point.round(), point).clip(low, high)
                    like = nest.like if isinstance(nest, _Group) else given
                    foreign = type(like).__name__ != type(given).__name__
                    fitting.append((foreign, (held != point).any(), index, point))
            if not fitting:
                raise InputError(f"{role}{where} is {shown(given)}, which fits none of its items.")
            return min(fitting)[-1][node.leaf.place.start : node.places[-1].stop]

        return xp.concatenate(list(parts(self._nest, variables, "")))

    def flat_values(self, point: Float[np.ndarray, " D"]) -> list[Any]:
        """One for each of the `names`."""
        values: list[Any] = []
        for _, kind, place in self.leaves:
            value = kind.value(point[place], np)
            values += value.ravel().tolist() if kind.shape else [value]
        return values

    def _checked(self, node: Any, name: str, takes_constants: bool = False) -> Any:
        holds = _holds_variables(node)
        if takes_constants and not holds:
            return _Constant(node)
        if isinstance(node, Choice) and _holds_variables(node.items):
            return self._checked_options(node, name)
        parts = None if isinstance(node, Real | Integer | Choice) else containers.parts_of(node)
        listed, record = isinstance(node, list | tuple), containers.is_record(node)
        # Something like (0, 1) is refused as a whole.
        if parts is not None and (holds or not (record or (listed and parts))):
            takes_constants |= record
            inner = "{}[{}]" if listed else "{}.{}" if name else "{}{}"
            if all(isinstance(key, str | int) for key in parts):
                for key, part in parts.items():
                    parts[key] = self._checked(part, inner.format(name, key), takes_constants)
                return _Group(node, parts)
        with _about(name):
            if not isinstance(node, Real | Integer | Choice):
                raise InputError(
                    f"it is the {type(node).__name__} {shown(node)}: give a jecga.Real, Integer or "
                    "Choice, or a dict of them by name, a list, a tuple or a dataclass. Equal "
                    "bounds hold one fixed."
                )
            kind = Items(node) if isinstance(node, Choice) else Numbers(node)
        self.leaves.append(_Leaf(name, kind, slice(self.dim, self.dim + kind.size)))
        self.dim += kind.size
        return self.leaves[-1]

    def _checked_options(self, choice: Choice, name: str) -> _Options:
        items = list(choice.items)
        leaf = self._checked(Choice(list(map(_outline, items))), name)
        leaf.kind.firsts = np.arange(len(items))  # items with one outline may yet differ
        options = _Options(leaf, [], [], first_equals(items))
        for index, item in enumerate(items):
            first = self.dim
            options.nests.append(self._checked(item, f"{name}[{index}]", takes_constants=True))
            options.places.append(slice(first, self.dim))
        self._options.append(options)
        return options


def _holds_variables(node: Any, within: tuple[int, ...] = ()) -> bool:
    if isinstance(node, Real | Integer | Choice):
        return True
    parts = {} if id(node) in within else containers.parts_of(node) or {}  # it may hold itself
    return any(_holds_variables(part, (*within, id(node))) for part in parts.values())


def _outline(item: Any) -> Any:
    """Without its variables, to know it by in summaries and logs."""
    if not _holds_variables(item):
        return item
    if isinstance(item, Mapping):
        return {key: part for key, part in item.items() if not _holds_variables(part)}
    if isinstance(item, list | tuple):
        return [part for part in item if not _holds_variables(part)]
    return type(item).__name__


def variables_of(naming: Naming | None, points: Float[np.ndarray, "runs D"]) -> list[Any]:
    if naming is None:
        raise AttributeError(
            "best_variables needs a problem with variables=. This one has none: read best_solution."
        )
    return [naming.variables(point) for point in points]


@contextlib.contextmanager
def _about(name: str, opening: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{opening}Variable {name!r}: {error}") from None
