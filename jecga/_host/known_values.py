"""The table of a run's known values: those that the user gave, and those that it has paid for."""

import collections
import hashlib
import itertools
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from jecga._host.arrays import Answers, Indices, Point, Points
from jecga._user.problem import Definition

MOST_POINTS = 200_000  # of one run; later ones are not remembered
BYTES_PER_POINT = 150
_KEY_BYTES = 16
# A run may have so many answers for nothing, and so many more for each that it has paid for. Then
# its search is going in circles, and is handed new points.
_FREE, _FREE_PER_PAID = 2000, 20
_TRIES = 20


class DistinctInputs:
    """Tells the inputs of a problem's function apart. Several points may stand for the same one."""

    def __init__(self, problem: Definition) -> None:
        self.box, self.naming = box, naming = problem.box, problem.naming
        whole = box.integer | (box.lower == box.upper)
        self._sides = np.where(whole, box.upper - box.lower + 1, np.inf)
        count = naming.count if naming else math.prod(self._sides.tolist())
        self.count = count if count <= MOST_POINTS else math.inf  # too many to remember

    def keys(self, points: Points) -> list[bytes]:
        """Return a key for each point, which is the same for points that give the same input."""
        rows = np.asarray(self.naming.canonical(points) if self.naming else points, float)
        return [hashlib.blake2b(row, digest_size=_KEY_BYTES).digest() for row in rows + 0.0]

    def key(self, point: Point) -> bytes:
        """Return the key of one point."""
        return self.keys(point[None])[0]

    def missing_from(self, table: Any, first: int = 0) -> Iterator[Point]:
        """Yield a point for each input that the table lacks. Their `count` must be finite."""
        for number in itertools.chain(range(first, int(self.count)), range(first)):
            if self.naming:
                point = self.naming.setting(number)
            else:
                point, moving = self.box.lower.astype(float), self._sides > 1
                point[moving] += np.unravel_index(number, self._sides[moving].astype(int))
            if self.key(point) not in table:
                yield point


class KnownValues:
    """A run's known values at one moment. Later moments share its table, which only grows.

    `counts` are those of the points that the run has `paid` for, that were `free`, and that have
    been free in a row.
    """

    def __init__(self, table: dict[bytes, Any], counts: Any) -> None:
        self.table, self.size = table, len(table)
        self.paid, self.free, self.idle = map(int, counts)
        self._allowance = _FREE + _FREE_PER_PAID * self.paid
        self.circling = self.free > self._allowance

    def lacking(self, keys: list[bytes], learns: bool) -> Indices:
        """Return the places of the keys with no value. A run that `learns` needs each only once."""
        first: dict[Any, int] = {}
        for place, key in enumerate(keys):
            if key not in self.table:
                first.setdefault(key if learns else place, place)
        return np.array([*first.values()], int)

    def answered(
        self, keys: list[bytes], paid: Indices, values: np.ndarray, learns: bool
    ) -> tuple[Answers, "KnownValues"]:
        """Return the values of all keys, given those at the places `paid`, and the next moment."""
        fresh = dict(zip(paid.tolist(), values, strict=False))
        learned = {keys[place]: value for place, value in fresh.items() if learns}
        known = collections.ChainMap(learned, self.table)
        answers = [fresh[place] if place in fresh else known[key] for place, key in enumerate(keys)]
        self.table.update(itertools.islice(learned.items(), MOST_POINTS - self.size))
        free = len(keys) - len(paid)
        counts = self.paid + len(paid), self.free + free, 0 if fresh else self.idle + free
        return np.reshape(answers, (-1, values.shape[1])), KnownValues(self.table, counts)

    def exhausted(self, inputs: DistinctInputs) -> bool:
        """Tell whether all inputs are known, or a repair seems to lead to no others."""
        all_known = (
            self.size >= inputs.count and next(inputs.missing_from(self.table), None) is None
        )
        return all_known or self.idle > self._allowance

    def renewed(self, points: Points, inputs: DistinctInputs, repaired: bool) -> Points:
        """Return the points with unknown ones nearby in place of the known ones.

        If they are still to be `repaired`, all are drawn anew.
        """
        random, points = np.random.default_rng([self.paid, self.free]), points.copy()
        box, low, high = inputs.box, inputs.box.start_lower, inputs.box.start_upper
        (movable,) = np.nonzero(low < high)
        for point in points if movable.size else ():
            for attempt in range(_TRIES):
                if inputs.key(point) not in self.table and not (repaired and attempt == 0):
                    break
                changed = movable if repaired else random.choice(movable, 1)
                drawn = random.uniform(low, high + box.integer)
                point[changed] = np.where(box.integer, drawn // 1, drawn).clip(low, high)[changed]
            if not repaired and inputs.count < math.inf and inputs.key(point) in self.table:
                first = int(random.integers(int(inputs.count)))
                point[:] = next(inputs.missing_from(self.table, first), point)
        return points.clip(box.lower, box.upper).astype(points.dtype)

    def as_arrays(self) -> dict[str, Any]:
        """Return the arguments of `from_arrays` that give this moment back."""
        return {
            "keys": np.frombuffer(b"".join([*self.table][: self.size]), np.uint8),
            "values": np.array([*self.table.values()][: self.size]),
            "counts": [self.paid, self.free, self.idle],
        }

    @classmethod
    def from_arrays(cls, keys: np.ndarray, values: np.ndarray, counts: np.ndarray) -> Self:
        """Return the known values that a checkpoint has stored."""
        return cls(dict(zip(map(bytes, keys.reshape(-1, _KEY_BYTES)), values, strict=True)), counts)
