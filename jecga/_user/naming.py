"""A nest of named variables, and the flat point that stands for it."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jecga._checks import MAX_DIM, InputError, shown, whole_number
from jecga._kernels.shapes import HostPoint, HostPoints
from jecga._user.containers import is_record, parts_of, rebuilt
from jecga._user.variables import Choice, Integer, Items, Numbers, Real, equal, restored, stored

Variable = Real | Integer | Choice


class _Leaf(NamedTuple):
    """One variable, with its full name and the place of its coordinates."""

    name: str
    kind: Any  # `Numbers` or `Items`
    place: slice


class _Options(NamedTuple):
    """A choice whose items hold variables. All have coordinates, of which few count at a time."""

    leaf: _Leaf
    nests: list[Any]  # a node for each item
    places: list[slice]  # of each item's coordinates


class _Group(NamedTuple):
    """A dict, a list or another container of nodes. Any other kind of node is a constant."""

    like: Any  # as the user wrote it
    parts: dict[Any, Any]


class Naming:
    """Converts between a user's nested variables and the flat points that runs work on.

    The coordinates follow each other in the order in which the variables were written.

    Attributes:
        leaves: each variable's name, its `Numbers` or `Items`, and the slice of its coordinates.
        names: a name for each coordinate, such as "layer.weights[0,2]".
        bounds, start: the lower and the upper ends of the coordinates and of their start range.
        integer, logarithmic, unordered: masks of the coordinates that are whole numbers, that are
            logarithms, and that are the index of a choice.
        is_discrete: whether any variable is an integer or a choice.
        count: the number of distinct settings, which is infinite if a real variable is free.
    """

    def __init__(self, variables: Any) -> None:
        """Check the variables, and lay out their coordinates."""
        if not isinstance(variables, Mapping):
            raise InputError(
                f"variables={shown(variables)} is not a dict: write {{'rate': jecga.Real(0, 1)}}."
            )
        self.dim, self.leaves, self._options = 0, list[_Leaf](), list[_Options]()
        self._nest = self._checked(variables, "")
        whole_number("the number of variables", self.dim, 1, MAX_DIM)
        self.names = [
            name + (f"[{','.join(map(str, index))}]" if index else "")
            for name, kind, _ in self.leaves
            for index in np.ndindex(kind.shape)
        ]
        kinds = [leaf.kind for leaf in self.leaves]
        self.bounds, self.start = np.split(np.hstack([kind.sides for kind in kinds]), 2)
        marks = [(kind.whole, kind.log, kind.unordered) for kind in kinds for _ in range(kind.size)]
        self.integer, self.logarithmic, self.unordered = np.array(marks).T
        self.is_discrete, self.count = any(kind.rounded for kind in kinds), _count(self._nest)
        middle = self.start.mean(axis=0)  # where the variables are that are not in use
        self._unused = np.where(self.integer, middle.round(), middle)

    @classmethod
    def from_description(cls, description: Any) -> Self:
        """Return the naming that `described` gave this JSON for."""
        return cls(restored(description))

    def described(self) -> Any:
        """Return the variables as JSON, to be stored with a result."""
        return _described(self._nest)

    @property
    def axis_names(self) -> list[str]:
        """A label for each coordinate in a plot, which says if it is a logarithm."""
        named = zip(self.logarithmic, self.names, strict=True)
        return [f"log10 {name}" if log else name for log, name in named]

    def in_use(self, points: HostPoints) -> Bool[np.ndarray, "... D"]:
        """Mark all coordinates but those of the variables in items that are not chosen."""
        used = np.ones(points.shape, bool)
        for leaf, _, places in self._options:
            for index, place in enumerate(places):
                used[..., place] &= points[..., leaf.place] == index
        return used

    def canonical(self, points: HostPoints) -> HostPoints:
        """Return the same coordinates for all points at which a function gets the same setting.

        The points must be within the bounds, and whole where they are `integer`.
        """
        points = np.array(points, float)
        for _, kind, place in self.leaves:
            points[..., place] = kind.canonical(points[..., place])
        return np.where(self.in_use(points), points, self._unused) + 0.0  # and no negative zero

    def setting(self, number: int) -> HostPoint:
        """Return the canonical point of one of the settings, which are numbered up to `count`."""
        point = self._unused.copy()

        def fill(node: Any, number: int) -> None:
            """Write the coordinates of a node's setting of this number into the point."""
            match node:
                case _Leaf(_, kind, place):
                    point[place] = kind.distinct[number] if kind.unordered else kind.setting(number)
                case _Options(leaf, nests):
                    for index in leaf.kind.distinct:
                        if number < (count := int(_count(nests[index]))):
                            point[leaf.place] = index
                            return fill(nests[index], number)
                        number -= count
                case _Group(_, parts):
                    for part in parts.values():
                        number, own = divmod(number, int(_count(part)))
                        fill(part, own)

        fill(self._nest, number)
        return point

    def variables(self, point: Float[Any, "... D"]) -> Any:
        """Return the nest that a function gets at a point. Rows give each variable a leading axis.

        A JAX array gives what a JAX function gets, and a NumPy array what a Python function gets.
        """
        xp = jnp if isinstance(point, jax.Array) else np

        def filled(node: Any) -> Any:
            """Return what a function gets for a node."""
            match node:
                case _Leaf(name, kind, place):
                    with _about(name):
                        return kind.value(point[..., place].copy(), xp)
                case _Options(leaf, nests):
                    if xp is jnp or point.ndim > 1:
                        raise InputError(
                            f"Variable {leaf.name!r}: a Choice can hold variables only for a "
                            "Python function of one point. Use Problem.from_python without "
                            "batched, or put the variables beside the Choice."
                        )
                    index = point[leaf.place.start]
                    return None if np.isnan(index) else filled(nests[round(index)])
                case _Group(like, parts):
                    return rebuilt(like, {key: filled(part) for key, part in parts.items()})
            return node

        return filled(self._nest)

    def point(self, variables: Any, role: str, xp: Any = np) -> Float[Any, " D"]:
        """Return the coordinates of a nest of values. Errors call it by its `role`."""
        return xp.concatenate(list(self._coordinates(self._nest, variables, role, xp)))

    def flat_values(self, point: HostPoint) -> list[Any]:
        """Return the number or the item that each of the `names` has at a point."""
        values: list[Any] = []
        for _, kind, place in self.leaves:
            value = kind.value(point[place], np)
            values += value.ravel().tolist() if kind.shape else [value]
        return values

    def _coordinates(self, node: Any, given: Any, where: str, xp: Any = np) -> Iterator[Any]:
        """Yield the coordinates of the values that are `given` for a node, piece by piece."""
        match node:
            case _Leaf(name, kind):
                with _about(name, f"{where}: "):
                    yield kind.coordinates(given, xp)
            case _Options():
                yield self._chosen(node, given, where)
            case _Group(_, parts):
                found = parts_of(given)
                if found is None or found.keys() != parts.keys():
                    has = shown(given) if found is None else f"the entries {shown(list(found))}"
                    raise InputError(f"{where} has {has}: it needs exactly {shown(list(parts))}.")
                for key, part in parts.items():
                    yield from self._coordinates(part, found[key], f"{where}[{key!r}]", xp)
            case _ if not equal(node, given):
                raise InputError(f"{where} is not {shown(node)}.")

    def _chosen(self, node: _Options, given: Any, where: str) -> Float[np.ndarray, " n"]:
        """Return the coordinates of a choice with variables, for the item that best fits a value.

        Of the items that have the value's form, it prefers its type, and then ranges that hold it.
        """
        fitting = []
        for index, (nest, place) in enumerate(zip(node.nests, node.places, strict=True)):
            with contextlib.suppress(InputError):
                point = self._unused.copy()
                point[place] = np.concatenate([[], *self._coordinates(nest, given, where)])
                point[node.leaf.place] = index
                held = np.where(self.integer, point.round(), point).clip(*self.bounds)
                like = nest.like if isinstance(nest, _Group) else given
                foreign = type(like).__name__ != type(given).__name__
                fitting.append((foreign, (held != point).any(), index, point))
        if not fitting:
            raise InputError(f"{where} is {shown(given)}, which fits none of its items.")
        return min(fitting)[-1][node.leaf.place.start : place.stop]

    def _checked(self, given: Any, name: str, takes_constants: bool = False) -> Any:
        """Return the node for a part of the user's nest, and give its variables coordinates."""
        holds = _holds_variables(given)
        if takes_constants and not holds:
            return given
        if isinstance(given, Variable):
            return self._added(given, name)
        parts, listed, record = parts_of(given), isinstance(given, list | tuple), is_record(given)
        # Something like (0, 1) is refused as a whole.
        whole = not holds and (record or (listed and parts))
        if parts is None or whole or not all(isinstance(key, str | int) for key in parts):
            raise InputError(
                f"Variable {name!r}: it is the {type(given).__name__} {shown(given)}: give a "
                "jecga.Real, Integer or Choice, or a dict of them by name, a list, a tuple or a "
                "dataclass. Equal bounds hold one fixed."
            )
        for key, part in parts.items():
            inner = f"{name}[{key}]" if listed else f"{name}.{key}" if name else f"{key}"
            parts[key] = self._checked(part, inner, takes_constants or record)
        return _Group(given, parts)

    def _added(self, given: Variable, name: str) -> _Leaf | _Options:
        """Give one variable the next coordinates, and then any variables in its items."""
        with _about(name):
            kind: Any = Items(given.items) if isinstance(given, Choice) else Numbers(given)
        self.leaves.append(leaf := _Leaf(name, kind, slice(self.dim, self.dim + kind.size)))
        self.dim += kind.size
        if not (kind.unordered and _holds_variables(kind.items)):
            return leaf
        self._options.append(options := _Options(leaf, [], []))
        for index, item in enumerate(kind.items):
            first = self.dim
            options.nests.append(self._checked(item, f"{name}[{index}]", takes_constants=True))
            options.places.append(slice(first, self.dim))
            kind.items[index] = _outline(item)
        return options


def variables_of(naming: Naming | None, points: Float[np.ndarray, "runs D"]) -> list[Any]:
    """Return each run's point as its nest of variables, for the attribute `best_variables`."""
    if naming is None:
        raise AttributeError(
            "best_variables needs a problem with variables=. This one has none: read best_solution."
        )
    return list(map(naming.variables, points))


def _count(node: Any) -> float:
    """Return the number of distinct settings of the variables in a node."""
    match node:
        case _Leaf(_, kind):
            return float(len(kind.distinct)) if kind.unordered else kind.count
        case _Options(leaf, nests):
            return sum(_count(nests[index]) for index in leaf.kind.distinct)
        case _Group(_, parts):
            return math.prod(map(_count, parts.values()))
    return 1


def _described(node: Any) -> Any:
    """Return a node as JSON, which `restored` reads."""
    match node:
        case _Leaf(_, kind):
            return kind.described()
        case _Options(_, nests):
            return {"options": list(map(_described, nests))}
        case _Group(like, parts) if is_record(like):
            fields, values = getattr(like, "_fields", parts), map(_described, parts.values())
            kind = "named tuple" if isinstance(like, tuple) else "record"
            return {kind: [type(like).__name__, list(fields), list(values)]}
        case _Group(like, parts):
            return stored(rebuilt(like, parts), _described)
    return {"constant": stored(node)}


def _holds_variables(node: Any, within: tuple[int, ...] = ()) -> bool:
    """Tell whether a value is a variable, or a container with one at any depth."""
    if isinstance(node, Variable):
        return True
    parts = {} if id(node) in within else parts_of(node) or {}  # it may hold itself
    return any(_holds_variables(part, (*within, id(node))) for part in parts.values())


def _outline(item: Any) -> Any:
    """Return a choice's item without its variables, to know it by in summaries and logs."""
    if not _holds_variables(item):
        return item
    if isinstance(item, Mapping):
        return {key: part for key, part in item.items() if not _holds_variables(part)}
    if isinstance(item, list | tuple):
        return [part for part in item if not _holds_variables(part)]
    return type(item).__name__


@contextlib.contextmanager
def _about(name: str, opening: str = "") -> Iterator[None]:
    """Put a variable's name before the message of any `InputError` that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{opening}Variable {name!r}: {error}") from None
