"""The best points evaluated so far, which stand for SciPy's population."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jecga._host.calls.request import Request
from jecga._run.limits import Limits

_MOST_NUMBERS = 1 << 22  # so that very many variables get fewer rows
_FEWEST_ROWS = 5  # that SciPy takes as `init`
_SORTED_EVERY = 1000  # points, at least


class Ranked(NamedTuple):
    """Best first: feasible points by their values, and then the others by their violation."""

    points: Float[np.ndarray, "S D"]
    answers: Float[np.ndarray, "S C"]  # the value, and any inequalities and equalities
    feasible: Bool[np.ndarray, " S"]


class Population:
    def __init__(self, size: int, dim: int, limits: Limits | None) -> None:
        self.size, self.limits = min(size, max(_MOST_NUMBERS // dim, _FEWEST_ROWS)), limits
        # Each is some points, their answers and their violations.
        self.parts: list[tuple[np.ndarray, ...]] = []
        self.evaluations = self.sorted_at = 0

    def add(self, order: Request) -> None:
        if len(order.points) and not order.repeats:
            self.include(order.points, order.values)
        self.evaluations += len(order.points)
        unsorted = max(self.size, min(_SORTED_EVERY, _MOST_NUMBERS // order.points.shape[1]))
        if self.evaluations - self.sorted_at > unsorted:
            self.ranked()

    def include(
        self, points: Float[np.ndarray, "n D"], answers: Float[np.ndarray, "n ..."]
    ) -> None:
        if self.limits is None:
            self.parts.append((points, answers.reshape(-1, 1), np.zeros(len(points))))
        else:
            violation = self.limits.excess(answers[:, 1:], np).sum(axis=1)
            self.parts.append((points, answers, violation))

    def led_by(self, point: Float[np.ndarray, " D"], answer: Float[np.ndarray, " C"]) -> Ranked:
        """Rank it behind a result's own point, which may come from repeats or a checkpoint."""
        others = self.ranked() if self.parts else None
        self.parts.clear()
        self.include(point[None], answer[None])
        first = self.ranked()
        if others is None:
            return first
        own = np.flatnonzero((others.points == point).all(axis=1))[:1]
        rows = np.delete(np.arange(self.size), own)[: self.size - 1]
        return Ranked(
            *(np.concatenate([a[:1], b[rows]]) for a, b in zip(first, others, strict=True))
        )

    def ranked(self) -> Ranked:
        """Rows repeat if too few points have been evaluated."""
        points, answers, violation = map(np.concatenate, zip(*self.parts, strict=True))
        values = answers[:, 0]
        losses = np.where(np.isfinite(values) & (violation == 0), values, np.inf)
        best = np.lexsort((np.isnan(values), losses, violation))[: self.size]
        self.parts = [(points[best], answers[best], violation[best])]
        self.sorted_at = self.evaluations
        rows = np.resize(best, self.size)
        return Ranked(points[rows], answers[rows], violation[rows] == 0)
