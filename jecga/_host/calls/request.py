"""The points of one step of a Python objective, while they wait for their values."""

import copy
from typing import Self

import numpy as np

from jecga._host.arrays import Answer, Answers, Indices, Mask, Points
from jecga._host.calls.attempts import Function


class Request:
    """Points to evaluate, with their values so far. A call that fails counts, and leaves NaN.

    It is *filled* once its first `needed` points have values. Any others are needed later, and
    their calls may begin meanwhile.
    """

    repeats = False  # its points are evaluated again, to check them
    function: Function | None = None  # to call in this process, in place of the objective

    def __init__(
        self,
        points: Points,
        shape: tuple[int, ...] = (),
        runs: Indices | None = None,
        needed: int | None = None,
    ) -> None:
        """`shape` is that of one point's values. `runs` has each point's place among the seeds."""
        self.points, self.shape = points, shape
        self.runs = np.arange(len(points)) if runs is None else runs
        self.values: Answers = np.full((len(points), *shape), np.nan)
        self.called: Mask = np.zeros(len(points), bool)
        self.errors: dict[int, Exception] = {}  # by row
        self.needed = self.missing = len(points) if needed is None else needed

    def enter(self, row: int, values: Answer, error: Exception | None) -> None:
        """Take the values of the point in that row, or the error with which its call failed."""
        self.called[row], self.values[row] = True, values
        self.missing -= row < self.needed
        if error is not None:
            self.errors[row] = error

    @property
    def front(self) -> Self:
        """The request with only the points that are needed now."""
        if self.needed == len(self.points):
            return self
        front = copy.copy(self)
        for name in "points", "runs", "values", "called":
            setattr(front, name, getattr(self, name)[: self.needed])
        front.errors = {row: error for row, error in self.errors.items() if row < self.needed}
        return front
