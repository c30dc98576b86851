"""The columns of a log or a journal, and the cells that a point has in them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jecga._host.arrays import Mask, Point
from jecga._host.logs.labels import as_text, labels_of
from jecga._store import files
from jecga._user.naming import Naming
from jecga._user.variables import Items

FIRST, LAST = ["run", "seed", "evaluation"], ["seconds", "error"]


class Columns:
    """The columns for a problem with so many `counts` of inequalities and equalities."""

    def __init__(self, naming: Naming | None, integer: Mask, counts: tuple[int, int]) -> None:
        self.naming, self.integer = naming, integer.tolist()
        self.answers = ["value"]
        for role, count in zip(("inequality", "equality"), counts, strict=True):
            self.answers += [f"{role}_{number}" for number in range(count)]
        names = naming.names if naming else [f"x{i}" for i in range(len(integer))]
        own = [*FIRST, *self.answers, *LAST]
        self.variables = files.distinct(own, [*map(as_text, names)])[len(own) :]
        self.header = [*FIRST, *self.variables, *self.answers, *LAST]
        self.logarithmic = naming.logarithmic if naming else np.zeros_like(integer)
        self.rounded = integer.copy()  # also the integers whose coordinates are logarithms
        self.labels: dict[int, dict[str, str]] = {}  # by a choice's place: see `labels_of`
        for _, kind, place in naming.leaves if naming else ():
            if isinstance(kind, Items):
                self.labels[place.start] = labels_of(kind.items)
            else:
                self.rounded[place] = kind.rounded

    def cells(self, point: Point) -> tuple[str, ...]:
        """Return the values that the objective gets, with all digits, as a journal has them."""
        values = self.naming.flat_values(point.astype(float)) if self.naming else point.tolist()
        return tuple(
            [*self.labels[place]][round(point[place])]
            if place in self.labels
            else repr(round(value) if self.integer[place] else value)
            for place, value in enumerate(values)
        )

    def for_log(self, row: list[Any]) -> list[Any]:
        """Give a journal's row the labels that a log has, in place, and return it."""
        for place, labels in self.labels.items():
            row[len(FIRST) + place] = labels[row[len(FIRST) + place]]
        return row

    def point(self, cells: Sequence[str]) -> Point:
        """Return the point that has these `cells`, or raise ValueError if none has."""
        values = [
            [*self.labels[place]].index(cell) if place in self.labels else float(cell)
            for place, cell in enumerate(cells)
        ]
        return self.coordinates(np.array(values, float))

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """Return the variables' values with logarithms for those that are searched by them."""
        with np.errstate(all="ignore"):
            return np.where(self.logarithmic, np.log10(values), values)
