"""The best points evaluated so far, which stand for SciPy's population."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jecga._calls.order import Order
from jecga._result import Result
from jecga._run.limits import Limits

_MOST_NUMBERS = 1 << 22  # so that very many variables get fewer rows
_FEWEST_ROWS = 5  # that SciPy takes as `init`
_SORTED_EVERY = 1000  # points, at least


class Ranked(NamedTuple):
    """Best first: feasible points by their values, and then the others by their violation."""

    points: Float[np.ndarray, "S D"]
    values: Float[np.ndarray, " S"]
    feasible: Bool[np.ndarray, " S"]


class Population:
    def __init__(self, size: int, dim: int, limits: Limits | None) -> None:
        self.size, self.limits = min(size, max(_MOST_NUMBERS // dim, _FEWEST_ROWS)), limits
        # Each is some points, their values and their violations.
        self.parts: list[tuple[np.ndarray, ...]] = []
        self.evaluations = self.sorted_at = 0

    def add(self, order: Order) -> None:
        self.include(order.points, order.values)
        self.evaluations += len(order.points)
        unsorted = max(self.size, min(_SORTED_EVERY, _MOST_NUMBERS // order.points.shape[1]))
        if self.evaluations - self.sorted_at > unsorted:
            self.ranked()

    def include(
        self, points: Float[np.ndarray, "n D"], answers: Float[np.ndarray, "n ..."]
    ) -> None:
        if self.limits is None:
            self.parts.append((points, answers.ravel(), np.zeros(len(points))))
        else:
            violation = self.limits.excess(answers[:, 1:], np).sum(axis=1)
            self.parts.append((points, answers[:, 0], violation))

    def include_best(self, result: Result) -> None:
        """It may come from a checkpoint, or from a step that was cut short."""
        best = [result.best_run]
        point = result.best_solution[best]
        if not any(np.all(points == point, axis=1).any() for points, *_ in self.parts):
            self.parts.append((point, result.best_fitness[best], result.violation[best]))

    def ranked(self) -> Ranked:
        """Rows repeat if too few points have been evaluated."""
        points, values, violation = map(np.concatenate, zip(*self.parts, strict=True))
        losses = np.where(np.isfinite(values) & (violation == 0), values, np.inf)
        best = np.lexsort((np.isnan(values), losses, violation))[: self.size]
        self.parts = [(points[best], values[best], violation[best])]
        self.sorted_at = self.evaluations
        rows = np.resize(best, self.size)
        return Ranked(points[rows], values[rows], violation[rows] == 0)
