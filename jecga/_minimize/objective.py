"""`fun` as the search calls it: where the constraints allow, and with a count of its calls."""

import copy
from contextlib import suppress
from typing import Any

import numpy as np

from jecga._checks import InputError
from jecga._host.arrays import Answer, Answers, Mask, Points
from jecga._host.calls.attempts import Attempt, Function
from jecga._host.calls.forks import guarded
from jecga._minimize.constraints import Constraints
from jecga._minimize.plain import UserFunction, checking
from jecga._user.values import host_values


class Objective:
    """Calls `fun` at rows of points: in one `vectorized` call, by a user's `mapper`, or one by one.

    SciPy calls it only at feasible points. We need the others too, so it may raise there. Such a
    point gets NaN, and ranks by its violation like any infeasible one.
    """

    def __init__(
        self,
        fun: UserFunction,
        constraints: Constraints,
        vectorized: bool,
        mapper: Function | None,
    ) -> None:
        self.fun, self.constraints, self.vectorized, self.mapper = (
            fun,
            constraints,
            vectorized,
            mapper,
        )
        self.elsewhere = 0  # points that copies of `fun` have been given
        functions = fun, *(each.function for each in constraints.each)
        self.programs = [each.compiled for each in functions if each and each.compiled]
        self._for_mapper = mapper and Attempt(guarded(copy.copy(fun).in_float64, mapper))

    def __call__(self, points: Points, *_: Any) -> Answers:
        """Return the values at a point, or at rows of them. `fun` has its `args` already."""
        infeasible, barred = self.constraints.broken(points := np.atleast_2d(points))
        # One call for all cannot say which point it failed at.
        with suppress(*[Exception] if self.vectorized and infeasible.any() else []):
            return self._values(points, ~barred, infeasible)
        return self._values(points, ~infeasible, infeasible)

    def count_workers_call(self, answer: Answer, error: Exception | None) -> None:
        """Count a call in a worker, unless its constraints show that `fun` was not called."""
        barred = error is None and self.constraints.verdicts(answer.ravel()[1:])[1]
        self.elsewhere += not barred

    def _values(self, points: Points, wanted: Mask, excused: Mask) -> Answers:
        """Return the values at the `wanted` points. Others have NaN, as do `excused` failures."""
        values, (rows,) = np.full(len(points), np.nan), np.nonzero(wanted)
        if not len(rows):
            return values
        if self.vectorized or (self.fun.compiled and not checking.get()):
            values[rows] = host_values(self.fun(points[rows].T), len(rows))
            return values
        if self.mapper and not checking.get():
            self.elsewhere += len(rows)
            outcomes = [*self.mapper(self._for_mapper, [*points[rows]])]
        else:
            outcomes = [Attempt(self.fun)(point) for point in points[rows]]
        if len(outcomes) != len(rows):
            raise InputError(
                f"workers returned {len(outcomes)} values for {len(rows)} points: it must work as "
                "map(function, points) does."
            )
        for row, outcome in zip(rows, outcomes, strict=True):
            with suppress(*[Exception] if excused[row] else []):
                values[row] = host_values(outcome.result(), 1)[0]
        return values
