"""The one table of known values: those that the user gave, and those that a run has paid for."""

import hashlib
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jecga._user.bounds import Box
from jecga._user.naming import Naming

MOST_POINTS = 200_000  # of one run; later ones are not remembered
BYTES_PER_POINT = 150
_KEY_BYTES = 16
# A run may have so many answers for nothing, and so many more for each that it has paid for. Then
# its search is going in circles, and is handed new points.
_FREE, _FREE_PER_PAID = 2000, 20
_TRIES = 20


class DistinctInputs:
    """The distinct inputs of a function. Several points may stand for the same one."""

    def __init__(self, box: Box, naming: Naming | None) -> None:
        self.box, self.naming = box, naming
        whole = box.integer | (box.lower == box.upper)
        self._sides = np.where(whole, box.upper - box.lower + 1, np.inf)
        count = math.prod(self._sides.tolist()) if naming is None else naming.count
        self.count = count if count <= MOST_POINTS else math.inf  # too many to remember

    def keys(self, points: Float[np.ndarray, "n D"]) -> list[bytes]:
        rows = np.asarray(points if self.naming is None else self.naming.canonical(points), float)
        return [hashlib.blake2b(row, digest_size=_KEY_BYTES).digest() for row in rows + 0.0]

    def key(self, point: Float[np.ndarray, " D"]) -> bytes:
        return self.keys(point[None])[0]

    def missing_from(self, table: Any, first: int = 0) -> Iterator[Float[np.ndarray, " D"]]:
        """Yield a point for each setting that the table lacks. Their `count` must be finite."""
        for number in itertools.chain(range(first, int(self.count)), range(first)):
            if self.naming is not None:
                point = self.naming.setting(number)
            else:
                moving = self._sides > 1
                point = self.box.lower.astype(float)
                point[moving] += np.unravel_index(number, self._sides[moving].astype(int))
            if self.key(point) not in table:
                yield point


class KnownValues:
    """A run's values at one moment. Later moments share its table, which only grows."""

    def __init__(self, table: dict[bytes, Any] | None = None, counts: Any = (0, 0, 0)) -> None:
        self.table = {} if table is None else table
        self.size = len(self.table)
        self.paid, self.free, self.idle = map(int, counts)  # `idle`: free ones in a row

    def after(self, new: dict[bytes, Any], paid: int, free: int) -> "KnownValues":
        room = MOST_POINTS - self.size
        self.table.update(itertools.islice(new.items(), room))
        idle = 0 if paid else self.idle + free
        return KnownValues(self.table, (self.paid + paid, self.free + free, idle))

    @property
    def circling(self) -> bool:
        return self.free > _FREE + _FREE_PER_PAID * self.paid

    def exhausted(self, settings: DistinctInputs) -> bool:
        """Tell whether all settings are known, or a repair seems to lead to no others."""
        if self.size >= settings.count and next(settings.missing_from(self.table), None) is None:
            return True
        return self.idle > _FREE + _FREE_PER_PAID * self.paid

    def renewed(
        self, points: Float[np.ndarray, "n D"], settings: DistinctInputs, repaired: bool
    ) -> Float[np.ndarray, "n D"]:
        """Put unknown points nearby in place of known ones, or any at all before a repair."""
        random, points = np.random.default_rng([self.paid, self.free]), points.copy()
        box, low, high = settings.box, settings.box.start_lower, settings.box.start_upper
        (movable,) = np.nonzero(low < high)
        for point in points if movable.size else ():
            for attempt in range(_TRIES):
                if settings.key(point) not in self.table and not (repaired and attempt == 0):
                    break
                changed = movable if repaired else random.choice(movable, 1)
                drawn = random.uniform(low, high + box.integer)
                drawn = np.where(box.integer, np.floor(drawn), drawn).clip(low, high)
                point[changed] = drawn[changed]
            if not repaired and settings.count < math.inf and settings.key(point) in self.table:
                first = int(random.integers(int(settings.count)))
                point[:] = next(settings.missing_from(self.table, first), point)
        return points.clip(box.lower, box.upper)

    def as_arrays(self) -> dict[str, Any]:
        entries = list(itertools.islice(self.table.items(), self.size))
        keys = np.frombuffer(b"".join(key for key, _ in entries), np.uint8)
        values = np.array([value for _, value in entries])
        return {"keys": keys, "values": values, "counts": [self.paid, self.free, self.idle]}

    @classmethod
    def from_arrays(cls, keys: np.ndarray, values: np.ndarray, counts: np.ndarray) -> "KnownValues":
        return cls(dict(zip(map(bytes, keys.reshape(-1, _KEY_BYTES)), values, strict=True)), counts)


class Recall(NamedTuple):
    """A step's points, of which only the `new` ones are ordered."""

    points: Float[np.ndarray, "n D"]
    lanes: list[int]
    keys: list[bytes]
    new: list[int]

    @classmethod
    def of(
        cls,
        points: Float[np.ndarray, "n D"],
        lanes: list[int],
        keys: list[bytes],
        tables: Any,
        learns: bool,
    ) -> "Recall":
        """A run that `learns` orders a point only once, even if the step has it twice."""
        first: dict[Any, int] = {}
        for index, (lane, key) in enumerate(zip(lanes, keys, strict=True)):
            if key not in tables[lane]:
                first.setdefault((lane, key) if learns else index, index)
        return cls(points, lanes, keys, list(first.values()))

    def front(self, count: int) -> "Recall":
        new = [index for index in self.new if index < count]
        return Recall(self.points[:count], self.lanes[:count], self.keys[:count], new)

    def answered(
        self, values: np.ndarray, caches: Any, learns: bool
    ) -> tuple[np.ndarray, tuple[KnownValues, ...]]:
        """Return the values of all points, given those of the new ones, and the later caches."""
        fresh = dict(zip(self.new, values, strict=True))
        learned: list[dict[bytes, Any]] = [{} for _ in caches]
        for index in self.new if learns else ():
            learned[self.lanes[index]][self.keys[index]] = fresh[index]
        lanes = np.array(self.lanes, int)
        asked, paid = (np.bincount(own, minlength=len(caches)) for own in (lanes, lanes[self.new]))
        known = [
            fresh.get(index, learned[lane].get(key, caches[lane].table.get(key)))
            for index, (lane, key) in enumerate(zip(self.lanes, self.keys, strict=True))
        ]
        later = tuple(map(KnownValues.after, caches, learned, paid, asked - paid))
        return np.reshape(known, (len(known), *values.shape[1:])), later
