"""The columns of a log or a journal, and the cells that a point has in them."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jecga._host.logs.labels import as_text, labels_by_content, labels_by_place
from jecga._store import files
from jecga._user.naming import Naming
from jecga._user.variables import Items

FIRST, LAST = ["run", "seed", "evaluation"], ["seconds", "error"]


class Columns:
    def __init__(
        self, naming: Naming | None, integer: Bool[np.ndarray, " D"], counts: tuple[int, int]
    ) -> None:
        """`counts` are those of the inequalities and the equalities."""
        self.naming, self.integer, dim = naming, integer.tolist(), len(integer)
        self.answers = ["value"]
        for role, count in zip(("inequality", "equality"), counts, strict=True):
            self.answers += [f"{role}_{number}" for number in range(count)]
        names = [f"x{i}" for i in range(dim)] if naming is None else naming.names
        own = [*FIRST, *self.answers, *LAST]
        self.variables = files.distinct(own, list(map(as_text, names)))[len(own) :]
        self.header = [*FIRST, *self.variables, *self.answers, *LAST]
        self.rounded = integer.copy()  # also the integers whose coordinates are logarithms
        self.choices: dict[int, list[object]] = {}  # the items, by their variable's place
        for _, kind, at in [] if naming is None else naming.leaves:
            if isinstance(kind, Items):
                self.choices[at.start] = kind.items
            else:
                self.rounded[at] = kind.rounded
        self.labels = {place: labels_by_place(items) for place, items in self.choices.items()}
        self.logarithmic = [] if naming is None else np.flatnonzero(naming.logarithmic).tolist()

    def cells(self, point: Float[np.ndarray, " D"]) -> tuple[str, ...]:
        """Return the values that the objective gets, with all digits, as a journal has them."""
        point = point.astype(float)
        values = point.tolist() if self.naming is None else self.naming.flat_values(point)
        return tuple(
            self.labels[place][round(point[place])]
            if place in self.labels
            else repr(round(value) if whole else value)
            for place, (value, whole) in enumerate(zip(values, self.integer, strict=True))
        )

    def log_labels(self) -> dict[int, dict[str, str]]:
        """For each choice's place, map the labels of a journal to those of a log."""
        return {
            place: dict(zip(self.labels[place], labels_by_content(items), strict=True))
            for place, items in self.choices.items()
        }

    def point(self, cells: Sequence[str]) -> Float[np.ndarray, " D"]:
        """Undo `cells`. Raises ValueError for cells that no point has."""
        values = [
            self.labels[place].index(cell) if place in self.labels else float(cell)
            for place, cell in enumerate(cells)
        ]
        return self.coordinates(np.array(values, float))

    def coordinates(self, values: Float[np.ndarray, "... D"]) -> Float[np.ndarray, "... D"]:
        """Take the logarithms of those values that are searched by them, in place."""
        with np.errstate(divide="ignore", invalid="ignore"):
            values[..., self.logarithmic] = np.log10(values[..., self.logarithmic])
        return values
