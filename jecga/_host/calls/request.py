"""The points of one step of a Python objective, while they wait for their values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int


class Request:
    """A call that fails counts, and leaves NaN.

    The order is filled once its first `needed` points have values. Any others are needed later, and
    their calls may begin meanwhile.
    """

    repeats = False  # its points are evaluated again, to check them
    # To call in this process in place of the objective, wherever that is called.
    function: Callable[..., Any] | None = None

    def __init__(
        self,
        points: Float[np.ndarray, "n D"],
        shape: tuple[int, ...] = (),
        runs: Int[np.ndarray, " n"] | None = None,
        needed: int | None = None,
    ) -> None:
        """`shape` is that of one point's values. `runs` has each point's place among the seeds."""
        self.points, self.shape = points, shape
        self.numbers: dict[int, int] = {}  # by row: its place among its run's evaluations, from 1
        self.runs = np.arange(len(points)) if runs is None else runs
        self.values: Float[np.ndarray, "n ..."] = np.full((len(points), *shape), np.nan)
        self.called: Bool[np.ndarray, " n"] = np.zeros(len(points), bool)
        self.errors: dict[int, Exception] = {}  # by row
        self.needed = self.missing = len(points) if needed is None else needed

    def enter(self, row: int, values: Float[np.ndarray, "..."], error: Exception | None) -> None:
        self.called[row], self.values[row] = True, values
        self.missing -= row < self.needed
        if error is not None:
            self.errors[row] = error

    @property
    def front(self) -> "Request":
        """The points that are needed now."""
        if self.needed == len(self.points):
            return self
        rows = slice(self.needed)
        front = Request(self.points[rows], self.shape, self.runs[rows])
        front.values, front.called = self.values[rows], self.called[rows]
        front.errors = {row: error for row, error in self.errors.items() if row < self.needed}
        front.missing = self.missing
        return front
