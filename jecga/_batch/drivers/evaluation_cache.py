"""Answering a point that comes up again from a cache, so that no run pays for one twice."""

import hashlib
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jecga._box import Box

MOST_POINTS = 200_000  # of one run; later ones are not remembered
BYTES_PER_POINT = 150
_KEY_BYTES = 16
# A run may have so many answers for nothing, and so many more for each that it has paid for. Then
# its search is going in circles, and is handed new points.
_FREE, _FREE_PER_PAID = 2000, 20
_TRIES = 20


def key_of(point: Float[np.ndarray, " D"]) -> bytes:
    return hashlib.blake2b(
        np.asarray(point + 0.0, float).tobytes(), digest_size=_KEY_BYTES
    ).digest()


class EvaluationCache:
    """A run's values at one moment. Later moments share its table, which only grows."""

    def __init__(self, table: dict[bytes, Any] | None = None, counts: Any = (0, 0, 0)) -> None:
        self.table = {} if table is None else table
        self.size = len(self.table)
        self.paid, self.free, self.idle = map(int, counts)  # `idle`: free ones in a row

    def after(self, new: dict[bytes, Any], free: int) -> "EvaluationCache":
        room = MOST_POINTS - self.size
        self.table.update(itertools.islice(new.items(), room))
        idle = 0 if new else self.idle + free
        return EvaluationCache(self.table, (self.paid + len(new), self.free + free, idle))

    @property
    def circling(self) -> bool:
        return self.free > _FREE + _FREE_PER_PAID * self.paid

    def exhausted(self, count: float) -> bool:
        """Whether all `count` points are known, or a repair seems to lead to no others."""
        return self.size >= count or self.idle > _FREE + _FREE_PER_PAID * self.paid

    def renewed(
        self, points: Float[np.ndarray, "n D"], box: Box, repaired: bool
    ) -> Float[np.ndarray, "n D"]:
        """With unknown points nearby in place of known ones, or any at all before a repair."""
        random, points = np.random.default_rng([self.paid, self.free]), points.copy()
        low, high = box.start_lower, box.start_upper
        (movable,) = np.nonzero(low < high)
        for point in points if movable.size else ():
            for attempt in range(_TRIES):
                if key_of(point) not in self.table and not (repaired and attempt == 0):
                    break
                changed = movable if repaired else random.choice(movable, 1)
                drawn = random.uniform(low, high + box.integer)
                drawn = np.where(box.integer, np.floor(drawn), drawn).clip(low, high)
                point[changed] = drawn[changed]
            if not repaired and self.size < point_count(box) < math.inf:
                while key_of(point) in self.table:
                    _count_up(point, box)
        return points.clip(box.lower, box.upper)

    def as_arrays(self) -> dict[str, Any]:
        entries = list(itertools.islice(self.table.items(), self.size))
        keys = np.frombuffer(b"".join(key for key, _ in entries), np.uint8)
        values = np.array([value for _, value in entries])
        return {"keys": keys, "values": values, "counts": [self.paid, self.free, self.idle]}

    @classmethod
    def from_arrays(
        cls, keys: np.ndarray, values: np.ndarray, counts: np.ndarray
    ) -> "EvaluationCache":
        return cls(dict(zip(map(bytes, keys.reshape(-1, _KEY_BYTES)), values, strict=True)), counts)


def point_count(box: Box) -> float:
    """Infinite, unless there are few enough to remember them all."""
    sides = np.where(box.integer | (box.lower == box.upper), box.upper - box.lower + 1, np.inf)
    count = math.prod(sides.tolist())
    return count if count <= MOST_POINTS else math.inf


def _count_up(point: Float[np.ndarray, " D"], box: Box) -> None:
    for variable in range(len(point)):
        point[variable] += 1
        if point[variable] <= box.upper[variable]:
            return
        point[variable] = box.lower[variable]


class Recall(NamedTuple):
    """A step's points, of which only the `new` ones are ordered."""

    points: Float[np.ndarray, "n D"]
    lanes: list[int]
    keys: list[bytes]
    new: list[int]

    @classmethod
    def of(cls, points: Float[np.ndarray, "n D"], lanes: list[int], caches: Any) -> "Recall":
        keys = list(map(key_of, points))
        first: dict[tuple[int, bytes], int] = {}
        for index, (lane, key) in enumerate(zip(lanes, keys, strict=True)):
            if key not in caches[lane].table:
                first.setdefault((lane, key), index)
        return cls(points, lanes, keys, list(first.values()))

    def front(self, count: int) -> "Recall":
        new = [index for index in self.new if index < count]
        return Recall(self.points[:count], self.lanes[:count], self.keys[:count], new)

    def answered(
        self, values: np.ndarray, caches: Any
    ) -> tuple[np.ndarray, tuple[EvaluationCache, ...]]:
        """The values of all points, given those of the new ones, and the caches after that."""
        learned: list[dict[bytes, Any]] = [{} for _ in caches]
        for index, value in zip(self.new, values, strict=True):
            learned[self.lanes[index]][self.keys[index]] = value
        known = [
            learned[lane][key] if key in learned[lane] else caches[lane].table[key]
            for lane, key in zip(self.lanes, self.keys, strict=True)
        ]
        asked = np.bincount(np.array(self.lanes, int), minlength=len(caches))
        later = tuple(
            cache.after(new, count - len(new))
            for cache, new, count in zip(caches, learned, asked, strict=True)
        )
        return np.reshape(known, (len(known), *values.shape[1:])), later
